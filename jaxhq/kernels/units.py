"""The arrays from which units are refitted."""

from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxhq.kernels.arrays import AnyArray


class Basis(NamedTuple):
    """A unit's K regressors as X = QR, for least squares that reports M of the coefficients."""

    rows: AnyArray  # (K, T) Q'
    r_inverse: AnyArray  # (M, K) rows of R^-1, each of length one


# Least squares has its regressors factored. Any other first step takes them as they are, (T, K).
Regressors: TypeAlias = Basis | AnyArray


class Null(NamedTuple):
    """How n units stand to a null hypothesis about each of their M estimates."""

    gap: AnyArray  # (n, M) the estimate less the null, times `precision`
    precision: AnyArray  # (n, M) one over the `scale` of the unit's least squares


class Units(NamedTuple):
    """n units of up to T rows. Within a kernel it is one unit, and the first axis is gone."""

    place: AnyArray  # (n,) among all the fitted units; it also numbers a unit's random stream
    length: AnyArray  # (n,) rows
    estimate: AnyArray  # (n, M)
    live: AnyArray  # (n,) False for a unit that has no noise, and for a tile's filler
    y: AnyArray  # (n, T) the outcome; for least squares, residuals, which may be scaled
    scale: AnyArray | None  # (n, M) for least squares: what `y` and `r_inverse` were divided by
    regressors: Regressors | None  # with a first axis of n; None where all units have the same
    periods: AnyArray | None  # (n, T) places in the calendar; None where they are 0 to T - 1
    null: Null | None = None  # only where signs are flipped

    def select(self, rows: slice | np.ndarray) -> "Units":
        chosen: Units = jax.tree.map(lambda array: array[rows], self)
        return chosen


class UnitBucket(NamedTuple):
    """Units of about the same length."""

    units: Units
    shared: Regressors | None  # where all of them have the same

    @property
    def regressors(self) -> Regressors:
        """The units' own, or else those that they share."""
        regressors = self.units.regressors if self.shared is None else self.shared
        assert regressors is not None
        return regressors

    @property
    def size(self) -> int:
        return len(self.units.place)

    def select(self, rows: slice | np.ndarray) -> "UnitBucket":
        return UnitBucket(self.units.select(rows), self.shared)

    def select_terms(self, places: np.ndarray) -> "UnitBucket":
        """The same regressions, which report fewer of their coefficients."""

        def reporting(regressors: Regressors | None) -> Regressors | None:
            if not isinstance(regressors, Basis):
                return regressors
            return regressors._replace(r_inverse=np.take(regressors.r_inverse, places, axis=-2))

        units = self.units._replace(
            estimate=np.take(self.units.estimate, places, axis=1),
            scale=None if self.units.scale is None else np.take(self.units.scale, places, axis=1),
            regressors=reporting(self.units.regressors),
        )
        return UnitBucket(units, reporting(self.shared))
