"""What a first step must offer."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.data.layout import Group
from jaxhq.first_step.effects_error import TimeEffects
from jaxhq.kernels.refit import Refit
from jaxhq.kernels.units import Regressors, UnitGroup


class GroupFit(NamedTuple):
    """The fits of a group's n units. The fields `live` to `shared` are as in `kernels.units`."""

    values: np.ndarray  # (n, 1, M); with halves (n, 3, M): whole, first half, second half
    std_errors: np.ndarray  # (n, M)
    fault: np.ndarray  # (n,) a place in the model's `reasons`, or -1
    live: np.ndarray
    y: np.ndarray
    scale: np.ndarray | None
    regressors: Regressors | None
    shared: Regressors | None
    # (n, 2, M) each half's noise variance over the whole's, where the regressors tell it
    noisier: np.ndarray | None = None
    seen_errors: np.ndarray | None = None  # (n, M) as in `Factored`


class UnitModel(Protocol):
    panel: PanelData
    terms: tuple[str, ...]  # (M,)
    least_rows: int  # that a unit needs
    kernel: Refit
    time_effects: TimeEffects | None  # which are already taken off the panel's outcome
    score_cells: int  # how many scores are cheap to find
    most_skipped: int  # in a large panel, one unit in this many still has its scores found

    @property
    def reasons(self) -> Sequence[str]:
        """Why a unit may fail."""

    def fit(self, group: Group, halves: bool) -> GroupFit: ...

    def scores(self, group: UnitGroup) -> np.ndarray:
        """Each row's pull (n, M, T) on its unit's estimates, scaled to a length of about one."""


def half_masks(group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's first T // 2 rows, and its others: (n, T) each."""
    first = np.arange(group.y.shape[1]) < group.lengths[:, None] // 2
    return first, group.observed & ~first
