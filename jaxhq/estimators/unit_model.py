"""What a first step must offer."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxhq.data.layout import Group
from jaxhq.data.panel import Panel
from jaxhq.kernels.refit import Arrays, Refit


class GroupFit(NamedTuple):
    values: np.ndarray  # (n, 1, M); with halves (n, 3, M): whole, first half, second half
    std_errors: np.ndarray  # (n, M)
    fault: np.ndarray  # (n,) a place in the model's `reasons`, or -1
    each: Arrays  # what refits the units, a row a unit
    shared: Arrays  # and what they have in common


class UnitModel(Protocol):
    panel: Panel
    terms: tuple[str, ...]  # (M,)
    least: int  # rows that a unit needs
    kernel: Refit
    score_cells: int  # scores that are cheap to find
    most_skipped: int  # in a large panel, one unit in this many still has its scores found

    @property
    def reasons(self) -> Sequence[str]:
        """Why a unit may fail."""

    def fit(self, group: Group, halves: bool) -> GroupFit: ...

    def scores(self, units: Arrays) -> np.ndarray:
        """Each row's pull (n, M, T) on its unit's estimates, up to scale, from a fit's arrays."""


def half_masks(group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's first T // 2 rows, and its others: (n, T) each."""
    first = np.arange(group.y.shape[1]) < group.lengths[:, None] // 2
    return first, group.observed & ~first
