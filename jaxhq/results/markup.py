"""Tables of text, written as plain text, HTML, LaTeX or Markdown. Labels always stay text."""

import html
import re
from collections.abc import Sequence
from typing import NamedTuple

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break it would open an optional argument
    "]": "{]}",
    "*": "{*}",
} | {sign: "\\" + sign for sign in "&%$#_{}"}


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[bool]  # for each column, whether it holds labels and not numbers
    groups: Sequence[tuple[str, int]] = ()  # a heading above the header, and its columns


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = zip(cells, widths, table.left, strict=True)
        return "  ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in padded).rstrip()

    above, start = [], 0
    for name, span in table.groups:
        width = sum(widths[start : start + span]) + 2 * (span - 1)
        above.append(f" {name} ".center(width, "-") if name else " " * width)
        start += span
    rule = "-" * (sum(widths) + 2 * (len(widths) - 1))
    head = ["  ".join(above)] if above else []
    return "\n".join([*head, line(table.header), rule, *map(line, table.rows), rule])


def as_html(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        inner = (
            f'<{tag} style="text-align:{"left" if left else "right"}">{html.escape(cell)}</{tag}>'
            for cell, left in zip(cells, table.left, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    above = "".join(
        f'<th colspan="{span}" style="text-align:center">{html.escape(name)}</th>'
        for name, span in table.groups
    )
    head = (f"<tr>{above}</tr>" if above else "") + row("th", table.header)
    body = "\n".join(row("td", cells) for cells in table.rows)
    return f"<table>\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def as_latex(table: Table) -> str:
    """A `tabular` that needs no package."""

    def row(cells: Sequence[str]) -> str:
        written = (
            latex_text(cell) if left else re.sub(r"(?<![\w-])-(?=\d)", "$-$", latex_text(cell))
            for cell, left in zip(cells, table.left, strict=True)
        )
        return " & ".join(written) + r" \\"

    above = " & ".join(
        rf"\multicolumn{{{n}}}{{c}}{{{latex_text(name)}}}" for name, n in table.groups
    )
    columns = "".join("l" if left else "r" for left in table.left)
    head = [above + r" \\"] if above else []
    lines = [r"\hline", *head, row(table.header), r"\hline", *map(row, table.rows), r"\hline"]
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}"])


def as_markdown(table: Table) -> str:
    def row(cells: Sequence[str]) -> str:
        # An underscore inside a word is not emphasis, so it may stay as it is.
        special = r"([\\`*|<>\[\]$~&]|(?<![^\W_])_|_(?![^\W_]))"
        escaped = (re.sub(special, r"\\\1", " ".join(cell.split())) for cell in cells)
        return f"| {' | '.join(escaped)} |"

    rule = f"|{'|'.join(':--' if left else '--:' for left in table.left)}|"
    return "\n".join([row(table.header), rule, *map(row, table.rows)])
