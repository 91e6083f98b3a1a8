"""What a first step offers: its estimates, its halves, and each row's influence on them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Refitting


class FirstStep(ABC):
    """A way to estimate M numbers for each unit. Later steps ask these flags what it can do."""

    name: str  # by which a checkpoint knows it
    # Whether an estimate's error is a known weighted sum of the rows' errors. Only then do
    # residuals measure its noise, as pooled terms, `hq.shrink` and `hq.luck` require.
    linear: bool = False
    biased: bool = False  # whether each estimate is known to be off by about 1 / T

    @abstractmethod
    def read(self, panel: PanelData, engine: Engine) -> "Record":
        """Fit every unit that has enough rows, in one pass."""


class UnitEstimates(NamedTuple):
    """Of n units."""

    values: np.ndarray  # (n, M)
    std_errors: np.ndarray  # (n, M); NaN where they are to come from a bootstrap
    seen_errors: np.ndarray  # (n, M) without the rows of leverage one, as flipped signs find them
    fault: np.ndarray  # (n,) a place in the record's `reasons`, or -1
    has_t: np.ndarray  # (n,) False where a standard error is zero but for rounding


class HalfEstimates(NamedTuple):
    """Of n units, from their first T // 2 rows and from their others."""

    values: np.ndarray  # (n, 2, M)
    # (n, 2, M) each half's variance over the whole's, if all rows are equally noisy
    variance_ratios: np.ndarray
    fault: np.ndarray  # (n,) as in `UnitEstimates`


class SplitSample(NamedTuple):
    """n evenly spaced units. A half's estimate is NaN where its rows do not identify the term."""

    places: np.ndarray  # (n,) among the kept units
    values: np.ndarray  # (3, M, n) from the whole series, its first T // 2 rows, and its others
    # (3, M, n) their variances if each error had a variance of one; for a function, 1 / rows
    variance_factors: np.ndarray
    # (3, M, n) where some terms are derived: `values` to first order. The halves of a ratio can be
    # wild, and these measure its noise in their place.
    first_order: np.ndarray | None = None

    def select_terms(self, terms: np.ndarray) -> "SplitSample":
        values, factors = self.values[:, terms], self.variance_factors[:, terms]
        first_order = None if self.first_order is None else self.first_order[:, terms]
        return SplitSample(self.places, values, factors, first_order)

    def linearised(self) -> "SplitSample":
        return self if self.first_order is None else self._replace(values=self.first_order)

    @property
    def fitted(self) -> np.ndarray:
        """(M, n) whether both halves have an estimate."""
        return np.isfinite(self.values).all(0)


class Scores(NamedTuple):
    """Each row's influence on n units' estimates, scaled to a length of about one."""

    lengths: np.ndarray  # (n,) rows
    periods: np.ndarray | None  # (n, T) places in the calendar; None where they are 0 to T - 1
    values: np.ndarray  # (n, M, T)
    places: np.ndarray  # (n,) among the kept units


class Record(ABC):
    """What one pass over a panel leaves. Every later step reads this, and not the panel."""

    panel: PanelData  # as fitted: with its weights in its rows, and any pooled terms taken off
    terms: tuple[str, ...]  # (M,) all that the step estimates
    regressors: int  # the degrees of freedom that a unit's fit takes
    least_rows: int  # that a unit needs
    reasons: Sequence[str]  # why a unit may fail
    # The fitted units, in parts: their places (n,) in the panel, and their estimates.
    units: list[np.ndarray]
    estimates: list[UnitEstimates]
    cheap_scores: int  # how many scores cost little beside a bootstrap
    most_skipped: int  # in a large panel, one unit in this many still has its scores found

    @abstractmethod
    def halves(self) -> list[HalfEstimates]:
        """Of the same parts, for the jackknife."""

    @abstractmethod
    def keep(self, kept: np.ndarray) -> Self:
        """With only the panel's units that are `kept` (N,). The methods below are for that."""

    @abstractmethod
    def select_terms(self, terms: np.ndarray) -> Self:
        """Which reports and refits only the terms at these places."""

    @abstractmethod
    def split(self, values: np.ndarray, lengths: np.ndarray) -> SplitSample:
        """The halves of a sample of the units, whose estimates are `values` (M, N)."""

    @abstractmethod
    def scores(self, stride: int) -> list[Scores]:
        """Of one unit in `stride`."""

    @abstractmethod
    def refitting(self, values: np.ndarray) -> Refitting:
        """What the bootstrap needs to redo the estimates `values` (M, N) in each draw."""


# A large panel's halves are studied in evenly spaced units: at least so many, and for a linear
# step as many as have so many regressor values.
SPLIT_UNITS, SPLIT_VALUES = 2000, 2**20
