"""From a subcommand's files and flags to what an estimator takes.

It imports pandas, so only a command that runs may import it.
"""

from dataclasses import dataclass, field, replace
from typing import TypeAlias

import pandas as pd

import jaxhq as hq
from jaxhq.advice import argument
from jaxhq.cli.conditions import is_condition, rows_where, with_groups
from jaxhq.data.columns import JoinedTable, find_column, same_but_for_case
from jaxhq.data.periods import check_format, encode_periods, read_as
from jaxhq.data.wide import join_on_period, long_from_wide, years_across
from jaxhq.data.wide_columns import (
    indexed_by_period,
    is_a_count,
    without_remarks,
    without_row_numbers,
)
from jaxhq.errors import InputError, check_count, some
from jaxhq.io.missing_codes import MissingCodes
from jaxhq.io.reader import read_with
from jaxhq.io.tables import ReadOptions

Model: TypeAlias = dict[str, object]  # an estimator's first arguments, by name


@dataclass(frozen=True)
class Inputs:
    """The arguments and flags that say what to read, under their own names."""

    file: str
    formula: str | None = None
    unit: tuple[str, ...] = ()
    time: str | None = None
    time_format: str | None = None
    where: str | None = None
    min_periods: int | None = None
    weights: str | None = None
    pooled: str | None = None
    cluster: str | None = None
    unit_weights: str | None = None
    by: str | None = None
    wide: str | None = None
    regressors: str | None = None
    na_values: tuple[str, ...] = ()
    table: str | None = None
    names: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    estimates: str | None = None
    std_errors: str | None = None
    regressors_table: str | None = None
    characteristics_table: str | None = None
    # For the summary: the rows that met each condition. `load` fills it.
    conditions: list[dict[str, object]] = field(default_factory=list, init=False)

    def load(self) -> tuple[Model, pd.DataFrame]:
        """The arguments that give an estimator its model, and the table that it came from."""
        if self.min_periods is not None:
            check_count("min_periods", self.min_periods, 1)
        if self.regressors_table and not self.regressors:
            raise InputError("--regressors-table picks a table of --regressors. Name that file.")
        if self.estimates or self.std_errors:
            return self._from_estimates()
        if self.wide or (self.regressors and not self.unit):
            return self._from_wide()
        if not self.formula or not self.unit:
            raise InputError(
                'Give a formula and the column of units, as in FILE "y ~ x" --unit firm. For a '
                "file with a column for each unit or each period, see --wide."
            )
        return self._from_long(self.formula)

    def read_other(self, path: str, chooser: str) -> pd.DataFrame:
        """A second file, which shares only the codes for missing values with the first.

        `chooser` is the flag that picks its table.
        """
        options = ReadOptions(MissingCodes(self._codes()), None, None, None, None, chooser=chooser)
        return read_with(path, options, _number_or_name(getattr(self, chooser)))

    def _codes(self) -> list[str] | None:
        return [code for codes in self.na_values for code in codes.split(",")] or None

    def _read(self) -> pd.DataFrame:
        labels = (*self.unit, self.by or "", self.cluster or "")
        keys = [name for given in labels for name in (given, *_listed(given))]
        names = _listed(self.names) if self.names else None
        codes = MissingCodes(self._codes(), keys)
        options = ReadOptions(codes, names, self.sep, self.decimal, self.encoding)
        return read_with(self.file, options, _number_or_name(self.table))

    def _units(self, data: pd.DataFrame) -> list[str]:
        return [name for given in self.unit for name in _columns(data, given)]

    def _unit_columns(self) -> dict[str, str]:
        """The columns that give each unit one value, by the argument that names them."""
        named = {"cluster": self.cluster, "unit_weights": self.unit_weights}
        return {name: column for name, column in named.items() if column is not None}

    def _panel(
        self, formula: str, data: pd.DataFrame | JoinedTable, unit: list[str], time: str | None
    ) -> Model:
        if isinstance(data, JoinedTable):
            rows, by = self._under_conditions(data.frame, time)
            data = replace(data, frame=rows)
        else:
            data, by = self._under_conditions(data, time)
        model: Model = {"model": formula, "data": data, "unit": unit, "time": time}
        model |= self._unit_columns()
        if self.pooled is not None:
            model["pooled"] = self.pooled
        return model | {"weights": self.weights, "min_periods": self.min_periods, "by": by}

    def _under_conditions(
        self, rows: pd.DataFrame, time: str | None
    ) -> tuple[pd.DataFrame, str | None]:
        """The rows that meet --where, and the column that holds their groups."""
        if self.where is not None:
            before, rows = len(rows), rows_where(self.where, rows, time)
            self.conditions.append({"condition": self.where, "kept": len(rows), "of": before})
        if self.by is None or not is_condition(self.by, rows):
            return rows, self.by
        rows, groups = with_groups(self.by, rows, time)
        met = int((rows[groups] == self.by).sum())
        self.conditions.append({"condition": self.by, "met": met, "of": len(rows)})
        return rows, groups

    def _by_period(self, data: pd.DataFrame) -> pd.DataFrame:
        """Indexed by --time, or else by the column that holds periods."""
        if self.time is None:
            return indexed_by_period(data)
        return without_row_numbers(data.set_index(_columns(data, self.time)[0]))

    def _factors(self, may_count: bool) -> pd.DataFrame | None:
        """The regressors by period. These `may_count` 1, 2, 3 if those of the main file do."""
        if not self.regressors:
            return None
        data = self.read_other(self.regressors, "regressors_table")
        if self.time is not None and same_but_for_case(self.time, data.columns):
            return self._by_period(data)
        return indexed_by_period(data, may_count=may_count)

    def _from_long(self, formula: str) -> tuple[Model, pd.DataFrame]:
        data = self._read()
        unit, time = self._units(data), self.time
        if time is None:
            if self.regressors or self.time_format:
                raise InputError(
                    "--regressors and --time-format need the column of periods. Name it with "
                    "--time, or for a column for each period, add --wide periods."
                )
            return self._panel(formula, data, unit, None), data
        column = _columns(data, time)[0]
        factors = self._factors(is_a_count(data[column]))
        _refuse_to_match_by_row(column, factors)
        data[column], factors = _in_stated_format(self.time_format, data[column], factors)
        joined = data if factors is None else join_on_period(data, unit, time, factors)
        return self._panel(formula, joined, unit, time), data

    def _from_wide(self) -> tuple[Model, pd.DataFrame]:
        if bool(self.unit) != (self.wide == "periods"):
            raise InputError(
                "--wide periods needs --unit, the column of units. With a column for each unit, "
                "use --wide units, and leave out --unit."
            )
        data = self._read()
        self._require_among(self._units(data))
        if self.unit:
            factors = self._factors(bool(data.columns.str.fullmatch("[0-9]{1,3}").any()))
            names, factors = _in_stated_format(self.time_format, data.columns, factors, partly=True)
            across = data.set_axis(names.astype(str), axis=1)
            outcomes = years_across(across, self._units(data)).rename_axis(self.time or "period")
        else:
            outcomes = self._by_period(data)
            factors = self._factors(is_a_count(outcomes.index))
            outcomes.index, factors = _in_stated_format(self.time_format, outcomes.index, factors)
        _refuse_to_match_by_row(outcomes.index.name, factors)
        if factors is not None and not self.formula:
            factors = without_remarks(factors, "regressors")
        long = long_from_wide(outcomes, factors)
        *unit, time = long.frame.columns[: outcomes.columns.nlevels + 1]
        return self._panel(self._wide_formula(factors), long, unit, time), data

    def _require_among(self, units: list[str]) -> None:
        """Of a wide file's other columns, only those of the `units` reach the estimator."""
        for name, column in self._unit_columns().items():
            if not same_but_for_case(column, units):
                cure = "Write the data with a row for each unit and period."
                if units:
                    cure = f"Add {argument('unit', given=column)}, so that it is kept."
                raise InputError(
                    f"In a wide file, {argument(name, given=column)} must be one of the columns "
                    f"that name the units. {cure}"
                )

    def _wide_formula(self, factors: pd.DataFrame | None) -> str:
        """By default the outcome is `value`, and the regressors are all of the factors."""
        every = [] if factors is None else [f"`{name}`" for name in factors.columns]
        formula = self.formula or " + ".join(every) or "1"
        left, _, right = formula.rpartition("~")
        return f"{left.strip() or 'value'} ~ {right}"

    def _from_estimates(self) -> tuple[Model, pd.DataFrame]:
        if not (self.estimates and self.std_errors):
            raise InputError("--estimates and --std-errors go together. Give both.")
        of_periods = (self.time, self.time_format, self.wide, self.regressors, self.min_periods)
        if self.formula or self.weights or self.pooled or any(of_periods):
            raise InputError(
                "--estimates takes a row a unit. Leave out the formula, --time, --time-format, "
                "--wide, --regressors, --weights, --pooled and --min-periods."
            )
        data, column = self._under_conditions(self._read(), None)
        rows = data.set_index(self._units(data)) if self.unit else data
        if rows.index.has_duplicates:
            twice = rows.index[rows.index.duplicated()][0]
            raise InputError(f"The unit {twice!r} has several rows. Keep one for each unit.")
        values, errors = (
            rows[_columns(rows, names)] for names in (self.estimates, self.std_errors)
        )
        model: Model = {"model": hq.Estimates(values, errors), "by": None}
        for name, given in ({"by": column} | self._unit_columns()).items():
            if given is not None:  # it may be a column of units, and so not among the `rows`
                model[name] = data[find_column(given, list(data.columns))].set_axis(rows.index)
        return model, data


