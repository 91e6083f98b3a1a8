"""What a journal's table holds, before it is written in any format."""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple


class Cell(NamedTuple):
    estimate: str = ""
    stars: int = 0
    under: str = ""  # an interval or a standard error


@dataclass(frozen=True, kw_only=True)
class Content:
    """C columns and R rows, all as plain text."""

    title: str | None
    names: list[str]  # (C,) of each column's fit; neighbours with one name stand under it together
    groups: list[str]  # (C,) or "" for a fit that has none
    axis: str  # the heading of the points
    stubs: list[tuple[str, str]]  # (R,) a term and a point
    body: list[list[Cell]]  # (R, C)
    foot: dict[str, list[str]]  # (C,) by title
    notes: list[str]

    @property
    def has_names(self) -> bool:
        return any(self.names)

    def spans(self) -> list[tuple[str, int]]:
        return [(name, len(list(run))) for name, run in groupby(self.names)]

    def head(self, spanned: bool) -> list[list[str]]:
        """The header's rows. The fits' names are among them, unless they are `spanned` above."""
        rows = [self.groups] if spanned else [self.names, self.groups]
        numbers = [f"({place + 1})" for place in range(len(self.names))]
        shown = [["", "", *map(_on_one_line, row)] for row in rows if any(row)]
        return [*shown, ["", self.axis, *numbers]]

    def shown_stubs(self) -> list[tuple[str, str]]:
        """Only a term's first row names it."""
        before = ["", *(term for term, _ in self.stubs)]
        pairs = zip(self.stubs, before, strict=False)
        return [
            ("" if term == last else _on_one_line(term), point) for (term, point), last in pairs
        ]

    def rows(self) -> list[list[str]]:
        rows = []
        for stub, cells in zip(self.shown_stubs(), self.body, strict=True):
            rows.append([*stub, *(cell.estimate + "*" * cell.stars for cell in cells)])
            rows.append(["", "", *(cell.under for cell in cells)])
        return rows

    def widths(self) -> list[int]:
        """Of all the columns, in letters."""
        rows = [*self.head(spanned=False), *self.rows(), *self.foot_rows()]
        return [max(map(len, column)) for column in zip(*rows, strict=True)]

    def foot_rows(self) -> list[list[str]]:
        return [[_on_one_line(title), "", *cells] for title, cells in self.foot.items()]


def _on_one_line(text: str) -> str:
    return " ".join(text.split())
