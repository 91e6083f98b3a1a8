"""A journal's table in LaTeX, in a size of type and in parts that fit a page."""

from collections.abc import Iterator
from dataclasses import replace

from jaxhq.results import markup
from jaxhq.results.latex_text import latex_text
from jaxhq.results.table_content import Content

# The most estimates down, and letters across, that a page holds in each size of type.
SIZES = ((r"\small", 14, 80), (r"\footnotesize", 18, 95))
SMALLEST, MOST_ROWS = r"\scriptsize", 27


def latex_table(content: Content) -> str:
    parts = list(_parts(content))
    rows, letters = max(len(part.body) for part in parts), sum(content.widths())
    size = next((s for s, down, across in SIZES if rows <= down and letters <= across), SMALLEST)
    floats = []
    for part in parts:
        last = part is parts[-1]
        lines = [r"\begin{table}[htbp]", r"\centering", *_caption(part, part is parts[0])]
        lines += [
            rf"{size}\setlength{{\tabcolsep}}{{4pt}}",
            markup.latex_fitted(_tabular(part, last)),
        ]
        if last:
            type_size = SMALLEST if size == SMALLEST else r"\footnotesize"
            lines += [r"\par\smallskip", rf"\begin{{minipage}}{{\linewidth}}{type_size}"]
            lines += [*map(latex_text, content.notes), r"\end{minipage}"]
        floats.append("\n".join([*lines, r"\end{table}"]))
    return "\n\n".join(floats)


def _parts(content: Content) -> Iterator[Content]:
    """Each ends with a term's last row, unless that term is too long for a page."""
    terms, start = [term for term, _ in content.stubs], 0
    while start < len(terms):
        end = start + MOST_ROWS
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
