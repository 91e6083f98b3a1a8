"""The columns Z whose coefficients all units share, for n units at once, in NumPy and JAX alike.

Z has J columns: first the dummies of F sets of effects, and then D controls. No dummy is ever
stored. Each row holds its place in each set, so memory is linear in the rows.
"""

from typing import NamedTuple, cast

import numpy as np

from jaxhq.kernels.arrays import Entries, add, namespace

# Where Z has this many times as many columns as a unit can touch, its products are added cell by
# cell. With fewer, a matrix product over all the columns is faster.
SPARSE = 4


class PooledRows(NamedTuple):
    """What a panel's rows hold of Z."""

    weights: np.ndarray | None  # (n, T) of weighted least squares; None where all are one
    controls: np.ndarray | None  # (n, T, D)
    levels: np.ndarray | None  # (n, T, F) without the periods
    # (n, K, T) (X R⁻¹)′, so that the residual maker is M = I - dual′ Q′. None where it is Q′.
    dual: np.ndarray | None = None
    # These spare most passes a reading of the controls w.
    loadings: np.ndarray | None = None  # (n, K, D) Q′w
    squares: np.ndarray | None = None  # (n, D) w′w


class Shape(NamedTuple):
    """Z's columns, in order."""

    periods: int  # 0 without time effects
    levels: tuple[int, ...]  # in each other set of effects
    controls: int

    @property
    def dummies(self) -> int:
        return self.periods + sum(self.levels)

    @property
    def size(self) -> int:
        return self.dummies + self.controls

    def touched(self, width: int) -> int:
        """L, the most columns that a unit of so many rows can have entries in."""
        return width * (bool(self.periods) + len(self.levels)) + self.controls

    def is_sparse(self, width: int) -> bool:
        return self.size > SPARSE * self.touched(width)


