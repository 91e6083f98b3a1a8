"""From a result to the terminal and to files, each in the format of its suffix."""

import csv
import io
import json
import re
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain
from math import inf
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TypedDict, cast

import click

import jaxhq as hq
from jaxhq.cli.options import NumberList, together
from jaxhq.errors import InputError, some, warn
from jaxhq.io.writing import check_destination, written_whole
from jaxhq.results import markup

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxhq.results.ranks import RankResult
    from jaxhq.results.result import Result


# What a spreadsheet takes for the start of a formula, unless all of the cell is a number.
_FORMULA = re.compile(r"(?![-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\Z)(\s*[=+@-]|[\t\r])", re.ASCII)


def _csv(table: "pd.DataFrame", file: BinaryIO) -> None:
    """With an apostrophe before any name or label that a spreadsheet would run."""
    labels = {name: table[name].astype(object) for name in _label_columns(table)}
    distinct = chain(table.columns, *(own.dropna().unique() for own in labels.values()))
    texts = [str(label) for label in distinct if not isinstance(label, Real)]
    if safe := {text: f"'{text}" for text in texts if _FORMULA.match(text)}:
        warn(
            f"A spreadsheet would run {some(safe)} as a formula, so the CSV file has an "
            "apostrophe in front. Other formats keep names and labels as they are."
        )
        table = table.copy()
        for name, own in labels.items():
            written = own.map(str).map(safe)
            table[name] = own.where(written.isna(), written)
        table = table.rename(columns=safe)
    # Python before 3.13 puts no quotes around a carriage return, which would begin a new row.
    quoting = csv.QUOTE_NONNUMERIC if any("\r" in text for text in texts) else csv.QUOTE_MINIMAL
    file.write(table.to_csv(index=False, lineterminator="\n", quoting=quoting).encode())


