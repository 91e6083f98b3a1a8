"""A fingerprint of the numbers in a model. Checkpoints store it: never change how it is made."""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxhq.data.contents import EstimatesData, PanelData

_CHUNK = 2**16  # rows that are copied at a time


def digest(model: PanelData | EstimatesData | np.ndarray) -> str:
    """It depends on the values and their order, and not on labels or on how they are stored."""
    if isinstance(model, PanelData):
        arrays = _of_panel(_with_each_date_apart(model))
    else:
        tables = [model.values, model.std_errors] if isinstance(model, EstimatesData) else [model]
        # A NaN's bits differ between machines.
        arrays = iter([np.array(np.shape(tables)), np.where(np.isnan(tables), np.inf, tables)])
    found = hashlib.sha256()
    if not isinstance(model, np.ndarray):
        arrays = itertools.chain(arrays, _of_unit_columns(model))
    for array in arrays:
        found.update(np.ascontiguousarray(array, "<f8").data)
    return found.hexdigest()


def _of_unit_columns(model: PanelData | EstimatesData) -> Iterator[np.ndarray]:
    """Any clusters after a 2, and any unit weights after a 3."""
    for mark, column in ((2, model.clusters), (3, model.unit_weights)):
        if column is not None:
            yield np.append([mark], column.values)


def _with_each_date_apart(panel: PanelData) -> PanelData:
    """The digest counts every date as a period, even where the calendar takes several as one."""
    if panel.as_dated is None:
        return panel
    rows, (dates, period) = panel.rows(), np.unique(panel.as_dated, return_inverse=True)
    x = rows.x[rows.period] if rows.common else rows.x
    apart = replace(rows, periods=pd.Index(dates), period=period, x=x, common=False)
    return PanelData.from_rows(apart, panel.min_periods)


def _of_panel(panel: PanelData) -> Iterator[np.ndarray]:
    """Sizes; then rows of (period, y, x), by the length of their unit, its place, and time.

    Any weights, controls and levels follow their rows. At the end, a 1 stands for time effects,
    and then come the numbers of any endogenous terms, instruments and pooled columns.
    """
    yield np.array([len(panel.units), len(panel.periods), len(panel.terms), panel.min_periods])
    yield panel.lengths
    for bucket in sorted(panel.buckets, key=lambda bucket: bucket.y.shape[1]):
        by_length = np.argsort(bucket.lengths, kind="stable")
        size = _CHUNK // bucket.y.shape[1] + 1  # units at a time
        for start in range(0, len(by_length), size):
            part = bucket.select(by_length[start : start + size])
            rows = np.empty((*part.y.shape, 2 + len(panel.terms)))
            rows[..., 0] = part.places_in_calendar
            rows[..., 1], rows[..., 2:] = part.y, panel.regressors(part)
            yield rows[part.observed]
            for further in (part.weights, part.controls, part.levels):
                if further is not None:
                    yield further[part.observed]
    if panel.time_effects:
        yield np.ones(1)
    if panel.instruments or any(panel.pooled):
        bases = (own.has_base for own in panel.pooled.effects)
        yield np.array([panel.endogenous, panel.instruments, len(panel.pooled.controls), *bases])
