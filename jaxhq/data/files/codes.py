"""Codes for missing values: those that the user names, and those that look like one."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real

import numpy as np
import pandas as pd

from jaxhq.errors import InputError, nearest, some, warn

Code = str | float
NaValues = Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]] | None

_LOW = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.99, -99999, -999999)
_HIGH = (999, 999.9, 999.99, 9999, 99999, 999999, 9999999)


class Codes:
    """The user's `na_values`, for all columns or by column."""

    def __init__(self, na_values: NaValues) -> None:
        self._common: list[str] = []
        self._own: dict[str, list[str]] = {}
        if isinstance(na_values, Mapping):
            self._own = {str(name): _as_texts(codes) for name, codes in na_values.items()}
        elif na_values is not None:
            self._common = _as_texts(na_values)

    def texts(self, column: str) -> list[str]:
        return self._own.get(column, self._common)

    def numbers(self, column: str) -> list[float]:
        numbers = []
        for text in self.texts(column):
            with suppress(ValueError):
                numbers.append(float(text))
        return numbers

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Blank the named codes in numeric columns, and warn of likely ones that remain."""
        for name in self._own:
            if name not in frame.columns:
                raise InputError(
                    f"na_values names {name!r}, which is not a column. "
                    + nearest(name, frame.columns)
                )
        suspects: dict[str, list[float]] = {}
        for name in frame.columns:
            column = frame[name]
            if column.dtype.kind not in "iuf":
                continue
            if (hit := holds(column, self.numbers(name))).any():
                wide = column.dtype.kind != "f" and column.abs().max() > 2**53
                column = frame[name] = (column.convert_dtypes() if wide else column).mask(hit)
            if likely := _likely_codes(column):
                suspects[name] = likely
        if suspects:
            codes = sorted({code for likely in suspects.values() for code in likely})
            warn(
                f"{some(codes)} in {some(suspects)} may stand for missing values, but was read "
                f"as a number. If it does, pass na_values={codes}."
            )
        return frame


def holds(column: pd.Series, numbers: Iterable[float]) -> np.ndarray:
    """Where a numeric column equals one of `numbers`."""
    hit = np.zeros(len(column), bool)
    for number in numbers:
        values = column.to_numpy(float, na_value=np.nan)
        # Stata stores -99.99 in single precision, and files made from it keep that rounding.
        with np.errstate(over="ignore"):
            single = number if number % 1 == 0 else float(np.float32(number))
        hit |= (values == number) | (values == single)
    return hit


def _as_texts(codes: object) -> list[str]:
    listed = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if not all(isinstance(code, str | Real) for code in listed):
        raise InputError(f"na_values must be numbers or texts, such as [-99, '-'], not {codes!r}.")
    return [code.strip() if isinstance(code, str) else str(code) for code in listed]


def _likely_codes(column: pd.Series) -> list[float]:
    """Runs of nines that stand apart from the column's other values."""
    values = column.to_numpy(float, na_value=np.nan)
    codes: list[float] = [*_LOW, *_HIGH]
    far = pd.Series(values[(values <= -99) | (values >= 999)])
    nines = far[far.isin([*codes, *np.array(codes, np.float32).tolist()])]
    if nines.empty:
        return []
    others = values[~np.isin(values, nines.unique()) & ~np.isnan(values)]
    likely = []
    for code in codes:
        if not (count := holds(nines, [code]).sum()):
            continue
        if code > 0:
            apart = others.size > 0 and code > 3 * np.abs(others).max()
        else:
            neighbours = (np.abs(others - code) < -0.05 * code).sum()
            apart = not (others < code).any() or count > max(neighbours, 1)
        if apart:
            likely.append(code)
    return likely
