"""From a subcommand's files and flags to what an estimator takes."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import click

import jaxhq as hq
from jaxhq.cli.options import together
from jaxhq.cli.time_format import in_stated_format
from jaxhq.errors import InputError, check_count

if TYPE_CHECKING:
    import pandas as pd

    from jaxhq.data.user_table import JoinedTable

Model: TypeAlias = dict[str, object]  # an estimator's first arguments, by name

options = together(
    click.argument("file"),
    click.argument("formula", required=False),
    click.option(
        "--unit", multiple=True, metavar="COL", help="The column of units; repeat it for several."
    ),
    click.option("--time", metavar="COL", help="The column of periods. [default: row order]"),
    click.option(
        "--time-format",
        metavar="CODES",
        help="How periods are spelled, as %d/%m/%Y, %b-%y or %Y%q. [default: found from the file]",
    ),
    click.option(
        "--where", metavar="CONDITION", help='Use only the rows that meet it, as "year > 1990".'
    ),
    click.option("--min-periods", type=int, help="Leave out units with fewer complete rows."),
    click.option("--weights", metavar="COL", help="The column of row weights."),
    click.option(
        "--wide",
        type=click.Choice(["units", "periods"]),
        help="FILE has a column for each of these. Its cells are called `value`. Periods "
        "across the top are called `period`.",
    ),
    click.option(
        "--regressors",
        metavar="FILE",
        help="A second file with a row for each period, as factors have.",
    ),
    click.option(
        "--na-values", multiple=True, metavar="CODES", help="Codes for missing, as -99.99,-999."
    ),
    click.option(
        "--table", metavar="NAME", help="The table, sheet or zip member, by number or name."
    ),
    click.option("--names", metavar="A,B,...", help="Names for the columns."),
    click.option("--sep", help="The separator. [default: found from the file]"),
    click.option("--decimal", help="The decimal mark. [default: found from the file]"),
    click.option("--encoding", help="The encoding. [default: found from the file]"),
)
by = click.option(
    "--by",
    metavar="COL|CONDITION",
    help='Fit groups of units or of periods. A condition such as "year > 1990" makes two.',
)
estimates = together(
    click.option(
        "--estimates", metavar="COLS", help="In place of FORMULA: columns of unit estimates."
    ),
    click.option("--std-errors", metavar="COLS", help="The columns of their standard errors."),
)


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

    def load(self) -> tuple[Model, "pd.DataFrame"]:
        """The arguments that give an estimator its model, and the table that it came from."""
        if self.min_periods is not None:
            check_count("--min-periods", self.min_periods, 1)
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

    def read_other(self, path: str) -> "pd.DataFrame":
        """A second file, which shares only the codes for missing values with the first."""
        return hq.read(path, na_values=self._codes())

    def _codes(self) -> list[str] | None:
        return [code for codes in self.na_values for code in codes.split(",")] or None

    def _read(self) -> "pd.DataFrame":
        from jaxhq.io.missing_codes import MissingCodes
        from jaxhq.io.read_options import ReadOptions
        from jaxhq.io.reader import read_with

        keys = [name for given in (*self.unit, self.by or "") for name in (given, *_listed(given))]
        names = _listed(self.names) if self.names else None
        codes = MissingCodes(self._codes(), keys)
        options = ReadOptions(codes, names, self.sep, self.decimal, self.encoding)
        table = int(self.table) if self.table and self.table.isdecimal() else self.table
        return read_with(self.file, options, table)

    def _units(self, data: "pd.DataFrame") -> list[str]:
        return [name for given in self.unit for name in _columns(data, given)]

    def _panel(
        self, formula: str, data: "pd.DataFrame | JoinedTable", unit: list[str], time: str | None
    ) -> Model:
        from jaxhq.data.user_table import JoinedTable

        if isinstance(data, JoinedTable):
            rows, by = self._under_conditions(data.frame, time)
            data = replace(data, frame=rows)
        else:
            data, by = self._under_conditions(data, time)
        model = {"model": formula, "data": data, "unit": unit, "time": time}
        return model | {"weights": self.weights, "min_periods": self.min_periods, "by": by}

    def _under_conditions(
        self, rows: "pd.DataFrame", time: str | None
    ) -> tuple["pd.DataFrame", str | None]:
        """The rows that meet --where, and the column that holds their groups."""
        from jaxhq.cli import conditions

        if self.where is not None:
            rows = conditions.rows_where(self.where, rows, time)
        if self.by is not None and conditions.is_condition(self.by, rows):
            return conditions.with_groups(self.by, rows, time)
        return rows, self.by

    def _by_period(self, data: "pd.DataFrame", strict: bool) -> "pd.DataFrame":
        """Indexed by --time, or else by the first column. If `strict`, --time must be there."""
        from jaxhq.data.by_period import holds_periods, without_row_numbers
        from jaxhq.data.user_table import same_but_for_case

        if self.time is not None and (strict or same_but_for_case(self.time, data.columns)):
            name = _columns(data, self.time)[0]
            return without_row_numbers(data.set_index(name))
        if data.shape[1] > 1 and holds_periods(data.iloc[:, 1]):
            data = without_row_numbers(data)
        return data.set_index(data.columns[0])

    def _factors(self) -> "pd.DataFrame | None":
        if not self.regressors:
            return None
        return self._by_period(self.read_other(self.regressors), strict=False)

    def _from_long(self, formula: str) -> tuple[Model, "pd.DataFrame"]:
        from jaxhq.data.joining import join_on_period

        data, factors = self._read(), self._factors()
        unit, time = self._units(data), self.time
        if time is None:
            if factors is not None or self.time_format:
                raise InputError(
                    "--regressors and --time-format need the column of periods. Name it with "
                    "--time, or for a column for each period, add --wide periods."
                )
            return self._panel(formula, data, unit, None), data
        column = _columns(data, time)[0]
        data[column], factors = in_stated_format(self.time_format, data[column], factors)
        joined = data if factors is None else join_on_period(data, unit, time, factors)
        return self._panel(formula, joined, unit, time), data

    def _from_wide(self) -> tuple[Model, "pd.DataFrame"]:
        from jaxhq.data.wide import long_from_wide, years_across

        if bool(self.unit) != (self.wide == "periods"):
            raise InputError(
                "--wide periods needs --unit, the column of units. With a column for each unit, "
                "use --wide units, and leave out --unit."
            )
        data, factors = self._read(), self._factors()
        if self.unit:
            names, factors = in_stated_format(self.time_format, data.columns, factors, partly=True)
            across = data.set_axis(names.astype(str), axis=1)
            outcomes = years_across(across, self._units(data)).rename_axis(self.time or "period")
        else:
            outcomes = self._by_period(data, strict=True)
            outcomes.index, factors = in_stated_format(self.time_format, outcomes.index, factors)
        long = long_from_wide(outcomes, factors)
        *unit, time = long.frame.columns[: outcomes.columns.nlevels + 1]
        return self._panel(self._wide_formula(factors), long, unit, time), data

    def _wide_formula(self, factors: "pd.DataFrame | None") -> str:
        """By default the outcome is `value`, and the regressors are all of the factors."""
        every = [] if factors is None else [f"`{name}`" for name in factors.columns]
        formula = self.formula or " + ".join(every) or "1"
        left, _, right = formula.rpartition("~")
        return f"{left.strip() or 'value'} ~ {right}"

    def _from_estimates(self) -> tuple[Model, "pd.DataFrame"]:
        if not (self.estimates and self.std_errors):
            raise InputError("--estimates and --std-errors go together. Give both.")
        of_periods = (self.time, self.time_format, self.wide, self.regressors, self.min_periods)
        if self.formula or self.weights or any(of_periods):
            raise InputError(
                "--estimates takes a row a unit. Leave out the formula, --time, --time-format, "
                "--wide, --regressors, --weights and --min-periods."
            )
        data, column = self._under_conditions(self._read(), None)
        rows = data.set_index(self._units(data)) if self.unit else data
        if rows.index.has_duplicates:
            twice = rows.index[rows.index.duplicated()][0]
            raise InputError(f"The unit {twice!r} has several rows. Keep one for each unit.")
        values, errors = (
            rows[_columns(rows, names)] for names in (self.estimates, self.std_errors)
        )
        by = None if column is None else rows[_columns(rows, column)[0]]
        return {"model": hq.Estimates(values, errors), "by": by}, data


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _columns(data: "pd.DataFrame", text: str) -> list[str]:
    """The column called `text`, or else those that it lists."""
    from jaxhq.data.user_table import find_column, same_but_for_case

    known = list(data.columns)
    names = [text] if same_but_for_case(text, known) else _listed(text)
    return [find_column(name, known) for name in names]
