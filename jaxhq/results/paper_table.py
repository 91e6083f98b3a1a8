"""A journal's table, written as text, Markdown, HTML or LaTeX."""

import html
import textwrap

from jaxhq.results import markup
from jaxhq.results.latex_table import latex_table
from jaxhq.results.table_content import Content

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
        return latex_table(self._content)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
