"""A result's figures."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxhq.results.findings import Findings
from jaxhq.results.intervals import unit_half_widths

# A light and a dark band, which stay apart in greyscale and for colour-blind readers.
LIGHT, DARK = "#b9d3e8", "#3d7ab0"
AXIS_LABELS = {"tau": r"Quantile $\tau$", "at": "Coefficient", "moment": ""}
MOST_BARS = 2000


def panels(titles: Sequence[str], x_label: str, y_label: str) -> tuple[Figure, list[Axes]]:
    """A figure with one titled panel for each of `titles`."""
    columns = 2 if len(titles) == 4 else min(len(titles), 4 if len(titles) > 6 else 3)
    rows = -(-len(titles) // columns)
    size = (max(3.2 * columns, 5.2), 2.6 * rows + 0.9)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = []
    for place, title in enumerate(titles):
        panel = figure.add_subplot(rows, columns, place + 1)
        panel.set_title(title, parse_math=False, usetex=False, fontsize="medium")
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize="small")
        if place + columns >= len(titles):
            panel.set_xlabel(x_label)
        if place % columns == 0:
            panel.set_ylabel(y_label)
        axes.append(panel)
    return figure, axes


def finish(figure: Figure) -> Figure:
    """Mark zero where it is in view, and add one legend for all the panels."""
    for panel in figure.axes:
        low, high = panel.get_ylim()
        if low < 0 < high:
            panel.axhline(0, color="0.45", linewidth=0.6, linestyle=":", zorder=1.5)
    return add_legend(figure)


def add_legend(figure: Figure) -> Figure:
    figure.legends.clear()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    columns = len(labels) if len(figure.axes) > 1 else 2
    place: Any = "outside lower center"
    figure.legend(handles, labels, loc=place, ncols=columns, frameon=False, fontsize="small")
    return figure


def plot_curves(found: Findings, table: pd.DataFrame, band: str) -> Figure:
    """`table` holds the rows of `tidy` to draw, and `band` names its intervals."""
    axis = found.axis
    curves = table.groupby([c for c in found.keys if c not in (axis, "design")], sort=False)
    y_label = {"at": "Share of units", "moment": "Estimate"}.get(axis, "Coefficient")
    figure, axes = panels([": ".join(key) for key, _ in curves], AXIS_LABELS[axis], y_label)
    for panel, (_, curve) in zip(axes, curves, strict=True):
        designs = list(curve.groupby("design", sort=False)) if "design" in curve else [("", curve)]
        first = designs[0][1]
        joined = len(first) > 2  # too few points for a band get bars
        marker = "o" if len(first) < 25 else ""
        style = "-" if joined else ""
        x = first[axis].to_numpy()
        panel.plot(
            x, first["estimate"], "k", ls=style, lw=1.2, marker=marker, ms=3, label="Estimate"
        )
        for design, rows in designs:
            inner = design == "deterministic"
            look: dict[str, Any] = {"color": DARK if inner else LIGHT, "alpha": 0.6 if inner else 1}
            look |= {"label": f"{band}, {design}" if design else band, "zorder": 1}
            if joined:
                panel.fill_between(x, rows["conf_low"], rows["conf_high"], linewidth=0, **look)
            else:
                panel.vlines(x, rows["conf_low"], rows["conf_high"], lw=6 if inner else 14, **look)
        panel.margins(x=0.02 if joined else 0.5)
    return finish(figure)


def plot_units(found: Findings, terms: Sequence[str], level: float) -> Figure:
    estimates = found.tables["unit_estimates"]
    half_widths = unit_half_widths(found, level)
    units = len(estimates)
    bars = np.unique(np.linspace(0, units - 1, MOST_BARS).round().astype(int))
    label = f"Unit's own {100 * level:g}% interval"
    if units > MOST_BARS:
        label += f" ({MOST_BARS:,} evenly ranked units)"
    figure, axes = panels(terms, "Units, sorted by estimate", "Coefficient")
    for panel, term in zip(axes, terms, strict=True):
        order = np.argsort(estimates[term].to_numpy())
        values = estimates[term].to_numpy()[order]
        half = half_widths[order[bars], estimates.columns.get_loc(term)]
        panel.plot(
            np.arange(units) + 1, values, "k.", ms=2.5, label="Estimate", rasterized=units > 1e4
        )
        panel.vlines(
            bars + 1, values[bars] - half, values[bars] + half, LIGHT, label=label, zorder=1
        )
    return finish(figure)


def plot_sets(sets: pd.DataFrame, terms: Sequence[str], label: str) -> Figure:
    """Each unit's confidence set, around its estimate at its expected rank."""
    figure, axes = panels(terms, "Rank $u$", "Coefficient")
    for panel, term in zip(axes, terms, strict=True):
        rows = sets[sets["term"] == term]
        expected = rows["rank"] / (len(rows) + 1)
        panel.plot(
            expected, rows["estimate"], "k.", ms=3, label="Estimate", rasterized=len(rows) > 1e4
        )
        rows = rows.iloc[:: -(-len(rows) // MOST_BARS)]
        shown = label + f" ({len(rows):,} evenly ranked units)" * (len(rows) < len(expected))
        edges = rows[["conf_low", "conf_high"]].to_numpy()
        # An infinite side runs to the edge of the others.
        low, high = edges.clip(
            *np.quantile([*edges[np.isfinite(edges)], *rows["estimate"]], [0, 1])
        ).T
        look: dict[str, Any] = {"color": (DARK, 0.08), "edgecolor": (DARK, 0.6), "linewidth": 0.5}
        width = rows["u_high"] - rows["u_low"]
        panel.use_sticky_edges = False
        panel.bar(rows["u_low"], high - low, width, low, align="edge", label=shown, **look)
        panel.set_xlim(0, 1)
    return finish(figure)
