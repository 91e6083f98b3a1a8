"""Run a formula over the units, a tile at a time: by NumPy on a CPU, and compiled on a device.

A formula is a pure function (see `kernels/arrays.py`). Its first argument is a *part*: arrays, or
tuples of them, whose first axis is some units. An array whose first axis is 1 stands for them all.
Its other positional arguments are the same for every tile, and its keywords are fixed when it
compiles. On a device the last tile is filled up with zeros, which must add nothing to a total.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxhq import threads
from jaxhq.advice import argument, spell
from jaxhq.engine.devices import HOST_BUDGET, is_out_of_memory
from jaxhq.engine.precision import Device, own_settings
from jaxhq.engine.progress import progress_bar
from jaxhq.engine.tiles import ceiling, even_split
from jaxhq.errors import InputError
from jaxhq.kernels.arrays import Entries, add, namespace

# The values in a tile's largest array: on a CPU they stay in cache, and on a device they are
# enough to fill it while Ctrl-C stays quick.
HOST_CELLS, DEVICE_CELLS = 2**18, 2**23
COPIES = 16  # arrays of that size that a formula may hold at once

Part: TypeAlias = Any
Value = TypeVar("Value")
Totals: TypeAlias = tuple[np.ndarray, ...]


class Passes:
    """Where a call's formulas run. Without `devices`, that is NumPy on the CPU's threads.

    Each method takes the name of its `stage`, for the progress bar and the diagnostics. `cells` is,
    for each part, the size of a formula's largest array for one unit, if it exceeds those given.
    """

    def __init__(
        self,
        devices: Sequence[Device] | None = None,
        budget: int = HOST_BUDGET,
        progress: bool | None = False,
    ) -> None:
        self.devices, self.budget, self.progress = devices, budget, progress
        self.ran: dict[str, str] = {}  # where each stage did
        self._held: list[list[Part]] = []
        self.on_cpu = self  # for work on a sample of units, which is too small to compile
        if devices is not None:
            self.on_cpu = Passes(None, min(budget, HOST_BUDGET), progress)
            self.on_cpu.ran = self.ran

    def call(
        self, stage: str, formula: Callable[..., Value], *arrays: object, **fixed: Hashable
    ) -> Value:
        """`formula` on whole `arrays` with a number or so for each unit. It gives NumPy's."""
        self.note(stage)
        if self.devices is None:
            return formula(*arrays, **fixed)
        with _settings(self.devices[0]):
            return jax.tree.map(_download, _run(_program(formula, **fixed), *arrays))

    def each(
        self,
        stage: str,
        formula: Callable[..., Value],
        parts: Sequence[Part],
        *shared: object,
        cells: Sequence[int] = (),
        **fixed: Hashable,
    ) -> list[Value]:
        """For each part, the NumPy arrays by unit that `formula` gives."""
        if self.devices is None:
            return self._each_on_host(stage, partial(formula, **fixed), parts, shared, cells)

        def attempt() -> list[Value]:
            found: list[list[Value]] = [[] for _ in parts]
            program = _program(formula, **fixed)
            for place, tile, others in self._uploads(stage, parts, shared, cells):
                found[place].append(jax.tree.map(np.asarray, _run(program, tile, *others)))
            return [join(own, count_units(part)) for own, part in zip(found, parts, strict=True)]

        return self._within_memory(attempt)

    def hold(
        self,
        stage: str,
        formula: Callable[..., tuple[Part, ...]],
        parts: Sequence[Part],
        *shared: object,
        **fixed: Hashable,
    ) -> list[list[Part]]:
        """Like `each` for parts from `cut`, with a list for each item that `formula` gives.

        The results stay on the device as far as half of the budget holds them. The others go to
        the host, and later passes stream them.
        """
        if self.devices is None:
            found = self.each(stage, formula, parts, *shared, cells=(), **fixed)
            return list(map(list, zip(*found, strict=True)))
        found = []
        program, room = _program(formula, **fixed), self._room() // 2 - _bytes_held(self._held)
        try:
            for _, tile, others in self._uploads(stage, parts, shared, None):
                own = _run(program, tile, *others)
                room -= _bytes_held(own)
                found.append(own if room >= 0 else jax.tree.map(np.asarray, own))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            raise InputError(
                f"A device ran out of memory. Lower {argument('memory', '{}=')}."
            ) from error
        held = list(map(list, zip(*found, strict=True)))
        self._held += held
        return held

    def total(
        self,
        stage: str,
        formula: Callable[..., tuple[np.ndarray | Entries, ...]],
        parts: Sequence[Part],
        *shared: object,
        shapes: Sequence[tuple[int, ...]],
        cells: Sequence[int] = (),
        least: Sequence[int] = (),
        **fixed: Hashable,
    ) -> Totals:
        """The sums over all units of what `formula` gives, as arrays of these `shapes`.

        A CPU's tile of a part has at `least` so many units, as fewer may not repay a large sum.
        """
        if self.devices is None:
            own, tiles = partial(formula, **fixed), self._host_tiles(parts, cells, least)
            return self._total_on_host(stage, own, parts, shared, shapes, tiles)

        def attempt() -> Totals:
            program, totals = _summing_program(formula, **fixed), None
            for _, tile, others in self._uploads(stage, parts, shared, cells):
                totals = totals or self._upload(tuple(map(np.zeros, shapes)))
                totals = _run(program, totals, tile, *others)
            return tuple(map(np.array, totals or map(np.zeros, shapes)))

        return self._within_memory(attempt)

    def map(
        self, stage: str, work: Callable[[Any], Value], items: Sequence[Any], unit: str, size: int
    ) -> list[Value]:
        """`work` on each item, which takes `size` bytes, on the CPU's threads. Not for a device."""
        assert self.devices is None
        cores = min(threads.cores(), max(1, self.budget // size))
        with self.bar(stage, len(items), unit) as show:
            return _on_threads(work, items, lambda done: show(done * len(items)), cores)

    def cut(self, part: Part, cells: int = 0) -> list[Part]:
        """A part as a device will hold it: in tiles, the last filled up. A CPU takes it whole."""
        if self.devices is None:
            return [part]
        return list(_tiles(part, self._device_tile(part, cells)))

    def take(self, part: Part, units: np.ndarray) -> Part:
        """Some `units` of a part, as NumPy arrays, wherever it is held."""
        if self.devices is None or not _bytes_held(part):
            return select(part, units)
        # Rounded up to a power of two, so that few programs are compiled.
        padded = np.resize(units, 1 << (len(units) - 1).bit_length())
        with _settings(self.devices[0]):
            taken = jax.tree.map(np.asarray, _run(_program(select), part, padded))
        return select(taken, slice(len(units)))

    def release(self) -> None:
        """Move what is held to the host, to leave the device's memory to the draws."""
        for held in self._held:
            held[:] = jax.tree.map(np.asarray, held)
        self._held.clear()

    def note(self, stage: str, *, compiled: bool = False) -> None:
        """Record that a `stage` runs here. One that is `compiled` is JAX's even on a CPU."""
        place = "cpu" if self.devices is None else self.devices[0].device_kind
        self.ran[stage] = f"{place}, {'JAX' if compiled or self.devices else 'NumPy'}, float64"

    def bar(
        self, stage: str, total: int, unit: str = "units", *, compiled: bool = False
    ) -> AbstractContextManager[Callable[[float], None]]:
        """A progress bar for a `stage` that runs here."""
        self.note(stage, compiled=compiled)
        return progress_bar(total, 0, self.progress, unit, stage)

    def _host_tiles(
        self, parts: Sequence[Part], cells: Sequence[int], least: Sequence[int] = ()
    ) -> list[tuple[int, slice]]:
        """Each one's part, and its units there. None is a lone unit, which would look shared."""
        most = HOST_CELLS
        if self.budget < HOST_BUDGET:
            most = min(most, self.budget // (8 * COPIES * threads.cores()))
        tiles = []
        for place, part in enumerate(parts):
            units, own = count_units(part), _cells(part, cells[place] if cells else 0)
            size = max(most // own, least[place] if least else 0, 2)
            if units > size:  # equal tiles keep the threads busy alike
                size = max(even_split(ceiling(units, 2), size), least[place] if least else 0, 2)
            edges = [*range(0, max(units - 1, 1), size), units]
            tiles += [(place, slice(*ends)) for ends in pairwise(edges)]
        return tiles

    def _each_on_host(
        self,
        stage: str,
        formula: Callable[..., Value],
        parts: Sequence[Part],
        shared: tuple[object, ...],
        cells: Sequence[int],
    ) -> list[Value]:
        found: dict[int, Value] = {}
        lock, sizes = threading.Lock(), list(map(count_units, parts))

        @np.errstate(all="ignore")
        def work(tile: tuple[int, slice]) -> None:
            place, units = tile
            own = formula(select(parts[place], units), *shared)
            if units.stop - units.start == sizes[place]:
                found[place] = own
                return
            with lock:
                if place not in found:
                    found[place] = jax.tree.map(partial(_room_for, sizes[place]), own)
            for whole, some in zip(*map(jax.tree.leaves, (found[place], own)), strict=True):
                if len(whole) > 1:
                    whole[units] = some

        with self.bar(stage, sum(sizes)) as show:
            _on_threads(work, self._host_tiles(parts, cells), lambda done: show(done * sum(sizes)))
        return [found[place] for place in range(len(parts))]

    def _total_on_host(
        self,
        stage: str,
        formula: Callable[..., tuple[np.ndarray | Entries, ...]],
        parts: Sequence[Part],
        shared: tuple[object, ...],
        shapes: Sequence[tuple[int, ...]],
        tiles: list[tuple[int, slice]],
    ) -> Totals:
        @np.errstate(all="ignore")
        def work(tile: tuple[int, slice]) -> tuple[np.ndarray | Entries, ...]:
            return formula(select(parts[tile[0]], tile[1]), *shared)

        totals = tuple(map(np.zeros, shapes))
        units, cores = sum(map(count_units, parts)), threads.cores()
        # A wave's sums are all held at once, so small ones come in longer waves.
        wave = cores * (2 if sum(map(math.prod, shapes)) > HOST_CELLS // 16 else 8)
        with self.bar(stage, units) as show:
            # Tiles are added in their order, so the number of threads changes no sum.
            for start in range(0, len(tiles), wave):
                for found in _on_threads(work, tiles[start : start + wave], cores=cores):
                    totals = tuple(map(add, totals, found))
                show(units * (start + wave) / len(tiles))
        return totals

    def _room(self) -> int:
        return self.budget * len(self.devices or [None])

    def _device_tile(self, part: Part, cells: int) -> int:
        """Its units, which the devices share equally. It has half of the budget."""
        count = len(self.devices or [None])
        most = min(count * DEVICE_CELLS, self._room() // (2 * 8 * COPIES)) // _cells(part, cells)
        return even_split(max(count_units(part), 2), max(most, 2, count), count)

    def _uploads(
        self,
        stage: str,
        parts: Sequence[Part],
        shared: tuple[object, ...],
        cells: Sequence[int] | None,
    ) -> Iterator[tuple[int, Part, tuple[object, ...]]]:
        """Each tile's part, with the tile and the `shared` arguments on the devices.

        Where `cells` is None, the parts are tiles already.
        """
        assert self.devices is not None
        done = 0
        with _settings(self.devices[0]), self.bar(stage, sum(map(count_units, parts))) as show:
            others = self._upload(shared)
            for place, part in enumerate(parts):
                size = count_units(part)
                if cells is not None:
                    size = self._device_tile(part, cells[place] if cells else 0)
                for tile in _tiles(part, size):
                    yield place, self._upload(tile, by_unit=True), others
                    show(done := done + size)

    def _upload(self, arrays: Value, *, by_unit: bool = False) -> Value:
        mesh = Mesh(np.array(self.devices), ("units",))

        def put(array: np.ndarray) -> jax.Array:
            split = PartitionSpec("units") if by_unit and len(array) > 1 else PartitionSpec()
            return jax.device_put(array, NamedSharding(mesh, split))

        return jax.tree.map(put, arrays)

    def _within_memory(self, attempt: Callable[[], Value]) -> Value:
        """Halve the tiles for as long as a device runs out of memory."""
        while True:
            try:
                return attempt()
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
                if self.budget < 2**20:
                    raise InputError(
                        f"A device ran out of memory. Use {spell({'devices': 'cpu'})}."
                    ) from error
                self.release()
                self.budget //= 2


def count_units(part: Part) -> int:
    return max(len(array) for array in jax.tree.leaves(part))


def select(part: Value, units: slice | np.ndarray) -> Value:
    """Some `units` of a part. What stands for them all stays as it is."""
    several = count_units(part) > 1
    return jax.tree.map(lambda a: a if several and len(a) == 1 else a[units], part)


def join(tiles: Sequence[Value], units: int) -> Value:
    """One part from its `tiles`, without the filler after its `units`."""

    def whole(*arrays: np.ndarray) -> np.ndarray:
        shared = len(arrays[0]) == 1
        return (arrays[0] if shared or len(arrays) == 1 else np.concatenate(arrays))[:units]

    return jax.tree.map(whole, *tiles)


def _tiles(part: Part, size: int) -> Iterator[Part]:
    units = count_units(part)

    def tile(start: int, array: np.ndarray) -> np.ndarray:
        if len(array) == size == units or len(array) == 1 < units:
            return array
        array = array[start : start + size]
        if missing := size - len(array):
            return namespace(array).pad(array, [(0, missing), *[(0, 0)] * (array.ndim - 1)])
        return array

    for start in range(0, units, size):
        yield jax.tree.map(partial(tile, start), part)


def _cells(part: Part, least: int) -> int:
    return max(least, 1, *(math.prod(array.shape[1:]) for array in jax.tree.leaves(part)))


def _room_for(units: int, tile: np.ndarray) -> np.ndarray:
    return tile if len(tile) == 1 else np.empty((units, *tile.shape[1:]), tile.dtype)


def _on_threads(
    work: Callable[[Any], Value],
    tiles: Sequence[Any],
    tick: Callable[[float], Any] = bool,
    cores: int | None = None,
) -> list[Value]:
    return [work(tiles[0])] if len(tiles) == 1 else threads.parallel(work, tiles, cores, tick)


def _bytes_held(arrays: object) -> int:
    return sum(array.nbytes for array in jax.tree.leaves(arrays) if isinstance(array, jax.Array))


def _download(array: jax.Array) -> np.ndarray:
    """A number comes as NumPy's scalar, as it does from a formula that NumPy runs."""
    return np.asarray(array)[()]


@contextmanager
def _settings(device: Device) -> Iterator[None]:
    with own_settings(device), jax.default_matmul_precision("highest"):
        yield


def _run(program: Callable[..., Value], *arguments: object) -> Value:
    """Every compiled program of a pass runs here, and to its end, so that Ctrl-C is heard."""
    return jax.block_until_ready(program(*arguments))


@cache
def _program(formula: Callable[..., Value], **fixed: Hashable) -> Callable[..., Value]:
    return jax.jit(partial(formula, **fixed))


@cache
def _summing_program(
    formula: Callable[..., tuple[np.ndarray | Entries, ...]], **fixed: Hashable
) -> Callable[..., Totals]:
    def summed(totals: Totals, *arguments: object) -> Totals:
        return tuple(map(add, totals, formula(*arguments, **fixed)))

    return jax.jit(summed, donate_argnums=0)
