"""Cut units and draws into parts of one size, so that one compiled program does for all."""

from typing import NamedTuple

import numpy as np

from jaxhq.kernels.units import UnitBucket


class Tile(NamedTuple):
    bucket: UnitBucket
    real: int  # its units before the filler


def tiles_of(bucket: UnitBucket, size: int) -> list[Tile]:
    """A bucket in tiles of `size` units. The last is filled up with copies that are not live."""
    tiles = []
    for start in range(0, bucket.size, size):
        real = min(size, bucket.size - start)
        units = bucket.units.select(slice(start, start + size))
        if real < size:
            units = units.select(np.arange(size).clip(max=real - 1))
            units = units._replace(live=units.live & (np.arange(size) < real))
        tiles.append(Tile(UnitBucket(units, bucket.shared), real))
    return tiles


def even_split(total: int, most: int, multiple: int = 1) -> int:
    """The size, up to `most`, of the fewest equal parts that cover `total`.

    It is a multiple of `multiple` unless `most` is smaller than that.
    """
    if most < multiple:
        multiple = 1
    parts = ceiling(total, most // multiple * multiple)
    return ceiling(total, parts * multiple) * multiple


def odd_split(total: int, most: int) -> int:
    """Likewise an odd size."""
    return even_split(total, odd_at_most(most)) | 1


def odd_at_most(size: int) -> int:
    """The largest odd number up to `size`, and 1 at least."""
    return max(1, (size - 1) | 1)


def ceiling(total: int, parts: int) -> int:
    """`total` / `parts`, rounded up."""
    return -(-total // parts)


def divisor(size: int, most: int) -> int:
    """The largest divisor of `size` up to `most`."""
    return next(part for part in range(min(size, most), 0, -1) if size % part == 0)
