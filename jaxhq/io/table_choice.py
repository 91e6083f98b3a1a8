"""The choice of one table among those that a file holds."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from jaxhq.errors import InputError, check_count, nearest, some, warn


@dataclass(frozen=True)
class FoundTable:
    """A table that has been found, and is converted only if it is chosen."""

    titles: tuple[str, ...]  # outermost first: zip member, sheet, title lines
    load: Callable[[], pd.DataFrame]
    has_numbers: bool = True

    @property
    def title(self) -> str:
        return ": ".join(filter(None, self.titles))


def choose(tables: list[FoundTable], wanted: int | str | None) -> FoundTable:
    """The table asked for; by default the first with numbers in it."""
    if not tables:
        raise InputError("The file is empty. Save or download it again.")
    menu = "; ".join(f"{i} {t.title[:90] or '(no title)'}" for i, t in enumerate(tables[:12], 1))
    if len(tables) > 12:
        menu += "; ..."
    if wanted is None:
        first = next((i for i, table in enumerate(tables) if table.has_numbers), 0)
        if len(tables) > 1:
            warn(
                f"The file holds {len(tables)} tables, and table {first + 1} was read. Choose "
                f"with table=, by number or by title: {menu}."
            )
        return tables[first]
    if isinstance(wanted, str):
        key = _plain(wanted)
        found = [t for t in tables if key in map(_plain, (t.title, *t.titles))]
        # The command line gives numbers as text, but a sheet may be called "2019".
        if not found and key.isdecimal():
            return choose(tables, int(key))
        found = found or [table for table in tables if key in _plain(table.title)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"table={wanted!r} matches {some(t.title for t in found)}. Give a number: {menu}."
            )
        titles = [table.title for table in tables if table.title]
        hint = nearest(wanted, titles) if titles else f"Give a number from 1 to {len(tables)}."
        raise InputError(f"No table is called {wanted!r}. {hint}")
    try:
        return tables[check_count("table", wanted, 1, len(tables)) - 1]
    except InputError as error:
        raise InputError(f"{error} The tables are: {menu}.") from None


def _plain(title: str) -> str:
    return " ".join(title.casefold().split())
