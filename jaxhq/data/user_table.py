"""One way to get a column out of a pandas, Polars or Arrow table, which is never changed."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxhq.data.input_types import TableLike
from jaxhq.errors import InputError, nearest


@dataclass(frozen=True)
class JoinedTable:
    """A table that the package has made of two."""

    frame: pd.DataFrame
    note: str  # on how their periods matched


class UserTable:
    """A table's columns and named index levels. Only those asked for are converted."""

    def __init__(self, table: TableLike | JoinedTable) -> None:
        self.joined = table.note if isinstance(table, JoinedTable) else ""
        # Polars is no dependency, so a table's library is told by name and not by type.
        data: Any = table.frame if isinstance(table, JoinedTable) else table
        self._library = type(data).__module__.partition(".")[0]
        if self._library == "polars" and hasattr(data, "collect"):
            data = data.collect()
        if isinstance(data, pd.Series | Mapping):
            try:
                data = pd.DataFrame(data)
            except ValueError as error:
                raise InputError(f"The data do not form a table: {error}.") from None
        if isinstance(data, pd.DataFrame):
            self._library = "pandas"
            levels = [n for n in data.index.names if n is not None and n not in data.columns]
            names = [*data.columns, *levels]
        elif self._library == "polars" and hasattr(data, "columns"):
            names = data.columns
        elif self._library == "pyarrow" and hasattr(data, "column_names"):
            names = data.column_names
        else:
            given = "None" if data is None else f"a {type(data).__name__}"
            raise InputError(
                f"data must be a pandas, Polars or Arrow table, not {given}. "
                "hq.read(path) makes one from a file."
            )
        if len(data) == 0:
            raise InputError("The data have no rows. Check the filter or the file that gave them.")
        self._data, self._keys = data, list(names)
        self.names = [str(name) for name in names]

    def __len__(self) -> int:
        return len(self._data)

    def column(self, name: Hashable) -> pd.Series:
        """A column, to be read by position: its index means nothing."""
        name = find_column(str(name), self.names)
        if (count := self.names.count(name)) > 1:
            raise InputError(f"The data have {count} columns named {name!r}. Rename or drop one.")
        data, key = self._data, self._keys[self.names.index(name)]
        if self._library == "pandas":
            return data[key] if key in data.columns else pd.Series(data.index.get_level_values(key))
        column = data[key].to_arrow() if self._library == "polars" else data.column(key)
        # Long identifiers would merge if their nulls turned them into floats.
        return with_plain_dictionary(column).to_pandas(
            integer_object_nulls=True, date_as_object=False
        )


def with_plain_dictionary(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Polars' categories have unsigned codes, which older releases of Arrow cannot give pandas."""
    kind = column.type
    if not pa.types.is_dictionary(kind) or pa.types.is_signed_integer(kind.index_type):
        return column
    return column.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))


def same_but_for_case(name: str, names: Iterable[str]) -> str | None:
    """`name` if it is among `names`, or else the only one that differs from it in case alone."""
    alike = {other for other in names if other.casefold() == name.casefold()}
    if name in alike:
        return name
    return alike.pop() if len(alike) == 1 else None


def find_column(name: str, names: list[str]) -> str:
    """The column that `name` stands for."""
    found = name if name in names else same_but_for_case(name, names)
    if found is None:
        raise no_column(name, names)
    return found


def no_column(name: str, names: list[str]) -> InputError:
    """The error for a name that the data lack."""
    longer = [n for n in names if not n.isidentifier() and n.startswith(name)]
    hint = nearest(name, names)
    if longer:
        hint = f"Did you mean {longer[0]!r}? In a formula, write it in backticks: `{longer[0]}`."
    return InputError(f"The data have no column {name!r}. {hint}")