def _excel(table: "pd.DataFrame", file: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(table) >= 2**20:
        raise InputError(f"Excel cannot hold {len(table):,} rows. Write .csv or .parquet.")
    book = Workbook()
    try:
        for row in (list(table.columns), *_plain_rows(table)):
            book.active.append(row)
    except IllegalCharacterError:
        raise InputError("Excel cannot hold a label's control characters. Write .csv.") from None
    for row in book.active.iter_rows():
        for cell in row:
            if isinstance(cell.value, str):
                cell.data_type = "s"  # else a leading "=" makes a formula
                if _FORMULA.match(cell.value):
                    cell.quotePrefix = True  # so that it stays text when it is edited
    book.save(file)


def _json(table: "pd.DataFrame", file: BinaryIO) -> None:
    # pandas would round to fifteen decimals.
    rows = (dict(zip(table.columns, row, strict=True)) for row in _plain_rows(table))
    file.write(("[" + ",\n ".join(json.dumps(row, default=str) for row in rows) + "]\n").encode())


def _plain_rows(table: "pd.DataFrame") -> list[list[object]]:
    """Neither Excel nor JSON has an infinity or a tuple, so those become text."""
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return [
        [str(c) if isinstance(c, tuple) or c in (inf, -inf) else c for c in row] for row in rows
    ]


def _label_columns(table: "pd.DataFrame") -> list[str]:
    return [name for name, dtype in table.dtypes.items() if dtype.kind not in "iuf"]


def _typeset(write: Callable[[markup.Table], str]) -> Callable[["pd.DataFrame", BinaryIO], None]:
    def typeset(table: "pd.DataFrame", file: BinaryIO) -> None:
        cells = [
            [f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row]
            for row in table.itertuples(index=False)
        ]
        labels = _label_columns(table)
        text = write(markup.Table(list(table.columns), cells, [name in labels for name in table]))
        file.write(f"{text}\n".encode())

    return typeset


WRITERS: dict[str, Callable[["pd.DataFrame", BinaryIO], None]] = {
    ".csv": _csv,
    ".xlsx": _excel,
    ".parquet": lambda table, file: table.to_parquet(file, index=False),
    ".json": _json,
    ".tex": _typeset(markup.as_latex),
    ".md": _typeset(markup.as_markdown),
}


FIGURES = (".png", ".pdf", ".svg", ".eps", ".jpg")
_REPORTS = {".tex": "as_latex", ".html": "as_html", ".md": "as_markdown", ".txt": "as_text"}
_PAGE = '<!DOCTYPE html>\n<meta charset="utf-8">\n'

out = click.option(
    "--out",
    metavar="FILE",
    help=f"Write the table as {', '.join(WRITERS)}; - writes CSV to standard output.",
)
spread = click.option(
    "--spread", type=NumberList(), metavar="LOW,HIGH", help="Report one quantile less another."
)
_level = click.option("--level", type=float, help="The intervals' coverage. [default: 0.95]")
uniform = click.option(
    "--uniform", is_flag=True, default=None, help="Bands that hold along whole curves."
)
_files = together(
    click.option(
        "--details", is_flag=True, default=None, help="Print every note and check in the summary."
    ),
    out,
    click.option(
        "--report", metavar="FILE", help=f"Write a paper's table as {', '.join(_REPORTS)}."
    ),
    click.option(
        "--below",
        type=click.Choice(["interval", "std_error"]),
        help="What --report puts under each estimate. [default: interval]",
    ),
    click.option("--stars", is_flag=True, default=None, help="Mark p-values in --report."),
    click.option("--digits", type=click.IntRange(0, 15), help="Decimals in --report."),
    click.option("--title", help="The caption of --report."),
    click.option(
        "--label",
        multiple=True,
        metavar="TERM=TEXT",
        help="A term's name in --report and --plot; repeat it for others.",
    ),
    click.option(
        "--units", metavar="FILE", help="Write each unit's estimates, or why it was left out."
    ),
    click.option("--plot", metavar="FILE", help=f"Draw the figure as {', '.join(FIGURES)}."),
    click.option(
        "--plot-kind",
        type=click.Choice(["curves", "units", "halves", "density"]),
        help="What --plot draws. [default: curves]",
    ),
    click.option("--save", metavar="FILE", help="Save the whole result, for hq.load."),
)
# For results that have no groups, and one kind of interval.
plain_options = together(_level, _files)
options = together(
    click.option(
        "--differences", is_flag=True, default=None, help="Report each group of --by less the base."
    ),
    click.option("--base", metavar="GROUP", help="The base. [default: the first in sorted order]"),
    _level,
    click.option(
        "--interval",
        type=click.Choice(["symmetric", "basic", "percentile", "normal"]),
        help="[default: the method's own]",
    ),
    uniform,
    click.option("--null", type=float, help="The value that p tests. [default: 0]"),
    _files,
)


class _Intervals(TypedDict):
    """The arguments that a result's table, summary and plot share."""

    level: float
    interval: str | None
    uniform: bool
    rearrange: bool


@dataclass(frozen=True)
class Outputs:
    """The flags that say what to show and to write, under their own names."""

    level: float = 0.95
    interval: str | None = None
    null: float = 0.0
    uniform: bool = False
    rearrange: bool = False
    differences: bool = False
    base: str | None = None
    spread: list[float] | None = None
    details: bool = False
    out: str | None = None
    report: str | None = None
    below: str | None = None
    stars: bool = False
    digits: int | None = None
    title: str | None = None
    label: tuple[str, ...] = ()
    units: str | None = None
    plot: str | None = None
    plot_kind: str | None = None
    sets: str | None = None
    save: str | None = None

    def check(self, files: Iterable[str | None], *, grouped: bool, bootstrap: bool) -> None:
        """Refuse a bad request before any work is done. No output may replace one of `files`."""
        from jaxhq.results.inference import check_request

        check_request(self.level, self.interval, self.uniform, self.null, bootstrap)
        self._check_contrasts(grouped, bootstrap)
        self._check_report()
        if self.plot_kind is not None and self.plot is None:
            raise InputError("--plot-kind says what --plot draws. Add --plot FILE.")
        if self.details and self.out == "-":
            raise InputError(
                "--out - prints no summary, so --details adds nothing. Give --out FILE."
            )
        taken = [file for file in files if file]
        out = None if self.out == "-" else self.out
        kinds = (out, WRITERS), (self.sets, WRITERS), (self.units, WRITERS), (self.report, _REPORTS)
        for path, suffixes in (*kinds, (self.plot, FIGURES), (self.save, None)):
            if path is not None:
                check_output(path, suffixes, taken)
                taken.append(path)

    def _check_report(self) -> None:
        styled = self.below or self.stars or self.title or self.digits is not None
        if self.report is None and (styled or (self.label and self.plot is None)):
            raise InputError(
                "--below, --stars, --digits, --title and --label shape a paper's table. Add "
                "--report FILE."
            )
        if wrong := [label for label in self.label if "=" not in label]:
            raise InputError(f'--label takes TERM=TEXT, as in --label "x=Size", not {wrong[0]!r}.')

    def _labels(self, terms: Iterable[str]) -> dict[str, str]:
        """A term such as I(x == 1) has signs of its own, so the terms say where a label begins."""
        labels = {}
        for given in self.label:
            fitting = (term for term in terms if given.startswith(f"{term}="))
            term = max(fitting, key=len, default=given.partition("=")[0])
            labels[term] = given[len(term) + 1 :]
        return labels

    def _check_contrasts(self, grouped: bool, bootstrap: bool) -> None:
        if self.base is not None and not self.differences:
            raise InputError("--base is the group that --differences subtracts. Add --differences.")
        if self.differences and not grouped:
            raise InputError("--differences compares groups. Name their column with --by.")
        if self.spread is not None and len(self.spread) != 2:
            raise InputError("--spread takes two levels of --tau, as in --spread 0.1,0.9.")
        if (self.differences or self.spread) and (self.rearrange or not bootstrap):
            raise InputError(
                "--differences and --spread are taken draw by draw, and need not be monotone. "
                "Leave out --draws 0 and --rearrange."
            )

    def deliver(self, fit: "Result") -> None:
        """--save, --sets and --units are of the fit. The rest show any spread or differences."""
        if self.save is not None:
            fit.save(self.save)
        if self.sets is not None:  # a flag that only rank-coefficients has
            write_table(cast("RankResult", fit).confidence_sets(self.level), self.sets)
        if self.units is not None:
            write_table(_unit_table(fit), self.units)
        if self.spread is not None:
            fit = fit.spread(*self.spread)
        if self.differences:
            fit = fit.differences(self.base)
        shown = _Intervals(
            level=self.level, interval=self.interval, uniform=self.uniform, rearrange=self.rearrange
        )
        if self.out != "-":
            echo(str(fit.summary(null=self.null, details=self.details, **shown)))
        if self.out is not None:
            write_table(fit.tidy(null=self.null, **shown), self.out)
        labels = self._labels(list(fit.params.columns)) if self.label else None
        if self.report is not None:
            table = hq.table(
                fit,
                labels,
                null=self.null,
                below=self.below or "interval",
                stars=self.stars,
                digits=self.digits,
                title=self.title,
                **shown,
            )
            suffix = Path(self.report).suffix.lower()
            text = getattr(table, _REPORTS[suffix])()
            with written_whole(self.report) as file:
                file.write(f"{_PAGE if suffix == '.html' else ''}{text}\n".encode())
        if self.plot is not None:
            without_windows()
            if self.plot_kind not in (None, "curves"):
                figure = fit.plot(labels=labels, kind=str(self.plot_kind), level=self.level)
            else:
                figure = fit.plot(labels=labels, **shown)
            save_figure(figure, self.plot)


def write_table(table: "pd.DataFrame", path: str) -> None:
    """The path "-" is standard output."""
    if path == "-":
        # As bytes, so that it is UTF-8 as a file is, whatever the console's code page.
        _csv(table, written := io.BytesIO())
        click.echo(written.getvalue(), nl=False)
        return
    with written_whole(path) as file:
        WRITERS[Path(path).suffix.lower()](table, file)


def echo(text: str) -> None:
    """Print, with an escape for any character that the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def check_output(path: str, suffixes: Iterable[str] | None, taken: Iterable[str] = ()) -> None:
    """Refuse a path that has none of `suffixes`, cannot be written, or is already `taken`."""
    if suffixes is not None and Path(path).suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell which format {path} is. End it in {', '.join(suffixes)}.")
    target = check_destination(path)
    for other in (Path(name).expanduser().resolve() for name in taken):
        if other == target or (target.exists() and other.exists() and target.samefile(other)):
            raise InputError(
                f"Writing {path} would replace the data, or another file that this command uses. "
                "Choose another name."
            )


def without_windows() -> None:
    """Have matplotlib draw to files only, so that it needs no display."""
    import matplotlib

    matplotlib.use("agg")


def save_figure(figure: "Figure", path: str) -> None:
    with written_whole(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=300)


def _unit_table(fit: "Result") -> "pd.DataFrame":
    """A row a unit: its labels, its estimates, their errors, any F statistics, and any `reason`."""
    import pandas as pd

    from jaxhq.results.result import FixedEffectsResult

    estimates, errors = fit.unit_estimates, fit.unit_std_errors
    if isinstance(fit, FixedEffectsResult):
        numbers = [fit.effects.rename(columns=lambda tau: f"effect_{tau:g}")]
    else:
        numbers = [
            column
            for term in estimates
            for column in (estimates[term], errors[term].rename(f"{term}_std_error"))
        ]
    if (statistics := getattr(fit, "first_stage", None)) is not None:
        numbers.append(statistics.reindex(estimates.index).add_suffix("_first_stage_f"))
    dropped = fit.dropped
    lost = [
        (*row[:-2], *(row[-2] if isinstance(row[-2], tuple) else [row[-2]]))
        for row in dropped.itertuples(index=False)
    ]
    labels = pd.concat(
        [
            estimates.index.to_frame(index=False).set_axis(range(estimates.index.nlevels), axis=1),
            *([pd.DataFrame(lost)] if lost else []),
        ],
        ignore_index=True,
    )
    names = ["unit" if name is None else str(name) for name in estimates.index.names]
    reasons = pd.Series([""] * len(estimates) + list(dropped["reason"]), name="reason")
    columns = [labels.set_axis(names, axis=1), *(own.reset_index(drop=True) for own in numbers)]
    table = pd.concat([*columns, reasons], axis=1)
    # A term may be called as a label is. Then the later name gets a number.
    again = table.columns.to_series().groupby(level=0).cumcount()
    return table.set_axis([f"{name}.{n}" if n else name for name, n in again.items()], axis=1)
