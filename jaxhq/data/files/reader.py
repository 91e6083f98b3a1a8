"""The one call that reads a file."""

import os
from typing import Any

import pandas as pd


def read(
    path: str | os.PathLike[str],
    *,
    na_values: Any = None,
    table: int | str | None = None,
    names: list[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV file."""
    with open(path, "rb") as file:
        return pd.read_csv(
            file,
            na_values=na_values,
            names=names,
            sep=sep or ",",
            decimal=decimal or ".",
            encoding=encoding,
            float_precision="round_trip",
        )