class Columns(NamedTuple):
    """Z for n units, with each row times the root of its weight."""

    shape: Shape
    roots: np.ndarray  # (n, T) of the weights, and 0 for padding
    cells: np.ndarray  # (n, T, F) the columns in which each row has a dummy
    controls: np.ndarray  # (n, T, D)
    in_order: bool  # whether the dummies are the periods alone, and each unit has them all
    loadings: np.ndarray  # as in `PooledRows`
    squares: np.ndarray

    @classmethod
    def of(
        cls, shape: Shape, rows: PooledRows, observed: np.ndarray, periods: np.ndarray | None
    ) -> "Columns":
        xp, (units, width) = namespace(observed), observed.shape
        roots = observed.astype(float) if rows.weights is None else xp.sqrt(rows.weights)
        cells = [xp.zeros((units, width, 0), int)]
        if shape.periods:
            places = np.arange(width) if periods is None else periods
            cells.append(xp.broadcast_to(places.astype(int), observed.shape)[..., None])
        if rows.levels is not None:
            cells.append(rows.levels + np.cumsum([shape.periods, *shape.levels[:-1]]))
        controls = xp.zeros((units, width, 0)) if rows.controls is None else rows.controls
        if rows.weights is not None:
            controls = controls * roots[..., None]
        in_order = periods is None and bool(shape.periods) and not shape.levels
        known = cast(np.ndarray, rows.loadings), cast(np.ndarray, rows.squares)
        joined = cells[1] if len(cells) == 2 else xp.concatenate(cells, axis=2)
        return cls(shape, roots, joined, controls, in_order, *known)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, T) Z times the `coefficients` (J,)."""
        parts = [self.roots * coefficients[self.cells[..., f]] for f in range(self.cells.shape[2])]
        if self.shape.controls:
            parts.append(self.controls @ coefficients[self.shape.dummies :])
        return sum(parts[1:], parts[0])

    def entries(self, vectors: np.ndarray) -> np.ndarray:
        """(n, k, L) the entries of Z′v at `places`, for `vectors` (n, k, T). Some places repeat."""
        return self.joined(vectors * self.roots[:, None], vectors @ self.controls)

    def entries_in_basis(self, mix: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The same for the vectors `mix` (n, k, K) times Q′, which is the `basis` (n, K, T)."""
        by_control = mix @ self.loadings
        if not self.shape.dummies:
            return by_control
        return self.joined(mix @ basis * self.roots[:, None], by_control)

    def joined(self, by_row: np.ndarray, by_control: np.ndarray) -> np.ndarray:
        """Entries (n, k, L) from what each row adds to its dummies (n, k, T), and (n, k, D)."""
        if self.cells.shape[2] == 1 and not self.shape.controls:
            return by_row
        parts = [*[by_row] * self.cells.shape[2], by_control]
        return namespace(by_row).concatenate(parts, axis=2)

    @property
    def places(self) -> np.ndarray:
        """(n, L) among the J columns."""
        xp, (units, width, sets) = namespace(self.roots), self.cells.shape
        controls = np.arange(self.shape.dummies, self.shape.size)
        parts = (
            self.cells.mT.reshape(units, sets * width),
            xp.broadcast_to(controls, (units, len(controls))),
        )
        return xp.concatenate(parts, axis=1)

    def total(self, entries: np.ndarray) -> np.ndarray:
        """(J,) the sum over units of their `entries` (n, L)."""
        if self.in_order or not self.shape.dummies:
            return entries.sum(0)
        return add(namespace(entries).zeros(self.shape.size), Entries(self.places, entries))

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray | Entries:
        """(J, J) the sum over units and k of the outer products of two entries (n, k, L)."""
        if self.shape.is_sparse(self.roots.shape[1]):
            places = self.places
            return Entries(self.shape.size * places[..., None] + places[:, None], left.mT @ right)
        first = self._placed(left)
        return first.T @ (first if right is left else self._placed(right))

    def quadratic(self, left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(n, k) left′ `matrix` right, for two entries (n, k, L) and a matrix (J, J)."""
        xp = namespace(left)
        if self.shape.is_sparse(self.roots.shape[1]):
            places = self.places
            return xp.vecdot(left @ matrix[places[..., None], places[:, None]], right)
        return xp.vecdot(self._placed(left) @ matrix, self._placed(right)).reshape(left.shape[:2])

    def leverage(self, matrix: np.ndarray) -> np.ndarray:
        """(n,) the trace of Z `matrix` Z′, for a symmetric matrix (J, J)."""
        cells, split = self.cells, self.shape.dummies
        of_dummies = matrix[cells[..., None], cells[:, :, None]].sum((2, 3)) * self.roots**2
        crossed = 2 * self.roots[..., None] * matrix[:, split:][cells].sum(2)
        of_controls = (crossed + self.controls @ matrix[split:, split:]) * self.controls
        return of_dummies.sum(1) + of_controls.sum((1, 2))

    def dummy_products(self) -> Entries:
        """(J, J) the dummies' own block of Z′Z."""
        cells, weights = self.cells, self.roots[..., None, None] ** 2
        if self.in_order:
            cells, weights = cells[:1], weights.sum(0, keepdims=True)
        cells = self.shape.size * cells[..., None] + cells[:, :, None]
        return Entries(cells, namespace(cells).broadcast_to(weights, cells.shape))

    def dummies_times(self, columns: np.ndarray) -> np.ndarray:
        """(dummies, D) the dummies' products with some `columns` (n, T, D)."""
        xp, count = namespace(columns), columns.shape[2]
        if self.in_order:
            return xp.einsum("nt,ntd->td", self.roots, columns)
        total = xp.zeros((self.shape.dummies, count))
        for own in range(self.cells.shape[2] if count else 0):
            cells = count * self.cells[..., own, None] + np.arange(count)
            total = add(total, Entries(cells, self.roots[..., None] * columns))
        return total

    def _placed(self, entries: np.ndarray) -> np.ndarray:
        """(n k, J) from `entries` (n, k, L)."""
        xp, size, count = namespace(entries), self.shape.size, len(entries) * entries.shape[1]
        if self.in_order or not self.shape.dummies:
            return entries.reshape(count, size)
        starts = size * xp.arange(count).reshape(*entries.shape[:2], 1)
        return add(xp.zeros((count, size)), Entries(starts + self.places[:, None], entries))
