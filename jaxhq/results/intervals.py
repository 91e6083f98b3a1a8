"""Intervals from replicates, each with the p-value that inverts it."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxhq.errors import InferenceWarning, InputError, check_choice, warn
from jaxhq.results.findings import Findings

INTERVALS = ("symmetric", "basic", "percentile", "normal")
MONOTONE = {"quantiles": (-np.inf, np.inf), "distribution": (0.0, 1.0)}  # with their ranges

Null: TypeAlias = float | np.ndarray  # one value, or one for each point of a curve


class Inference(NamedTuple):
    """Arrays (R,), named as the columns of `tidy`."""

    estimate: np.ndarray
    std_error: np.ndarray
    conf_low: np.ndarray
    conf_high: np.ndarray
    p_value: np.ndarray


class _Bounds(NamedTuple):
    """The intervals along one curve, and the p-values that invert them."""

    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray


def check_level(level: object, name: str = "level") -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        example = 0.05 if name == "alpha" else 0.95
        raise InputError(f"{name} must lie between 0 and 1, as {example} does, not {level!r}.")
    return float(level)


def check_request(
    level: float, interval: str | None, uniform: bool, null: float, bootstrap: bool
) -> None:
    """Refuse a request that no result, with or without a `bootstrap`, could meet."""
    check_level(level)
    check_choice("interval", interval, (None, *INTERVALS))
    if not isinstance(null, Real) or not math.isfinite(null):
        raise InputError(f"null must be one finite number, not {null!r}.")
    if not bootstrap and (uniform or interval not in (None, "normal")):
        wanted = "A uniform band" if uniform else f"The {interval} interval"
        raise InputError(f"{wanted} needs a bootstrap. Fit with draws=999, say.")
    if uniform and interval not in (None, "symmetric"):
        raise InputError(f"A uniform band is symmetric. Leave out interval={interval!r}.")


def chosen_interval(found: Findings, interval: str | None, uniform: bool) -> str:
    if not len(found.replicates):
        return "normal"
    if uniform:
        return "symmetric"
    return interval or found.interval


def warn_of_few_draws(draws: int, level: float) -> None:
    # The fewest draws B that leave one in each tail: (B + 1) (1 - level) / 2 >= 1.
    needed = math.ceil(2 / (1 - level) - 1e-9) - 1
    if 0 < draws < needed:
        warn(
            f"{draws:,} draws are too few for intervals of {100 * level:g}%. "
            f"Use draws={needed} at the very least, and {25 * (needed + 1) - 1} to publish.",
            InferenceWarning,
        )


def infer(
    found: Findings, level: float, interval: str | None, uniform: bool, null: float, rearrange: bool
) -> Inference:
    check_request(level, interval, uniform, null, len(found.replicates) > 0)
    level, kind = float(level), chosen_interval(found, interval, uniform)
    if rearrange and found.method not in MONOTONE:
        raise InputError(
            "These estimates need not be monotone, so they cannot be rearranged. "
            "Leave out rearrange."
        )
    warn_of_few_draws(len(found.replicates), level)
    columns = np.empty((len(Inference._fields), len(found.estimate)))
    for rows in found.curves():  # a curve at a time, so that no temporary is as large as them all
        estimate, replicates = found.estimate[rows], found.replicates[:, rows]
        spread = replicates.std(0, ddof=1) if found.std_error is None else found.std_error[rows]
        bounds_at = partial(_bounds, kind, estimate, spread, replicates, level, uniform)
        if found.freedom is None:
            bounds = bounds_at(null)
        else:
            bounds = _students(bounds_at, estimate, spread, found.freedom[rows], null)
        if found.method == "moments" and found.diagnostics.get("variance_at_least_zero"):
            # One that a correction took below zero is warned of, and left as it is.
            variances = (found.keys["moment"].to_numpy()[rows] == "variance") & (estimate >= 0)
            bounds = _at_least_zero(bounds, variances, null)
        curve = Inference(estimate, spread, bounds.low, bounds.high, bounds.p_value)
        if rearrange:
            least, most = MONOTONE[found.method]
            curve = _rearranged(curve, null, least, most)
        columns[:, rows] = curve
    inference = Inference(*columns)
    if null <= 0:  # a spread that noise alone would give is no evidence that units differ
        inference.p_value[found.keys["term"].isin(found.diagnostics.get("untested", []))] = np.nan
    return inference


def _bounds(
    kind: str,
    estimate: np.ndarray,
    spread: np.ndarray,
    replicates: np.ndarray,
    level: float,
    uniform: bool,
    null: Null,
) -> _Bounds:
    if kind == "normal":
        return _normal(estimate, spread, level, null)
    if kind == "symmetric":
        return _symmetric(estimate, replicates, level, null, uniform)
    # The basic interval reflects the replicates about the estimate.
    return _tails(replicates if kind == "percentile" else 2 * estimate - replicates, level, null)


def _students(
    normal: Callable[[Null], _Bounds],
    estimate: np.ndarray,
    spread: np.ndarray,
    freedom: np.ndarray,
    null: float,
) -> _Bounds:
    """Bounds that take the errors as `normal`, moved to the same tail of Student's t.

    The `spread` is that at which the two agree for 95%.
    """
    from scipy.special import ndtr, ndtri, stdtrit

    scores = normal_scores(_ratio(null - estimate, spread), freedom)
    bounds = normal(np.where(spread > 0, estimate + spread * scores, null))
    scale = spread * ndtri(0.975) / stdtrit(freedom, 0.975)

    def moved(end: np.ndarray) -> np.ndarray:
        tail = ndtr(-_ratio(np.abs(end - estimate), spread)).clip(1e-300)
        return np.asarray(estimate + np.copysign(scale * stdtrit(freedom, tail), end - estimate))

    return _Bounds(moved(bounds.low), moved(bounds.high), bounds.p_value)


def normal_scores(ratios: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """As rare under the normal law as these `ratios` to a standard error are under Student's."""
    from scipy.special import ndtri, stdtr, stdtrit

    tails = stdtr(freedom, -np.abs(ratios) * stdtrit(freedom, 0.975) / ndtri(0.975))
    return np.asarray(np.copysign(ndtri(tails.clip(1e-300)), ratios))


