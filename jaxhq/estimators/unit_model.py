"""What a first step must offer."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxhq.data.layout import Group
from jaxhq.kernels.refit import Arrays


class GroupFit(NamedTuple):
    values: np.ndarray  # (n, 1, M); with halves (n, 3, M): whole, first half, second half
    std_errors: np.ndarray  # (n, M)
    fault: np.ndarray  # (n,) a place in the model's `reasons`, or -1
    each: Arrays  # what refits the units, a row a unit
    shared: Arrays  # and what they have in common


class UnitModel(Protocol):
    terms: tuple[str, ...]  # (M,)
    least: int  # rows that a unit needs
    reasons: list[str]  # why a unit may fail

    @property
    def function(self) -> Callable[..., Any] | None:
        """f(y, x, weights), or None for least squares."""

    def fit(self, group: Group, halves: bool) -> GroupFit: ...


def half_masks(group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's first T // 2 rows, and its others: (n, T) each."""
    first = np.arange(group.y.shape[1]) < group.lengths[:, None] // 2
    return first, group.observed & ~first
