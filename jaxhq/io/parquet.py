"""Parquet files, measured before they are unpacked."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.data.user_table import with_plain_dictionary
from jaxhq.io.compressed import check_unpacked
from jaxhq.io.grid_to_frame import check_distinct
from jaxhq.io.read_options import ReadOptions
from jaxhq.io.typed_columns import tidy_columns, with_names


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
    frame = with_names(frame.reset_index(drop=not _index_is_data(frame)), options)
    exact = [field.name for field in schema if pa.types.is_decimal(field.type)]
    return tidy_columns(frame, options, exact)


def _index_is_data(frame: pd.DataFrame) -> bool:
    """Whether the index that pandas saved is more than row numbers, and is not a column too."""
    index = frame.index
    if set(index.names) & set(frame.columns):
        return False
    return any(name is not None for name in index.names) or index.dtype.kind not in "iu"
