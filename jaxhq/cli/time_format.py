"""Apply --time-format to a command's files."""

from typing import TYPE_CHECKING

from jaxhq.errors import InputError, some

if TYPE_CHECKING:
    import pandas as pd


def in_stated_format(
    spelling: str | None,
    periods: "pd.Series | pd.Index",
    factors: "pd.DataFrame | None",
    *,
    partly: bool = False,
) -> tuple["pd.Series | pd.Index", "pd.DataFrame | None"]:
    """The main file's `periods`, and any `factors`. Each is respelled if all its labels fit.

    Among the names of columns only some are periods, so those need fit only `partly`.
    """
    if spelling is None:
        return periods, factors
    from jaxhq.data.periods.stated_format import check_format, read_as
    from jaxhq.data.periods.time_order import encode_periods

    check_format(spelling)

    def read(values: "pd.Series | pd.Index") -> dict[object, object]:
        return {label: read_as(label, spelling) for label in encode_periods(values, "time").labels}

    own = read(periods)
    unread = [label for label, period in own.items() if period is None]
    fits = len(unread) < len(own) if partly else not unread
    if factors is not None and None not in (theirs := read(factors.index)).values():
        factors = factors.set_axis(factors.index.map(theirs.get))
    elif not fits:
        raise InputError(
            f"--time-format {spelling} does not fit the periods {some(unread, 3)}. Its codes are "
            "%Y and %y for the year, %m and %b for the month, %d for the day, %q for the quarter "
            "and %h for the half."
        )
    if not fits:
        return periods, factors
    return periods.map(lambda label: own.get(label) or label), factors
