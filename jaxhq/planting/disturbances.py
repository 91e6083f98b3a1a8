"""New errors for each sample, made from a panel's own residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxhq.first_step.stacked import StackedUnits
from jaxhq.kernels.autoregression import autoregress


class Disturbances(Protocol):
    """A way to draw the errors of N units, laid out as in `StackedUnits`."""

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Errors (N, T), which are zero in the padding."""

    def noise_variances(self, pulls: np.ndarray) -> np.ndarray:
        """The variance (N,) of each unit's sum of `pulls` (N, T) times its errors."""


def random_signs(rng: np.random.Generator, size: int) -> np.ndarray:
    return 2.0 * rng.integers(2, size=size) - 1


@dataclass(frozen=True)
class WildDisturbances:
    """Fixed innovations times random multipliers, passed through an AR(1) filter.

    Each row keeps its own size of error. Rows that share a multiplier keep their correlation.
    """

    units: StackedUnits
    innovations: np.ndarray  # (N, T)
    common: bool = False  # whether all units share a period's multiplier
    block: int = 1  # successive periods that share a multiplier
    persistence: float = 0.0  # the filter's coefficient
    multipliers: Callable[[np.random.Generator, int], np.ndarray] = random_signs  # of variance 1

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        cells = self._cells()
        shocks = self.innovations * self.multipliers(rng, int(cells.max()) + 1)[cells]
        errors: np.ndarray = autoregress(shocks, self.persistence) * self.units.observed
        return errors

    def noise_variances(self, pulls: np.ndarray) -> np.ndarray:
        # An innovation reaches the estimate through its own row and through every later one.
        reach = pulls.copy()
        for row in reversed(range(reach.shape[1] - 1)):
            reach[:, row] += self.persistence * reach[:, row + 1]
        reach[:, 0] /= np.sqrt(1 - self.persistence**2)

        starts = np.diff(self._cells(), prepend=-1) != 0  # (N, T) rows with a new multiplier
        sums = np.add.reduceat((reach * self.innovations).ravel(), np.flatnonzero(starts))
        variances: np.ndarray = np.bincount(np.nonzero(starts)[0], sums**2)
        return variances

    def _cells(self) -> np.ndarray:
        """(N, T): the number of each row's multiplier."""
        if self.common:
            return np.asarray(self.units.periods // self.block)
        count, width = self.innovations.shape
        return np.asarray(width * np.arange(count)[:, None] + np.arange(width) // self.block)
