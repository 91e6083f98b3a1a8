"""A result's findings to and from a file. `docs/formats.md` describes the format."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.archive import read_archive, write_archive
from jaxhq.errors import InputError, warn
from jaxhq.results.findings import Findings
from jaxhq.writing import FilePath

VERSION = 1

# Labels that JSON lacks, by tag: the type, its parts, and the way back. Subclasses come first.
_LABELS: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *parts: parts),
    "NA": (type(pd.NA), lambda v: [], lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda v: [], lambda: pd.NaT),
    "timestamp": (pd.Timestamp, lambda v: [v.isoformat()], pd.Timestamp),
    "datetime": (datetime.datetime, lambda v: [v.isoformat()], datetime.datetime.fromisoformat),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda v: [pd.Timedelta(v).value], pd.Timedelta),
    "period": (pd.Period, lambda v: [v.start_time, v.freqstr], pd.Period),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "decimal": (decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "uuid": (uuid.UUID, lambda v: [str(v)], uuid.UUID),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
}


def write_findings(found: Findings, path: FilePath) -> None:
    tables = {name: _pack_table(table) for name, table in found.tables.items()}
    content = vars(found) | {"keys": _pack_table(found.keys), "tables": tables}
    write_archive(path, "result", VERSION, content)


def read_findings(path: FilePath) -> Findings:
    cure = "hq.load opens what a result's `save` wrote; for data, see hq.read."
    content = read_archive(path, "result", VERSION, cure)
    try:
        tables = {name: _unpack_table(table) for name, table in content["tables"].items()}
        unpacked = {"keys": _unpack_table(content["keys"]), "notes": tuple(content["notes"])}
        return Findings(**content | unpacked | {"tables": tables})
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). {cure}") from error


def _pack_table(table: pd.DataFrame) -> dict[str, Any]:
    return {
        "index": _pack_index(table.index),
        "columns": _pack_index(table.columns),
        "values": [_pack_values(column) for _, column in table.items()],
    }


def _unpack_table(packed: dict[str, Any]) -> pd.DataFrame:
    index, columns = _unpack_index(packed["index"]), map(_unpack_values, packed["values"])
    series = {place: pd.Series(c, dtype=c.dtype) for place, c in enumerate(columns)}
    table = pd.DataFrame(series, pd.RangeIndex(len(index)))
    return table.set_axis(index).set_axis(_unpack_index(packed["columns"]), axis=1)


def _pack_index(index: pd.Index) -> dict[str, Any]:
    names = {"names": [_pack_label(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return names | {"range": [index.start, index.stop, index.step]}
    levels = map(index.get_level_values, range(index.nlevels))
    return names | {"levels": [_pack_values(level) for level in levels]}


def _unpack_index(packed: dict[str, Any]) -> pd.Index:
    names = [_unpack_label(name) for name in packed["names"]]
    if "range" in packed:
        return pd.RangeIndex(*packed["range"], name=names[0])
    levels = [_unpack_values(level) for level in packed["levels"]]
    return (pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0]).set_names(names)


def _pack_values(values: pd.Index | pd.Series) -> Any:
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return values.to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _pack_values(dtype.categories)
        return {"categories": categories, "codes": values.array.codes, "ordered": dtype.ordered}
    return {"dtype": str(dtype), "labels": [_pack_label(label) for label in values.tolist()]}


def _unpack_values(packed: Any) -> pd.Index:
    if isinstance(packed, np.ndarray):
        return pd.Index(packed)
    if "categories" in packed:
        dtype = pd.CategoricalDtype(_unpack_values(packed["categories"]), packed["ordered"])
        return pd.CategoricalIndex(pd.Categorical.from_codes(packed["codes"], dtype=dtype))
    labels = pd.Index(list(map(_unpack_label, packed["labels"])), object, tupleize_cols=False)
    try:
        return labels.astype(packed["dtype"])
    except (TypeError, ValueError, NotImplementedError):  # a storage type that this pandas lacks
        return labels


def _pack_label(label: Any) -> Any:
    if label is None or isinstance(label, str | int | float | np.bool_ | np.integer | np.floating):
        return label
    for tag, (kind, parts, _) in _LABELS.items():
        if isinstance(label, kind):
            return [tag, *map(_pack_label, parts(label))]
    warn(f"Labels of the type {type(label).__name__} are saved as text.")
    return str(label)


def _unpack_label(packed: Any) -> Any:
    if not isinstance(packed, list):
        return packed
    return _LABELS[packed[0]][2](*map(_unpack_label, packed[1:]))
