"""A figure's panels and legend: new ones of a journal's size, or the user's own axes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxhq.errors import InputError, counted, some

_COLUMN, _PAGE = 3.4, 7.0  # inches across
_TEXT, _SMALL = 8.5, 7.5  # points

Title: TypeAlias = Sequence[object]  # a term, and any other keys


class Canvas:
    def __init__(self, given: Axes | Iterable[Axes] | None, labels: dict[str, str]) -> None:
        """`labels` rename the terms in the panels' titles."""
        self.labels, self.own_figure = labels, given is None
        self.axes: list[Axes] = []
        if given is not None:
            self.axes = list(np.ravel(np.array(given, object)))
            if not all(isinstance(panel, Axes) for panel in self.axes):
                raise InputError(
                    f"ax must be matplotlib Axes, or a list of them, not {given!r:.60}."
                )

    def panels(self, titles: Sequence[Title], across: str, up: str) -> list[Axes]:
        """One for each of `titles`, with these labels on the outer axes."""
        count, columns = len(titles), 1
        if self.own_figure:
            columns = 2 if count == 4 else min(count, 3)
            self._lay_out(range(count), columns)
        elif len(self.axes) != count:
            raise InputError(
                f"This plot has {counted(count, 'panel')} ({some(map(self._text, titles))}), and "
                f"ax has {len(self.axes)}. Give one Axes for each, or choose the terms."
            )
        for place, (panel, title) in enumerate(zip(self.axes, titles, strict=True)):
            self._set_title(panel, title)
            if not self.own_figure or place + columns >= count:
                panel.set_xlabel(across)
            if place % columns == 0:
                panel.set_ylabel(up)
        return self.axes

    def pairs_of_panels(self, titles: Sequence[Title]) -> tuple[list[Axes], list[Axes]]:
        """On a new figure, a left and a right one for each title. The left ones come first."""
        count = len(titles)
        self._lay_out([*range(0, 2 * count, 2), *range(1, 2 * count, 2)], 4 if count > 3 else 2)
        for panel, title in zip(self.axes, [*titles, *titles], strict=True):
            self._set_title(panel, title)
        return self.axes[:count], self.axes[count:]

    def _lay_out(self, places: Sequence[int], columns: int) -> None:
        rows = math.ceil(len(places) / columns)
        height = (2.3 if rows == 1 else 1.8 if columns < 4 else 1.45) * rows + 0.7
        figure = plt.figure(
            figsize=(_COLUMN if columns == 1 else _PAGE, height), layout="constrained"
        )
        self.axes = [figure.add_subplot(rows, columns, place + 1) for place in places]
        for panel in self.axes:
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize=_SMALL)
            for text in (panel.xaxis.label, panel.yaxis.label):
                text.set_fontsize(_TEXT)

    def _text(self, title: Title) -> str:
        return ": ".join(self.labels.get(str(key), str(key)) for key in title)

    def _set_title(self, panel: Axes, title: Title) -> None:
        panel.set_title(self._text(title), parse_math=False, usetex=False)
        if self.own_figure:  # the user's own axes keep their style
            panel.title.set_fontsize(_TEXT)

    def finish(self, title: str | None = None) -> Figure:
        """Mark zero where it is in view, and add one legend for all the panels."""
        for panel in self.axes:
            low, high = panel.get_ylim()
            if low < 0 < high:
                panel.axhline(0, color="0.45", linewidth=0.6, linestyle=":", zorder=1.5)
        figure = self.axes[0].figure.figure  # the whole one, also from a subfigure
        add_legend(figure if self.own_figure else self.axes[0], title)
        return figure


def add_legend(owner: Figure | Axes, title: str | None = None) -> None:
    """Below a figure's panels, or within the user's first one."""
    panels = owner.axes if isinstance(owner, Figure) else [owner]
    entries = {
        label: handle
        for panel in panels
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    options: dict[str, Any] = {"frameon": False, "title": title, "fontsize": _SMALL}
    if isinstance(owner, Figure):
        owner.legends.clear()
        room = 16 * owner.get_figwidth() // (max(map(len, entries), default=0) + 6)  # in letters
        options |= {"loc": "outside lower center", "ncols": int(max(1, min(room, len(entries))))}
    elif len(entries) > 4:  # a tall legend would cover the curves
        options |= {"ncols": 3, "columnspacing": 0.8}
    if isinstance(owner, Axes) and owner.texts:  # keep below any note
        options["bbox_to_anchor"] = (0, 0, 1, 0.95 - 0.05 * owner.texts[0].get_text().count("\n"))
    legend = owner.legend(list(entries.values()), list(entries), **options)
    for text in (*legend.get_texts(), legend.get_title()):  # a group's label is not mathematics
        text.set(fontsize=_SMALL, parse_math=False, usetex=False)
    for line in legend.get_lines():  # a wide bar would cover its neighbours
        line.set_linewidth(min(line.get_linewidth(), _SMALL - 1))


def add_note(panel: Axes, lines: Sequence[str]) -> None:
    """In small type, at the panel's upper left."""
    box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    place: dict[str, Any] = {"transform": panel.transAxes, "va": "top", "bbox": box}
    panel.text(0.03, 0.98, "\n".join(lines), fontsize=_SMALL - 1, **place)
