"""From an estimator's arguments to its fitted units, with the scheme that resamples them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxhq.data.digest import digest
from jaxhq.data.estimates import Estimates
from jaxhq.data.pairs import successive_pairs
from jaxhq.data.panel import Panel
from jaxhq.engine.compute import Compute
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Block, Output, Refitting, Step, Task, UnitGroup
from jaxhq.errors import InputError, check_choice
from jaxhq.estimators import arguments, dependence
from jaxhq.estimators.dependence import Dependence
from jaxhq.estimators.first_step import UnitFits, fit_units, given_fits
from jaxhq.estimators.resampling import Resampling
from jaxhq.estimators.unit_function import UnitFunction
from jaxhq.estimators.unit_model import UnitModel
from jaxhq.estimators.unit_ols import LeastSquares
from jaxhq.kernels import order, unit_statistics
from jaxhq.results.findings import DESIGNS

FirstStep = str | Callable[..., Any]

ERROR_DRAWS = 256  # for the standard errors of a first step that has no formula for them


@dataclass(frozen=True)
class Job:
    engine: Engine
    fits: UnitFits
    designs: tuple[str, ...]
    draws: int
    correction: str | None
    block: int = 1
    common: bool = False
    dependence: Dependence | None = None  # None where there are no raw data

    @property
    def dependent(self) -> bool:
        return self.common or self.block > 1


def prepare(
    settings: dict[str, Any],  # the estimator's name, and those of its own arguments that matter
    source: tuple[Any, Any, arguments.Columns, str | None],  # model, data, unit, time
    design: str | None,
    draws: int,
    seed: int,
    correction: str | None,
    first_step: FirstStep,
    resampling: Resampling | None,
    compute: Compute | None,
    lacking: np.ndarray | None = None,  # (N,) units with no characteristics, to be left out
    float32: bool = True,  # whether the second step is served by float32 refits
) -> Job:
    draws = arguments.check_draws(draws)
    check_choice("correction", correction, (None, "jackknife", "analytic"))
    if not callable(first_step):
        check_choice("first_step", first_step, ("ols", "sd", "autocorrelation"))
    scheme, given = arguments.check_resampling(resampling, draws), isinstance(source[0], Estimates)
    _refuse_combinations(given, correction, first_step, scheme)
    designs = _designs(design, given, draws, correction)
    settings = settings | {"design": designs, "draws": draws, "correction": correction}
    if given:
        arguments.refuse_data("hq.Estimates", *source[1:])
        engine = Engine(compute, seed, partial(digest, source[0]), settings)
        return Job(engine, given_fits(source[0], lacking), designs, draws, correction)

    panel = arguments.as_panel(*source)
    settings |= {"first_step": "a function" if callable(first_step) else first_step}
    settings |= {"common": bool(scheme.common)}
    engine = Engine(
        compute, seed, partial(digest, panel), settings, float32 and first_step == "ols"
    )
    model = _unit_model(panel, engine, first_step)
    fits = fit_units(model, correction == "jackknife", lacking)
    assert fits.refitting is not None
    calendar = len(model.panel._periods)
    found = dependence.measure(model, fits.refitting.groups, calendar)
    typical = float(np.median(fits.lengths))
    block = dependence.block_length(found, typical) if scheme.block == "auto" else int(scheme.block)
    arguments.check_block(block, typical, ', or block="auto"')
    engine.confirm("block", np.array(block))
    if isinstance(model, UnitFunction) and (engine.checkpoint or engine.distributed):
        engine.confirm("first_step", model.signature(fits.refitting.groups))
    refitting = _under_scheme(fits.refitting, block, calendar if scheme.common else 0)
    fits = replace(fits, refitting=refitting)
    if first_step != "ols":
        fits = replace(fits, std_errors=_bootstrap_errors(engine, refitting, fits.values))
    return Job(engine, fits, designs, draws, correction, block, bool(scheme.common), found)


def _refuse_combinations(
    given: bool, correction: str | None, first_step: FirstStep, scheme: Resampling
) -> None:
    if given and correction == "jackknife":
        raise InputError(
            'The jackknife needs raw data. With hq.Estimates, use correction="analytic".'
        )
    if given and (first_step != "ols" or scheme != Resampling()):
        raise InputError(
            "first_step and resampling need raw data. Leave them out, or pass a Panel or a formula."
        )
    if correction == "analytic" and (first_step in ("sd", "autocorrelation") or scheme.block != 1):
        raise InputError(
            "The analytic correction needs unbiased unit estimates with valid standard errors, "
            'which rules out "sd", "autocorrelation" and blocks. Use correction="jackknife".'
        )


def _designs(
    design: str | None, given: bool, draws: int, correction: str | None
) -> tuple[str, ...]:
    designs = arguments.check_designs(design)
    if correction == "analytic":
        cure = 'correction="jackknife", on raw data'
        reason = "The analytic correction serves"
    elif given and draws:
        reason, cure = "A bootstrap of hq.Estimates serves", "draws=0, or raw data"
    elif correction == "jackknife" and not draws:
        reason, cure = "The jackknife with draws=0 serves", "its bootstrap, with draws=999, say"
    else:
        return designs
    if design is not None and "deterministic" in designs:
        raise InputError(
            f"{reason} the stochastic design only. For the deterministic one use {cure}."
        )
    return DESIGNS[:1]


def _unit_model(panel: Panel, engine: Engine, first_step: FirstStep) -> UnitModel:
    if callable(first_step):
        return UnitFunction(panel, engine, first_step, getattr(first_step, "names", None), 2)
    if first_step == "ols":
        return LeastSquares(panel, engine.dtype, exact=False)
    if not panel._of_means:
        raise InputError(
            f'first_step="{first_step}" describes the outcome alone, and would ignore the '
            'regressors. Use a model such as "y ~ 1", or write a function of (y, x, weights).'
        )
    if first_step == "sd":
        return UnitFunction(panel, engine, unit_statistics.standard_deviation, first_step, 3)
    return UnitFunction(successive_pairs(panel), engine, unit_statistics.correlation, first_step, 4)


def _under_scheme(refitting: Refitting, block: int, calendar: int) -> Refitting:
    groups = refitting.groups
    if not calendar:  # only common draws need a row's place in the calendar
        groups = [
            UnitGroup(
                {name: a for name, a in group.each.items() if name != "periods"}, group.shared
            )
            for group in groups
        ]
    return Refitting(replace(refitting.kernel, calendar=calendar), groups, block)


def _bootstrap_errors(engine: Engine, refitting: Refitting, values: np.ndarray) -> np.ndarray:
    whole = replace(refitting, kernel=replace(refitting.kernel, halves=False))
    start = {"sums": np.zeros((2, *values.shape))}
    task = Task([Step(_sum_deviations, values)], 56 * values.size, 0, whole, start)
    mean, square = engine.run(task, ERROR_DRAWS).totals["sums"] / ERROR_DRAWS
    return np.sqrt((square - mean**2).clip(0) * ERROR_DRAWS / (ERROR_DRAWS - 1))


def _sum_deviations(block: Block, values: order.AnyArray) -> Output:
    deviations = (block.values - values) * block.live[:, None, None]
    sums = order.namespace(deviations).stack([deviations.sum(0), (deviations**2).sum(0)])
    return Output({}, {"sums": sums})
