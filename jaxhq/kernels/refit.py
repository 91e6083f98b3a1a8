"""The bootstrap's first step: refit a tile of units in each of a batch of draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.fence import Fence
from jaxhq.kernels.periods import Stream, period_counts, period_indices
from jaxhq.kernels.random import ATTEMPTS
from jaxhq.kernels.solve import UNROLLED_TERMS, packed_pairs, solve
from jaxhq.kernels.units import Basis, Regressors, UnitBucket, Units

# A first step written by the user: f(y (T,), x (T, K), weights (T,)) returns M numbers.
UnitFunction: TypeAlias = Callable[[Array, Array, Array], ArrayLike | list[Array]]

RUN = 20  # rows that are added in one unrolled pass, which a CPU does faster than a reduction
# With so few moments (four terms), a GPU's matrix product would mostly wait for its weights. Up to
# so many rows, the sums are written out instead.
FUSED_MOMENTS, FUSED_ROWS = 14, 64


class Refitted(NamedTuple):
    values: Array  # (n, M, B); with halves (n, 3 M, B): whole, first half, second half
    redrawn: Array  # (B,) singular resamples that were drawn again
    failed: Array  # (B,) units that stayed singular and keep their own estimate


class Replicates(NamedTuple):
    """One unit's refits."""

    values: Array  # (..., M, B)
    regular: Array  # (..., B) False for a singular resample


class _Attempts(NamedTuple):
    """The state of the loop that draws singular resamples again."""

    made: AnyArray  # ()
    values: Array  # (n, M, B)
    pending: Array  # (n, B) resamples that have no regular fit yet
    redrawn: Array  # (n, B)


@dataclass(frozen=True)
class Refit:
    """What is fixed when the first step compiles."""

    function: UnitFunction | None = None  # None is least squares
    halves: bool = False  # also fit the two halves of each resample
    calendar: int = 0  # if positive, all units share one draw of this many periods
    means: bool = False  # the one regressor is a constant
    serial: bool = False  # the function calls LAPACK or the host, and two calls must not overlap
    outputs: tuple[int, ...] | None = None  # which of the function's values are kept; None is all
    moment_copies: ClassVar[int] = 1  # the room for a unit's moments, over that of least squares

    @property
    def fits(self) -> int:
        """Fits of each unit in each draw."""
        return 3 if self.halves else 1

    def pooled(self, shared: Regressors | None) -> bool:
        """With common regressors and common draws, all units have the same Q'WQ."""
        return (
            self.calendar > 0 and isinstance(shared, Basis) and len(shared.rows) <= UNROLLED_TERMS
        )

    def __call__(self, tile: UnitBucket, stream: Stream, slab: int) -> Refitted:
        """Refit the n units of `tile` on a CPU, a `slab` of so many at a time, which stay in cache.

        A GPU takes the whole tile at once, by `whole_tile.py`.
        """
        fence = Fence(jnp.asarray(stream.attempt == 0))
        slabs = jax.tree.map(lambda a: a.reshape(-1, slab, *a.shape[1:]), tile.units)
        values, redrawn, failed = lax.map(
            lambda units: self._until_regular(UnitBucket(units, tile.shared), stream, fence), slabs
        )
        return Refitted(values.reshape(-1, *values.shape[2:]), redrawn.sum(0), failed.sum(0))

    def _until_regular(self, bucket: UnitBucket, stream: Stream, fence: Fence) -> Refitted:
        def unfinished(state: _Attempts) -> Array:
            return state.pending.any() & (state.made < ATTEMPTS)

        def attempt(state: _Attempts) -> _Attempts:
            fresh = stream._replace(attempt=state.made)
            new, regular = jax.vmap(
                lambda unit: self.fit(UnitBucket(unit, bucket.shared), fresh, fence)
            )(bucket.units)
            return _Attempts(
                made=state.made + 1,
                values=jnp.where((state.pending & regular)[:, None], new, state.values),
                pending=state.pending & ~regular,
                redrawn=state.redrawn + (state.pending & (state.made > 0)).astype(jnp.int32),
            )

        draws = stream.draws.shape[0]
        own = jnp.tile(bucket.units.estimate, (1, self.fits))
        pending = jnp.repeat(bucket.units.live[:, None], draws, axis=1)
        start = _Attempts(
            made=stream.attempt,
            values=jnp.repeat(own[..., None], draws, axis=2),
            pending=pending,
            redrawn=jnp.zeros_like(pending, jnp.int32),
        )
        end = lax.while_loop(unfinished, attempt, start)
        return Refitted(end.values, end.redrawn.sum(0), end.pending.sum(0))

    def fit(self, one: UnitBucket, stream: Stream, fence: Fence) -> Replicates:
        """One attempt at one unit's replicates (M, B), or with halves (3 M, B).

        Least squares leaves them as deviations for a unit that comes without its `scale`.
        """
        unit, regressors = one.units, one.regressors
        if isinstance(regressors, Basis) and self.means and not (self.calendar or self.halves):
            return _means(unit, regressors, stream, fence)
        weights = self._counts(unit, stream, fence).astype(unit.y.dtype)
        if not isinstance(regressors, Basis):
            values, regular = self._custom(unit, regressors, weights)
        elif self.pooled(one.shared):
            values, regular = self._pooled(unit, regressors, weights, fence)
        else:
            values, regular = self._least_squares(unit, regressors, weights, fence)
        return Replicates(values.reshape(-1, values.shape[-1]), regular.all(0))

    def _counts(self, unit: Units, stream: Stream, fence: Fence) -> Array:
        """How often each of the unit's rows is drawn: (1, T, B), or by half (2, T, B)."""
        if not self.calendar:
            return period_counts(stream, unit.place, unit.length, len(unit.y), self.halves, fence)
        counts = period_counts(stream, 0, self.calendar, self.calendar, self.halves, fence)
        return counts if unit.periods is None else fence(lambda: counts)[:, unit.periods]

    def _with_whole(self, parts: Array) -> Array:
        return jnp.stack([parts[0] + parts[1], parts[0], parts[1]]) if self.halves else parts

    def _least_squares(self, unit: Units, basis: Basis, weights: Array, fence: Fence) -> Replicates:
        """The estimate plus R^-1 (Q'WQ)^-1 Q'We. Q'WQ is near the identity, so float32 is safe."""
        terms = len(basis.rows)
        rows, columns = packed_pairs(terms)
        both = jnp.concatenate([basis.rows, unit.y[None]])
        moments = both[rows] * both[columns]  # (P, T)
        systems = jnp.stack([_weighted_sums(moments, part, fence) for part in weights])

        def refit(system: Array) -> Replicates:
            solution, regular = solve(system, terms, fence)
            solution = fence.on_cpu(lambda: solution)
            deviation = sum(basis.r_inverse[:, j, None] * solution[j] for j in range(terms))
            return Replicates(_moved(unit, deviation), regular)

        return jax.vmap(refit)(self._with_whole(systems))

    def _pooled(self, unit: Units, basis: Basis, weights: Array, fence: Fence) -> Replicates:
        """The same. Nothing in R^-1 (Q'WQ)^-1 is the unit's own, so a slab finds it once."""
        terms = len(basis.rows)
        rows, columns = packed_pairs(terms)
        moments = basis.rows[rows] * jnp.pad(basis.rows, ((0, 1), (0, 0)))[columns]
        # (M, P): each row of R^-1, placed where a packed system has its right-hand side.
        sides = jnp.where(columns == terms, basis.r_inverse[:, rows], 0)

        def refit(part: Array) -> Replicates:
            gram = jnp.dot(moments, part, precision="highest")
            maps, regular = jax.vmap(lambda side: solve(gram + side[:, None], terms, fence))(sides)
            maps = fence(lambda: maps)
            scores = jnp.dot(basis.rows * unit.y, part, precision="highest")
            deviation = sum(maps[:, j] * scores[j] for j in range(terms))
            return Replicates(_moved(unit, deviation), regular[0])

        return jax.vmap(refit)(self._with_whole(weights))

    def _custom(self, unit: Units, x: AnyArray, weights: Array) -> Replicates:
        assert self.function is not None
        weights *= jnp.arange(weights.shape[1])[:, None] < unit.length
        fit = partial(each_weighting, self.function, unit.y, x)
        values = jax.vmap(fit)(self._with_whole(weights))
        regular = jnp.isfinite(values).all(1)
        return Replicates(values if self.outputs is None else values[:, self.outputs, :], regular)


