"""Telling a header from the titles above it and the data below."""

import re
from itertools import pairwise

from jaxhq.io.spelling import is_date, is_value, is_word

CellRows = list[list[str]]  # padded to one length

# A year from 1500 to 2199, alone or as yyyymm or yyyymmdd.
_PERIOD = re.compile(r"(1[5-9]|2[01])\d\d((0[1-9]|1[0-2])([0-3]\d)?)?$")


def value_columns(rows: CellRows) -> list[int]:
    """The columns that mostly hold numbers or dates, in the rows that hold any."""
    data = [row for row in rows if any(map(is_value, row))]
    return [
        position
        for position, cells in enumerate(zip(*data, strict=True))
        if sum(map(is_value, cells)) >= max(sum(map(is_word, cells)), 1)
    ]


def find_header(rows: CellRows) -> int | None:
    """Which of a table's first rows names its columns; None if none does."""
    values = value_columns(rows)
    used = [j for j, cells in enumerate(zip(*rows[len(rows) // 2 :], strict=True)) if any(cells)]
    best, most = None, 0
    for index, row in enumerate(rows[:-1]):
        filled = sum(bool(row[j]) for j in used)
        if _names_columns(row, rows[index + 1 :], values):
            if most >= max(len(used) - 1, 2) and any(map(is_value, row)) and not heads_periods(row):
                break
            # Titles and group names cover fewer columns; a row of units comes second.
            if (count := len({row[j] for j in used} - {""})) > most:
                best, most = index, count
        elif any(is_value(row[j]) for j in values) and (filled > 2 or filled >= len(used)):
            break  # data have begun; details such as "Exported, 2024-01-31" are narrower
    return best


def could_be_data(header: list[str], values: list[int]) -> bool:
    """Whether a header rests on numbers that a row of data might hold by chance."""
    cells = [cell for cell in header if is_value(cell)]
    if not cells or any(is_word(header[j]) for j in values) or any(map(is_date, cells)):
        return False
    if len(cells) == 1 or not heads_periods(header):
        return len(cells) < 5
    return len(cells) < 4 and any(
        abs(int(a) - int(b)) not in (1, 5, 10) for a, b in pairwise(cells)
    )


def heads_periods(row: list[str]) -> bool:
    """Whether the row's numbers are years, months or dates in order, as in a wide table."""
    cells = [cell for cell in row if is_value(cell)]
    if len(cells) < 2 or len(set(cells)) < len(cells):
        return False
    if all(map(is_date, cells)):
        return True
    if all(map(_PERIOD.match, cells)):
        return cells in (sorted(cells), sorted(cells, reverse=True))
    return False


def _names_columns(row: list[str], below: CellRows, values: list[int]) -> bool:
    """Whether a row reads as the names of the columns `below`, of which `values` hold numbers."""
    worded = [j for j in values if is_word(row[j])]
    numbered = [j for j, cell in enumerate(row) if is_value(cell)]
    if not numbered:
        return bool(worded)

    def stands_out(j: int) -> bool:
        cells = [other[j] for other in below if is_value(other[j])]
        if is_date(row[j]):
            return not any(map(is_date, cells))
        if _PERIOD.match(row[j]):
            return sum(bool(_PERIOD.match(cell)) for cell in cells) <= len(cells) / 2
        return row[j].isdecimal() and sum(map(str.isdecimal, cells)) <= len(cells) / 2

    if not all(map(stands_out, numbered)):
        # Units numbered 1, 2, 3 over whole numbers are told only by the name over the dates.
        return worded[:1] == [0] and _counts_up([row[j] for j in numbered])
    cells = [row[j] for j in numbered]
    if len(set(cells)) < len(cells):
        return False
    if heads_periods(row) or (len(cells) > 2 and _counts_up(cells)):
        return True
    if len(cells) == 1 and _PERIOD.match(cells[0]) and len(below) > 1:
        return bool(worded) or values == numbered
    # Identifiers as names: the periods' column then has a word or nothing above it.
    return worded == [0] or (0 in values and not row[0] and all(other[0] for other in below))


def _counts_up(cells: list[str]) -> bool:
    return (
        len(cells) > 1
        and cells[0] in ("0", "1")
        and all(a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(cells))
    )
