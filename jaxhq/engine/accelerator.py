"""Run a task's blocks on a GPU, or on several devices with the draws split among them.

Between the upload of the draws' numbers and the download of their reductions, a block never
leaves its device.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxhq.engine.task import (
    Block,
    Draw,
    DrawStep,
    Keep,
    Outcome,
    Output,
    Task,
    add_totals,
    even_split,
    tiles_of,
)
from jaxhq.errors import InputError
from jaxhq.kernels.periods import Stream
from jaxhq.kernels.refit import Arrays, Refit
from jaxhq.limits import in_bytes

LANES = 1024  # draws a block on each device, at most
CELLS = 2**30  # elements an array, at most: int32 indices wrap at 2**31
TILE = 2_000_000_000  # bytes of scratch a tile, at most, which keeps Ctrl-C quick

_SPLIT, _WHOLE = PartitionSpec("draws"), PartitionSpec()


class Plan(NamedTuple):
    lanes: int  # draws a block on each device
    tiles: list[int]  # units a tile, for each group
    resident: bool  # whether the panel stays on the device, or streams from the host


def plan(task: Task, draws: int, budget: int) -> Plan:
    """Sizes that fit `budget` bytes on a device that is to make `draws` draws."""
    refitting = task.refitting
    groups = refitting.groups if refitting else []
    outputs, units = refitting.shape if refitting else (0, 0)
    panel = sum(a.nbytes for group in groups for a in group.each.values())
    resident = panel <= budget // 2
    inputs = [step.inputs for step in task.steps] + [group.shared for group in groups]
    free = budget - panel * resident - sum(np.asarray(a).nbytes for a in jax.tree.leaves(inputs))

    # A radix sort needs a second copy of what it sorts, and row numbers for both.
    held, reducing = 8 * outputs * units, 3 * task.scratch + 2 * task.kept
    most = min(LANES, free // (held + reducing), 8 * CELLS // max(held, task.scratch))
    needs = []  # bytes a unit, and bytes a fit
    if refitting:
        for group in groups:
            own = sum(a[0].nbytes for a in group.each.values())
            needs.append((refitting.bytes_a_unit(group) + 2 * own, refitting.bytes_a_fit(group)))
        calendar = 48 * refitting.kernel.calendar
        held += calendar
        most = min(most, *((free - a_unit) // (held + a_fit) for a_unit, a_fit in needs))
        most = min(most, *(8 * CELLS // (a_fit + calendar) for _, a_fit in needs))
    if max(held, task.scratch) > 8 * CELLS:
        raise InputError('One draw is too large for the indices of a GPU. Use devices="cpu".')
    if most < 1:
        raise InputError(
            f"One draw needs more than the {in_bytes(budget)} that the device may use. Raise "
            f'memory=, or run on the CPU with devices="cpu".'
        )
    lanes = even_split(draws, most, 8)
    scratch = min(free - held * lanes, TILE)
    tiles = [
        even_split(len(group.each["unit"]), max(1, scratch // (a_unit + lanes * a_fit)))
        for group, (a_unit, a_fit) in zip(groups, needs, strict=True)
    ]
    return Plan(lanes, tiles, resident)


@cache
def fill_program(mesh: Mesh, kernel: Refit) -> Any:
    """Refit one tile and write it into the block's values, in place."""

    def fill(
        held: tuple[Any, Any], tile: Arrays, shared: Arrays, draws: Any, key: Any, block: Any
    ) -> tuple[Any, Any]:
        values, tallies = held
        fitted = kernel(tile, shared, Stream(key, draws, jnp.int32(0), block), None)
        values = values.at[:, :, tile["column"]].set(
            fitted.values.T, mode="drop", unique_indices=True
        )
        return values, tallies + jnp.stack([fitted.redrawn, fitted.failed], axis=1)

    specs = (_SPLIT, _WHOLE, _WHOLE, _SPLIT, _WHOLE, _WHOLE)
    split = jax.shard_map(fill, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    return jax.jit(split, donate_argnums=0)


@cache
def reduce_program(mesh: Mesh, steps: tuple[tuple[bool, Any, Any], ...]) -> Any:
    """Run the second steps on a block, and give every device all that they keep."""

    def reduce(block: Block, tallies: Any, inputs: list[Any]) -> Outcome:
        totals = block.totals
        each: Arrays = {}
        if tallies is not None:
            redrawn, failed = lax.psum((tallies * block.live[:, None]).sum(0), "draws")
            totals = add_totals(totals, {"redrawn": redrawn, "failed": failed})
        for (by_draw, function, static), given in zip(steps, inputs, strict=True):
            if by_draw:
                output = _all_draws(function, block, given, static)
            else:
                output = function(block._replace(totals=totals), given, *static)
            totals = add_totals(totals, lax.psum(output.totals, "draws"))
            each |= lax.all_gather(output.each, "draws", tiled=True)
            if output.values is not None:
                block = block._replace(values=output.values)
        return Outcome(each, totals)

    specs = (Block(_WHOLE, _SPLIT, _SPLIT, _SPLIT, _WHOLE), _SPLIT, _WHOLE)  # type: ignore[arg-type]
    return jax.jit(
        jax.shard_map(reduce, mesh=mesh, in_specs=specs, out_specs=_WHOLE, check_vma=False)
    )


def _all_draws(function: Callable[..., Arrays], block: Block, inputs: Any, static: Any) -> Output:
    one = jax.vmap(lambda *own: function(Draw(block.key, *own), inputs, *static))
    return Output(one(block.draws, block.values))


@cache
def empty_program(mesh: Mesh, shape: tuple[int, ...]) -> Any:
    def empty() -> tuple[Any, Any]:
        return jnp.zeros(shape), jnp.zeros((shape[0], 2), jnp.int64)

    return jax.jit(empty, out_shardings=NamedSharding(mesh, _SPLIT))


class AcceleratorRunner:
    """Plans a task within `budget` bytes a device, and runs it `size` draws at a time."""

    def __init__(self, task: Task, draws: int, budget: int, devices: Sequence[Any]) -> None:
        self.task = task
        self.mesh = Mesh(np.array(devices), ("draws",))
        self.plan = plan(task, -(-draws // len(devices)), budget)
        self.size = self.plan.lanes * len(devices)
        self.inputs = self._put([step.inputs for step in task.steps])
        self.tiles = []
        if task.refitting:
            units = task.refitting.shape[1]
            for group, size in zip(task.refitting.groups, self.plan.tiles, strict=True):
                shared = self._put(group.shared)
                for real, tile in tiles_of(group, size):
                    filler = units + np.arange(size - real)  # past the end, so it is not written
                    tile["column"] = np.concatenate([tile["unit"][:real], filler]).astype(np.int32)
                    self.tiles.append((self._put(tile) if self.plan.resident else tile, shared))

    def _put(self, arrays: Any, spec: PartitionSpec = _WHOLE) -> Any:
        """Place arrays that every process holds whole."""
        sharding = NamedSharding(self.mesh, spec)

        def put(array: Any) -> Any:
            array = np.asarray(array)
            return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

        return jax.tree.map(put, arrays)

    def run(self, block: Block, keep: Keep, tick: Callable[[float], None]) -> Arrays:
        key, totals = self._put((block.key, block.totals))
        draws, live = self._put((block.draws, block.live), _SPLIT)
        values = tallies = None
        if refitting := self.task.refitting:
            fill = fill_program(self.mesh, refitting.kernel)
            length = self._put(np.int32(refitting.block)) if refitting.block > 1 else None
            held = empty_program(self.mesh, (self.size, *refitting.shape))()
            for done, (tile, shared) in enumerate(self.tiles):
                if not self.plan.resident:
                    # Upload this tile while the last one runs, but never get further ahead.
                    tile = self._put(tile)
                    jax.block_until_ready(held)
                held = fill(held, tile, shared, draws, key, length)
                tick(done / len(self.tiles))
            values, tallies = held
        steps = tuple(
            (isinstance(step, DrawStep), step.function, step.static) for step in self.task.steps
        )
        outcome = reduce_program(self.mesh, steps)(
            Block(key, draws, live, values, totals), tallies, self.inputs
        )
        each, totals = jax.tree.map(lambda array: np.asarray(array.addressable_data(0)), outcome)
        keep(0, each)
        return totals
