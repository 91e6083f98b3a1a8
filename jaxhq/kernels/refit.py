"""The bootstrap's first step: refit a tile of units in each of a block of draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhq.kernels.fence import Fence
from jaxhq.kernels.periods import Stream, period_counts, period_indices
from jaxhq.kernels.random import ATTEMPTS
from jaxhq.kernels.solve import UNROLLED_TERMS, packed_pairs, solve

# Arrays by name. Each unit has:
#   unit ()  its place in the panel      length ()  its rows      estimate (M,)
#   live ()  False for a unit that has no noise, and for a tile's filler
#   periods (T,)  its rows' places in the calendar, under common draws in an unbalanced panel
# and for least squares, with X = QR and residuals e:
#   basis (K,T)  Q'      residuals (T,)  e scaled      back (K,K), scale (K,)  R^-1, rescaled
# or for any other first step, y (T,) and x (T,K).
Arrays = dict[str, Any]

RUN = 20  # rows that are added in one unrolled pass, which a CPU does faster than a reduction


class Refitted(NamedTuple):
    values: Array  # (n, M, B); with halves M triples: whole, first half, second half
    redrawn: Array  # (B,) singular resamples that were drawn again
    failed: Array  # (B,) units that stayed singular and keep their own estimate


@dataclass(frozen=True)
class Refit:
    """What is fixed when the first step compiles."""

    function: Callable[..., Any] | None = None  # f(y, x, weights); None is least squares
    halves: bool = False  # also fit the two halves of each resample
    calendar: int = 0  # if positive, all units share one draw of this many periods
    means: bool = False  # the one regressor is a constant
    serial: bool = False  # the function calls LAPACK or the host, and two calls must not overlap

    def pooled(self, shared: Arrays) -> bool:
        """With common regressors and common draws, all units have the same Q'WQ."""
        return bool(self.calendar) and "basis" in shared and len(shared["basis"]) <= UNROLLED_TERMS

    def __call__(self, tile: Arrays, shared: Arrays, stream: Stream, batch: int | None) -> Refitted:
        """Refit the n units of `tile`; `shared` holds the arrays that all of them have.

        A CPU works through `batch` units at a time, which stay in cache. None takes all at once.
        """
        if batch is None:
            values, redrawn, failed = self._until_regular(tile, shared, stream, Fence())
        else:
            fence = Fence(stream.attempt == 0)
            batches = jax.tree.map(lambda a: a.reshape(-1, batch, *a.shape[1:]), tile)
            values, redrawn, failed = lax.map(
                lambda units: self._until_regular(units, shared, stream, fence), batches
            )
            values = values.reshape(-1, *values.shape[2:])
            redrawn, failed = redrawn.sum(0), failed.sum(0)
        return Refitted(values, redrawn, failed)

    def _until_regular(
        self, units: Arrays, shared: Arrays, stream: Stream, fence: Fence
    ) -> tuple[Array, Array, Array]:
        lanes = stream.draws.shape[0]

        def attempt(state: Any) -> Any:
            number, values, pending, redrawn = state
            fresh = stream._replace(attempt=number)
            new, regular = jax.vmap(lambda unit: self._fit(unit, shared, fresh, fence))(units)
            values = jnp.where((pending & regular)[:, None], new, values)
            redrawn += (pending & (number > 0)).astype(jnp.int32)
            return number + 1, values, pending & ~regular, redrawn

        own = jnp.tile(units["estimate"], (1, 3 if self.halves else 1))
        pending = jnp.repeat(units["live"][:, None], lanes, axis=1)
        _, values, pending, redrawn = lax.while_loop(
            lambda state: (state[0] < ATTEMPTS) & state[2].any(),
            attempt,
            (
                stream.attempt,
                jnp.repeat(own[..., None], lanes, 2),
                pending,
                0 * pending.astype("i4"),
            ),
        )
        return values, redrawn.sum(0), pending.sum(0)

    def _fit(
        self, own: Arrays, shared: Arrays, stream: Stream, fence: Fence
    ) -> tuple[Array, Array]:
        """One unit's replicates (M, B), and which of them are regular (B,)."""
        unit = own | shared
        if self.means and not (self.calendar or self.halves):
            return self._means(unit, stream, fence)
        data = unit["residuals" if self.function is None else "y"]
        if self.calendar:
            counts = period_counts(stream, 0, self.calendar, self.calendar, self.halves, fence)
            if "periods" in unit:
                counts = fence(lambda: counts)[:, unit["periods"]]
        else:
            width = data.shape[0]
            counts = period_counts(stream, unit["unit"], unit["length"], width, self.halves, fence)
        weights = counts.astype(data.dtype)
        if self.pooled(shared):
            values, regular = self._pooled(unit, weights, fence)
        elif self.function is None:
            values, regular = self._least_squares(unit, weights, fence)
        else:
            values, regular = self._custom(self.function, unit, weights)
        return values.reshape(-1, values.shape[-1]), regular.all(0)

    def _with_whole(self, parts: Array) -> Array:
        return jnp.stack([parts[0] + parts[1], parts[0], parts[1]]) if self.halves else parts

    def _least_squares(self, unit: Arrays, weights: Array, fence: Fence) -> tuple[Array, Array]:
        """The estimate plus R^-1 (Q'WQ)^-1 Q'We. Q'WQ is near the identity, so float32 is safe."""
        terms = unit["basis"].shape[0]
        rows, columns = packed_pairs(terms)
        both = jnp.concatenate([unit["basis"], unit["residuals"][None]])
        moments = both[rows] * both[columns]  # (P, T)
        systems = jnp.stack([jnp.dot(moments, part, precision="highest") for part in weights])

        def deviate(system: Array) -> tuple[Array, Array]:
            solution, regular = solve(system, terms, fence)
            solution = fence(lambda: solution)
            back = sum(unit["back"][:, j, None] * solution[j] for j in range(terms))
            return unit["estimate"][:, None] + unit["scale"][:, None] * back, regular

        return jax.vmap(deviate)(self._with_whole(systems))

    def _pooled(self, unit: Arrays, weights: Array, fence: Fence) -> tuple[Array, Array]:
        """The same. Nothing in R^-1 (Q'WQ)^-1 is the unit's own, so a batch finds it once."""
        basis, terms = unit["basis"], len(unit["basis"])
        rows, columns = packed_pairs(terms)
        moments = basis[rows] * jnp.pad(basis, ((0, 1), (0, 0)))[columns]
        sides = (columns == terms) * unit["back"][:, rows]  # (K, P): the rows of R^-1, as b

        def deviate(part: Array) -> tuple[Array, Array]:
            gram = jnp.dot(moments, part, precision="highest")
            maps, regular = jax.vmap(lambda side: solve(gram + side[:, None], terms, fence))(sides)
            maps = fence(lambda: maps)
            scores = jnp.dot(basis * unit["residuals"], part, precision="highest")
            back = sum(maps[:, j] * scores[j] for j in range(terms))
            return unit["estimate"][:, None] + unit["scale"][:, None] * back, regular[0]

        return jax.vmap(deviate)(self._with_whole(weights))

    def _means(self, unit: Arrays, stream: Stream, fence: Fence) -> tuple[Array, Array]:
        """A mean needs no counts and no solve: add up the drawn rows."""
        pulls, length = unit["basis"][0] * unit["residuals"], unit["length"]
        drawn = fence(lambda: period_indices(stream, unit["unit"], length, len(pulls), fence))
        drawn = pulls.at[drawn].get(mode="promise_in_bounds", wrap_negative_indices=False)
        runs = jnp.pad(drawn, ((0, -len(pulls) % RUN), (0, 0))).reshape(-1, RUN, drawn.shape[1])
        total = fence(lambda: sum(runs[:, t] for t in range(RUN))).sum(0)
        values = unit["estimate"] + unit["scale"] * unit["back"][0] * total
        return values[None], jnp.ones(values.shape, bool)

    def _custom(
        self, function: Callable[..., Any], unit: Arrays, weights: Array
    ) -> tuple[Array, Array]:
        weights *= jnp.arange(weights.shape[1])[:, None] < unit["length"]
        fit = partial(each_weighting, function, unit["y"], unit["x"])
        values = jax.vmap(fit)(self._with_whole(weights))
        return values, jnp.isfinite(values).all(1)


def each_weighting(function: Callable[..., Any], y: Array, x: Array, weights: Array) -> Array:
    """One unit's estimates (M, B) under each of its weightings (T, B)."""
    with jax.default_matmul_precision("highest"):
        values = jax.vmap(lambda w: jnp.ravel(jnp.asarray(function(y, x, w))), 1, 1)(weights)
    if jnp.iscomplexobj(values):
        raise TypeError("it returns complex numbers")
    return values.astype(jnp.float64)
