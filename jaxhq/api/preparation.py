"""From the arguments that estimators share to fitted units, with the scheme that resamples them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.advice import Remedy
from jaxhq.api.arguments import Terms, check_draws, check_terms
from jaxhq.bootstrap import scheme_choice
from jaxhq.bootstrap.assembly import Examined, assemble, examine
from jaxhq.bootstrap.designs import check_designs
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import Resampling, ResamplingLike, Scheme, check_resampling
from jaxhq.corrections import auto
from jaxhq.corrections.correction import Correction, Request
from jaxhq.corrections.registry import correction_named
from jaxhq.data.contents import EstimatesData, PanelData
from jaxhq.data.grouping import Grouping
from jaxhq.engine.compute import Compute
from jaxhq.engine.run import Engine
from jaxhq.errors import InputError
from jaxhq.first_step.choice import FirstStep, check_first_step, unit_model
from jaxhq.first_step.fits import fit_units, given_fits
from jaxhq.first_step.function import FunctionModel
from jaxhq.first_step.left_out import announce
from jaxhq.first_step.unit_model import UnitModel

RESUMED = "the run in the checkpoint began so"


@dataclass(frozen=True, kw_only=True)
class Call:
    """A call of an estimator that starts from each unit's own estimates."""

    # The estimator's name, and those of its own arguments that a checkpoint must match.
    settings: Mapping[str, object]
    grouping: Grouping[PanelData | EstimatesData]
    terms: Terms
    design: str | None
    draws: int
    seed: int
    correction: str | None
    first_step: FirstStep
    resampling: ResamplingLike
    compute: Compute | None
    lacking: pd.Index | None = None  # units with no characteristics, to be left out
    float32: bool = True  # whether the second step can work from float32 refits
    of_variance: bool = False  # whether the variance across units is what is asked
    needs_t: bool = False  # whether units with no t statistic are left out
    always_common: bool = False  # whether the draws are common, whatever `resampling` says


class Chosen(NamedTuple):
    """An argument that was left to the data."""

    argument: Remedy  # as it would repeat the call
    note: str


class Prepared(NamedTuple):
    """One group's job. All groups have the same correction and scheme."""

    job: Job
    correction: Correction
    chosen: list[Chosen]


class _Fitted(NamedTuple):
    """One group's units. Estimates that were made elsewhere have no model."""

    model: UnitModel | None
    found: Examined


def prepare(call: Call) -> list[Prepared]:
    """One for each group.

    Every choice is made on all the model's terms. Only then are those asked for picked out.
    """
    correction, resampling = correction_named(call.correction), check_resampling(call.resampling)
    request = _request(call, resampling or Resampling())
    designs = correction.designs(request) if correction else auto.designs(request)
    engine = _engine(call, request._replace(designs=designs), resampling)
    groups = _fit(call, engine, halves=correction is not None and correction.needs_halves)
    places = check_terms(call.terms, groups[0].found.fits.terms)

    chosen = []
    if resampling is None:
        accepts = correction.accepts if correction else auto.accepts
        resampling, choice = _choose_resampling(
            engine, groups, request, accepts, call.always_common
        )
        request = request._replace(resampling=resampling)
        chosen.append(choice)
    scheme = _settle_scheme(call.grouping, groups, resampling)
    if call.always_common:
        scheme = scheme._replace(common=True)
    engines = group_engines(engine, call.grouping, common=scheme.common)
    for own, group in zip(engines, groups, strict=True):
        _confirm(own, group, scheme)

    def assemble_all(designs: tuple[str, ...]) -> list[Job]:
        each = partial(assemble, scheme=scheme, designs=designs, draws=request.draws)
        return call.grouping.each(each, engines, [group.found for group in groups])

    jobs = assemble_all(designs)
    if correction is None:
        correction, reason = auto.choose(jobs, request, of_variance=call.of_variance)
        if (before := engine.began_with("choice")) is not None:
            began = auto.resumed(request, halves=bool(before[1]))
            correction, reason = began, reason if began is correction else RESUMED
        chosen.insert(0, _chosen({"correction": correction.name}, correction.title, reason))
        jobs = [replace(job, designs=correction.designs(request)) for job in jobs]
        if correction.needs_halves:
            groups = _fit(call, engine, halves=True)
            jobs = assemble_all(jobs[0].designs)
    if chosen:  # a checkpoint keeps this, since another machine or release may choose otherwise
        engine.confirm("choice", np.array([scheme.common, correction.needs_halves], int))

    call.grouping.each(lambda job: announce(job.fits.dropped, len(job.fits.units)), jobs)
    if len(places) < len(jobs[0].fits.terms):
        jobs = [job.select_terms(places) for job in jobs]
    return [Prepared(replace(job, grouped=len(jobs) > 1), correction, chosen) for job in jobs]


