"""How numbers, dates and missing values are spelled in a cell."""

import re
from string import ascii_lowercase

from jaxhq.data.column_types import FLAGS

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


NUMBER = f"{number_pattern('.')}|{number_pattern(',')}"
WITH_UNIT = r"^[-+−(]?(?:[$€£¥] ?-?[\d.,]+|[\d., ]+\x{a0}?[%$€£¥])\)?$"  # for Arrow only

FLAGGED = rf"^(?:-?[\d.]+|:) {FLAGS}$"

_NUMBER = re.compile(NUMBER)
_FLAGGED = re.compile(FLAGGED)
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
