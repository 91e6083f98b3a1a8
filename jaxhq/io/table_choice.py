"""Which of a file's tables is read, and how the others are listed."""

import re
from collections.abc import Sequence
from itertools import groupby

from jaxhq.advice import argument
from jaxhq.errors import InputError, check_count, nearest, some, warn
from jaxhq.io.cells import is_number, is_value, is_word
from jaxhq.io.table_finder import PERIOD, CellRows, counts_up
from jaxhq.io.tables import FoundTable

_MOST_LISTED = 12  # tables with a title each; more would bury the message


def choose_table(tables: list[FoundTable], wanted: int | str | None, chooser: str) -> FoundTable:
    """The table that is `wanted`. `chooser` is the argument that says so, for messages."""
    if not tables:
        raise InputError("The file is empty. Save or download it again.")
    every = range(len(tables))
    if wanted is None:
        return _first_with_data(tables, every, "The file", chooser)
    if isinstance(wanted, str):
        return _by_name(tables, wanted, chooser)
    try:
        return tables[check_count(chooser, wanted, 1, len(tables)) - 1]
    except InputError as error:
        if any(str(wanted) in table.place for table in tables):  # a sheet called 2019
            return _by_name(tables, str(wanted), chooser)
        raise InputError(f"{error} The tables are: {_menu(tables, every)}.") from None


def _by_name(tables: list[FoundTable], wanted: str, chooser: str) -> FoundTable:
    key = _plain(wanted)
    found = [
        i
        for i, table in enumerate(tables)
        if key in map(_plain, (table.title, table.source, *table.place, table.heading))
    ]
    # The command line gives numbers as text, but a sheet may be called "2019".
    if not found and key.isdecimal():
        return choose_table(tables, int(key), chooser)
    found = found or [i for i, table in enumerate(tables) if key in _plain(table.title)]
    if len(found) == 1:
        return tables[found[0]]
    # All of one sheet, or of one member of a zip.
    for depth in (2, 1):
        if len(places := {tables[i].place[:depth] for i in found}) == 1:
            source = ": ".join(places.pop())
            if key and key in _plain(source):
                return _first_with_data(tables, found, repr(source), chooser)
    if found:
        raise InputError(
            f"{argument(chooser, given=wanted)} matches {some(tables[i].title for i in found)}. "
            f"Give a number: {_menu(tables, found)}."
        )
    names = [name for table in tables for name in (table.source, table.title) if name]
    hint = nearest(wanted, names) if names else f"Give a number from 1 to {len(tables)}."
    raise InputError(f"No table is called {wanted!r}. {hint}")


def _plain(title: str) -> str:
    return " ".join(title.casefold().split())


def _first_with_data(
    tables: list[FoundTable], among: Sequence[int], holder: str, chooser: str
) -> FoundTable:
    """Or else the first with numbers. A warning lists the others."""
    if len(among) == 1:
        return tables[among[0]]
    numeric = [i for i in among if tables[i].has_numbers] or among[:1]
    first = next((i for i in numeric if not _is_notes(tables[i])), numeric[0])
    source = tables[first].source
    where = f" ({source})" if any(tables[i].source != source for i in among) else ""
    warn(
        f"{holder} holds {len(among):,} tables, and table {first + 1} was read{where}. Choose with "
        f"{argument(chooser, '{}=')}, by number or by title: {_menu(tables, among)}."
    )
    return tables[first]


def _menu(tables: list[FoundTable], among: Sequence[int]) -> str:
    """Every sheet or member is named. Where the tables are many, each stands for all of its own."""
    sources = [list(run) for _, run in groupby(among, lambda i: tables[i].place)]
    if len(among) > _MOST_LISTED and len(sources) > 1:
        return "; ".join(
            f"{own[0] + 1}{f' to {own[-1] + 1}' if own[1:] else ''} {tables[own[0]].source}"
            for own in sources
        )
    entries = [
        f"{i + 1} {': '.join(filter(None, (*tables[i].place, tables[i].heading[:90])))}".strip()
        + ("" if tables[i].title else " (no title)")
        for i in among[:_MOST_LISTED]
    ]
    if len(among) > _MOST_LISTED:
        entries.append(f"and so on to {among[-1] + 1}")
    return "; ".join(entries)


_NOTES = re.compile(
    r"(?<![a-z])(notes?|sources?|references?|read ?me|about|contents|meta ?data|legend|definitions?"
    r"|descriptions?|documentation|codebook|disclaimer|disclosures?|info|information|cover)(?![a-z])"
)
_SENTENCE = 5  # words, which few names of firms or countries reach


def _is_notes(table: FoundTable) -> bool:
    """Any one of three signs can be found in data, so it takes two."""
    if not (rows := table.sample()):
        return False
    named = any(_NOTES.search(name.casefold()) for name in table.place[-1:])
    prose = 2 * sum(any(len(cell.split()) >= _SENTENCE for cell in row) for row in rows) > len(rows)
    return named + prose + (not _measures_anything(rows)) >= 2


def _measures_anything(rows: CellRows) -> bool:
    """Whether some column is mostly of numbers, other than periods and the rows' own numbers."""
    for column in zip(*rows, strict=True):
        cells = [cell for cell in column if is_word(cell) or is_value(cell)]
        measured = [cell for cell in cells if is_number(cell) and not PERIOD.match(cell)]
        if 2 * len(measured) > len(cells) and not counts_up(measured):
            return True
    return False
