"""Cut a batch's refits into calls for CPU threads, on either back end."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from jaxhq.engine.compiling import compiled
from jaxhq.engine.precision import Device, own_settings
from jaxhq.engine.task import Batch, Refitting
from jaxhq.engine.tiles import Tile, ceiling, divisor, even_split, tiles_of
from jaxhq.kernels.periods import Stream
from jaxhq.kernels.refit import Refit, Refitted
from jaxhq.kernels.signs import SignFlips
from jaxhq.kernels.units import UnitGroup
from jaxhq.native.library import Library
from jaxhq.native.refitter import STAGED, Refitter
from jaxhq.native.sign_flipper import SignFlipper

CACHE = 1_500_000  # bytes of scratch, by `bytes_a_fit`, for the units that are fitted together
CALL = 100_000_000  # the same, summed over one call: some milliseconds of work

# Writes some of a batch's values (B, M, N), and returns the resamples redrawn and failed (2,).
Call: TypeAlias = Callable[[Batch, np.ndarray], np.ndarray]


class HostRefits(Protocol):
    least: int  # bytes of scratch that a thread needs
    a_draw: int  # and those that it needs for each draw of a batch

    def calls(self, size: int, threads: int, scratch: int) -> list[Call]:
        """For batches of `size` draws, where a thread may use `scratch` bytes."""


class NativeRefits:
    def __init__(self, refitting: Refitting, library: Library) -> None:
        self.refitting = refitting
        kind = SignFlipper if isinstance(refitting.kernel, SignFlips) else Refitter
        self.refitters = [kind(library, refitting.kernel, g) for g in refitting.groups]
        self.least = max(refitter.bytes_a_call for refitter in self.refitters)
        self.a_draw = max(refitter.bytes_a_draw for refitter in self.refitters)

    def calls(self, size: int, threads: int, scratch: int) -> list[Call]:
        calls: list[Call] = []
        for group, refitter in zip(self.refitting.groups, self.refitters, strict=True):
            most = max(1, CALL // (size * self.refitting.bytes_a_fit(group)))
            units = even_split(ceiling(group.size, threads), most, STAGED)
            for start in range(0, group.size, units):
                some = range(start, min(start + units, group.size))
                calls.append(partial(self._refit, refitter, some))
        return calls

    def _refit(
        self, refitter: Refitter | SignFlipper, units: range, batch: Batch, values: np.ndarray
    ) -> np.ndarray:
        return refitter.refit(units, self.refitting.stream(batch.draws), values)


class JaxRefits:
    """Tiles of one shape, whose units XLA fits a cache-sized slab at a time."""

    a_draw = 0

    def __init__(self, refitting: Refitting, device: Device) -> None:
        self.refitting, self.device = refitting, device
        needs = (refitting.bytes_a_unit(g) + refitting.bytes_a_fit(g) for g in refitting.groups)
        self.least = max(needs)

    def calls(self, size: int, threads: int, scratch: int) -> list[Call]:
        groups = self.refitting.groups
        return [call for group in groups for call in self._plan(group, size, threads, scratch)]

    def _plan(self, group: UnitGroup, size: int, threads: int, scratch: int) -> list[Call]:
        refitting = self.refitting
        a_fit, a_unit = refitting.bytes_a_fit(group), refitting.bytes_a_unit(group)
        lanes = divisor(size, max(1, (scratch - a_unit) // a_fit))
        each = a_unit + lanes * a_fit
        cache = scratch if refitting.kernel.pooled(group.shared) else CACHE
        if refitting.kernel.calendar:
            # Common draws are made once a slab, so a larger slab pays for its cache misses.
            cache = max(cache, 8 * CACHE)
        units_a_thread = ceiling(group.size, threads)
        slab = max(1, min(min(cache, scratch) // each, units_a_thread))
        most = min(CALL // each, scratch // (32 * lanes * refitting.shape[0]))
        calls: list[Call] = []
        for tile in tiles_of(group, even_split(units_a_thread, max(most, slab), slab)):
            columns = _as_slice(np.asarray(tile.group.units.place[: tile.real]))
            for start in range(0, size, lanes):
                calls.append(partial(self._refit, tile, slab, slice(start, start + lanes), columns))
        return calls

    def _refit(
        self,
        tile: Tile,
        slab: int,
        rows: slice,
        columns: slice | np.ndarray,
        batch: Batch,
        values: np.ndarray,
    ) -> np.ndarray:
        stream = self.refitting.stream(batch.draws[rows])
        with own_settings(self.device):
            fitted = compiled(_refit_tile, 2)(self.refitting.kernel, slab, tile.group, stream)
            values[rows, :, columns] = np.asarray(fitted.values)[: tile.real].T
            singular = np.asarray([fitted.redrawn, fitted.failed])
            return np.asarray(singular @ np.asarray(batch.live[rows]))


def _refit_tile(kernel: Refit, slab: int, tile: UnitGroup, stream: Stream) -> Refitted:
    return kernel(tile, stream, slab)


def _as_slice(places: np.ndarray) -> slice | np.ndarray:
    """Rising `places` as a slice where they have no gap, which NumPy writes to faster."""
    if places[-1] - places[0] == len(places) - 1:
        return slice(places[0], places[-1] + 1)
    return places
