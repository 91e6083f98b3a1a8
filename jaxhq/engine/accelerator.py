"""Run a task's batches on a GPU, or on several devices with the draws split among them.

`plan` sizes them to the memory. A batch's refits never leave their device. The host reads one
number a tile, to learn whether any resample was singular, and then what the steps keep.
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

from jaxhq.advice import argument, spell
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
from jaxhq.engine.tiles import ceiling, even_split, odd_at_most, odd_split, tiles_of
from jaxhq.errors import InputError
from jaxhq.kernels import whole_tile
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.periods import Stream
from jaxhq.kernels.refit import Refit
from jaxhq.kernels.units import Regressors, UnitBucket, Units
from jaxhq.limits import in_bytes

_LANES = 1024  # draws a batch on each device, at most
_CELLS = 2**30  # elements an array of scratch, at most: int32 indices wrap at 2**31
_HELD_CELLS = 2_000_000_000  # the same for a batch's refits, whose size is known more closely
_TILE = 2_000_000_000  # bytes of scratch a tile, at most, which keeps Ctrl-C quick
_REDRAWN_SHARE = 1 / 64  # of a tile's fits, which are gathered at once where some are singular


class _Plan(NamedTuple):
    lanes: int  # draws a batch on each device
    part: int  # of these, how many are reduced together; it divides `lanes`
    tiles: list[int]  # units a tile, for each bucket
    redraws: list[int]  # singular fits that are drawn again together, for each bucket
    resident: bool  # whether the panel stays on the device, or streams from the host


class _Need(NamedTuple):
    """A bucket's scratch, in bytes."""

    a_unit: int
    a_fit: int


def _held_dtype(refitting: Refitting) -> np.dtype:
    """That of a batch's refits: least squares holds deviations, in its own precision."""
    units = refitting.buckets[0].units
    return np.dtype(np.float64 if units.scale is None else units.y.dtype)


