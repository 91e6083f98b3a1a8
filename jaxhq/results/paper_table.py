"""A journal's table, written as text, Markdown, HTML or LaTeX.

In LaTeX it takes a size of type, and is split into parts, that fit a page.
"""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from jaxhq.results import markup
from jaxhq.results.markup import latex_text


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


_RULE = "1px solid"


class PaperTable:
    """What `hq.table` returns. It prints as text, and shows in a notebook as HTML."""

    def __init__(self, content: Content) -> None:
        self._content = content

    def as_text(self) -> str:
        """With columns of a fixed width."""
        content = self._content
        head, body, foot = content.head(spanned=False), content.rows(), content.foot_rows()
        widths = content.widths()

        def line(cells: list[str]) -> str:
            padded = [
                cell.ljust(width) if place < 2 else cell.center(width)
                for place, (cell, width) in enumerate(zip(cells, widths, strict=True))
            ]
            return "  ".join(padded).rstrip()

        rule = "-" * (sum(widths) + 2 * (len(widths) - 1))
        lines = [content.title] if content.title else []
        for part in (head, body, foot):
            lines += [rule, *map(line, part)]
        notes = textwrap.fill(" ".join(content.notes), max(len(rule), 60), break_on_hyphens=False)
        return "\n".join([*lines, rule, notes])

    def as_markdown(self) -> str:
        """A pipe table, as GitHub and Pandoc read it."""
        content = self._content
        header = [" ".join(filter(None, cells)) for cells in zip(*content.head(False), strict=True)]
        left = [place < 2 for place in range(len(header))]
        table = markup.Table(header, [*content.rows(), *content.foot_rows()], left)
        title = [f"Table: {markup.markdown_text(content.title)}"] if content.title else []
        notes = markup.markdown_text(" ".join(content.notes))
        return "\n\n".join([*title, markup.as_markdown(table), notes])

    def as_html(self) -> str:
        """With its own styles, so that it keeps its look when it is pasted into a document."""
        content = self._content

        def row(tag: str, cells: list[tuple[str, int]], style: str = "") -> str:
            shown, place = [], 0
            for text, span in cells:
                side = "left" if place < 2 else "center"
                look = f"text-align:{side};padding:1px 10px;white-space:nowrap;{style}"
                shown.append(f'<{tag} colspan="{span}" style="{look}">{html.escape(text)}</{tag}>')
                place += span
            return f"<tr>{''.join(shown)}</tr>"

        def rows(tag: str, part: list[list[str]]) -> str:
            return "\n".join(row(tag, [(cell, 1) for cell in cells]) for cells in part)

        names = row("th", [("", 2), *content.spans()]) if content.has_names else ""
        caption = f"<caption>{html.escape(content.title)}</caption>" if content.title else ""
        words = html.escape(" ".join(content.notes))
        # A cell of no width of its own wraps the notes to that of the table.
        notes = (
            f'<tr><td colspan="{2 + len(content.names)}" style="text-align:left;font-size:smaller">'
            f'<div style="width:0;min-width:100%">{words}</div></td></tr>'
        )
        parts = [
            ("thead", names + rows("th", content.head(spanned=True))),
            ("tbody", rows("td", content.rows())),
            ("tbody", rows("td", content.foot_rows())),
            ("tfoot", notes),
        ]
        inner = "\n".join(
            f'<{tag} style="border-top:{_RULE}">\n{text}\n</{tag}>' for tag, text in parts
        )
        return markup.html_block(
            f'<table style="border-collapse:collapse">{caption}\n{inner}\n</table>'
        )

    def as_latex(self) -> str:
        r"""A `table` environment, or several if it is too long for a page.

        The document needs \usepackage{booktabs}. With graphicx, a wide table shrinks to fit.
        """
        return _as_latex(self._content)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


# The most estimates down, and letters across, that a page holds in each size of type.
_SIZES = ((r"\small", 14, 80), (r"\footnotesize", 18, 95))
_SMALLEST, _MOST_ROWS = r"\scriptsize", 27


def _as_latex(content: Content) -> str:
    parts = list(_parts(content))
    rows, letters = max(len(part.body) for part in parts), sum(content.widths())
    size = next((s for s, down, across in _SIZES if rows <= down and letters <= across), _SMALLEST)
    floats = []
    for part in parts:
        last = part is parts[-1]
        lines = [r"\begin{table}[htbp]", r"\centering", *_caption(part, part is parts[0])]
        lines += [
            rf"{size}\setlength{{\tabcolsep}}{{4pt}}",
            markup.latex_fitted(_tabular(part, last)),
        ]
        if last:
            type_size = _SMALLEST if size == _SMALLEST else r"\footnotesize"
            lines += [r"\par\smallskip", rf"\begin{{minipage}}{{\linewidth}}{type_size}"]
            lines += [*map(latex_text, content.notes), r"\end{minipage}"]
        floats.append("\n".join([*lines, r"\end{table}"]))
    return "\n\n".join(floats)


def _parts(content: Content) -> Iterator[Content]:
    """Each ends with a term's last row, unless that term is too long for a page."""
    terms, start = [term for term, _ in content.stubs], 0
    while start < len(terms):
        end = start + _MOST_ROWS
        if end < len(terms):
            end = next((e for e in range(end, start, -1) if terms[e] != terms[e - 1]), end)
        yield replace(content, stubs=content.stubs[start:end], body=content.body[start:end])
        start = end


def _caption(content: Content, first: bool) -> list[str]:
    if not first:
        return [
            (r"\tablename~\thetable{} " if content.title else "") + r"(continued)\par\smallskip"
        ]
    return [rf"\caption{{{latex_text(content.title)}}}\smallskip"] if content.title else []


def _tabular(content: Content, with_foot: bool) -> str:
    lines = [rf"\begin{{tabular}}{{ll{'c' * len(content.names)}}}", r"\toprule"]
    lines += [*_head(content), r"\midrule", *_body(content)]
    if with_foot:
        lines.append(r"\midrule")
        for title, facts in content.foot.items():
            stub = rf"\multicolumn{{2}}{{l}}{{{latex_text(title)}}}"
            lines.append(_row([stub, *map(latex_text, facts)]))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _head(content: Content) -> Iterator[str]:
    if content.has_names:
        names, rules, start = ["", ""], "", 3
        for name, span in content.spans():
            names.append(rf"\multicolumn{{{span}}}{{c}}{{{latex_text(name)}}}")
            rules += rf"\cmidrule(lr){{{start}-{start + span - 1}}}"
            start += span
        yield from (_row(names), rules)
    for cells in content.head(spanned=True):
        yield _row([latex_text(cell) for cell in cells])


def _body(content: Content) -> Iterator[str]:
    rows = zip(content.shown_stubs(), content.body, strict=True)
    for place, ((term, point), cells) in enumerate(rows):
        if term and place:
            yield r"\addlinespace"
        estimates = [markup.latex_number(cell.estimate) + _stars(cell.stars) for cell in cells]
        yield _row([latex_text(term), markup.latex_number(point), *estimates])
        yield _row(["", "", *(markup.latex_number(cell.under) for cell in cells)])


def _stars(count: int) -> str:
    """They take no room, so the numbers stay in line."""
    return rf"\rlap{{$^{{{'*' * count}}}$}}" if count else ""


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
