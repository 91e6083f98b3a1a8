"""A sheet's merged cells, which hold their value only in their top left corner.

Tables are found before any merge is looked at, so a merged title or note stays one line of text.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.data.periods import names_a_period
from jaxhq.errors import InputError, some, warn
from jaxhq.io.cells import is_value, is_word
from jaxhq.io.compressed import check_unpacked
from jaxhq.io.grid import TEXT, Grid, take
from jaxhq.io.table_finder import LOOK, stands_out, value_columns


class Merge(NamedTuple):
    """Counted from 0, with the ends left out, as in a slice."""

    top: int
    bottom: int
    left: int
    right: int


class MergedCells:
    def __init__(self, grid: Grid, merges: Iterable[Merge]) -> None:
        self._grid = grid
        height, width = len(grid.widths), len(grid.columns)
        self._from_row: dict[int, dict[int, Merge]] = {}  # by top, and then by left
        self.ends = np.zeros(height, np.int32)  # of the longest that begins in each row
        for top, bottom, left, right in sorted(merges):  # of those with one corner, the longest
            if top < min(bottom, height) and left < min(right, width):
                merge = Merge(top, min(bottom, height), left, min(right, width))
                self._from_row.setdefault(top, {})[left] = merge
                self.ends[top] = merge.bottom

    def _text(self, merge: Merge) -> str:
        return self._grid.columns[merge.left][merge.top].as_py()

    def fill(
        self, cells: dict[int, pa.ChunkedArray], kinds: np.ndarray, rows: np.ndarray
    ) -> dict[int, pa.ChunkedArray]:
        """A table's `cells`, by position, with each merged value in all of its `rows`.

        A number or a date also holds in all its columns, unless it is alone in its row, as a
        heading is. `kinds`, (rows, columns), is changed to match.
        """
        tops = rows[np.isin(rows, list(self._from_row))].tolist()
        merges = [merge for top in tops for merge in self._from_row[top].values()]
        if not merges:
            return cells
        owner = np.full(kinds.shape, -1, np.int32)
        starts, stops = np.searchsorted(rows, np.array(merges)[:, :2]).T
        own_kinds = kinds[starts, [merge.left for merge in merges]]
        for place, (top, _, left, right) in enumerate(merges):
            if own_kinds[place] == TEXT or self._grid.filled[top] == 1:
                right = left + 1
            block = owner[starts[place] : stops[place], left:right]
            if block.max() >= 0:
                raise InputError(
                    f"Two ranges of merged cells overlap at row {top + 1:,}, so their value is "
                    "in doubt. Unmerge them."
                )
            block[:] = place
        texts = pa.array([self._text(merge) for merge in merges], pa.string())
        lengths, size, filled = pc.binary_length(texts).to_numpy(), 0, dict(cells)
        for j, column in cells.items():
            empty = np.flatnonzero((owner[:, j] >= 0) & (pc.binary_length(column).to_numpy() == 0))
            if len(empty):
                check_unpacked(size := size + int(lengths[owner[empty, j]].sum()), 0)
                source = np.arange(len(rows))
                source[empty] = len(rows) + owner[empty, j]
                filled[j] = pa.chunked_array([*column.chunks, texts]).take(source)
                kinds[empty, j] = own_kinds[owner[empty, j]]
        return filled

    def header(
        self, bare: Grid, row: int | None, rows: np.ndarray
    ) -> tuple[list[str] | None, np.ndarray]:
        """The names, and the `rows` of data, where merged cells spread a header over several rows.

        `row` is the one that was taken for the header, if any was. Data are told from names
        in the `bare` grid, which has no percent or currency signs.
        """
        grid = self._grid
        first = int(rows[0] if row is None else row)
        below = rows[rows > first]
        used = np.array([_holds_any(take(column, below)) for column in grid.columns])
        # The names of a long index can outnumber those above them, and pass for the header.
        top, from_top = first - 2, np.concatenate([[first - 1, first], below])
        if self._has_names_below(bare, top, from_top, used) and (
            grid.reach[first] <= self._headings(top, used)[0].left
        ):
            first, below = top, from_top
        levels = [first]
        while self._has_names_below(bare, levels[-1], below, used):
            levels.append(int(below[0]))
            below = below[1:]
        if row is None and len(levels) == 1:
            return None, rows
        while self._names_groups(levels[0] - 1, used):
            levels.insert(0, levels[0] - 1)
        names, joined = self._names(first, levels, used)
        if index := self._index_names(levels, below, used, joined):
            names[: len(index)], below = index, below[1:]
        return names, below

    def _headings(self, row: int, used: np.ndarray) -> list[Merge]:
        """The row's merged cells that stand over several of the columns that are `used`."""
        own = sorted(self._from_row.get(row, {}).values(), key=lambda merge: merge.left)
        # Where two overlap, the first ends at the second.
        merges = [a._replace(right=min(a.right, b.left)) for a, b in pairwise(own)] + own[-1:]
        return [m for m in merges if used[m.left : m.right].sum() > 1 and self._text(m)]

    def _has_names_below(self, bare: Grid, row: int, below: np.ndarray, used: np.ndarray) -> bool:
        """Whether the row has headings, and the next has the names under them and is not data."""
        headings = self._headings(row, used)
        if not headings or len(below) < 2 or below[0] != row + 1:
            return False
        names, *data = bare.rows(below[:LOOK])
        first, *others = (names[merge.left : merge.right] for merge in headings)
        if others and all(own == first for own in others) and len(set(first) - {""}) > 1:
            return True  # the same names under every heading, be they 1, 2, 3
        values = value_columns(data)
        under = {j for merge in headings for j in range(merge.left, merge.right)}
        return any(is_word(names[j]) or is_value(names[j]) for j in values if j in under) and all(
            stands_out(names, data, j) for j, name in enumerate(names) if is_value(name)
        )

    def _names_groups(self, row: int, used: np.ndarray) -> bool:
        """Whether a row above the header has headings. A title stands alone, or over everything."""
        headings = self._headings(row, used)
        if not headings or self._grid.filled[row] == 1:
            return False
        return all(used[m.left : m.right].sum() < used.sum() - 1 for m in headings)

    def _names(self, first: int, levels: list[int], used: np.ndarray) -> tuple[list[str], bool]:
        """Each column's name, and whether those of several `levels` had to be joined.

        A column under a heading takes the name below it. If such names repeat, every column has
        those of all the levels, as in GDP_real.
        """
        names = self._padded(first)
        # A name that is merged down into the header.
        for top in range(max(first - LOOK, 0), first):
            for merge in self._from_row.get(top, {}).values():
                if merge.bottom > first and used[merge.left] and not names[merge.left]:
                    names[merge.left] = self._text(merge)
        if len(levels) == 1:
            return names, False
        paths: list[list[str]] = [[] for _ in names]
        for level in levels:
            own = self._padded(level)
            for merge in self._headings(level, used):
                for j in merge.left + np.flatnonzero(used[merge.left : merge.right]):
                    own[j] = own[j] or own[merge.left]
                    if first <= level < levels[-1]:
                        names[j] = ""
            for path, name in zip(paths, own, strict=True):
                path.extend([name] if name else [])
        lowest = [path[-1] if path else "" for path in paths]
        named = [name for name in lowest if name]
        if len(set(named)) < len(named):
            return ["_".join(path) or name for path, name in zip(paths, names, strict=True)], True
        return [name or other for name, other in zip(names, lowest, strict=True)], False

    def _padded(self, row: int) -> list[str]:
        return [column[row].as_py() for column in self._grid.columns]

    def _index_names(
        self, levels: list[int], below: np.ndarray, used: np.ndarray, joined: bool
    ) -> list[str]:
        """Under merged headings, pandas names the columns of the index in a row of their own."""
        headings = [m for row in (levels[0] - 1, *levels) for m in self._headings(row, used)]
        if not headings or len(below) < 2 or below[0] != levels[-1] + 1:
            return []
        cells, above = self._grid.row(below[0]), self._padded(levels[-1])
        # It writes the name of the header's level over the last of them, and merges none.
        in_a_merge = any(
            merge.left < len(cells) and merge.bottom > row + 1
            for row in (*levels, below[0])
            for merge in self._from_row.get(row, {}).values()
        )
        if len(cells) > min(m.left for m in headings) or any(above[: len(cells) - 1]) or in_a_merge:
            return []
        if not all(is_word(cell) and not names_a_period(cell) for cell in cells if cell):
            return []
        data = self._grid.rows(below[1:LOOK])
        values = value_columns(data)
        if not any(j in values or names_a_period(data[0][j]) for j in range(len(cells))):
            # It could be a unit with nothing observed, below a header that is whole without it.
            if above[len(cells) - 1] and not joined:
                return []
            warn(
                f"Row {below[0] + 1:,} holds only {some(cells)}, and was read as part of the "
                "header, where pandas names its index."
            )
        return cells


def _holds_any(cells: pa.ChunkedArray) -> bool:
    return bool(pc.max(pc.binary_length(cells)).as_py())
