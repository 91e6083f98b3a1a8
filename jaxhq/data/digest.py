"""A fingerprint of the numbers in a model. Checkpoints store it: never change how it is made."""

import hashlib
from collections.abc import Iterator

import numpy as np

from jaxhq.data.estimates import Estimates
from jaxhq.data.panel import Panel

CHUNK = 2**16  # rows that are copied at a time


def digest(model: Panel | Estimates | np.ndarray) -> str:
    """It depends on the values and their order, and not on labels or on how they are stored."""
    if isinstance(model, Panel):
        arrays = _of_panel(model)
    else:
        tables = [model._values, model._std_errors] if isinstance(model, Estimates) else [model]
        # A NaN's bits differ between machines.
        arrays = iter([np.array(np.shape(tables)), np.where(np.isnan(tables), np.inf, tables)])
    found = hashlib.sha256()
    for array in arrays:
        found.update(np.ascontiguousarray(array, "<f8").data)
    return found.hexdigest()


def _of_panel(panel: Panel) -> Iterator[np.ndarray]:
    """Sizes; then rows of (period, y, x), by the length of their unit, its place, and time."""
    yield np.array([len(panel._units), len(panel._periods), len(panel._terms), panel._min_periods])
    yield panel._lengths
    for group in sorted(panel._groups, key=lambda group: group.y.shape[1]):
        by_length, size = np.argsort(group.lengths, kind="stable"), CHUNK // group.y.shape[1] + 1
        for start in range(0, len(by_length), size):
            part = group.select(by_length[start : start + size])
            rows = np.empty((*part.y.shape, 2 + len(panel._terms)))
            rows[..., 0] = np.arange(part.y.shape[1]) if part.periods is None else part.periods
            rows[..., 1], rows[..., 2:] = part.y, panel._regressors(part)
            yield rows[part.observed]
