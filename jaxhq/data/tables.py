"""One way to get a column out of a pandas, Polars or Arrow table, which is never changed."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from jaxhq.errors import InputError, nearest


class Table:
    """A table's columns and named index levels. Only those asked for are converted."""

    def __init__(self, data: Any) -> None:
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
        if str(name) not in self.names:
            raise no_column(str(name), self.names)
        if (count := self.names.count(str(name))) > 1:
            raise InputError(f"The data have {count} columns named {name!r}. Rename or drop one.")
        data, key = self._data, self._keys[self.names.index(str(name))]
        if self._library == "pandas":
            return data[key] if key in data.columns else pd.Series(data.index.get_level_values(key))
        column = data[key].to_arrow() if self._library == "polars" else data.column(key)
        # Long identifiers would merge if their nulls turned them into floats.
        return column.to_pandas(integer_object_nulls=True, date_as_object=False)


def no_column(name: str, names: list[str]) -> InputError:
    """The error for a name that the data lack."""
    longer = [n for n in names if not n.isidentifier() and n.startswith(name)]
    hint = nearest(name, names)
    if longer:
        hint = f"Did you mean {longer[0]!r}? In a formula, write it in backticks: `{longer[0]}`."
    return InputError(f"The data have no column {name!r}. {hint}")
