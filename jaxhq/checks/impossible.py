"""Checks for corrected results that no law could have. Each shows that the correction failed."""

import numpy as np

from jaxhq.advice import Check, Remedy, spell
from jaxhq.checks.exposure import Places, StdErrors, named
from jaxhq.statistics.mean_and_variance import VARIANCE


def falling_curve(
    estimate: np.ndarray, std_errors: StdErrors, places: Places, remedy: Remedy | None
) -> list[Check]:
    """A fall of less than a standard error is the estimate's own noise, and only gets a note."""
    fall = np.maximum.accumulate(estimate, axis=1) - estimate
    if not (falls := fall > 1e-12 * np.abs(estimate)).any():
        return []
    name, errors = "falling_curve", np.min(list(std_errors.values()), axis=0)
    if not (flagged := falls & (fall > errors)).any():
        message = (
            f"The corrected curve falls {places.describe(falls)}, by less than a standard error. "
            f"To sort it, use {spell({'rearrange': True})}."
        )
        return [Check(name, False, message)]
    message = (
        f"The corrected curve falls {places.describe(flagged)}, which no true curve does, so the "
        f"correction has failed. {_advice(remedy)}"
    )
    return [Check(name, True, message, remedy)]


def negative_variance(moments: np.ndarray, places: Places, remedy: Remedy | None) -> list[Check]:
    """`moments` (M, 2) are each term's mean and variance."""
    if not (negative := moments[:, VARIANCE] < 0).any():
        return []
    message = (
        f"The corrected variance of {named(places.terms, negative)} is below zero: the correction "
        "took off more than the estimates' whole spread. Either it overcorrects, or the units "
        f"hardly differ. The mean stands. {_advice(remedy)}"
    )
    return [Check("negative_variance", True, message, remedy)]


def _advice(remedy: Remedy | None) -> str:
    return "Use longer series (min_periods)." if remedy is None else f"Use {spell(remedy)}."
