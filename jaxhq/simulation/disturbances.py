"""New errors for each sample, made from a panel's own residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxhq.first_step.stacked import StackedUnits
from jaxhq.kernels.autoregression import autoregress
from jaxhq.kernels.serial_errors import SerialErrors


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


@dataclass(frozen=True)
class Drifting:
    """Other errors, plus some carriers times random walks that start at each unit's middle.

    A constant carrier gives shocks that never fade, and a regressor gives a slope that drifts.
    """

    units: StackedUnits
    others: Disturbances
    carriers: Sequence[np.ndarray]  # (N, T) each, scaled by the size of its walk's steps

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        errors, lengths = self.others.draw(rng), self.units.lengths[:, None]
        for carrier in self.carriers:
            # The walk moves in half steps, so that it is at zero between the two halves.
            walk = rng.normal(0, np.sqrt(0.5), (len(errors), 2 * errors.shape[1])).cumsum(1)
            middle = np.take_along_axis(walk, 2 * (lengths // 2) - 1, axis=1)
            errors = errors + carrier * (walk[:, ::2] - middle)
        return errors

    def noise_variances(self, pulls: np.ndarray) -> np.ndarray:
        own = sum(walk_variances(pulls * carrier, self.units.lengths) for carrier in self.carriers)
        return np.asarray(self.others.noise_variances(pulls) + own)


def walk_variances(weights: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(N,) of the sum of `weights` (N, T) times such a walk, whose steps have a variance of one."""
    walk, series = SerialErrors(np.empty(0), np.ones(1), np.empty(0)), weights[:, None]
    return np.asarray(np.vecdot(series, walk.times(series, lengths))[:, 0])
