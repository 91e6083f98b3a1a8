"""Intervals from replicates, each with the p-value that inverts it."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from jaxhq.errors import InferenceWarning, InputError, check_choice, warn
from jaxhq.results.findings import Findings

INTERVALS = ("symmetric", "basic", "percentile", "normal")
MONOTONE = {"quantiles": (-np.inf, np.inf), "distribution": (0.0, 1.0)}  # with their ranges


class Inference(NamedTuple):
    """Arrays (R,), named as the columns of `tidy`."""

    estimate: np.ndarray
    std_error: np.ndarray
    conf_low: np.ndarray
    conf_high: np.ndarray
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
    return "symmetric" if uniform else interval or found.interval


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
    needed = math.ceil(2 / (1 - level) - 1e-9) - 1
    if 0 < len(found.replicates) < needed:
        warn(
            f"{len(found.replicates):,} draws are too few for intervals of {100 * level:g}%. "
            f"Use draws={needed} at the very least, and {25 * (needed + 1) - 1} to publish.",
            InferenceWarning,
        )
    columns = np.empty((len(Inference._fields), len(found.estimate)))
    for rows in found.curves():  # a curve at a time, so that no temporary is as large as them all
        estimate, replicates = found.estimate[rows], found.replicates[:, rows]
        spread = replicates.std(0, ddof=1) if found.std_error is None else found.std_error[rows]
        if kind == "normal":
            bounds = _normal(estimate, spread, level, null)
        elif kind == "symmetric":
            bounds = _symmetric(estimate, replicates, level, null, uniform)
        else:
            bounds = _tails(
                replicates if kind == "percentile" else 2 * estimate - replicates, level, null
            )
        curve = Inference(estimate, spread, *bounds)
        columns[:, rows] = _rearranged(curve, null, *MONOTONE[found.method]) if rearrange else curve
    return Inference(*columns)


_Bounds = tuple[np.ndarray, np.ndarray, np.ndarray]  # low, high, p-value


def _normal(estimate: np.ndarray, spread: np.ndarray, level: float, null: float) -> _Bounds:
    from scipy.special import ndtr, ndtri

    half = ndtri((1 + level) / 2) * spread
    return estimate - half, estimate + half, 2 * ndtr(-_ratio(np.abs(estimate - null), spread))


def _symmetric(
    estimate: np.ndarray, replicates: np.ndarray, level: float, null: float, uniform: bool
) -> _Bounds:
    sizes, distance, scale = np.abs(replicates - estimate), np.abs(estimate - null), np.ones(1)
    if uniform:
        scale = np.sqrt(np.mean(sizes**2, axis=0))
        sizes, distance = _ratio(sizes, scale).max(1, keepdims=True), _ratio(distance, scale)
    rank = max(math.ceil(level * len(sizes) * (1 - 1e-14)), 1)
    half = np.partition(sizes, rank - 1, axis=0)[rank - 1] * scale
    return estimate - half, estimate + half, np.mean(sizes >= distance, axis=0)


def _tails(replicates: np.ndarray, level: float, null: float) -> _Bounds:
    draws = len(replicates)
    outside = min(math.floor((1 - level) * draws / 2 + 1e-9), (draws - 1) // 2)
    low, high = np.sort(replicates, axis=0)[[outside, draws - 1 - outside]]
    tail = np.minimum(np.mean(replicates <= null, axis=0), np.mean(replicates >= null, axis=0))
    return low, high, np.minimum(2 * tail, 1)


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
    above = np.where(null < least, 0, np.where(null >= most, 1, above))
    below = np.where(null > most, 0, np.where(null <= least, 1, below))
    order = np.argsort(curve.estimate, kind="stable")
    return Inference(estimate, curve.std_error[order], low, high, np.minimum(above, below))


def unit_half_widths(found: Findings, level: float) -> np.ndarray:
    """Half the width (N, K) of each unit's own interval, by Student's t."""
    from scipy.special import stdtrit

    freedom = found.tables["unit_freedom"].to_numpy(float)
    return stdtrit(freedom, (1 + level) / 2) * found.tables["unit_std_errors"].to_numpy()