def _at_least_zero(bounds: _Bounds, rows: np.ndarray, null: float) -> _Bounds:
    """For those `rows` that are variances. No interval then holds a negative `null`."""
    low, high = (np.where(rows, end.clip(0), end) for end in bounds[:2])
    return _Bounds(low, high, np.where(rows & (null < 0), 0, bounds.p_value))


def _normal(estimate: np.ndarray, spread: np.ndarray, level: float, null: Null) -> _Bounds:
    from scipy.special import ndtr, ndtri

    half = ndtri((1 + level) / 2) * spread
    p_value = 2 * ndtr(-_ratio(np.abs(estimate - null), spread))
    return _Bounds(estimate - half, estimate + half, p_value)


def _symmetric(
    estimate: np.ndarray, replicates: np.ndarray, level: float, null: Null, uniform: bool
) -> _Bounds:
    """The estimate, plus or minus the `level` quantile of the absolute deviations."""
    sizes = np.abs(replicates - estimate)  # (B, points)
    distance = np.abs(estimate - null)
    scale = np.ones(1)
    if uniform:  # each draw counts by its largest standardised deviation along the curve
        scale = np.sqrt(np.mean(sizes**2, axis=0))
        sizes = _ratio(sizes, scale).max(1, keepdims=True)
        distance = _ratio(distance, scale)
    rank = max(math.ceil(level * len(sizes) * (1 - 1e-14)), 1)  # rounding must not add a rank
    half = np.partition(sizes, rank - 1, axis=0)[rank - 1] * scale
    return _Bounds(estimate - half, estimate + half, np.mean(sizes >= distance, axis=0))


def _tails(replicates: np.ndarray, level: float, null: Null) -> _Bounds:
    """The interval that leaves out as many replicates on each side."""
    draws = len(replicates)
    outside = min(math.floor((1 - level) * draws / 2 + 1e-9), (draws - 1) // 2)
    low, high = np.sort(replicates, axis=0)[[outside, draws - 1 - outside]]
    tail = np.minimum(np.mean(replicates <= null, axis=0), np.mean(replicates >= null, axis=0))
    return _Bounds(low, high, np.minimum(2 * tail, 1))


def _ratio(size: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """size / scale, where nothing over nothing is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(size == 0, 0, size / scale)


def _rearranged(curve: Inference, null: float, least: float, most: float) -> Inference:
    """Sort the curve and each edge of its band (Chernozhukov, Fernández-Val and Galichon)."""
    estimate, low, high = (
        np.clip(np.sort(line), least, most)
        for line in (curve.estimate, curve.conf_low, curve.conf_high)
    )
    # The j-th smallest lower edge clears the null as soon as enough of the edges do, so the
    # p-values of each side are sorted too.
    above = np.sort(np.where(curve.conf_low + curve.conf_high > 2 * null, curve.p_value, 1))[::-1]
    below = np.sort(np.where(curve.conf_low + curve.conf_high < 2 * null, curve.p_value, 1))
    # The band is clipped to the curve's range, which settles a null at or beyond its ends.
    above = np.where(null < least, 0, np.where(null >= most, 1, above))
    below = np.where(null > most, 0, np.where(null <= least, 1, below))
    order = np.argsort(curve.estimate, kind="stable")
    return Inference(estimate, curve.std_error[order], low, high, np.minimum(above, below))


def unit_half_widths(found: Findings, level: float) -> np.ndarray:
    """Half the width (N, K) of each unit's own interval, by Student's t."""
    from scipy.special import stdtrit

    freedom = found.tables["unit_freedom"].to_numpy(float)
    critical = stdtrit(freedom, (1 + level) / 2)
    return np.asarray(critical * found.tables["unit_std_errors"].to_numpy())
