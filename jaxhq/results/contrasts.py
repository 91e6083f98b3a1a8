"""Differences between a result's groups, and between two of its quantiles.

Each is taken draw by draw, so it keeps the correlation between the two estimates.
"""

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from jaxhq.advice import BIAS, LEAST_SHARE, spell
from jaxhq.errors import InferenceWarning, InputError, some, warn
from jaxhq.results.findings import Findings
from jaxhq.results.intervals import normal_scores

# Where a result has no correction, noise alone sets these methods' quantiles apart.
_OF_ESTIMATES = ("quantiles", "conditional_quantiles", "rank_coefficients")


def differences(found: Findings, base: object) -> Findings:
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
    less = _subtract(found, rows, bases, found.keys.iloc[rows], "differences")
    return replace(
        less,
        title=f"{found.title}: each group less {base}",
        diagnostics=less.diagnostics | {"base": str(base), "untested": []},
    )


def spread(found: Findings, low: float, high: float) -> Findings:
    _require_a_curve(found, "spread")
    if "tau" not in found.keys:
        raise InputError("spread() compares two quantiles, and this result has no tau.")
    lows, highs = (_rows_at(found.keys["tau"], level) for level in (low, high))
    if not low < high:
        raise InputError(f"low must be below high, as in spread(0.1, 0.9), not {low} and {high}.")
    keys = found.keys.iloc[highs].assign(tau=f"{low:g} to {high:g}")
    less = _subtract(found, highs, lows, keys.rename(columns={"tau": "spread"}), "spread")
    untested, reason = _untested(found)
    return replace(
        less,
        title=f"{found.title}: tau = {high:g} less tau = {low:g}",
        diagnostics=less.diagnostics | {"untested": untested},
        notes=(reason, *less.notes) if untested else less.notes,
    )


def _require_a_curve(found: Findings, name: str) -> None:
    if found.method in ("luck", "shrink"):
        raise InputError(f"{name}() compares quantiles. Use hq.quantiles, not hq.{found.method}.")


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
            seen = normal_scores(seen, found.freedom[keys.index][varies])
        p_values.append(np.mean(largest >= seen.max(initial=0)))
    return pd.Series(p_values, curves.size().index, name="p_value")


def _rows_at(levels: pd.Series, level: object) -> np.ndarray:
    fitted = levels.unique()
    if isinstance(level, Real) and np.abs(fitted - level).min() < 1e-9:
        return np.flatnonzero(levels == fitted[np.abs(fitted - level).argmin()])
    raise InputError(
        f"tau={level!r} was not fitted. Choose from {some(fitted.round(9), 12)}, or fit it too."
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
        f"{ratios.max():.1f} standard errors for {some(found.keys['term'][flagged].unique())}. "
        f"Fit again with {spell(remedy)}."
    )
    warn(message, InferenceWarning)
    check = {"serious": True, "message": message, "remedy": remedy}
    checks = found.diagnostics["checks"] | {"bias_of_contrast": check}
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
            f"differ, and it has no p-value against 0. For that, use hq.quantiles with "
            f"{spell({'correction': 'deconvolution'})}."
        )
    groups = found.diagnostics.get("groups", {"": found.diagnostics}).values()
    faint = [t for t in terms if min(own["signal_share"][t] for own in groups) < LEAST_SHARE]
    return faint, (
        f"The estimates of {some(faint)} are nearly all noise, so no correction can be trusted "
        "with their spread, and it has no p-value against 0. To test whether the units differ at "
        "all, see the variance in hq.moments."
    )
