"""From a subcommand's files and flags to what an estimator takes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

import jaxhq as hq
from jaxhq.cli.options import together
from jaxhq.errors import InputError, check_count, nearest

if TYPE_CHECKING:
    import pandas as pd

options = together(
    click.argument("file"),
    click.argument("formula", required=False),
    click.option(
        "--unit", multiple=True, metavar="COL", help="The column of units; repeat it for several."
    ),
    click.option("--time", metavar="COL", help="The column of periods. [default: row order]"),
    click.option("--min-periods", type=int, help="Leave out units with fewer complete rows."),
    click.option(
        "--wide",
        type=click.Choice(["units", "periods"]),
        help="FILE has a column for each of these. In FORMULA its cells are called `value`.",
    ),
    click.option(
        "--regressors", metavar="FILE", help="For a wide FILE: a row a period, as factors have."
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
estimates = together(
    click.option(
        "--estimates", metavar="COLS", help="In place of FORMULA: columns of unit estimates."
    ),
    click.option("--std-errors", metavar="COLS", help="The columns of their standard errors."),
)


@dataclass(frozen=True)
class Inputs:
    file: str
    formula: str | None = None
    unit: tuple[str, ...] = ()
    time: str | None = None
    min_periods: int | None = None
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

    def load(self) -> tuple[Any, "pd.DataFrame"]:
        """The model, and the table that it came from."""
        if self.min_periods is not None:
            check_count("--min-periods", self.min_periods, 1)
        if self.estimates or self.std_errors:
            return self._from_estimates()
        if self.wide or self.regressors:
            return self._from_wide()
        if not self.formula or not self.unit:
            raise InputError(
                'Give a formula and the column of units, as in FILE "y ~ x" --unit firm. For a '
                "file with a column for each unit or each period, see --wide."
            )
        data = self._read()
        return self._panel(self.formula, data, self._units(data), self.time), data

    def read_other(self, path: str) -> "pd.DataFrame":
        """A second file, which shares only the codes for missing values with the first."""
        return hq.read(path, na_values=self._codes())

    def _codes(self) -> list[str] | None:
        return [code for codes in self.na_values for code in codes.split(",")] or None

    def _read(self) -> "pd.DataFrame":
        return hq.read(
            self.file,
            na_values=self._codes(),
            table=int(self.table) if self.table and self.table.isdecimal() else self.table,
            names=_listed(self.names) if self.names else None,
            sep=self.sep,
            decimal=self.decimal,
            encoding=self.encoding,
        )

    def _units(self, data: "pd.DataFrame") -> list[str]:
        return [name for given in self.unit for name in _columns(data, given)]

    def _panel(self, formula: str, data: Any, unit: list[str], time: str | None) -> Any:
        return hq.Panel.from_frame(
            formula, data, unit=unit, time=time, min_periods=self.min_periods
        )

    def _by_period(self, data: "pd.DataFrame", strict: bool) -> "pd.DataFrame":
        """Indexed by --time, or else by the first column."""
        named = self.time is not None and (strict or self.time in data.columns)
        return data.set_index(_columns(data, str(self.time))[0] if named else data.columns[0])

    def _from_wide(self) -> tuple[Any, "pd.DataFrame"]:
        from jaxhq.data.wide import long_from_wide, years_across

        if bool(self.unit) != (self.wide == "periods"):
            raise InputError(
                "--wide periods needs --unit, the column of units. With a column for each unit, "
                "use --wide units, and leave out --unit."
            )
        data = self._read()
        if self.unit:
            outcomes = years_across(data, self._units(data)).rename_axis(self.time or "period")
        else:
            outcomes = self._by_period(data, True)
        factors = (
            self._by_period(self.read_other(self.regressors), False) if self.regressors else None
        )
        long = long_from_wide(outcomes, factors)
        every = [] if factors is None else [f"`{name}`" for name in factors.columns]
        left, _, right = (self.formula or " + ".join(every) or "1").rpartition("~")
        *unit, time = long.columns[: outcomes.columns.nlevels + 1]
        return self._panel(f"{left.strip() or 'value'} ~ {right}", long, unit, time), data

    def _from_estimates(self) -> tuple[Any, "pd.DataFrame"]:
        if not (self.estimates and self.std_errors):
            raise InputError("--estimates and --std-errors go together. Give both.")
        if any((self.formula, self.time, self.wide, self.regressors, self.min_periods)):
            raise InputError(
                "--estimates takes a row a unit. Leave out the formula, --time, --wide, "
                "--regressors and --min-periods."
            )
        data = self._read()
        rows = data.set_index(self._units(data)) if self.unit else data
        if rows.index.has_duplicates:
            twice = rows.index[rows.index.duplicated()][0]
            raise InputError(f"The unit {twice!r} has several rows. Keep one for each unit.")
        values, errors = (
            rows[_columns(rows, names)] for names in (self.estimates, self.std_errors)
        )
        return hq.Estimates(values, errors), data


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _columns(data: "pd.DataFrame", text: str) -> list[str]:
    """The column called `text`, or else those that it lists."""
    names = [text] if text in data.columns else _listed(text)
    for name in names:
        if name not in data.columns:
            raise InputError(f"The data have no column {name!r}. {nearest(name, data.columns)}")
    return names
