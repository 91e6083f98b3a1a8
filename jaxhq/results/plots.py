"""A result's figures."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from jaxhq.results.canvas import Canvas
from jaxhq.results.findings import Findings
from jaxhq.results.groups import tables_by_group
from jaxhq.results.intervals import unit_half_widths

# A light and a dark band, which stay apart in greyscale and for colour-blind readers.
LIGHT, DARK = "#b9d3e8", "#3d7ab0"
AXIS_LABELS = {
    "tau": r"Quantile $\tau$",
    "at": "Coefficient",
    "moment": "",
    "spread": r"Quantiles $\tau$",
}
MOST_NAMED = 30  # units, on an axis
MOST_BARS = 2000


def y_label(found: Findings) -> str:
    if found.method in ("differences", "spread"):
        return found.method.rstrip("s").capitalize()
    return {"at": "Share of units", "moment": "Estimate"}.get(found.axis, "Coefficient")


def by_term_and_group(
    found: Findings, terms: Sequence[str]
) -> list[tuple[tuple[object, ...], str, Findings]]:
    """A panel's title, its term, and the findings with its group's tables."""
    groups = tables_by_group(found)
    return [
        ((term,) if label is None else (term, label), term, own)
        for term in terms
        for label, own in groups
    ]


def plot_curves(canvas: Canvas, found: Findings, table: pd.DataFrame, band: str) -> Figure:
    """`table` holds the rows of `tidy` to draw, and `band` names its intervals."""
    axis = found.axis
    curves = table.groupby([c for c in found.keys if c not in (axis, "design")], sort=False)
    titles = [key for key, _ in curves]
    if "density" in found.tables and canvas.own_figure:
        axes, beside = canvas.pairs_of_panels(titles)
        for panel, other, (term,) in zip(axes, beside, titles, strict=True):
            panel.set(xlabel=AXIS_LABELS[axis], ylabel=y_label(found))
            other.set(xlabel="Coefficient", ylabel="Density")
            _draw_density(other, found, term)
    else:
        axes = canvas.panels(titles, AXIS_LABELS[axis], y_label(found))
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
            colour, alpha = (DARK, 0.6) if inner else (LIGHT, 1)
            label = f"{band}, {design}" if design else band
            low, high = rows["conf_low"], rows["conf_high"]
            if joined:
                shape: Collection = panel.fill_between(x, low, high, linewidth=0, color=colour)
            else:
                shape = panel.vlines(x, low, high, linewidth=6 if inner else 14, color=colour)
            shape.set(alpha=alpha, label=label, zorder=1)
        panel.margins(x=0.02 if joined else 0.5)
    return canvas.finish()


def plot_density(canvas: Canvas, found: Findings, terms: Sequence[str]) -> Figure:
    shown = by_term_and_group(found, terms)
    axes = canvas.panels([title for title, _, _ in shown], "Coefficient", "Density")
    for panel, (_, term, own) in zip(axes, shown, strict=True):
        _draw_density(panel, own, term)
    return canvas.finish()


def _draw_density(panel: Axes, found: Findings, term: str) -> None:
    """The deconvolved density, over the histogram of the unit estimates."""
    table, estimates = found.tables["density"], found.tables["unit_estimates"][term].to_numpy()
    curve = table[table["term"] == term]
    bins = int(np.clip(2 * len(estimates) ** 0.4, 8, 80))
    counts, edges = np.histogram(estimates, bins, (curve["at"].min(), curve["at"].max()))
    heights = counts / (len(estimates) * np.diff(edges))  # units out of view count too
    panel.bar(
        edges[:-1], heights, np.diff(edges), align="edge", color="0.82", label="Unit estimates"
    )
    panel.plot(curve["at"], curve["density"], color=DARK, label="True coefficients, deconvolved")
    panel.set_ylim(bottom=0)


def plot_units(canvas: Canvas, found: Findings, terms: Sequence[str], level: float) -> Figure:
    """The sorted unit estimates, each with its own interval."""
    shown = by_term_and_group(found, terms)
    axes = canvas.panels(
        [title for title, _, _ in shown], "Units, sorted by estimate", "Coefficient"
    )
    for panel, (_, term, own) in zip(axes, shown, strict=True):
        _draw_units(panel, own, term, level)
    return canvas.finish()


def _draw_units(panel: Axes, found: Findings, term: str, level: float) -> None:
    estimates = found.tables["unit_estimates"]
    units = len(estimates)
    bars = np.unique(np.linspace(0, units - 1, MOST_BARS).round().astype(int))
    label = f"Unit's own {100 * level:g}% interval"
    if units > MOST_BARS:
        label += f" ({MOST_BARS:,} evenly ranked units)"
    order = np.argsort(estimates[term].to_numpy())
    values = estimates[term].to_numpy()[order]
    half = unit_half_widths(found, level)[order[bars], estimates.columns.get_loc(term)]
    panel.plot(np.arange(units) + 1, values, "k.", ms=2.5, label="Estimate", rasterized=units > 1e4)
    panel.vlines(bars + 1, values[bars] - half, values[bars] + half, LIGHT, label=label, zorder=1)
    if units <= MOST_NAMED:
        names = [str(name) for name in estimates.index[order]]
        style: dict[str, Any] = {
            "rotation": 90,
            "fontsize": 6,
            "parse_math": False,
            "usetex": False,
        }
        panel.set_xticks(np.arange(units) + 1, names, **style)


def plot_halves(canvas: Canvas, found: Findings, terms: Sequence[str]) -> Figure:
    """Each unit's estimate from the second half of its periods, against that from the first."""
    shown = by_term_and_group(found, terms)
    axes = canvas.panels(
        [title for title, _, _ in shown], "First half of the periods", "Second half"
    )
    for panel, (_, term, own) in zip(axes, shown, strict=True):
        _draw_halves(panel, own, term)
    return canvas.finish()


