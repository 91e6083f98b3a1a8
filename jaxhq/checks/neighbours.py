"""Checks on the assumptions of coefficients by rank and of fixed-effects quantile regression."""

import numpy as np
import scipy

from jaxhq.advice import Check, Remedy, command, spell
from jaxhq.checks.yardstick import longer_series
from jaxhq.errors import some

UNITS_A_PERIOD = 4  # beyond which the bias of fixed effects matters
MOST_TIED = 0.05  # of the rows


def reordering(fitted: np.ndarray, std_errors: np.ndarray, lengths: np.ndarray) -> Check:
    """From the units' sorted fitted outcomes (N,), whose errors are NaN for an exact fit."""
    apart = np.hypot(std_errors[1:], std_errors[:-1])
    known = np.isfinite(apart)
    if not known.any():
        message = "With exact fits, noise that reorders the units cannot be seen."
        return Check("reordering", False, message, note=True)
    gaps, apart = np.diff(fitted)[known], apart[known]
    swapped = np.mean(
        np.where(apart > 0, scipy.special.ndtr(-gaps / np.where(apart > 0, apart, 1)), 0)
    )
    message = f"Noise may have swapped about {swapped:.0%} of the pairs of neighbouring units."
    if swapped <= 0.1:
        return Check("reordering", False, message)
    message += (
        " The method assumes that it reorders none, so its intervals and confidence sets "
        f"cover less than they say. Use {longer_series(lengths)}, or {command('quantiles')}."
    )
    return Check("reordering", True, message)


def incidental_parameters(units: int, periods: float, remedy: Remedy) -> Check:
    """The bias is of order 1 / T and a standard error of order 1 / sqrt(N T)."""
    if units <= UNITS_A_PERIOD * periods:
        return Check("bias", False, f"The ratio of N to T is {units / periods:.2g}.")
    message = (
        f"N = {units:,} is large beside T = {periods:.3g}, so the estimator's bias, of order 1/T, "
        f"can exceed its standard error, most of all in the tails. Use {spell(remedy)}."
    )
    return Check("bias", True, message, remedy)


def tied_outcomes(shares: np.ndarray, levels: np.ndarray) -> list[Check]:
    """`shares` (Q,) of the rows lie on the fit at each level, beyond those that any fit meets."""
    if not (flagged := shares > MOST_TIED).any():
        return []
    message = (
        f"At tau {some(levels[flagged].tolist())}, up to {shares.max():.0%} of the outcomes are "
        "tied at the fitted quantile, as in a mass of zeros or of counts. The slopes there stick "
        "at one value, and their intervals and p-values mean nothing. Choose a tau outside the "
        f"ties, or model the chance of that outcome with {command('quantiles')}."
    )
    return [Check("tied_outcomes", True, message)]


def left_by_jackknife(lengths: np.ndarray, levels: np.ndarray) -> Check:
    """The next term of the bias is smaller by about the rows that a unit has beyond tau."""
    units, periods = len(lengths), float(lengths.mean())
    beyond = periods * np.minimum(levels, 1 - levels).min()
    share = min(1, 1 / (2 * beyond))
    if share**2 * units <= UNITS_A_PERIOD * periods:
        return Check(
            "bias", False, f"Rows of a typical unit beyond the outermost tau: {beyond:.3g}."
        )
    cure = "Use" if np.all(levels == 0.5) else "Choose a tau nearer to the centre, or use"
    message = (
        f"A typical unit has {beyond:.3g} rows beyond the outermost tau, so at N = {units:,} the "
        "bias that the jackknife leaves can exceed a standard error. "
        f"{cure} {longer_series(lengths)}."
    )
    return Check("bias", True, message)
