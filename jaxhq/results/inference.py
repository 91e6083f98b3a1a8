"""Intervals from replicates, each with the p-value that inverts it, and contrasts.

A contrast is a difference between groups, or between two quantiles. It is taken draw by draw, so it
keeps the correlation between the two estimates.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy

from jaxhq import threads
from jaxhq.advice import BIAS, LEAST_SHARE, Remedy, argument, command, spell
from jaxhq.errors import InferenceWarning, InputError, check_choice, some, warn
from jaxhq.results.findings import Findings, student_factor, tables_by_group
from jaxhq.results.moments import VARIANCE, Ranges, as_shown

_INTERVALS = ("symmetric", "basic", "percentile", "normal")
_MONOTONE = {"quantiles": (-np.inf, np.inf), "distribution": (0.0, 1.0)}  # with their ranges

_PIECE = 2**17  # replicates that are reduced together, and stay in cache
_SCRATCH = 400_000_000  # bytes, over all threads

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
    check_choice("interval", interval, (None, *_INTERVALS))
    if not isinstance(null, Real) or not math.isfinite(null):
        raise InputError(f"null must be one finite number, not {null!r}.")
    if not bootstrap and (uniform or interval not in (None, "normal")):
        wanted = "A uniform band" if uniform else f"The {interval} interval"
        raise InputError(f"{wanted} needs a bootstrap. Fit with {spell({'draws': 999})}, say.")
    if uniform and interval not in (None, "symmetric"):
        raise InputError(
            f"A uniform band is symmetric. Leave out {argument('interval', given=interval)}."
        )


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
            f"Use {spell({'draws': needed})} at the very least, and {25 * (needed + 1) - 1} to "
            "publish.",
            InferenceWarning,
        )


def infer(
    found: Findings, level: float, interval: str | None, uniform: bool, null: float, rearrange: bool
) -> Inference:
    check_request(level, interval, uniform, null, len(found.replicates) > 0)
    level, kind = float(level), chosen_interval(found, interval, uniform)
    if rearrange and found.method not in _MONOTONE:
        raise InputError(
            "These estimates need not be monotone, so they cannot be rearranged. "
            "Leave out rearrange."
        )
    warn_of_few_draws(len(found.replicates), level)
    columns = np.full((len(Inference._fields), len(found.estimate)), np.nan)
    ranges, blank = Ranges.of(found), np.isnan(found.estimate)
    curves = [rows[~blank[rows]] for rows in found.curves()] if uniform or rearrange else []
    curves = [rows for rows in curves if len(rows)]

    def fill(rows: np.ndarray) -> None:
        columns[:, rows] = _curve(found, rows, ranges.at(rows), kind, level, uniform, null)

    # A band needs its whole curve. Other intervals go by neighbouring columns, of which eight fill
    # a cache line. So no temporary is as large as all the replicates.
    draws, filled = max(len(found.replicates), 1), np.flatnonzero(~blank)
    width = max(8, _PIECE // draws)
    pieces = curves if uniform else [filled[at : at + width] for at in range(0, len(filled), width)]
    a_piece = 4 * 8 * draws * max(map(len, pieces), default=1)  # four arrays of its size
    threads.parallel(fill, pieces, min(threads.cores(), max(1, _SCRATCH // a_piece)))
    for rows in curves if rearrange else ():
        columns[:, rows] = _rearranged(Inference(*columns[:, rows]), null, *_MONOTONE[found.method])
    inference = Inference(*columns)
    if null <= 0:  # a spread that noise alone would give is no evidence that units differ
        inference.p_value[found.keys["term"].isin(found.diagnostics.get("untested", []))] = np.nan
    return inference


def _curve(
    found: Findings,
    rows: np.ndarray,
    ranges: Ranges,
    kind: str,
    level: float,
    uniform: bool,
    null: float,
) -> Inference:
    """An estimate beyond its range moves to the end of it, and its interval moves along."""
    estimate, replicates = ranges.nearest(found.estimate[rows]), _columns(found.replicates, rows)
    if (moved := estimate - found.estimate[rows]).any():
        replicates += moved
    std_error = replicates.std(0, ddof=1) if found.std_error is None else found.std_error[rows]
    reach = std_error  # the 95% interval is ± 1.96 times this
    if found.diagnostics.get("student") and not (found.std_error is None or found.freedom is None):
        reach = std_error * student_factor(found.freedom[rows])
    bounds_at = partial(_bounds, kind, estimate, reach, replicates, level, uniform)
    if found.freedom is None:
        bounds = bounds_at(ranges.held_null(null))
    else:
        bounds = _students(bounds_at, estimate, reach, found.freedom[rows], ranges.held_null(null))
    if found.method == "moments" and found.diagnostics.get("variance_at_least_zero"):
        # One that a correction took below zero is warned of, and left as it is.
        variances = (found.keys["moment"].to_numpy()[rows] == VARIANCE) & (estimate >= 0)
        bounds = _at_least_zero(bounds, variances, null)
    return Inference(
        ranges.shown(estimate),
        ranges.std_errors(estimate, std_error),
        ranges.shown(bounds.low),
        ranges.shown(bounds.high),
        np.where(ranges.excludes(null), 0, bounds.p_value),
    )


def _columns(replicates: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`replicates[:, rows]`, with each column in one stretch of memory."""
    columns = np.empty((len(replicates), len(rows)), order="F")
    for start in range(0, len(replicates), 1024):  # so that each cache line is fetched once
        columns[start : start + 1024] = replicates[start : start + 1024, rows]
    return columns


