"""The distribution function of unit coefficients (Jochmans and Weidner)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhq.engine.compute import Compute
from jaxhq.errors import InputError, nearest, some
from jaxhq.estimators import arguments, by_design, checks, second_step
from jaxhq.estimators.arguments import Columns, Numbers
from jaxhq.estimators.first_step import UnitFits
from jaxhq.estimators.job import FirstStep, Job, prepare
from jaxhq.estimators.noise import Noise, density, measure_noise
from jaxhq.estimators.resampling import Resampling
from jaxhq.kernels import order, smoothing
from jaxhq.kernels.order import AnyArray
from jaxhq.results.result import Result

GRID = 41


def distribution(
    model: Any,
    data: Any = None,
    *,
    unit: Columns = None,
    time: str | None = None,
    at: Numbers | Mapping[str, Numbers] | None = None,
    design: str | None = None,
    draws: int = 999,
    seed: int = 0,
    correction: str | None = None,
    first_step: FirstStep = "ols",
    resampling: Resampling | None = None,
    compute: Compute | None = None,
) -> Result:
    """The share of units whose coefficient is at most each point, with intervals.

    Parameters
    ----------
    at : float, list of float, or dict of them by term, optional
        The points. A dict gives results for its own terms only. By default a grid over each
        term's range, from its 1st to its 99th percentile.
    model, data, unit, time, design, draws, seed, correction, first_step, resampling, compute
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
    source = (model, data, unit, time)
    own = {"estimator": "distribution", "at": wanted}
    job = prepare(own, source, design, draws, seed, correction, first_step, resampling, compute)
    fits, noise = job.fits, measure_noise(job)
    points, shown = _points(fits, wanted)
    job.engine.confirm("at", points)
    edges = points + fits.tie_width(points, job.engine.dtype)
    edges = np.tile(edges, (3 if correction == "jackknife" else 1, 1))
    statistic = second_step.Statistic(_cdf, (edges, noise.bandwidth[:, 0]))
    estimate = second_step.estimate(job, statistic)
    replicates = second_step.bootstrap(job, statistic, estimate) if job.draws else {}
    plug_in = not job.draws or (correction == "analytic" and not job.dependent)

    below = order.count_each(np.sort(fits.values)[None], edges[: len(points)])[0][shown]
    beyond = min(below.min(), len(fits.units) - below.max())
    tails = checks.tails(beyond, "at")
    z = noise.standardised(points)
    curves = by_design.Curves(
        "distribution",
        "Distribution of unit coefficients",
        "at",
        points,
        estimate,
        replicates,
        _plug_in_errors(job, noise, edges) if plug_in else {},
        noise.cdf_bias(points) * shown[:, None],
        shift=density(z) / np.where(noise.spread > 0, noise.spread, np.inf) * shown[:, None],
        own_checks=[tails if at is not None else tails._replace(serious=False)],
        resolution=0.5 / len(fits.units),
        shown=shown,
    )
    return by_design.result(job, noise, curves)


def _check_at(at: Any) -> Any:
    if not isinstance(at, Mapping):
        return None if at is None else arguments.check_points("at", at)
    if not at:
        raise InputError('at names no term. Give points for some, as in {"Intercept": [0]}.')
    return {term: arguments.check_points(f"at[{term!r}]", points) for term, points in at.items()}


def _points(fits: UnitFits, at: Any) -> tuple[np.ndarray, np.ndarray]:
    """The points (M, Q), where short lists repeat their last; and the terms (M,) that have any."""
    if at is None:
        low, high = np.quantile(fits.values, [0.01, 0.99], axis=1)
        at = dict(zip(fits.terms, np.linspace(low, high, GRID, axis=1), strict=True))
    elif not isinstance(at, dict):
        at = dict.fromkeys(fits.terms, at)
    if unknown := [term for term in at if term not in fits.terms]:
        raise InputError(
            f"The model has no term {some(unknown)}. {nearest(unknown[0], fits.terms)}"
        )
    places = np.arange(max(map(len, at.values())))
    points = [at.get(term, np.zeros(1)).take(places, mode="clip") for term in fits.terms]
    return np.array(points), np.array([term in at for term in fits.terms])


def _cdf(values: AnyArray, variances: AnyArray | None, inputs: Any) -> AnyArray:
    (points, bandwidth), xp = inputs, order.namespace(values)
    bias = 0
    if variances is not None:
        each_draw = xp.broadcast_to(points, (len(values), *points.shape))
        bias = xp.asarray(smoothing.cdf_bias(values, variances, each_draw, bandwidth))
    return order.count_each(order.sort(values), points) / values.shape[-1] - bias


def _plug_in_errors(job: Job, noise: Noise, points: np.ndarray) -> dict[str, np.ndarray]:
    from scipy.special import ndtr

    values, errors = job.fits.stacked(), job.fits.std_errors

    def summands(q: int) -> np.ndarray:
        below = (values <= points[:, [q]]).astype(float)
        if job.correction == "analytic":
            below -= smoothing.bias_terms(values, errors**2, points[:, [q]], noise.bandwidth)
        return below

    def noise_alone(point: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            chance = np.where(errors > 0, ndtr((point[:, None] - values) / errors), 0)
        return np.sqrt((chance * (1 - chance)).sum(1)) / values.shape[1]

    found = {}
    if "stochastic" in job.designs:
        found["stochastic"] = second_step.mean_errors(job, summands, points.shape[1])
    if "deterministic" in job.designs:
        found["deterministic"] = np.stack([noise_alone(point) for point in points.T], axis=1)
    return found
