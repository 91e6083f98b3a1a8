"""Several groups' curves, drawn over each other."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxhq.results.canvas import Canvas
from jaxhq.results.findings import Findings
from jaxhq.results.plots import AXIS_LABELS, y_label

# Okabe and Ito's colours, which colour-blind readers tell apart. Lines and markers serve in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINES, MARKERS = ("-", "--", ":", "-."), "os^Dv"
MOST_BANDS = 3  # more would hide each other


def plot_groups(canvas: Canvas, found: Findings, table: pd.DataFrame, band: str) -> Figure:
    """`table` holds the rows of `tidy` to draw, and `band` names its intervals."""
    axis, labels = found.axis, list(found.keys["group"].unique())
    others = [name for name in found.keys if name not in (axis, "design", "group")]
    curves = table.groupby(others, sort=False)
    axes = canvas.panels([key for key, _ in curves], AXIS_LABELS[axis], y_label(found))
    base = found.diagnostics.get("base")
    for panel, (_, rows) in zip(axes, curves, strict=True):
        for place, label in enumerate(labels):
            name = f"{label}" if base is None else f"{label} less {base}"
            shift = (place - (len(labels) - 1) / 2) / len(labels)
            own = rows[rows["group"] == label]
            _draw_group(panel, own, axis, place, shift, name, crowded=len(labels) > MOST_BANDS)
        if base is not None:
            panel.update_datalim([(0, 0)], updatex=False)
    title = f"By {found.diagnostics['by']}, with {band}s"
    if "design" in table and table["design"].nunique() > 1:
        title += "\nLight: stochastic design. Dark: deterministic."
    return canvas.finish(title=title)


def _draw_group(
    panel: Axes,
    rows: pd.DataFrame,
    axis: str,
    place: int,
    shift: float,
    name: str,
    *,
    crowded: bool,
) -> None:
    """With few points or many groups, bars take the place of bands, and stand `shift` aside."""
    designs = [own for _, own in rows.groupby("design", sort=False)] if "design" in rows else [rows]
    colour, points = COLOURS[place % len(COLOURS)], designs[0][axis].to_numpy()
    joined, line = len(points) > 2, LINES[place % len(LINES)]
    x = points.astype(float) if joined else np.arange(len(points)) + 0.5 * shift
    if joined and crowded:
        x = x + 0.5 * shift * np.diff(x).min()
    for inner, own in enumerate(designs):
        edges, alpha = (x, own["conf_low"], own["conf_high"]), 0.2 if inner else 0.13
        if joined and crowded:
            panel.vlines(*edges, color=colour, alpha=3 * alpha, linewidth=1.2)
        elif joined:
            # In grey, only its outline tells whose a band is.
            band = panel.fill_between(*edges, facecolor=(colour, alpha), linewidth=0)
            if not inner:
                band.set(edgecolor=colour, linewidth=0.5, linestyle=line)
        else:
            panel.vlines(*edges, color=colour, alpha=2.4 * alpha, linewidth=4 if inner else 9)
    panel.plot(
        x,
        designs[0]["estimate"],
        color=colour,
        linestyle=line if joined else "",
        linewidth=1.3,
        marker=MARKERS[place % len(MARKERS)] if len(points) < 25 else "",
        markersize=3.5,
        label=f" {name}",  # a legend would leave out a label that begins with an underscore
    )
    if not joined:
        ticks = [f"{point:g}" if isinstance(point, float) else point for point in points]
        panel.set_xticks(range(len(points)), ticks)
        panel.set_xlim(-0.6, len(points) - 0.4)
