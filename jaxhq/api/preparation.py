"""From the arguments that estimators share to fitted units, with the scheme that resamples them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from jaxhq.advice import argument
from jaxhq.api.arguments import Terms, check_draws, check_terms
from jaxhq.bootstrap.job import Job, assemble
from jaxhq.bootstrap.resampling import (
    Resampling,
    ResamplingLike,
    Scheme,
    check_designs,
    check_resampling,
    choose_resampling,
    shown_scheme,
    stated_scheme,
    widest,
)
from jaxhq.corrections import AUTO, auto
from jaxhq.corrections.correction import Correction, Request, correction_named
from jaxhq.data.contents import EstimatesData, PanelData
from jaxhq.data.grouping import Grouping
from jaxhq.dependence.measure import Dependence, measure_dependence
from jaxhq.engine.compute import Compute
from jaxhq.engine.run import Engine
from jaxhq.engine.workload import Workload, quantile_regressions
from jaxhq.errors import InputError
from jaxhq.first_step.fits import (
    FirstStepLike,
    UnitFits,
    announce,
    choose_first_step,
    fit_units,
    given_fits,
)
from jaxhq.first_step.function import FunctionRecord
from jaxhq.first_step.step import FirstStep, Record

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
    first_step: FirstStepLike
    resampling: ResamplingLike
    compute: Compute | None
    derived: Mapping[str, str] | None = None
    lacking: pd.Index | None = None  # units with no characteristics, to be left out
    float32: bool = True  # whether the second step can work from float32 refits
    of_variance: bool = False  # whether the variance across units is what is asked
    needs_t: bool = False  # whether units with no t statistic are left out
    always_common: bool = False  # whether the draws are common, whatever `resampling` says
    regressions: int = 0  # quantile regressions across units, for each term in each draw


def prepare(call: Call) -> tuple[Correction, list[Job]]:
    """The correction, and a job for each group. All groups have the same correction and scheme.

    Every choice is made on all the model's terms. Only then are those asked for picked out.
    """
    correction, resampling = correction_named(call.correction), check_resampling(call.resampling)
    request = _request(call, resampling or Resampling())
    designs = correction.designs(request) if correction else auto.designs(request)
    engine = _engine(call, request._replace(designs=designs), resampling, correction)
    grouping, reasons = call.grouping, []
    chosen: dict[str, object] = {}

    # The first step, and the dependence in its errors.
    reader = _Reader(call, request.first_step, engine)
    fits, dependence = reader.fit(halves=correction is not None and correction.needs_halves)

    # The scheme.
    if resampling is None:
        accepts = correction.accepts if correction else auto.accepts
        resampling, reason = _choose_resampling(call, request, engine, fits, dependence, accepts)
        request = request._replace(resampling=resampling)
        chosen["resampling"] = {"block": resampling.block, "common": resampling.common}
        reasons.append(_because(_title(resampling), reason))
    scheme = widest(grouping.each(partial(stated_scheme, resampling), fits, dependence), fits)
    scheme = scheme._replace(common=scheme.common or call.always_common)
    engines = group_engines(engine, grouping, common=scheme.common or fits[0].clusters is not None)
    for own, group in zip(engines, fits, strict=True):
        _confirm(own, group, scheme)
    make_job = partial(assemble, scheme=scheme, designs=designs, draws=request.draws)
    jobs = grouping.each(make_job, engines, fits, dependence)

    # The correction.
    if correction is None:
        correction, reason = _choose_correction(call, request, engine, jobs)
        chosen = {"correction": correction.name, **chosen}
        reasons.insert(0, _because(correction.title, reason))
        designs = correction.designs(request)
        if correction.needs_halves:  # which can cost some units their place
            jobs = grouping.each(make_job, engines, *reader.fit(halves=True))
    sorts = "correction" in chosen and engine.follows("falling curves are sorted")
    if chosen:  # a checkpoint keeps this, since another machine or release may choose otherwise
        engine.confirm("choice", np.array([scheme.common, correction.needs_halves], int))

    grouping.each(
        lambda own: announce(own.dropped, len(own.units), informing=own.only_informing),
        [job.fits for job in jobs],
    )
    if len(terms := check_terms(call.terms, fits[0].terms)) < len(fits[0].terms):
        jobs = [job.select_terms(terms) for job in jobs]
    grouped = len(jobs) > 1
    return correction, [
        replace(job, designs=designs, grouped=grouped, chosen=chosen, sorts=sorts, reasons=reasons)
        for job in jobs
    ]


class _Reader:
    """Reads each group's panel once, however often its units are chosen."""

    def __init__(self, call: Call, step: FirstStep, engine: Engine) -> None:
        self.call, self.step, self.engine = call, step, engine
        self.records: dict[int, tuple[PanelData, Record]] = {}  # by the panel's identity

    def fit(self, *, halves: bool) -> tuple[list[UnitFits], list[Dependence]]:
        """For each group."""
        call = self.call
        fits = call.grouping.on_shared_units(partial(self._fit, halves), lambda own: own.kept)
        thorough = call.correction is not None or call.resampling == "auto"
        return fits, call.grouping.each(partial(measure_dependence, thorough=thorough), fits)

    def _fit(self, halves: bool, contents: PanelData | EstimatesData) -> UnitFits:
        call, passes = self.call, self.engine.passes
        lacking = None if call.lacking is None else contents.units.isin(call.lacking)
        if isinstance(contents, EstimatesData):
            check_terms(call.terms, contents.terms)
            return given_fits(contents, passes, lacking, needs_t=call.needs_t)
        if id(contents) in self.records:
            _, record = self.records[id(contents)]
        else:
            record = self.step.read(contents, self.engine)
            check_terms(call.terms, record.terms)
        if call.correction == AUTO:  # which may come back for the halves
            self.records[id(contents)] = contents, record
        fits = fit_units(record, passes, halves=halves, lacking=lacking, needs_t=call.needs_t)
        return (
            replace(fits, sizes=fits.sizes | {"derived": dict(call.derived)})
            if call.derived
            else fits
        )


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