def _weighted_sums(moments: Array, weights: Array, fence: Fence) -> Array:
    """The product (P, B) of `moments` (P, T) and `weights` (T, B)."""
    if fence.always is not None or len(moments) > FUSED_MOMENTS or len(weights) > FUSED_ROWS:
        return jnp.dot(moments, weights, precision="highest")
    if weights.shape[1] == 1:  # a redraw, which is too rare to be worth a long compilation
        return jnp.sum(moments * weights.T, axis=1, keepdims=True)
    # One pass makes all the sums straight from the counts, which are never stored as floats.
    return jnp.asarray(sum(moments[:, t, None] * weights[t] for t in range(len(weights))))


def _means(unit: Units, basis: Basis, stream: Stream, fence: Fence) -> Replicates:
    """A mean needs no counts and no solve: add up the drawn rows."""
    scores = jnp.asarray(basis.rows[0] * unit.y)
    rows = fence(lambda: period_indices(stream, unit.place, unit.length, len(scores), fence))
    drawn = scores.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    runs = jnp.pad(drawn, ((0, -len(scores) % RUN), (0, 0))).reshape(-1, RUN, drawn.shape[1])
    total = fence(lambda: jnp.asarray(sum(runs[:, t] for t in range(RUN)))).sum(0)
    return Replicates(_moved(unit, basis.r_inverse * total), jnp.ones(total.shape, bool))


def _moved(unit: Units, deviation: ArrayLike) -> Array:
    """A unit's replicates (M, B), from their deviations (M, B) on the kernel's scale."""
    if unit.scale is None:
        return jnp.asarray(deviation)
    return jnp.asarray(unit.estimate[:, None] + unit.scale[:, None] * deviation)


def each_weighting(function: UnitFunction, y: AnyArray, x: AnyArray, weights: Array) -> Array:
    """One unit's estimates (M, B) under each of its weightings (T, B)."""

    def estimates(weighting: Array) -> Array:
        return jnp.ravel(jnp.asarray(function(jnp.asarray(y), jnp.asarray(x), weighting)))

    with jax.default_matmul_precision("highest"):
        values = jax.vmap(estimates, in_axes=1, out_axes=1)(weights)
    if jnp.iscomplexobj(values):
        raise TypeError("it returns complex numbers")
    return values.astype(jnp.float64)
