"""Codes for missing values: those that the user names, and those that look like one."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import product, takewhile
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxhq.advice import argument, either
from jaxhq.data.columns import as_text, same_but_for_case
from jaxhq.errors import InputError, nearest, some, warn
from jaxhq.io.cells import has_unit, without_units

Code = str | float
NaValues = Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]] | None

_LOW = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.99, -99999, -999999)
_HIGH = (999, 999.9, 999.99, 9999, 99999, 999999, 9999999)
_LEAST_VALUES, _MOST_CODES = 10, 6


class MissingCodes:
    """The user's `na_values`, for all columns or by column."""

    def __init__(self, na_values: NaValues, keys: Iterable[str] = ()) -> None:
        """In the columns of `keys`, which name units or groups, letters and digits stay labels."""
        self._keys = {key.casefold() for key in keys}
        self._common: list[str] = []
        self._own: dict[str, list[str]] = {}
        if isinstance(na_values, Mapping):
            self._own = {str(name): _as_texts(codes) for name, codes in na_values.items()}
        elif na_values is not None:
            self._common = _as_texts(na_values)

    def texts(self, column: str) -> list[str]:
        if own := same_but_for_case(column, self._own):
            return self._own[own]
        if self.is_key(column):
            return [code for code in self._common if not code.isalnum()]
        return self._common

    def is_key(self, column: str) -> bool:
        return column.casefold() in self._keys

    def has_own(self, column: str) -> bool:
        return same_but_for_case(column, self._own) is not None

    def numbers(self, column: str, with_units: bool = False) -> list[float]:
        """`with_units`, a code such as "-99.99%" counts as its number."""
        numbers, texts = [], self.texts(column)
        if with_units and texts:
            marked = np.array([*map(has_unit, texts)])
            texts = without_units(pa.chunked_array([texts]), marked).to_pylist()
        for text in texts:
            with suppress(ValueError):
                numbers.append(float(text))
        return numbers

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Blank the named codes in numeric columns, and warn of likely ones that remain."""
        for name in self._own:
            if same_but_for_case(name, frame.columns) is None:
                raise InputError(
                    f"{argument('na_values')} names {name!r}, which is not a column. "
                    + nearest(name, frame.columns)
                )
        suspects: dict[str, list[float]] = {}
        for name in frame.columns:
            column = frame[name]
            if spared := set(self._common) - set(self.texts(name)):
                warn_of_labels_kept(name, spared & set(map(as_text, column.dropna().unique())))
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
                f"as a number. If it does, pass {argument('na_values', given=codes)}."
            )
        return frame


def warn_of_labels_kept(column: str, labels: set[str]) -> None:
    if labels:
        cure = either(f"give na_values by column, as in {{{column!r}: [...]}}", "blank those cells")
        warn(
            f"In {column!r}, {some(sorted(labels))} stayed as labels, although they are codes for "
            f"missing values. If they are missing there too, {cure}."
        )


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
        raise InputError(
            f"{argument('na_values')} must be numbers or texts, such as [-99, '-'], not {codes!r}."
        )
    return [code.strip() if isinstance(code, str) else str(code) for code in listed]


def _likely_codes(column: pd.Series) -> list[float]:
    values = column.to_numpy(float, na_value=np.nan)
    nines = _runs_of_nines(values)
    others = values[np.isfinite(values) & ~holds(column, nines)]
    return [*nines, *_far_and_round(others)]


def _is_round(value: float) -> bool:
    """Whole, or one digit over and over, as in -66.66."""
    digits = f"{abs(value):.7g}".replace(".", "")
    return value.is_integer() or (len(digits) > 1 and len(set(digits)) == 1)


def _far_and_round(values: np.ndarray) -> list[float]:
    """Round values at either end, which recur and lie far beyond all the others."""
    if len(values) < _LEAST_VALUES or not any(map(_is_round, (values.min(), values.max()))):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    # Among fractions a whole number that recurs is strange in itself. Among counts it is not.
    sample = distinct[:: len(distinct) // 1000 + 1]
    fractions = np.mean(sample != sample.round()) > 0.5

    def could_be_a_code(value: float) -> bool:
        digits = f"{abs(value):.0f}"
        patterned = len(set(digits[:-1].rstrip("0"))) <= 1 and len(set(digits)) <= 2
        return _is_round(value) and (fractions or value < 0 or patterned)

    def run_of_codes(ordered: np.ndarray) -> int:
        return len(list(takewhile(could_be_a_code, ordered[:_MOST_CODES].tolist())))

    # The most codes at both ends that all stand clear of what is left between them.
    choices = product(range(run_of_codes(distinct) + 1), range(run_of_codes(distinct[::-1]) + 1))
    for low, high in sorted(choices, key=sum, reverse=True):
        end = len(distinct) - high
        if end - low < 2 or not low + high:
            continue
        reach = (distinct[end - 1] - distinct[low]) * (0.5 if fractions else 5)
        clear_below = not low or (
            distinct[low] - distinct[low - 1] > reach and counts[:low].max() > 1
        )
        clear_above = not high or (
            distinct[end] - distinct[end - 1] > reach and counts[end:].max() > 1
        )
        if clear_below and clear_above and counts[low:end].sum() > len(values) / 10:
            codes = [
                float(f"{code:.7g}") if code % 1 else code
                for code in (*distinct[:low], *distinct[end:])
            ]
            return [
                int(code) if code % 1 == 0 and abs(code) < 1e15 else float(code) for code in codes
            ]
    return []


def _runs_of_nines(values: np.ndarray) -> list[float]:
    """Those that stand apart from the column's other values, even once."""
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
