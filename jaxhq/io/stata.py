"""Stata files, with their value labels and dates."""

import io
import warnings

import pandas as pd

from jaxhq.errors import InputError, some, warn
from jaxhq.io.missing_codes import holds
from jaxhq.io.read_options import ReadOptions
from jaxhq.io.typed_columns import tidy_columns, with_names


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
    frame = with_names(frame, options)
    columns, partly = {}, []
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
        elif column.dtype.kind == "M" and (column.dt.year == stored)[stored.notna()].all():
            column = stored  # a year stays a number, for use as a trend
        columns[name] = column
    if partly:
        warn(
            f"Labelled values were read as numbers: {some(partly)}. If they mean missing, list "
            "them in na_values."
        )
    return tidy_columns(pd.DataFrame(columns), options)