def plan(task: Task, draws: int, budget: int) -> _Plan:
    """Sizes that fit `budget` bytes on a device that is to make `draws` draws.

    It refits a *batch* of draws tile by tile, and builds each unit's moments once a batch, so a
    batch should be large. A sort needs several times the room of what it sorts, so the batch is
    then reduced in *parts*.

    Tiles have an odd number of fits. Given an even number, XLA makes each of a GPU's threads solve
    two or four at once, and their registers spill: 40 kB of them at 14 terms.
    """
    refitting = task.refitting
    buckets = refitting.buckets if refitting else []
    outputs, units = refitting.shape if refitting else (0, 0)
    if max(8 * outputs * units, task.scratch) > 8 * _CELLS:
        raise InputError(
            f"One draw is too large for the indices of a GPU. Use {spell({'devices': 'cpu'})}."
        )

    panel = _bytes_in([bucket.units for bucket in buckets])
    resident = panel <= budget // 2
    free = budget - _bytes_in([task.steps, [bucket.shared for bucket in buckets]])
    free -= _bytes_in([(g.units.estimate, g.units.scale, g.units.place) for g in buckets])
    if resident:
        free -= panel

    # A draw's values, and a radix sort's output and spare copy, are the rest of three times.
    reducing = 3 * task.scratch + 2 * task.kept
    widest = 8 * _CELLS // max(8 * outputs * units, task.scratch)  # draws a part, at most
    if not refitting:
        lanes = even_split(draws, _at_least_one(min(_LANES, widest, free // reducing), budget), 8)
        return _Plan(lanes, lanes, [], [], resident)

    calendar = 48 * refitting.kernel.calendar
    held = _held_dtype(refitting).itemsize * outputs * units + calendar
    needs = [_need(refitting, bucket) for bucket in buckets]
    limits = [
        _LANES,
        _HELD_CELLS // (outputs * units),
        max(1, 2 * free // (3 * held)),  # a third is left for the parts
        (free - reducing) // held,
        *((free - need.a_unit) // (held + need.a_fit) for need in needs),
        *(8 * _CELLS // (need.a_fit + calendar) for need in needs),
    ]
    most = _at_least_one(min(limits), budget)
    lanes = part = odd_split(draws, most)
    if lanes > min(widest, free // (held + reducing)):
        largest = odd_at_most(min(widest, (free - held * most) // reducing))
        parts = ceiling(lanes, largest) | 1
        part = odd_split(ceiling(draws, parts), min(largest, most // parts))
        lanes = parts * part

    scratch = min(free - held * lanes, _TILE)
    tiles, redraws = [], []
    for bucket, need in zip(buckets, needs, strict=True):
        tiles.append(odd_split(bucket.size, max(1, scratch // (need.a_unit + lanes * need.a_fit))))
        # A gathered fit shares nothing with the next, so it needs a unit's scratch too.
        room = scratch // (2 * (need.a_unit + need.a_fit + calendar))
        redraws.append(odd_at_most(min(int(_REDRAWN_SHARE * tiles[-1] * lanes), room)))
    return _Plan(lanes, part, tiles, redraws, resident)


def _need(refitting: Refitting, bucket: UnitBucket) -> _Need:
    own = _bytes_in(bucket.units) // bucket.size
    return _Need(refitting.bytes_a_unit(bucket) + 2 * own, refitting.bytes_a_fit(bucket))


def _at_least_one(draws: int, budget: int) -> int:
    if draws < 1:
        raise InputError(
            f"One draw needs more than the {in_bytes(budget)} that the device may use. Raise "
            f"{argument('memory', '{}=')}, or run on the CPU with {spell({'devices': 'cpu'})}."
        )
    return draws


def _bytes_in(tree: object) -> int:
    return sum(np.asarray(array).nbytes for array in jax.tree.leaves(tree))


class _Layout(NamedTuple):
    """What turns held refits into replicates.

    They are held in one array (rows, M, B), with the units in the order of their buckets, so that a
    tile is one slice of it and is written in place. Least squares holds deviations, which in
    float32 take half the room of the replicates and lose nothing.
    """

    rows: AnyArray | None  # (N,) each unit's; None where the buckets keep the units in order
    estimate: AnyArray  # (M, N) without the halves
    scale: AnyArray | None  # likewise; None where the replicates themselves are held


def _layout_of(refitting: Refitting) -> _Layout:
    units = [bucket.units for bucket in refitting.buckets]
    rows = np.argsort(np.concatenate([each.place for each in units])).astype(np.int32)
    scales = [each.scale for each in units if each.scale is not None]
    return _Layout(
        rows=None if (np.diff(rows) == 1).all() else rows,
        estimate=np.concatenate([each.estimate for each in units])[rows].T,
        scale=np.concatenate(scales)[rows].T if scales else None,
    )


def _values_of(refits: Array, layout: _Layout) -> Array:
    """The replicates (B, M, N) of some draws' held `refits` (rows, M, B)."""
    terms, units = layout.estimate.shape
    if layout.rows is None:
        values = refits[:units].T
    else:
        values = refits.at[layout.rows].get(mode="promise_in_bounds").T
    if layout.scale is None:
        return values
    by_fit = values.reshape(len(values), -1, terms, units)  # the whole, and any halves
    return jnp.reshape(layout.estimate + layout.scale * by_fit, values.shape)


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
    layout: _Layout | None
    totals: Named


@cache
def _empty_program(mesh: Mesh, shape: tuple[int, ...], dtype: np.dtype) -> Callable[[], Array]:
    return jax.jit(lambda: jnp.zeros(shape, dtype), out_shardings=NamedSharding(mesh, _HELD))


@cache
def fill_program(mesh: Mesh, kernel: Refit) -> Callable[..., tuple[Array, Array, Array]]:
    """Refit one tile into the `held` refits, in place. Say which fits are pending, and how many."""

    def fill(
        held: Array, tile: _Tile, shared: Regressors | None, stream: Stream, live: Array
    ) -> tuple[Array, Array, Array]:
        refits, pending = whole_tile.first_attempt(kernel, UnitBucket(tile.units, shared), stream)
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
        bucket = UnitBucket(tile.units, shared)
        refits = lax.dynamic_slice_in_dim(held, tile.start, bucket.size)
        first = whole_tile.Attempted(refits, pending)
        last, redrawn = whole_tile.redraw(kernel, bucket, stream, first, at_once)
        held = lax.dynamic_update_slice_in_dim(held, last.refits, tile.start, 0)
        return held, lax.psum({"redrawn": redrawn, "failed": last.pending.sum()}, "draws")

    given, made = (_HELD, _WHOLE, _WHOLE, _STREAM, _PENDING), (_HELD, _WHOLE)
    split = jax.shard_map(redraw, mesh=mesh, in_specs=given, out_specs=made, check_vma=False)
    return jax.jit(split, donate_argnums=0)


@cache
def _reduce_program(mesh: Mesh) -> Callable[..., Output]:
    """Run the steps on a part of a batch, and give every device all that they keep."""

    def reduce(
        draws: Array, live: Array, held: Array | None, rest: _Reduction, steps: list[Step]
    ) -> Output:
        values, totals = None, rest.totals
        if held is not None and rest.layout is not None:
            refits = lax.dynamic_slice_in_dim(held, rest.lane, len(draws), axis=2)
            values = _values_of(refits, rest.layout)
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
    return jax.tree.map(lambda array: np.asarray(array.addressable_data(0)), arrays)


class AcceleratorRunner:
    """Plans a task within `budget` bytes a device, and runs it `size` draws at a time."""

    def __init__(self, task: Task, draws: int, budget: int, devices: Sequence[Device]) -> None:
        self.task = task
        self.mesh = Mesh(np.array(devices), ("draws",))
        self.plan = plan(task, ceiling(draws, len(devices)), budget)
        self.size = self.plan.lanes * len(devices)
        self.steps = self._put(list(task.steps))
        self.layout = self._put(_layout_of(task.refitting)) if task.refitting else None
        self.work: list[_Work] = []
        self.rows = 0  # of the held refits
        start, buckets = 0, task.refitting.buckets if task.refitting else []
        for bucket, size, redraws in zip(buckets, self.plan.tiles, self.plan.redraws, strict=True):
            shared = self._put(bucket.shared)
            for cut, real in tiles_of(bucket, size):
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

        return jax.tree.map(put, arrays)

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
            output = _reduce_program(self.mesh)(draws, live, held, rest, self.steps)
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
        held = _empty_program(self.mesh, shape, _held_dtype(refitting))()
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
