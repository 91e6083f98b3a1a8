"""From a result to the terminal and to files."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxhq.cli.options import together
from jaxhq.cli.tables import WRITERS
from jaxhq.errors import InputError
from jaxhq.writing import check_destination, written_whole

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FIGURES = (".png", ".pdf", ".svg", ".eps", ".jpg")

options = together(
    click.option("--level", type=float, help="The intervals' coverage. [default: 0.95]"),
    click.option(
        "--interval",
        type=click.Choice(["symmetric", "basic", "percentile", "normal"]),
        help="[default: the method's own]",
    ),
    click.option(
        "--uniform", is_flag=True, default=None, help="Bands that hold along whole curves."
    ),
    click.option("--null", type=float, help="The value that p tests. [default: 0]"),
    click.option(
        "--out",
        metavar="FILE",
        help=f"Write the table as {', '.join(WRITERS)}; - writes CSV to standard output.",
    ),
    click.option("--plot", metavar="FILE", help=f"Draw the figure as {', '.join(FIGURES)}."),
    click.option("--save", metavar="FILE", help="Save the whole result, for hq.load."),
)


@dataclass(frozen=True)
class Outputs:
    level: float = 0.95
    interval: str | None = None
    null: float = 0.0
    uniform: bool = False
    rearrange: bool = False
    out: str | None = None
    plot: str | None = None
    sets: str | None = None
    save: str | None = None

    def check(self, files: Iterable[str | None], bootstrap: bool) -> None:
        """Refuse a bad request before any work is done. No output may replace one of `files`."""
        from jaxhq.results.intervals import check_request

        check_request(self.level, self.interval, self.uniform, self.null, bootstrap)
        taken = [file for file in files if file]
        out = None if self.out == "-" else self.out
        kinds = (out, WRITERS), (self.sets, WRITERS), (self.plot, FIGURES), (self.save, None)
        for path, suffixes in kinds:
            if path is not None:
                check_output(path, suffixes, taken)
                taken.append(path)

    def deliver(self, fit: Any) -> None:
        if self.save is not None:
            fit.save(self.save)
        shown: Any = {n: getattr(self, n) for n in ("level", "interval", "uniform", "rearrange")}
        if self.out == "-":
            table = fit.tidy(null=self.null, **shown)
            click.echo(table.to_csv(index=False, lineterminator="\n"), nl=False)
        else:
            echo(str(fit.summary(null=self.null, **shown)))
            if self.out is not None:
                write_table(fit.tidy(null=self.null, **shown), self.out)
        if self.sets is not None:
            write_table(fit.confidence_sets(self.level), self.sets)
        if self.plot is not None:
            without_windows()
            save_figure(fit.plot(**shown), self.plot)


def write_table(table: "pd.DataFrame", path: str) -> None:
    with written_whole(path) as file:
        WRITERS[Path(path).suffix.lower()](table, file)


def echo(text: str) -> None:
    """Print, with an escape for any character that the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def check_output(path: str, suffixes: Iterable[str] | None, taken: Iterable[str] = ()) -> None:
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
    import matplotlib

    matplotlib.use("agg")


def save_figure(figure: "Figure", path: str) -> None:
    with written_whole(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=200)
