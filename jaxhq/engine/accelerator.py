"""Run a task's batches on a GPU, or on several devices with the draws split among them.

A batch's refits never leave their device. The host reads one number a tile, to learn whether any
resample was singular, and then what the steps keep.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxhq.engine.device_plan import held_dtype, plan
from jaxhq.engine.held import Layout, layout_of, values_of
from jaxhq.engine.precision import Device
from jaxhq.engine.task import (
    Batch,
    Draw,
    DrawStep,
    Keep,
    Named,
    Output,
    Refitting,
    Step,
    Task,
    add_totals,
)
from jaxhq.engine.tiles import ceiling, tiles_of
from jaxhq.kernels import whole_tile
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.periods import Stream
from jaxhq.kernels.refit import Refit
from jaxhq.kernels.units import Regressors, UnitGroup, Units

_SPLIT, _WHOLE = PartitionSpec("draws"), PartitionSpec()
_HELD, _PENDING = PartitionSpec(None, None, "draws"), PartitionSpec(None, "draws")
_STREAM = Stream._make([_WHOLE, _SPLIT, _WHOLE, _WHOLE, _WHOLE])

Tree = TypeVar("Tree")


class _Tile(NamedTuple):
    units: Units
    start: AnyArray  # () its first row among the held refits; the next tile overwrites its filler


class _Work(NamedTuple):
    tile: _Tile
    shared: Regressors | None
    redraws: int  # singular fits that are drawn again together


class _Reduction(NamedTuple):
    """What all devices share as they reduce a part."""

    key: AnyArray  # (3,)
    lane: AnyArray  # () where the part starts among a device's draws
    layout: Layout | None
    totals: Named


@cache
def empty_program(mesh: Mesh, shape: tuple[int, ...], dtype: np.dtype) -> Callable[[], Array]:
    return jax.jit(lambda: jnp.zeros(shape, dtype), out_shardings=NamedSharding(mesh, _HELD))


@cache
def fill_program(mesh: Mesh, kernel: Refit) -> Callable[..., tuple[Array, Array, Array]]:
    """Refit one tile into the `held` refits, in place. Say which fits are pending, and how many."""

    def fill(
        held: Array, tile: _Tile, shared: Regressors | None, stream: Stream, live: Array
    ) -> tuple[Array, Array, Array]:
        refits, pending = whole_tile.first_attempt(kernel, UnitGroup(tile.units, shared), stream)
        pending &= live
        held = lax.dynamic_update_slice_in_dim(held, refits, tile.start, 0)
        return held, pending, lax.psum(pending.sum(), "draws")

    given, made = (_HELD, _WHOLE, _WHOLE, _STREAM, _SPLIT), (_HELD, _PENDING, _WHOLE)
    split = jax.shard_map(fill, mesh=mesh, in_specs=given, out_specs=made, check_vma=False)
    return jax.jit(split, donate_argnums=0)


@cache
def redraw_program(mesh: Mesh, kernel: Refit, at_once: int) -> Callable[..., tuple[Array, Named]]:
    """Draw a tile's `pending` fits again. Most jobs have none, and never compile this."""

    def redraw(
        held: Array, tile: _Tile, shared: Regressors | None, stream: Stream, pending: Array
    ) -> tuple[Array, Named]:
        group = UnitGroup(tile.units, shared)
        refits = lax.dynamic_slice_in_dim(held, tile.start, group.size)
        first = whole_tile.Attempted(refits, pending)
        last, redrawn = whole_tile.redraw(kernel, group, stream, first, at_once)
        held = lax.dynamic_update_slice_in_dim(held, last.refits, tile.start, 0)
        return held, lax.psum({"redrawn": redrawn, "failed": last.pending.sum()}, "draws")

    given, made = (_HELD, _WHOLE, _WHOLE, _STREAM, _PENDING), (_HELD, _WHOLE)
    split = jax.shard_map(redraw, mesh=mesh, in_specs=given, out_specs=made, check_vma=False)
    return jax.jit(split, donate_argnums=0)


@cache
def reduce_program(mesh: Mesh) -> Callable[..., Output]:
    """Run the steps on a part of a batch, and give every device all that they keep."""

    def reduce(
        draws: Array, live: Array, held: Array | None, rest: _Reduction, steps: list[Step]
    ) -> Output:
        values, totals = None, rest.totals
        if held is not None and rest.layout is not None:
            refits = lax.dynamic_slice_in_dim(held, rest.lane, len(draws), axis=2)
            values = values_of(refits, rest.layout)
        part = Batch(rest.key, draws, live, values, totals)
        each: dict[str, AnyArray] = {}
        for step in steps:
            if isinstance(step, DrawStep):
                output = _all_draws(step, part)
            else:
                output = step(part._replace(totals=totals))
            totals = add_totals(totals, lax.psum(output.totals, "draws"))
            each |= lax.all_gather(output.each, "draws", tiled=True)
            if output.values is not None:
                part = part._replace(values=output.values)
        return Output(each, totals)

    given = (_SPLIT, _SPLIT, _HELD, _WHOLE, _WHOLE)
    return jax.jit(
        jax.shard_map(reduce, mesh=mesh, in_specs=given, out_specs=_WHOLE, check_vma=False)
    )


