"""The types of what users pass as data."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike


class ArrowStream(Protocol):
    """A table that hands over its columns in Arrow's format, as those of Polars and Arrow do."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


class LazyTable(Protocol):
    """A query that gives a table when it is run, as a Polars LazyFrame does."""

    def collect(self) -> object: ...


TableLike: TypeAlias = pd.DataFrame | pd.Series | ArrowStream | LazyTable | Mapping[str, ArrayLike]
WideTable: TypeAlias = pd.DataFrame | pd.Series  # indexed by period
Numbers: TypeAlias = ArrayLike | pd.DataFrame | pd.Series
Columns: TypeAlias = str | Sequence[str]  # the name of one, or of several