def group_engines(
    engine: Engine, grouping: Grouping[PanelData | EstimatesData], *, common: bool
) -> list[Engine]:
    """Groups of periods draw the same units. Groups of units draw the same `common` periods."""
    same_units, same_periods = grouping.of_periods, common and not grouping.of_periods
    merged = any(
        isinstance(own, PanelData) and own.as_dated is not None for own in grouping.contents
    )
    if common and merged and engine.checkpoint:  # these draws depend on which dates are one period
        engine.checkpoint.require("calendar")
    return [
        engine.for_group(place, same_units=same_units, same_periods=same_periods)
        for place in range(len(grouping.contents))
    ]


def group_settings(grouping: Grouping[PanelData | EstimatesData]) -> dict[str, object]:
    """What a checkpoint must match, besides the groups' data."""
    return {} if grouping.name is None else {"by": "periods" if grouping.of_periods else "units"}


def _fit(call: Call, engine: Engine, *, halves: bool) -> list[_Fitted]:
    thorough = call.correction is not None or call.resampling == "auto"

    def fit(contents: PanelData | EstimatesData) -> _Fitted:
        lacking = None if call.lacking is None else contents.units.isin(call.lacking)
        if isinstance(contents, EstimatesData):
            return _Fitted(None, Examined(given_fits(contents, lacking, needs_t=call.needs_t)))
        model = unit_model(contents, engine, call.first_step)
        check_terms(call.terms, model.terms)  # before the fits, which can take long
        fits = fit_units(model, halves=halves, lacking=lacking, needs_t=call.needs_t)
        return _Fitted(model, examine(model, fits, thorough=thorough))

    return call.grouping.on_shared_units(fit, lambda group: group.found.fits.kept)


def _request(call: Call, resampling: Resampling) -> Request:
    request = Request(
        designs=check_designs(call.design),
        designs_stated=call.design is not None,
        draws=check_draws(call.draws),
        raw_data=isinstance(call.grouping.contents[0], PanelData),
        first_step=check_first_step(call.first_step),
        resampling=resampling,
    )
    if not request.raw_data and (request.first_step != "ols" or resampling != Resampling()):
        raise InputError(
            "first_step and resampling need raw data. Leave them out, or pass a Panel or a formula."
        )
    return request


def _engine(call: Call, request: Request, stated: Resampling | None) -> Engine:
    settings = {**call.settings, "design": request.designs, "draws": request.draws}
    settings["correction"] = call.correction
    if request.raw_data:
        common = "auto" if stated is None else bool(stated.common)
        settings |= {"first_step": request.first_step, "common": common}
    if call.terms is not None:
        settings["terms"] = sorted(map(str, np.atleast_1d(np.array(call.terms, object))))
    least_squares = request.first_step == "ols"
    float32 = call.float32 and request.raw_data and least_squares
    settings |= group_settings(call.grouping)
    return Engine(call.compute, call.seed, call.grouping.digest, settings, float32, least_squares)


def _choose_resampling(
    engine: Engine,
    groups: list[_Fitted],
    request: Request,
    accepts: Callable[[Request], bool],
    always_common: bool,
) -> tuple[Resampling, Chosen]:
    resampling, reason = Resampling(), "estimates alone cannot show any dependence"
    shown = [group.found.shown for group in groups if group.model is not None]
    if shown:
        resampling, reason = scheme_choice.choose_resampling(
            scheme_choice.widest(shown, [group.found.fits for group in groups]),
            lambda option: accepts(request._replace(resampling=option)),
        )
    if (block := engine.began_with("block")) is not None:
        common = resampling.common if always_common else bool(engine.began_with("common"))
        if (began := Resampling(block=int(block), common=common)) != resampling:
            resampling, reason = began, RESUMED
    fields = {"block": resampling.block, "common": resampling.common}
    kinds = ["common shocks"] if resampling.common else []
    if resampling.block != 1:
        kinds.append(f"blocks of {resampling.block} periods")
    title = " and ".join(kinds) or "independent periods and units"
    return resampling, _chosen({"resampling": fields}, title, reason)


def _chosen(argument: Remedy, title: str, reason: str) -> Chosen:
    return Chosen(argument, f"Chosen from the data: {title}, because {reason}.")


def _settle_scheme(
    grouping: Grouping[PanelData | EstimatesData], groups: list[_Fitted], resampling: Resampling
) -> Scheme:
    def stated(found: Examined) -> Scheme:
        if found.dependence is None:
            return Scheme()
        return scheme_choice.stated_scheme(resampling, found.fits, found.dependence)

    examined = [group.found for group in groups]
    return scheme_choice.widest(grouping.each(stated, examined), [own.fits for own in examined])


def _confirm(engine: Engine, group: _Fitted, scheme: Scheme) -> None:
    """A checkpoint, or another process, must agree on the scheme and on a function."""
    if (refitting := group.found.fits.refitting) is None:
        return
    engine.confirm("block", np.array(scheme.block_length))
    engine.confirm("common", np.array(int(scheme.common)))
    if isinstance(group.model, FunctionModel) and (engine.checkpoint or engine.distributed):
        engine.confirm("first_step", group.model.signature(refitting.groups))
