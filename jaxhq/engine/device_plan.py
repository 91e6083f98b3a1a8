"""How many draws and units a GPU takes at a time, within its memory.

It refits a *batch* of draws tile by tile, and builds each unit's moments once a batch, so a batch
should be large. A sort needs several times the room of what it sorts, so the batch is then reduced
in *parts*.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxhq.engine.task import Refitting, Task
from jaxhq.engine.tiles import even_split
from jaxhq.errors import InputError
from jaxhq.kernels.units import UnitGroup
from jaxhq.limits import in_bytes

LANES = 1024  # draws a batch on each device, at most
CELLS = 2**30  # elements an array of scratch, at most: int32 indices wrap at 2**31
HELD_CELLS = 2_000_000_000  # the same for a batch's refits, whose size is known more closely
TILE = 2_000_000_000  # bytes of scratch a tile, at most, which keeps Ctrl-C quick
REDRAWN_SHARE = 1 / 64  # of a tile's fits, which are gathered at once where some are singular


class Plan(NamedTuple):
    lanes: int  # draws a batch on each device
    part: int  # of these, how many are reduced together; it divides `lanes`
    tiles: list[int]  # units a tile, for each group
    redraws: list[int]  # singular fits that are drawn again together, for each group
    resident: bool  # whether the panel stays on the device, or streams from the host


class _Need(NamedTuple):
    """A group's scratch, in bytes."""

    a_unit: int
    a_fit: int


def held_dtype(refitting: Refitting) -> np.dtype:
    """That of a batch's refits: least squares holds deviations, in its own precision."""
    units = refitting.groups[0].units
    return np.dtype(np.float64 if units.scale is None else units.y.dtype)


def plan(task: Task, draws: int, budget: int) -> Plan:
    """Sizes that fit `budget` bytes on a device that is to make `draws` draws."""
    refitting = task.refitting
    groups = refitting.groups if refitting else []
    outputs, units = refitting.shape if refitting else (0, 0)
    if max(8 * outputs * units, task.scratch) > 8 * CELLS:
        raise InputError('One draw is too large for the indices of a GPU. Use devices="cpu".')

    panel = _bytes_in([group.units for group in groups])
    resident = panel <= budget // 2
    free = budget - _bytes_in([task.steps, [group.shared for group in groups]])
    free -= _bytes_in([(g.units.estimate, g.units.scale, g.units.place) for g in groups])
    if resident:
        free -= panel

    # A draw's values, and a radix sort's output and spare copy, are the rest of three times.
    reducing = 3 * task.scratch + 2 * task.kept
    widest = 8 * CELLS // max(8 * outputs * units, task.scratch)  # draws a part, at most
    if not refitting:
        lanes = even_split(draws, _at_least_one(min(LANES, widest, free // reducing), budget), 8)
        return Plan(lanes, lanes, [], [], resident)

    calendar = 48 * refitting.kernel.calendar
    held = held_dtype(refitting).itemsize * outputs * units + calendar
    needs = [_need(refitting, group) for group in groups]
    limits = [
        LANES,
        HELD_CELLS // (outputs * units),
        max(1, 2 * free // (3 * held)),  # a third is left for the parts
        (free - reducing) // held,
        *((free - need.a_unit) // (held + need.a_fit) for need in needs),
        *(8 * CELLS // (need.a_fit + calendar) for need in needs),
    ]
    most = _at_least_one(min(limits), budget)
    lanes = part = even_split(draws, most, 8)
    if lanes > min(widest, free // (held + reducing)):
        part = even_split(lanes, min(widest, (free - held * most) // reducing))
        lanes = even_split(draws, most, part)

    scratch = min(free - held * lanes, TILE)
    tiles, redraws = [], []
    for group, need in zip(groups, needs, strict=True):
        tiles.append(even_split(group.size, max(1, scratch // (need.a_unit + lanes * need.a_fit))))
        # A gathered fit shares nothing with the next, so it needs a unit's scratch too.
        room = scratch // (2 * (need.a_unit + need.a_fit + calendar))
        redraws.append(max(1, min(int(REDRAWN_SHARE * tiles[-1] * lanes), room)))
    return Plan(lanes, part, tiles, redraws, resident)


def _need(refitting: Refitting, group: UnitGroup) -> _Need:
    own = _bytes_in(group.units) // group.size
    return _Need(refitting.bytes_a_unit(group) + 2 * own, refitting.bytes_a_fit(group))


def _at_least_one(draws: int, budget: int) -> int:
    if draws < 1:
        raise InputError(
            f"One draw needs more than the {in_bytes(budget)} that the device may use. Raise "
            f'memory=, or run on the CPU with devices="cpu".'
        )
    return draws


def _bytes_in(tree: object) -> int:
    return sum(np.asarray(array).nbytes for array in jax.tree.leaves(tree))
