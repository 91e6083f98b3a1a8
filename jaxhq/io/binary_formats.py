"""Stata and Parquet files, whose columns have their own names and types."""

import io
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.advice import argument
from jaxhq.data.columns import keep_value_labels, with_plain_dictionary
from jaxhq.errors import InputError, some, warn
from jaxhq.io.columns import Column, convert
from jaxhq.io.compressed import check_unpacked
from jaxhq.io.missing_codes import holds
from jaxhq.io.tables import ReadOptions, check_distinct, check_enough, finish


def read_stata(data: bytes, options: ReadOptions) -> pd.DataFrame:
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data[-64:]:
        raise InputError("The Stata file is cut short. Save or download it again.")

    def load(**arguments: bool) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            return pd.read_stata(io.BytesIO(data), **arguments)

    frame = load(convert_categoricals=False, convert_dates=False)
    try:
        shown = dict(load().items())
    except ValueError:  # some variable gives two values one label, so it keeps its numbers
        shown = dict(load(convert_categoricals=False).items())
        warn("Some value labels are repeated, so all labelled variables keep their numbers.")
    written = list(frame.columns)
    frame = _with_names(frame, options)
    columns, partly, value_labels = {}, [], {}
    for name, original in zip(frame.columns, written, strict=True):
        stored, column = frame[name], shown[original]  # the numbers, and what Stata shows for them
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.mask(holds(stored, options.codes.numbers(name)))
            coded = column.isin(options.codes.texts(name))
            column = column.mask(coded).cat.remove_unused_categories()
            labels = [label for label in column.cat.categories if isinstance(label, str)]
            if len(labels) < len(column.cat.categories):
                # A quantity with a few labelled values, such as -9 for "refused".
                partly += [f"{name}={stored[column == x].iloc[0]:g} ({x})" for x in labels]
                column = stored.mask(coded)
            else:
                codes = stored.groupby(column, observed=True).first()
                value_labels[name] = dict(zip(codes.index, codes.tolist(), strict=True))
        elif column.dtype.kind == "M" and (column.dt.year == stored)[stored.notna()].all():
            column = stored  # a year stays a number, for use as a trend
        columns[name] = column
    if partly:
        warn(
            f"Labelled values were read as numbers: {some(partly)}. If they mean missing, list "
            f"them in {argument('na_values')}."
        )
    frame = _tidy_columns(pd.DataFrame(columns), options)
    return keep_value_labels(frame, value_labels)


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    meta, schema = file.metadata, file.schema_arrow
    check_distinct(schema.names)
    widths = [max(8, file.schema.column(j).length) for j in range(meta.num_columns)]
    size = sum(
        max(chunk.total_uncompressed_size, width * chunk.num_values)
        for group in map(meta.row_group, range(meta.num_row_groups))
        for chunk, width in ((group.column(j), width) for j, width in enumerate(widths))
    )
    check_unpacked(size, len(data), copies=3)
    # One long text can be repeated in every row, so measure texts before spelling them out.
    leaves = map(file.schema.column, range(meta.num_columns))
    texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read(use_threads=False)
    for name in set(texts) & set(schema.names):
        for chunk in table[name].chunks:
            if isinstance(chunk, pa.DictionaryArray):
                lengths = pc.binary_length(chunk.dictionary).take(chunk.indices)
                size += pc.sum(lengths, min_count=0).as_py()
    check_unpacked(size, len(data), copies=3)
    for position, field in enumerate(schema):
        column = with_plain_dictionary(table[position])
        if pa.types.is_decimal(field.type):
            column = column.cast(pa.string())  # converted below, so that long ids stay whole
        elif pa.types.is_dictionary(column.type) and not pa.types.is_dictionary(field.type):
            column = column.cast(column.type.value_type)
        table = table.set_column(position, field.name, column)
    frame = table.to_pandas(date_as_object=False, use_threads=False)
    for field in schema:
        if field.name in frame.columns and frame[field.name].dtype.kind == "f":
            whole = pa.types.is_integer(field.type)
            if whole and frame[field.name].abs().max() >= 2**53:  # long ids beside missing ones
                frame[field.name] = table[field.name].cast(pa.string()).to_pandas().to_numpy()
    frame = _with_names(frame.reset_index(drop=not _index_is_data(frame)), options)
    exact = [field.name for field in schema if pa.types.is_decimal(field.type)]
    return _tidy_columns(frame, options, exact)


def _index_is_data(frame: pd.DataFrame) -> bool:
    """Whether the index that pandas saved is more than row numbers, and is not a column too."""
    index = frame.index
    if set(index.names) & set(frame.columns):
        return False
    return any(name is not None for name in index.names) or index.dtype.kind not in "iu"


def _with_names(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    if frame.empty:
        raise InputError("The table has no rows of data. Check that the file is complete.")
    names = options.names or [str(name).strip() for name in frame.columns]
    check_enough(names, frame.shape[1])
    check_distinct(names)
    return frame.set_axis(names, axis=1)


def _tidy_columns(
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
            column = Column(name, pc.utf8_trim_whitespace(cells.fill_null("")), rows, options.codes)
            # Digits that were stored as text on purpose are labels.
            digits = pc.all(pc.match_substring_regex(column.cells, r"^\d*$")).as_py()
            if name in (numeric or ()) or (column.may_be_numeric and not digits):
                spelled.append(column)
            else:
                labels.append(column)
    converted, in_percent = convert(spelled, options.decimal, None, labels)
    for name, values in converted.items():
        frame[name] = values
    return finish(frame, in_percent, options.codes)