def _request(call: Call, resampling: Resampling) -> Request:
    request = Request(
        designs=check_designs(call.design),
        designs_stated=call.design is not None,
        draws=check_draws(call.draws),
        raw_data=isinstance(call.grouping.contents[0], PanelData),
        first_step=choose_first_step(call.first_step, call.grouping.contents[0], call.derived),
        resampling=resampling,
    )
    if not request.raw_data and (not request.first_step.linear or resampling != Resampling()):
        raise InputError(
            f"{argument('first_step')} and resampling need raw data. Leave them out, or pass a "
            "Panel or a formula."
        )
    return request


def _engine(
    call: Call, request: Request, stated: Resampling | None, correction: Correction | None
) -> Engine:
    settings = {**call.settings, "design": request.designs, "draws": request.draws}
    settings["correction"] = call.correction
    if request.raw_data:
        common = "auto" if stated is None else bool(stated.common)
        settings |= {"first_step": request.first_step.name, "common": common}
    if call.derived:
        settings["derived"] = [list(pair) for pair in call.derived.items()]
    if call.terms is not None:
        settings["terms"] = sorted(map(str, np.atleast_1d(np.array(call.terms, object))))
    least_squares = request.first_step.linear
    float32 = call.float32 and request.raw_data and least_squares
    settings |= group_settings(call.grouping)
    digest, work = call.grouping.digest, _work(call, request, correction)
    return Engine(call.compute, call.seed, digest, settings, float32, least_squares, work)


def workload_of(grouping: Grouping[PanelData | EstimatesData]) -> Workload:
    """Of all the groups. Estimates count as one row each."""
    groups = grouping.contents
    rows = (own.lengths.sum() if isinstance(own, PanelData) else len(own.units) for own in groups)
    return Workload(sum(len(own.units) for own in groups), int(sum(rows)), len(groups[0].terms))


def _work(call: Call, request: Request, correction: Correction | None) -> float:
    """Where the data are to choose the correction, the bootstrap is counted."""
    size = workload_of(call.grouping)
    if correction is not None and not correction.draws_periods:
        return size.first_step() + size.deconvolution()
    solves = call.regressions * size.terms * (1 + request.draws)
    work = size.first_step() + size.second_step(request.draws)
    work += quantile_regressions(solves, size.units, 1)
    return work + request.raw_data * size.refits(request.draws, linear=request.first_step.linear)


def _choose_resampling(
    call: Call,
    request: Request,
    engine: Engine,
    fits: list[UnitFits],
    dependence: list[Dependence],
    accepts: Callable[[Request], bool],
) -> tuple[Resampling, str]:
    resampling, reason = Resampling(), "estimates alone cannot show any dependence"
    if request.raw_data:
        resampling, reason = choose_resampling(
            widest(list(map(shown_scheme, fits, dependence)), fits),
            lambda option: accepts(request._replace(resampling=option)),
        )
    if (block := engine.began_with("block")) is not None:
        common = resampling.common if call.always_common else bool(engine.began_with("common"))
        if (began := Resampling(block=int(block), common=common)) != resampling:
            return began, RESUMED
    return resampling, reason


def _choose_correction(
    call: Call, request: Request, engine: Engine, jobs: list[Job]
) -> tuple[Correction, str]:
    correction, reason = auto.choose(jobs, request, of_variance=call.of_variance)
    if (before := engine.began_with("choice")) is None:
        return correction, reason
    began = auto.resumed(request, halves=bool(before[1]))
    return began, reason if began is correction else RESUMED


def _title(resampling: Resampling) -> str:
    kinds = ["common shocks"] if resampling.common else []
    if resampling.block != 1:
        kinds.append(f"blocks of {resampling.block} periods")
    return " and ".join(kinds) or "independent periods and units"


def _because(title: str, reason: str) -> str:
    return f"Chosen from the data: {title}, because {reason}."


def _confirm(engine: Engine, fits: UnitFits, scheme: Scheme) -> None:
    """A checkpoint, or another process, must agree on the scheme and on a function."""
    if not fits.raw_data:
        return
    engine.confirm("block", np.array(scheme.block_length))
    engine.confirm("common", np.array(int(scheme.common)))
    if isinstance(fits.record, FunctionRecord) and (engine.checkpoint or engine.distributed):
        engine.confirm("first_step", fits.record.signature())
