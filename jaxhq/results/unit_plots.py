"""The figures of the luck test and of shrinking."""

from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxhq.results.canvas import Canvas
from jaxhq.results.plots import AXIS_LABELS, DARK, LIGHT

MOST_DOTS = 1500  # units that are drawn one by one
SLICES = 100  # of the ranking, where there are more


def plot_luck(canvas: Canvas, table: pd.DataFrame, band: str) -> Figure:
    """τ is spaced by its normal score, which gives the tails room and makes luck nearly a line."""
    titles, curves = zip(*table.groupby(["term"], sort=False), strict=True)
    axes = canvas.panels(titles, f"{AXIS_LABELS['tau']} (normal scale)", "Units' t statistics")
    for panel, curve in zip(axes, curves, strict=True):
        x = np.array([NormalDist().inv_cdf(level) for level in curve["tau"]])
        low, high = curve["luck_low"], curve["luck_high"]
        if len(x) > 1:
            panel.fill_between(x, low, high, color=LIGHT, linewidth=0, label=band)
        else:
            panel.vlines(x, low, high, LIGHT, linewidth=14, label=band)
        panel.plot(x, curve["luck_mean"], color=DARK, ls="--", lw=1, label="Luck's mean")
        marker = "o" if len(x) < 25 else ""
        panel.plot(x, curve["estimate"], "k", lw=1.2, marker=marker, ms=3, label="Actual")
        ticks = _spaced(x)
        panel.set_xticks(x[ticks], [f"{level:g}" for level in curve["tau"].iloc[ticks]])
    return canvas.finish()


def _spaced(x: np.ndarray) -> list[int]:
    """The places of the points nearest to five even steps."""
    return sorted({int(np.abs(x - step).argmin()) for step in np.linspace(x[0], x[-1], 5)})


def plot_shrunk(canvas: Canvas, table: pd.DataFrame, raw: pd.DataFrame, interval: str) -> Figure:
    """The units in the order of their shrunk estimates."""
    titles, tables = zip(*table.groupby(["term"], sort=False), strict=True)
    axes = canvas.panels(titles, "Rank by shrunk estimate, %", "Coefficient")
    for panel, (term,), units in zip(axes, titles, tables, strict=True):
        units = units.assign(raw=raw[term].to_numpy()).sort_values("estimate")
        units["rank"] = 100 * (np.arange(len(units)) + 0.5) / len(units)
        draw = _draw_each if len(units) <= MOST_DOTS else _draw_slices
        draw(panel, units, interval)
        some = units.iloc[np.linspace(0, len(units) - 1, min(len(units), 4000)).round().astype(int)]
        panel.plot(some["rank"], some["estimate"], "k", lw=1.2, label="Shrunk estimate")
        _leave_out_the_wild(panel, units)
    return canvas.finish()


def _draw_each(panel: Axes, units: pd.DataFrame, interval: str) -> None:
    panel.vlines(units["rank"], units["conf_low"], units["conf_high"], LIGHT, label=interval)
    panel.plot(units["rank"], units["raw"], ".", color=DARK, ms=2.5, label="Raw estimate")


def _draw_slices(panel: Axes, units: pd.DataFrame, interval: str) -> None:
    slices = units.groupby((units["rank"] * SLICES / 100).astype(int))
    middle = slices[["rank", "conf_low", "conf_high"]].median()
    x, low, high = (middle[column] for column in middle)
    panel.fill_between(x, low, high, color=LIGHT, linewidth=0, label=f"Median {interval}")
    low, high = (slices["raw"].quantile(level) for level in (0.05, 0.95))
    panel.vlines(x, low, high, DARK, linewidth=1, label="Raw estimates, middle 90%")


def _leave_out_the_wild(panel: Axes, units: pd.DataFrame) -> None:
    """A few raw estimates can be so far out that all else would be one line."""
    inner = np.quantile(units[["raw", "conf_low", "conf_high"]], [0.01, 0.99])
    margin = np.ptp(inner) / 2
    low, high = np.clip(panel.get_ylim(), inner[0] - margin, inner[1] + margin)
    panel.set_ylim(low, high)
    hidden = int(((units["raw"] < low) | (units["raw"] > high)).sum())
    if hidden and len(units) <= MOST_DOTS:
        note = f"Raw estimates out of view: {hidden:,}"
        panel.text(0.03, 0.97, note, transform=panel.transAxes, va="top", fontsize="x-small")
