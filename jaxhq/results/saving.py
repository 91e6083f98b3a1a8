"""A result's findings to and from a file. `docs/reference/formats.md` has the format.

Beside the tables that a result shows, it stores the units' `first_half` and `second_half`; after
deconvolution the `density`, and the intervals' degrees of `freedom`; and with no correction the
`noise_bias`. After shrinking, `shapes` holds posterior CDFs as normal scores, `unit_shapes` each
unit's row among them, and `evidence` the q-values. With groups, each table has a `group` column or
index level.
"""

import datetime
import decimal
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhq.errors import InputError, warn
from jaxhq.io.archive import read_archive, write_archive
from jaxhq.io.writing import FilePath
from jaxhq.results.findings import Findings

VERSION = 1
# Arrays that the format has among the tables, with the name of their one column.
_AS_TABLES = {"noise_bias": "bias", "freedom": "freedom"}
_CURE = "hq.load opens what a result's `save` wrote; for data, see hq.read."


class _LabelType(NamedTuple):
    """How to save a type of label that JSON lacks."""

    kind: type
    to_parts: Callable[[Any], list[object]]  # takes a label of that kind
    from_parts: Callable[..., object]


# By the tag that marks them in a file. Subclasses come first.
_LABELS = {
    "tuple": _LabelType(tuple, list, lambda *parts: parts),
    "NA": _LabelType(type(pd.NA), lambda v: [], lambda: pd.NA),
    "NaT": _LabelType(type(pd.NaT), lambda v: [], lambda: pd.NaT),
    "timestamp": _LabelType(pd.Timestamp, lambda v: [v.isoformat()], pd.Timestamp),
    "datetime": _LabelType(
        datetime.datetime, lambda v: [v.isoformat()], datetime.datetime.fromisoformat
    ),
    "date": _LabelType(datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": _LabelType(datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "timedelta": _LabelType(datetime.timedelta, lambda v: [pd.Timedelta(v).value], pd.Timedelta),
    "period": _LabelType(pd.Period, lambda v: [v.start_time, v.freqstr], pd.Period),
    "interval": _LabelType(pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "decimal": _LabelType(decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "uuid": _LabelType(uuid.UUID, lambda v: [str(v)], uuid.UUID),
    "bytes": _LabelType(bytes, lambda v: [v.hex()], bytes.fromhex),
}


def write_findings(found: Findings, path: FilePath) -> None:
    tables = {name: _pack_table(table) for name, table in found.tables.items()}
    content = vars(found) | {"keys": _pack_table(found.keys), "tables": tables}
    for name, column in _AS_TABLES.items():
        if (values := content.pop(name)) is not None:
            tables[name] = _pack_table(pd.DataFrame({column: values}))
    write_archive(path, "result", VERSION, content)


def read_findings(path: FilePath) -> Findings:
    content = read_archive(path, "result", VERSION, _CURE)
    with refusing_damage(path):
        tables = {name: _unpack_table(table) for name, table in content["tables"].items()}
        unpacked = {"keys": _unpack_table(content["keys"]), "notes": tuple(content["notes"])}
        for name in _AS_TABLES.keys() & tables.keys():
            unpacked[name] = tables.pop(name)[_AS_TABLES[name]].to_numpy()
        found = Findings(**content | unpacked | {"tables": tables})
        rows = [found.estimate, found.replicates.sum(0), found.std_error]
        rows += [getattr(found, name) for name in _AS_TABLES]
        if any(row is not None and row.shape != (len(found.keys),) for row in rows):
            raise ValueError("the estimates do not match their keys")
        return found


@contextmanager
def refusing_damage(path: FilePath) -> Iterator[None]:
    """Content that another program has changed can surface as an error of any type."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged ({error!r:.200}). {_CURE}") from error


def _pack_table(table: pd.DataFrame) -> dict[str, object]:
    return {
        "index": _pack_index(table.index),
        "columns": _pack_index(table.columns),
        "values": [_pack_values(column) for _, column in table.items()],
    }


def _unpack_table(packed: dict[str, Any]) -> pd.DataFrame:
    index, columns = _unpack_index(packed["index"]), map(_unpack_values, packed["values"])
    series = {place: pd.Series(c, dtype=c.dtype) for place, c in enumerate(columns)}
    if any(len(column) != len(index) for column in series.values()) or len(index) > 2**32:
        raise ValueError("a table's columns do not match its index")
    table = pd.DataFrame(series, pd.RangeIndex(len(index)))
    return table.set_axis(index).set_axis(_unpack_index(packed["columns"]), axis=1)


def _pack_index(index: pd.Index) -> dict[str, object]:
    names: dict[str, object] = {"names": [_pack_label(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return names | {"range": [index.start, index.stop, index.step]}
    levels = map(index.get_level_values, range(index.nlevels))
    return names | {"levels": [_pack_values(level) for level in levels]}


def _unpack_index(packed: dict[str, Any]) -> pd.Index:
    names = [_unpack_label(name) for name in packed["names"]]
    if "range" in packed:
        return pd.RangeIndex(*packed["range"], name=names[0])
    levels = [_unpack_values(level) for level in packed["levels"]]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return index.set_names(names)


def _pack_values(values: pd.Index | pd.Series) -> np.ndarray | dict[str, object]:
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return values.to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _pack_values(dtype.categories)
        return {"categories": categories, "codes": values.array.codes, "ordered": dtype.ordered}
    return {"dtype": str(dtype), "labels": [_pack_label(label) for label in values.tolist()]}


def _unpack_values(packed: np.ndarray | dict[str, Any]) -> pd.Index:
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


def _pack_label(label: object) -> object:
    if label is None or isinstance(label, str | int | float | np.bool_ | np.integer | np.floating):
        return label
    for tag, label_type in _LABELS.items():
        if isinstance(label, label_type.kind):
            return [tag, *map(_pack_label, label_type.to_parts(label))]
    warn(f"Labels of the type {type(label).__name__} are saved as text.")
    return str(label)


def _unpack_label(packed: object) -> object:
    if not isinstance(packed, list):
        return packed
    tag, *parts = packed
    return _LABELS[tag].from_parts(*map(_unpack_label, parts))
