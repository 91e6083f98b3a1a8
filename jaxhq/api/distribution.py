"""The distribution function of unit coefficients (Jochmans and Weidner)."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from jaxhq import threads
from jaxhq.api.arguments import (
    Numbers,
    Terms,
    check_points,
    model_groups,
    or_auto,
)
from jaxhq.api.preparation import Call, prepare
from jaxhq.api.report import Curves, by_design
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import ResamplingLike
from jaxhq.checks import shape
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.grouping import By
from jaxhq.data.panel import Estimates, Panel
from jaxhq.data.unit_columns import ByUnit
from jaxhq.engine.compute import Compute
from jaxhq.errors import InputError, nearest, some
from jaxhq.first_step.fits import FirstStepLike, UnitFits
from jaxhq.kernels import order
from jaxhq.kernels.weighting import weighted_quantiles
from jaxhq.results.result import Result
from jaxhq.statistics.cdf import Cdf

GRID = 41


@threads.owning_cores
def distribution(
    model: str | Panel | Estimates,
    data: TableLike | None = None,
    *,
    unit: Columns | None = None,
    time: str | None = None,
    weights: str | None = None,
    min_periods: int | None = None,
    pooled: str | None = None,
    derived: Mapping[str, str] | None = None,
    cluster: ByUnit | None = None,
    unit_weights: ByUnit | None = None,
    by: By | None = None,
    terms: Terms = None,
    at: Numbers | Mapping[str, Numbers] | None = None,
    design: str | None = None,
    draws: int = 999,
    seed: int = 0,
    correction: str | None = None,
    first_step: FirstStepLike = "ols",
    resampling: ResamplingLike = None,
    auto: bool = False,
    compute: Compute | None = None,
) -> Result:
    """The share of units whose coefficient is at most each point, with intervals.

    Parameters
    ----------
    at : float, list of float, or dict of them by term, optional
        The points. A dict gives results for its own terms only. By default a grid over each
        term's range, from its 1st to its 99th percentile.
    model, data, unit, time, weights, min_periods, by, pooled, derived, cluster, unit_weights
        As for `quantiles`.
    terms, design, draws, seed, correction, first_step, resampling, auto, compute
        As for `quantiles`.

    Examples
    --------
    What share of these units have a positive mean?

    >>> import numpy as np, jaxhq as hq
    >>> noise = np.random.default_rng(0).normal(0, 0.01, (100, 30))
    >>> panel = hq.Panel.from_arrays(np.linspace(-2.95, 6.95, 100)[:, None] + noise)
    >>> print(1 - hq.distribution(panel, at=0).params.iloc[0, 0])
    0.7
    """
    wanted = _check_at(at)
    call = Call(
        settings={"estimator": "distribution", "at": wanted},
        grouping=model_groups(
            model,
            data,
            unit,
            time,
            weights,
            min_periods,
            by,
            pooled=pooled,
            cluster=cluster,
            unit_weights=unit_weights,
        ),
        terms=terms,
        derived=derived,
        design=design,
        draws=draws,
        seed=seed,
        correction=or_auto(correction, auto),
        first_step=first_step,
        resampling=or_auto(resampling, auto),
        compute=compute,
    )
    method, jobs = prepare(call)
    points, shown = _points([job.fits for job in jobs], wanted)
    jobs[0].engine.confirm("at", points)
    return by_design(call.grouping, method, jobs, partial(_curves, points, shown, at is None))


def _curves(points: np.ndarray, shown: np.ndarray, default_grid: bool, job: Job) -> Curves:
    fits, units = job.fits, len(job.fits.units)
    cdf = Cdf(points + fits.tie_width(points, job.engine.dtype))
    below = np.asarray(order.count_each(fits.ordered[None], cdf.points))[0][shown]
    tails = shape.units_beyond(min(below.min(), units - below.max()), "at", most=units / 2)
    return Curves(
        method="distribution",
        title="Distribution of unit coefficients",
        axis="at",
        points=points,
        statistic=cdf,
        # The default grid reaches into the tails by design.
        checks=[tails._replace(serious=False) if default_grid else tails],
        resolution=0.5 / units,
        shown=shown,
        default_grid=default_grid,
    )


def _check_at(
    at: Numbers | Mapping[str, Numbers] | None,
) -> np.ndarray | dict[str, np.ndarray] | None:
    if not isinstance(at, Mapping):
        return None if at is None else check_points("at", at)
    if not at:
        raise InputError('at names no term. Give points for some, as in {"Intercept": [0]}.')
    return {term: check_points(f"at[{term!r}]", points) for term, points in at.items()}


def _points(
    groups: list[UnitFits], at: np.ndarray | dict[str, np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The points (M, Q), where short lists repeat their last; and the terms (M,) that have any."""
    fits = groups[0]
    if at is None:
        low, high = np.quantile(np.hstack([own.values for own in groups]), [0.01, 0.99], axis=1)
        if fits.unit_weights is not None and np.ptp(
            fits.unit_weights
        ):  # a heavy unit may lie further out
            for own in groups:
                weights = np.asarray(own.unit_weights)[None]
                ends = weighted_quantiles(own.values[None], weights, np.array([0.01, 0.99]))[0]
                low, high = np.minimum(low, ends[:, 0]), np.maximum(high, ends[:, 1])
        at = dict(zip(fits.terms, np.linspace(low, high, GRID, axis=1), strict=True))
    elif not isinstance(at, dict):
        at = dict.fromkeys(fits.terms, at)
    known = (*fits.terms, *fits.unreported)
    if unknown := [term for term in at if term not in known]:
        raise InputError(f"The model has no term {some(unknown)}. {nearest(unknown[0], known)}")
    if not at.keys() & set(fits.terms):
        raise InputError(f"at has no points for {some(fits.terms)}. Add some, or leave out terms.")
    places = np.arange(max(map(len, at.values())))
    points = [at.get(term, np.zeros(1)).take(places, mode="clip") for term in fits.terms]
    return np.array(points), np.array([term in at for term in fits.terms])