def _all_draws(step: DrawStep, batch: Batch) -> Output:
    each_draw = jax.vmap(lambda number, values: step(Draw(batch.key, number, values)))
    return Output(each_draw(batch.draws, batch.values))


def _download(arrays: Tree) -> Tree:
    """Arrays that every device holds whole."""
    found: Tree = jax.tree.map(lambda array: np.asarray(array.addressable_data(0)), arrays)
    return found


class AcceleratorRunner:
    """Plans a task within `budget` bytes a device, and runs it `size` draws at a time."""

    def __init__(self, task: Task, draws: int, budget: int, devices: Sequence[Device]) -> None:
        self.task = task
        self.mesh = Mesh(np.array(devices), ("draws",))
        self.plan = plan(task, ceiling(draws, len(devices)), budget)
        self.size = self.plan.lanes * len(devices)
        self.steps = self._put(list(task.steps))
        self.layout = self._put(layout_of(task.refitting)) if task.refitting else None
        self.work: list[_Work] = []
        self.rows = 0  # of the held refits
        start, groups = 0, task.refitting.groups if task.refitting else []
        for group, size, redraws in zip(groups, self.plan.tiles, self.plan.redraws, strict=True):
            shared = self._put(group.shared)
            for cut, real in tiles_of(group, size):
                tile = _Tile(cut.units._replace(scale=None), np.array(start, np.int32))
                self.work.append(
                    _Work(self._put(tile) if self.plan.resident else tile, shared, redraws)
                )
                self.rows = max(self.rows, start + size)
                start += real

    def _put(self, arrays: Tree, spec: PartitionSpec = _WHOLE) -> Tree:
        """Place arrays that every process holds whole."""
        sharding = NamedSharding(self.mesh, spec)

        def put(given: ArrayLike) -> Array:
            array = np.asarray(given)
            return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

        placed: Tree = jax.tree.map(put, arrays)
        return placed

    def run(self, batch: Batch, keep: Keep, tick: Callable[[float], None]) -> Named:
        held, totals = None, batch.totals
        if self.task.refitting:
            held, singular = self._refit(self.task.refitting, batch, tick)
            totals = add_totals(totals, singular)
        key, size = self._put(batch.key), self.plan.part * self.mesh.size
        for start in range(0, int(batch.live.sum()), size):
            rows = slice(start, start + size)
            draws, live = self._put((batch.draws[rows], batch.live[rows]), _SPLIT)
            lane = self._put(np.array(start // self.mesh.size, np.int32))
            rest = _Reduction(key, lane, self.layout, self._put(totals))
            output = reduce_program(self.mesh)(draws, live, held, rest, self.steps)
            each, totals, _ = _download(output)
            keep(start, each)
        return totals

    def _refit(
        self, refitting: Refitting, batch: Batch, tick: Callable[[float], None]
    ) -> tuple[Array, Named]:
        """The batch's held refits, and how many resamples were drawn again and failed."""
        draws, live = self._put((self._dealt(batch.draws), self._dealt(batch.live)), _SPLIT)
        stream = self._put(refitting.stream(batch.draws[:1]))
        stream = stream._replace(draws=draws)
        shape = (self.rows, refitting.shape[0], self.size)
        held = empty_program(self.mesh, shape, held_dtype(refitting))()
        singular: Named = {}
        tiles = self._uploaded()
        upcoming = next(tiles)
        for done, (_, shared, redraws) in enumerate(self.work, 1):
            tile = upcoming
            fill = fill_program(self.mesh, refitting.kernel)
            held, pending, count = fill(held, tile, shared, stream, live)
            upcoming = next(tiles, tile)  # which goes up while this one runs
            if _download(count):
                redraw = redraw_program(self.mesh, refitting.kernel, redraws)
                held, counts = redraw(held, tile, shared, stream, pending)
                singular = add_totals(singular, _download(counts))
            tick(done / len(self.work))
        return held, singular

    def _uploaded(self) -> Iterator[_Tile]:
        return (w.tile if self.plan.resident else self._put(w.tile) for w in self.work)

    def _dealt(self, draws: AnyArray) -> AnyArray:
        """(B,) in the devices' order, such that each has an equal share of every part."""
        return draws.reshape(-1, self.mesh.size, self.plan.part).swapaxes(0, 1).ravel()