def _bounds(
    kind: str,
    estimate: np.ndarray,
    std_error: np.ndarray,
    replicates: np.ndarray,
    level: float,
    uniform: bool,
    null: Null,
) -> _Bounds:
    if kind == "normal":
        return _normal(estimate, std_error, level, null)
    if kind == "symmetric":
        return _symmetric(estimate, replicates, level, null, uniform)
    # The basic interval reflects the replicates about the estimate.
    return _tails(replicates if kind == "percentile" else 2 * estimate - replicates, level, null)


def _students(
    normal: Callable[[Null], _Bounds],
    estimate: np.ndarray,
    std_error: np.ndarray,
    dof: np.ndarray,
    null: Null,
) -> _Bounds:
    """Bounds that take the errors as `normal`, moved to the same tail of Student's t.

    The `std_error` is that at which the two agree for 95%, so at that level nothing moves.
    """
    scores = _normal_scores(_ratio(null - estimate, std_error), dof)
    bounds = normal(np.where(std_error > 0, estimate + std_error * scores, null))
    scale = std_error * scipy.special.ndtri(0.975) / scipy.special.stdtrit(dof, 0.975)

    def moved(end: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-_ratio(np.abs(end - estimate), std_error)).clip(1e-300)
        reach = -scale * scipy.special.stdtrit(dof, tail)
        return estimate + np.copysign(reach, end - estimate)

    return _Bounds(moved(bounds.low), moved(bounds.high), bounds.p_value)


