"""The last steps for Stata and Parquet files, whose columns have names and types of their own."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.errors import InputError
from jaxhq.io.grid_to_frame import check_distinct, check_enough
from jaxhq.io.read_options import ReadOptions
from jaxhq.io.text_columns import Column, convert


def with_names(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    if frame.empty:
        raise InputError("The table has no rows of data. Check that the file is complete.")
    names = options.names or [str(name).strip() for name in frame.columns]
    check_enough(names, frame.shape[1])
    check_distinct(names)
    return frame.set_axis(names, axis=1)


def tidy_columns(
    frame: pd.DataFrame, options: ReadOptions, numeric: list[str] | None = None
) -> pd.DataFrame:
    """Widen small integers, blank the user's codes in text, and read numbers stored as text."""
    rows, spelled, labels = np.arange(1, len(frame) + 1), [], []
    for name in frame.columns:
        values, codes = frame[name], options.codes.texts(name)
        if isinstance(values.dtype, pd.CategoricalDtype):
            coded = [c for c in values.cat.categories if c in codes + options.codes.numbers(name)]
            frame[name] = values.cat.remove_categories(coded)
        elif isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
            if values.dtype.itemsize < 8:
                frame[name] = values.astype(np.int64)  # or the square of a year would overflow
        elif pd.api.types.infer_dtype(values) == "string":
            cells = pa.chunked_array([pa.array(values, from_pandas=True)]).cast(pa.string())
            column = Column(name, pc.utf8_trim_whitespace(cells.fill_null("")), rows, codes)
            column.own_codes = options.codes.has_own(name)
            # Digits that were stored as text on purpose are labels.
            digits = pc.all(pc.match_substring_regex(column.cells, r"^\d*$")).as_py()
            if name in (numeric or ()) or (column.may_be_numeric and not digits):
                spelled.append(column)
            else:
                labels.append(column)
    for name, values in convert(spelled, options.decimal, None, labels).items():
        frame[name] = values
    return frame
