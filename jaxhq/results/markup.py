"""Tables of text, written as plain text, HTML, LaTeX or Markdown. Labels always stay text.

The LaTeX prints any text, under pdflatex too and with no package.
"""

import html
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple


class Heading(NamedTuple):
    """A name above several of the header's columns."""

    name: str
    columns: int


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[bool]  # for each column, whether it holds labels and not numbers
    groups: Sequence[Heading] = ()


class Entry(NamedTuple):
    """An estimate as it is printed."""

    estimate: str
    std_error: str
    interval: str


STARS = (0.1, 0.05, 0.01)  # the p-values below which an estimate is marked
_MOST_DECIMALS = 7  # past which a power of ten is no longer than the zeros
_ROUNDING = 1e-12  # of an entry's largest number: what sums in double precision leave of a zero


def entry(
    shown: str, estimate: float, std_error: float, low: float, high: float, p_value: float
) -> Entry:
    """In the format `shown`, unless that would print a finding as zero.

    Where the estimate is significant, or its interval excludes zero, any of its numbers that would
    round to zero gets two digits of its own.
    """
    numbers = (estimate, std_error, low, high)
    texts = [format(number, shown) for number in numbers]
    if p_value < max(STARS) or low > 0 or high < 0:
        least = _ROUNDING * max((abs(n) for n in numbers if math.isfinite(n)), default=0)
        for place, number in enumerate(numbers):
            if float(texts[place]) == 0 and abs(number) > least:
                decimals = 1 - math.floor(math.log10(abs(number)))
                own = f".{decimals}f" if decimals <= _MOST_DECIMALS else ".1e"
                texts[place] = format(number, own)
    return Entry(texts[0], texts[1], f"[{texts[2]}, {texts[3]}]")


def latex_number(text: str) -> str:
    """With true minus signs."""
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", latex_text(text))


def latex_fitted(tabular: str) -> str:
    """Centred however wide it is, and shrunk to the line if the document has graphicx."""
    return "\n".join(
        [
            r"\sbox0{%",
            tabular + "}%",
            r"\ifdim\wd0>\linewidth\ifdefined\resizebox",
            r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
            r"\makebox[\linewidth]{\usebox0}",
        ]
    )


def markdown_text(text: str) -> str:
    # An underscore inside a word is not emphasis, so it may stay as it is.
    special = r"([\\`*|<>\[\]$~&]|(?<![^\W_])_|_(?![^\W_]))"
    return re.sub(special, r"\\\1", " ".join(text.split()))


def html_block(inner: str) -> str:
    """Its classes keep MathJax from reading the text between two dollar signs as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{inner}\n</div>'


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
        sides = ("left" if left else "right" for left in table.left)
        inner = (
            f'<{tag} style="text-align:{side};padding:1px 8px">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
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
            latex_text(cell) if left else latex_number(cell)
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
        return f"| {' | '.join(map(markdown_text, cells))} |"

    rule = f"|{'|'.join(':--' if left else '--:' for left in table.left)}|"
    return "\n".join([row(table.header), rule, *map(row, table.rows)])


_SIGNS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break it would open an optional argument
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "≤": r"\ensuremath{\leq}",
    "≥": r"\ensuremath{\geq}",
    "−": r"\ensuremath{-}",
} | {sign: "\\" + sign for sign in "&%$#_{}"}
# LaTeX reads these as they are, in its default font encoding.
_KNOWN = set("ßæÆœŒøØłŁ\u0131¡¿£€¥§¶©®°±²³¹µ·×÷½¼¾–—\u2018’“”…†‡•‰™")
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_UPPER = "- - Gamma Delta - - - Theta - - Lambda - - Xi - Pi - - Sigma - Upsilon Phi - Psi Omega"
# In the order of Unicode, with a dash for a letter that LaTeX has no name for.
_GREEK = {
    chr(first + place): f"\\ensuremath{{\\{name}}}"
    for first, names in ((0x3B1, _LOWER), (0x391, _UPPER))
    for place, name in enumerate(names.split())
    if name != "-"
}


def latex_text(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(map(_sign, text)).replace("--", "-{}-").replace("--", "-{}-")


def _sign(sign: str) -> str:
    if command := _SIGNS.get(sign) or _GREEK.get(sign):
        return command
    if " " <= sign <= "~" or sign in _KNOWN:
        return sign
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if marks and letter.isascii() and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
        return letter
    code = f"{{[}}U+{ord(sign):04X}{{]}}"
    if not sign.isprintable():
        return code
    # XeLaTeX and LuaLaTeX take any letter. pdflatex would stop, so it shows the code.
    return rf"\ifdefined\Umathchar {sign}\else {code}\fi{{}}"