def _normal_scores(ratios: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Normal scores as rare as these `ratios` are under t with `dof` degrees of freedom."""
    tails = scipy.special.stdtr(
        dof,
        -np.abs(ratios) * scipy.special.stdtrit(dof, 0.975) / scipy.special.ndtri(0.975),
    )
    return np.copysign(scipy.special.ndtri(tails.clip(1e-300)), ratios)


def _at_least_zero(bounds: _Bounds, rows: np.ndarray, null: float) -> _Bounds:
    """For those `rows` that are variances. No interval then holds a negative `null`."""
    low, high = (np.where(rows, end.clip(0), end) for end in bounds[:2])
    return _Bounds(low, high, np.where(rows & (null < 0), 0, bounds.p_value))


def _normal(estimate: np.ndarray, std_error: np.ndarray, level: float, null: Null) -> _Bounds:
    half = scipy.special.ndtri((1 + level) / 2) * std_error
    p_value = 2 * scipy.special.ndtr(-_ratio(np.abs(estimate - null), std_error))
    return _Bounds(estimate - half, estimate + half, p_value)


def _symmetric(
    estimate: np.ndarray, replicates: np.ndarray, level: float, null: Null, uniform: bool
) -> _Bounds:
    """The estimate, plus or minus the `level` quantile of the absolute deviations."""
    sizes = replicates - estimate  # (B, points)
    np.abs(sizes, out=sizes)
    distance = np.abs(estimate - null)
    scale = np.ones(1)
    if uniform:  # each draw counts by its largest standardised deviation along the curve
        scale = np.sqrt(np.mean(sizes**2, axis=0))
        sizes = _ratio(sizes, scale).max(1, keepdims=True)
        distance = _ratio(distance, scale)
    rank = max(math.ceil(level * len(sizes) * (1 - 1e-14)), 1)  # rounding must not add a rank
    sizes.partition(rank - 1, axis=0)
    half = sizes[rank - 1] * scale
    return _Bounds(estimate - half, estimate + half, _share(sizes >= distance))


def _tails(replicates: np.ndarray, level: float, null: Null) -> _Bounds:
    """The interval that leaves out as many replicates on each side."""
    draws = len(replicates)
    outside = min(math.floor((1 - level) * draws / 2 + 1e-9), (draws - 1) // 2)
    low, high = np.sort(replicates, axis=0)[[outside, draws - 1 - outside]]
    tail = np.minimum(_share(replicates <= null), _share(replicates >= null))
    return _Bounds(low, high, np.minimum(2 * tail, 1))


def _share(holds: np.ndarray) -> np.ndarray:
    """(points,) of the draws (B, points) in which something `holds`."""
    return holds.view(np.uint8).sum(0, dtype=np.uint32) / len(holds)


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


def density_band(density: np.ndarray, std_errors: np.ndarray, level: float) -> np.ndarray:
    """(2, P) a density's pointwise band, (√f ± z se / (2 √f))², which stays above zero.

    Where f is below its standard error, the root of that error takes the place of the second √f.
    """
    z = scipy.special.ndtri((1 + level) / 2)
    half = z * std_errors / (2 * np.sqrt(np.maximum(density, std_errors).clip(1e-300)))
    return (np.sqrt(density) + np.outer([-1, 1], half)).clip(0) ** 2


def unit_half_widths(found: Findings, level: float) -> np.ndarray:
    """Half the width (N, K) of each unit's own interval, by Student's t."""
    dof = found.tables["unit_freedom"].to_numpy(float)
    critical = scipy.special.stdtrit(dof, (1 + level) / 2)
    return critical * found.tables["unit_std_errors"].to_numpy()


# Where a result has no correction, noise alone sets these methods' quantiles apart.
_OF_ESTIMATES = ("quantiles", "conditional_quantiles", "rank_coefficients")


def group_differences(found: Findings, base: object) -> Findings:
    _require_a_curve(found, "differences")
    if "by" not in found.diagnostics or "base" in found.diagnostics:
        raise InputError(
            f"differences() compares groups, once. Fit with {spell({'by': 'a column'})}."
        )
    labels = pd.Index(found.keys["group"].unique())
    if base is None:
        base = labels[0]
    elif not (named := [label for label in labels if label == base or str(label) == base]):
        raise InputError(f"There is no group {base!r}. Choose base from {some(labels, 20)}.")
    else:
        base = named[0]
    is_base = (found.keys["group"] == base).to_numpy()
    # Every group has the same other keys, so these number the rows within a group.
    cell = found.keys.groupby("group", sort=False).cumcount().to_numpy()
    rows, bases = np.flatnonzero(~is_base), np.flatnonzero(is_base)[cell[~is_base]]
    less = _subtract(as_shown(found), rows, bases, found.keys.iloc[rows], "differences")
    less = _with_like_intercepts(less)
    return replace(
        less,
        title=f"{found.title}: each group less {base}",
        diagnostics=less.diagnostics | {"base": str(base), "untested": []},
    )


def quantile_spread(found: Findings, low: float, high: float) -> Findings:
    _require_a_curve(found, "spread")
    if "tau" not in found.keys:
        raise InputError("spread() compares two quantiles, and this result has no tau.")
    lows, highs = (_rows_at(found.keys["tau"], level) for level in (low, high))
    if not low < high:
        raise InputError(f"low must be below high, as in spread(0.1, 0.9), not {low} and {high}.")
    keys = found.keys.iloc[highs].assign(tau=f"{low:g} to {high:g}")
    less = _subtract(found, highs, lows, keys.rename(columns={"tau": "spread"}), "spread")
    untested, reason = _untested(found)
    reasons = [reason] if untested else []
    remarks = [*reasons, *less.diagnostics.get("remarks", ())]
    return replace(
        less,
        title=f"{found.title}: tau = {high:g} less tau = {low:g}",
        diagnostics=less.diagnostics | {"untested": untested, "remarks": remarks},
        notes=(*reasons, *less.notes),
    )


def _require_a_curve(found: Findings, name: str) -> None:
    if found.method in ("luck", "shrink"):
        raise InputError(
            f"{name}() compares quantiles. Use {command('quantiles')}, not {command(found.method)}."
        )


def joint_p_values(found: Findings) -> pd.Series:
    """Of the hypothesis that a term's differences are zero in every group and at every point.

    The statistic is the largest of them in standard errors, as for a uniform band.
    """
    columns = [name for name in ("term", "characteristic", "design") if name in found.keys]
    curves = found.keys.groupby(columns, sort=False)
    p_values = []
    for _, keys in curves:
        estimate = found.estimate[keys.index]
        sizes = np.abs(found.replicates[:, keys.index] - estimate)
        scale = np.sqrt(np.mean(sizes**2, axis=0))
        varies = scale > 0  # a point that no draw moves has no standard error to be judged by
        largest = (sizes[:, varies] / scale[varies]).max(1, initial=0)
        seen = np.abs(estimate[varies]) / scale[varies]
        if found.freedom is not None:
            seen = _normal_scores(seen, found.freedom[keys.index][varies])
        blank = np.isnan(estimate).all()
        p_values.append(np.nan if blank else np.mean(largest >= seen.max(initial=0)))
    return pd.Series(p_values, curves.size().index, name="p_value")


def _rows_at(levels: pd.Series, level: object) -> np.ndarray:
    fitted = levels.unique()
    if isinstance(level, Real) and np.abs(fitted - level).min() < 1e-9:
        return np.flatnonzero(levels == fitted[np.abs(fitted - level).argmin()])
    raise InputError(
        f"{argument('tau', given=level)} was not fitted. Choose from "
        f"{some(fitted.round(9), 12)}, or fit it too."
    )


def _subtract(
    found: Findings, rows: np.ndarray, others: np.ndarray, keys: pd.DataFrame, name: str
) -> Findings:
    """The estimates at `rows` less those at `others`. `name` is that of the result's method."""
    if not len(found.replicates):
        raise InputError(f"{name}() needs a bootstrap. Fit with {spell({'draws': 999})}, say.")
    less = replace(
        found,
        method="differences" if found.method == "differences" else name,
        keys=keys.reset_index(drop=True),
        estimate=found.estimate[rows] - found.estimate[others],
        replicates=found.replicates[:, rows] - found.replicates[:, others],
        std_error=None,
        noise_bias=None,
        freedom=None if found.freedom is None else found.freedom[[rows, others]].min(0),
        tables={table: own for table, own in found.tables.items() if table != "density"},
    )
    if found.noise_bias is None:
        return less
    return _checked(replace(less, noise_bias=found.noise_bias[rows] - found.noise_bias[others]))


def _checked(found: Findings) -> Findings:
    """Warn where the bias from noise is large beside the contrast's standard error."""
    assert found.noise_bias is not None
    errors = found.replicates.std(0, ddof=1)
    ratios = np.abs(found.noise_bias) / np.where(errors > 0, errors, np.inf)
    if not (flagged := ratios > BIAS).any():
        return found
    # Estimates that may be biased call for another correction, which the automatic choice knows.
    remedy = {"correction": "auto" if _may_be_biased(found) else "deconvolution"}
    message = (
        f"Noise in the unit estimates biases these {found.method.rstrip('s')}s by up to about "
        f"{ratios[flagged].max():.1f} standard errors for "
        f"{some(found.keys['term'][flagged].unique())}. Fit again with {spell(remedy)}."
    )
    return _with_warning(found, "bias_of_contrast", message, remedy)


def _with_like_intercepts(found: Findings) -> Findings:
    """Warn where a group lacks a level of a pooled factor, and so may have another base level."""
    if "pooled" not in found.tables or not (found.keys["term"] == "Intercept").any():
        return found
    each = [set(own.tables["pooled"].index) for _, own in tables_by_group(found)]
    if not (lacking := set.union(*each) - set.intersection(*each)):
        return found
    message = (
        f"Some groups have no pooled term {some(sorted(lacking))}, so their intercepts may be "
        "those of another base level. Compare the groups without that factor, or within one of its "
        "levels."
    )
    return _with_warning(found, "unlike_intercepts", message, None)


def _with_warning(found: Findings, name: str, message: str, remedy: Remedy | None) -> Findings:
    warn(message, InferenceWarning)
    check = {"serious": True, "passed": False, "message": message, "remedy": remedy}
    checks = found.diagnostics["checks"] | {name: check}
    notes = (*found.notes, f"Warning: {message}")
    return replace(found, diagnostics=found.diagnostics | {"checks": checks}, notes=notes)


def _may_be_biased(found: Findings) -> bool:
    return bool({"unit_bias", "lagged_outcome"} & set(found.diagnostics["checks"]))


def _untested(found: Findings) -> tuple[list[str], str]:
    """The terms whose spread is no evidence that units differ, and why."""
    terms = list(found.keys["term"].unique())
    if found.method not in _OF_ESTIMATES:
        return [], ""
    if found.diagnostics.get("correction") is None:
        return terms, (
            "Noise alone gives uncorrected estimates a spread, so this is no evidence that units "
            f"differ, and it has no p-value against 0. For that, use {command('quantiles')} "
            f"with {spell({'correction': 'deconvolution'})}."
        )
    groups = found.diagnostics.get("groups", {"": found.diagnostics}).values()
    faint = [t for t in terms if min(own["signal_share"][t] for own in groups) < LEAST_SHARE]
    return faint, (
        f"The estimates of {some(faint)} are nearly all noise, so no correction can be trusted "
        "with their spread, and it has no p-value against 0. To test whether the units differ at "
        f"all, see the variance in {command('moments')}."
    )