def _refuse_to_match_by_row(periods: object, factors: pd.DataFrame | None) -> None:
    """`periods` is the name of the main file's column of them, or None if it has none."""
    if factors is not None and (periods is None) != (factors.index.name is None):
        lacking = "FILE" if periods is None else "the file of --regressors"
        raise InputError(
            f"Only one of the two files has periods. Add a column of them to {lacking}."
        )


def _number_or_name(table: str | None) -> int | str | None:
    return int(table) if table and table.isdecimal() else table


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _columns(data: pd.DataFrame, text: str) -> list[str]:
    """The column called `text`, or else those that it lists."""
    known = list(data.columns)
    names = [text] if same_but_for_case(text, known) else _listed(text)
    return [find_column(name, known) for name in names]


def _in_stated_format(
    spelling: str | None,
    periods: pd.Series | pd.Index,
    factors: pd.DataFrame | None,
    *,
    partly: bool = False,
) -> tuple[pd.Series | pd.Index, pd.DataFrame | None]:
    """The main file's `periods`, and any `factors`. Each is respelled if all its labels fit.

    Among the names of columns only some are periods, so those need fit only `partly`.
    """
    if spelling is None:
        return periods, factors
    check_format(spelling)

    def read(values: pd.Series | pd.Index) -> dict[object, object]:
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
