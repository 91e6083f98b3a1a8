"""How numbers, dates and missing values are spelled in one cell."""

import re
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxhq.data.columns import FLAGS

MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "...",
        "…",
        ":",
        "NA",
        "na",
        "N/A",
        "n/a",
        "#N/A",
        "#NA",
        "n.a.",
        "N.A.",
        "<NA>",
    }
    | {"NaN", "nan", "NAN", "-nan", "NULL", "null", "None", "\\N"}
    | {f".{letter}" for letter in ascii_lowercase}  # Stata's extended missing values
)
SPACERS = " \u00a0\u202f\u2009'\u2019"  # between thousands, whatever the decimal mark


def number_pattern(decimal: str) -> str:
    """A regular expression, for Python and Arrow alike, of a number with this decimal mark."""
    other = "," if decimal == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{SPACERS}]\d{{3}})+"
    if decimal == ".":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    size = rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return rf"^(?:[-+−–]?(?:{size}|(?i:inf|infinity))|\({size}\)|{size}-)$"


NUMBER_PATTERN = f"{number_pattern('.')}|{number_pattern(',')}"
# A "unit" here is a percent sign or a currency's, as in 2.17%, ($1,200) or -1,25 €.
_PERCENT, _CURRENCIES = "%\uff05", "$€£¥₹₩₽₺₪฿₫₱₦₴\uffe5"
_CURRENCY, _GAP = f"[A-Z]{{0,2}}[{_CURRENCIES}]", "[ \u00a0\u202f\u2009]*"
_SIZE = rf"(?:[.,]?\d[\d.,{SPACERS}]*(?:[eE][-+]?\d+)?|inf|nan|NaN|NA)"
_BEFORE = rf"[-+−–(]?{_GAP}{_CURRENCY}{_GAP}[-+−–(]?{_SIZE}[-)]?"
_AFTER = rf"[-+−–(]?{_SIZE}[-)]?{_GAP}(?:[{_PERCENT}]|{_CURRENCY})[-)]?"
WITH_UNIT = f"^(?:{_BEFORE}|{_AFTER})$"
_UNIT = rf"{_GAP}(?:[{_PERCENT}]|{_CURRENCY}){_GAP}"
_UNITS_IN_UTF8 = [sign.encode() for sign in _PERCENT + _CURRENCIES]

FLAGGED_PATTERN = rf"^(?:-?[\d.]+|:) {FLAGS}$"

_NUMBER = re.compile(NUMBER_PATTERN)
_HAS_UNIT = re.compile(WITH_UNIT)
_FLAGGED = re.compile(FLAGGED_PATTERN)
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([ T]\d\d?:[\d:.+Z -]+)?$"
)


def is_value(cell: str) -> bool:
    """A number or a date: what data rows hold and titles do not."""
    return bool(_NUMBER.match(cell) or _DATE.match(cell) or _FLAGGED.match(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.match(cell))


def is_word(cell: str) -> bool:
    return cell not in MISSING and not is_value(cell)


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell)) and not _NUMBER.match(cell)


def has_unit(cell: str) -> bool:
    return bool(_HAS_UNIT.match(cell))


def may_have_units(cells: pa.ChunkedArray) -> bool:
    """A look at the bytes, which spares most columns the search."""
    for chunk in filter(len, cells.chunks):
        _, offsets, letters = chunk.buffers()
        ends = np.frombuffer(offsets, np.int32, len(chunk) + 1, 4 * chunk.offset)
        text = bytes(memoryview(letters or b"")[ends[0] : ends[-1]])
        # A search for one byte is many times quicker than one for several.
        if any(sign[0] in text and sign in text for sign in _UNITS_IN_UTF8):
            return True
    return False


def without_units(cells: pa.ChunkedArray, where: np.ndarray) -> pa.ChunkedArray:
    """The cells, with the unit taken off those that `where` marks."""
    # "NA%" is a missing value with its unit, and in "NA€" the letters are no part of the currency.
    bare = pc.replace_substring_regex(cells.filter(where), f"(NA|NaN)?{_UNIT}", r"\1")
    places = np.arange(len(cells))
    places[where] = len(cells) + np.arange(len(bare))
    return pa.chunked_array([*cells.chunks, *bare.chunks], pa.string()).take(places)


def units_of(cells: pa.ChunkedArray) -> list[str]:
    """The distinct units of cells that have one. Any percent sign is "%"."""
    found = pc.replace_substring_regex(
        cells, f"^.*?(?:NA|NaN)?([{_PERCENT}]|{_CURRENCY}).*$", r"\1"
    )
    return list(dict.fromkeys("%" if u in _PERCENT else u for u in found.unique().to_pylist()))


def matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy()
