"""The conditions of --where and --by, which pandas evaluates on a long table."""

import re

import pandas as pd

from jaxhq.data.periods.parsing import parse_periods
from jaxhq.data.user_table import same_but_for_case
from jaxhq.errors import InputError, counted, some, warn

_QUOTED = r"'[^']*'|\"[^\"]*\""
_EXAMPLES = """as in "year > 1990" or "`Country Name` not in ['World', 'Euro area']\""""


def is_condition(text: str, rows: pd.DataFrame) -> bool:
    """Whether `text` compares something, and is not the name of a column."""
    named = same_but_for_case(text, map(str, rows.columns))
    return named is None and bool(re.search(r"[<>=]|\bin\b|\.str\.", text))


def rows_where(condition: str, rows: pd.DataFrame, time: str | None) -> pd.DataFrame:
    met = _evaluate("--where", condition, rows, time)
    if unknown := int(met.isna().sum()):
        warn(f"Left out {counted(unknown, 'row')} with a missing value in a column of --where.")
    if not met.any():
        raise InputError(f"No row meets --where {condition!r}. Check its values and their case.")
    return rows[met.fillna(False).to_numpy(bool)]


def with_groups(condition: str, rows: pd.DataFrame, time: str | None) -> tuple[pd.DataFrame, str]:
    """With a new column of groups, and its name. The rows that fail the condition come first."""
    codes = _evaluate("--by", condition, rows, time).astype("Int8").fillna(-1).to_numpy(int)
    groups = pd.Categorical.from_codes(codes, [f"not ({condition})", condition], ordered=True)
    name = "subsample"
    while name in rows:
        name += "_"
    return rows.assign(**{name: groups}), name


def _evaluate(flag: str, condition: str, rows: pd.DataFrame, time: str | None) -> pd.Series:
    """True or False for each row, or missing where a column that it names is."""
    names = [str(name) for name in rows.columns]
    unquoted = re.sub(_QUOTED, "", condition)
    words = {first or second for first, second in re.findall(r"`([^`]*)`|(\w+)", unquoted)}
    used = rows.set_axis(names, axis=1).loc[:, [name in words for name in names]]
    time = time and same_but_for_case(time, used.columns)
    if time and pd.api.types.is_string_dtype(used[time].dropna()):  # text has the wrong order
        labels = pd.Index(used[time].dropna().unique())
        periods = pd.Series(parse_periods(labels, time), labels)
        used = used.assign(**{time: used[time].map(periods)})
    try:
        met = used.eval(condition, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # pandas raises many kinds
        raise InputError(
            f"{flag} {condition!r} cannot be evaluated: {error}. Write a condition on the columns "
            f"{some(names, 12)}, {_EXAMPLES}."
        ) from None
    if not (isinstance(met, pd.Series) and pd.api.types.is_bool_dtype(met)):
        raise InputError(
            f"{flag} {condition!r} must be true or false for each row, {_EXAMPLES}. To test for "
            "equality, write ==."
        )
    _warn_of_absent_labels(flag, condition, used)
    if re.search(r"\.(isna|notna|isnull|notnull)\(", condition):
        return met.astype("boolean")
    return met.astype("boolean").mask(used.isna().any(axis=1))


def _warn_of_absent_labels(flag: str, condition: str, used: pd.DataFrame) -> None:
    """A misspelt name in a list of units to leave out would otherwise stay in, unseen."""
    dated = any(kind.kind == "M" or isinstance(kind, pd.PeriodDtype) for kind in used.dtypes)
    if dated or ".str." in condition:  # then what is quoted need not be a label
        return
    quoted = {text[1:-1] for text in re.findall(_QUOTED, condition)}
    if absent := sorted(quoted.difference(*(own.unique() for _, own in used.items()))):
        warn(f"{flag} names {some(absent)}, which no row has. Check the spelling.")
