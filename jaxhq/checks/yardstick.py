"""The yardstick of the checks: a fault matters as far as it is large beside a standard error."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxhq.advice import argument, command, spell
from jaxhq.errors import counted, some

# Like a bias of `advice.BIAS`, this takes a 95% interval down to about 90%.
MISSED_VARIANCE = 0.4  # as a share of the variance that the interval allows for
# Drawing both units and periods counts the noise twice, and so leaves room for more bias.
BIAS_IF_TWICE = 0.85

StdErrors = Mapping[str, np.ndarray]  # (M, Q) by design


class Places(NamedTuple):
    """Where each of a job's results lies."""

    terms: Sequence[str]  # (M,)
    axis: str  # such as "tau"
    points: np.ndarray  # (M, Q)

    def describe(self, flagged: np.ndarray) -> str:
        """The results that are `flagged` (M, Q), for a message: "for 'x' at tau=0.1"."""
        cells = np.argwhere(flagged)
        term, place = cells[0]
        point = self.points[term, place]
        where = f"in its {point}" if isinstance(point, str) else f"near {self.axis}={point:.3g}"
        others = f" and at {counted(len(cells) - 1, 'more place')}" if len(cells) > 1 else ""
        return f"for {self.terms[term]!r} {where}{others}"


def in_std_errors(size: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """Each term's largest ratio (M,) of `size` (M, Q) to a standard error that is not zero."""
    return (size / np.where(std_errors > 1e-9 * size, std_errors, np.inf)).max(1)


def named(terms: Sequence[str], flagged: np.ndarray) -> str:
    """The terms that are `flagged` (M,), for a message."""
    return some(term for term, flag in zip(terms, flagged, strict=True) if flag)


def some_are_short(lengths: np.ndarray) -> bool:
    """Whether `min_periods` can help: a unit has under half the rows that a quarter of them have.

    `lengths` (N,) are infinite where they are not known.
    """
    return bool(2 * lengths.min() < np.quantile(lengths, 0.75, method="lower"))


def longer_series(lengths: np.ndarray) -> str:
    """The cure of last resort, for a message. `lengths` (N,) are the units' rows."""
    if np.isinf(lengths).any():
        return "more precise estimates"
    short = f" ({argument('min_periods')} leaves out the shortest)"
    return "longer series" + (short if some_are_short(lengths) else "")


def or_fewer_terms(regressors: int) -> str:
    """Another cure for noise, if the model has more than an intercept and one slope."""
    return " or fewer terms" if regressors > 2 else ""


def luck_test() -> str:
    """That of whether the units differ at all, for a message."""
    return f"{command('luck')} with {spell({'null': 'mean'})}"