def _draw_halves(panel: Axes, found: Findings, term: str) -> None:
    halves = np.array([found.tables[name][term] for name in ("first_half", "second_half")])
    halves, units = halves[:, np.isfinite(halves).all(0)], len(found.tables["unit_estimates"])
    first, second = halves
    style: dict[str, Any] = {
        "ms": 4 if len(first) < 1000 else 2.5,
        "mew": 0,
        "rasterized": len(first) > 1e4,
    }
    panel.plot(first, second, ".", color=DARK, alpha=0.6, label="A unit", **style)
    notes = [f"Both halves for {len(first):,} of {units:,} units"] if len(first) < units else []
    if len(first):
        # Medians within equal slices of the first half, which no wild unit decides.
        slices = np.array_split(np.argsort(first), int(np.clip(len(first) // 10, 1, 10)))
        medians = np.array([np.median(halves[:, own], axis=1) for own in slices]).T
        panel.plot(*medians, "k", lw=1.2, marker="o", ms=3, label="Median of like units")
        middle = float(np.median(halves))
        panel.axline((middle, middle), slope=1, color="0.45", lw=0.8, ls="--", label="Equal halves")
        low, high = np.quantile(halves, [0.02, 0.98])
        low, high = max(2 * low - middle, halves.min()), min(2 * high - middle, halves.max())
        if high > low:
            ends = low - (high - low) / 20, high + (high - low) / 20
            panel.set(xlim=ends, ylim=ends)
            if hidden := int(((halves < ends[0]) | (halves > ends[1])).any(0).sum()):
                notes.append(f"Out of view: {hidden:,}")
    panel.text(0.97, 0.03, "\n".join(notes), transform=panel.transAxes, ha="right", size="x-small")


def plot_sets(canvas: Canvas, sets: pd.DataFrame, terms: Sequence[str], label: str) -> Figure:
    """Each unit's confidence set, around its estimate at its expected rank."""
    keys = ["term", "group"] if "group" in sets else ["term"]
    curves = [own for term in terms for own in sets[sets["term"] == term].groupby(keys, sort=False)]
    titles = [key for key, _ in curves]
    axes = canvas.panels(titles, "Rank $u$", "Coefficient")
    for panel, (_, rows) in zip(axes, curves, strict=True):
        expected = rows["rank"] / (len(rows) + 1)
        panel.plot(
            expected, rows["estimate"], "k.", ms=3, label="Estimate", rasterized=len(rows) > 1e4
        )
        rows = rows.iloc[:: math.ceil(len(rows) / MOST_BARS)]
        shown = label
        if len(rows) < len(expected):
            shown += f" ({len(rows):,} evenly ranked units)"
        edges = rows[["conf_low", "conf_high"]].to_numpy()
        # An infinite side runs to the edge of the others.
        finite = np.concatenate([edges[np.isfinite(edges)], rows["estimate"]])
        low, high = edges.clip(finite.min(), finite.max()).T
        panel.use_sticky_edges = False
        panel.bar(
            rows["u_low"],
            height=high - low,
            width=rows["u_high"] - rows["u_low"],
            bottom=low,
            align="edge",
            label=shown,
            color=(DARK, 0.08),
            edgecolor=(DARK, 0.6),
            linewidth=0.5,
        )
        panel.set_xlim(0, 1)
    return canvas.finish()
