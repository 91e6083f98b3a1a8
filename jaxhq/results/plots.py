"""What each kind of plot draws."""

import math
from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from jaxhq.errors import counted
from jaxhq.results.canvas import Canvas, add_note
from jaxhq.results.findings import Findings, tables_by_group
from jaxhq.results.inference import density_band, unit_half_widths
from jaxhq.results.method_notes import has_passed

# A light and a dark band, which stay apart in greyscale and for colour-blind readers.
_LIGHT, _DARK = "#b9d3e8", "#3d7ab0"
_TRUE = "#c0501a"  # for the deconvolved density, whose band is of another kind
_AXIS_LABELS = {
    "tau": r"Quantile $\tau$",
    "at": "Coefficient",
    "moment": "",
    "spread": r"Quantiles $\tau$",
}
_MOST_NAMED = 30  # units, on an axis
_MOST_BARS = 2000


def _y_label(found: Findings) -> str:
    if found.method in ("differences", "spread"):
        return found.method.rstrip("s").capitalize()
    return {"at": "Share of units", "moment": "Estimate"}.get(found.axis, "Coefficient")


def _by_term_and_group(
    found: Findings, terms: Sequence[str]
) -> list[tuple[tuple[object, ...], str, Findings]]:
    """A panel's title, its term, and the findings with its group's tables."""
    groups = tables_by_group(found)
    return [
        ((term,) if label is None else (term, label), term, own)
        for term in terms
        for label, own in groups
    ]


def plot_curves(
    canvas: Canvas, found: Findings, table: pd.DataFrame, band: str, level: float
) -> Figure:
    """`table` holds the rows of `tidy` to draw, and `band` names its intervals at this `level`."""
    axis = found.axis
    curves = table.groupby([c for c in found.keys if c not in (axis, "design")], sort=False)
    titles = [key for key, _ in curves]
    if "density" in found.tables and canvas.own_figure:
        axes, beside = canvas.pairs_of_panels(titles)
        for panel, other, (term,) in zip(axes, beside, titles, strict=True):
            panel.set(xlabel=_AXIS_LABELS[axis], ylabel=_y_label(found))
            other.set(xlabel="Coefficient", ylabel="Density")
            _draw_density(other, found, term, level)
    else:
        axes = canvas.panels(titles, _AXIS_LABELS[axis], _y_label(found))
    for panel, (_, curve) in zip(axes, curves, strict=True):
        designs = list(curve.groupby("design", sort=False)) if "design" in curve else [("", curve)]
        first = designs[0][1]
        joined = _is_a_curve(axis, len(first))
        marker = "o" if len(first) < 25 else ""
        style = "-" if joined else ""
        x = first[axis].to_numpy()
        panel.plot(
            x, first["estimate"], "k", ls=style, lw=1.2, marker=marker, ms=3, label="Estimate"
        )
        for design, rows in designs:
            inner = design == "deterministic"
            colour, alpha = (_DARK, 0.6) if inner else (_LIGHT, 1)
            label = f"{band}, {design}" if design else band
            low, high = rows["conf_low"], rows["conf_high"]
            if joined:
                shape: Collection = panel.fill_between(x, low, high, linewidth=0, color=colour)
            else:
                shape = panel.vlines(x, low, high, linewidth=6 if inner else 14, color=colour)
            shape.set(alpha=alpha, label=label, zorder=1)
        panel.margins(x=0.02 if joined else 0.5)
        if axis == "moment":
            _name_moments(panel, x, canvas.labels)
    return canvas.finish()


def _is_a_curve(axis: str, points: int) -> bool:
    """Moments get bars, as do too few points for a band."""
    return points > 2 and axis != "moment"


def _name_moments(panel: Axes, moments: Iterable[str], labels: dict[str, str]) -> None:
    """A correlation's other term stands on a line of its own. A blank one keeps its place."""
    parts = (moment.partition(" with ") for moment in moments)
    ticks = [f"corr. with\n{labels.get(term, term)}" if term else name for name, _, term in parts]
    panel.set_xticks(range(len(ticks)), ticks, parse_math=False, usetex=False)
    panel.set_xlim(-0.6, len(ticks) - 0.4)


def plot_density(canvas: Canvas, found: Findings, terms: Sequence[str], level: float) -> Figure:
    shown = _by_term_and_group(found, terms)
    axes = canvas.panels([title for title, _, _ in shown], "Coefficient", "Density")
    for panel, (_, term, own) in zip(axes, shown, strict=True):
        _draw_density(panel, own, term, level)
    return canvas.finish()


def _draw_density(panel: Axes, found: Findings, term: str, level: float) -> None:
    """The deconvolved density in its band, over the histogram of the unit estimates."""
    table, estimates = found.tables["density"], found.tables["unit_estimates"][term].to_numpy()
    curve = table[table["term"] == term]
    bins = int(np.clip(2 * len(estimates) ** 0.4, 8, 80))
    counts, edges = np.histogram(estimates, bins, (curve["at"].min(), curve["at"].max()))
    heights = counts / (len(estimates) * np.diff(edges))  # units out of view count too
    panel.bar(
        edges[:-1], heights, np.diff(edges), align="edge", color="0.82", label="Unit estimates"
    )
    x, density = curve["at"], curve["density"].to_numpy()
    panel.plot(x, density, color=_TRUE, label="True coefficients, deconvolved")
    if "std_error" in curve:  # which results from earlier releases lack
        low, high = density_band(density, curve["std_error"].to_numpy(), level)
        label = f"Their {100 * level:g}% pointwise band"
        panel.fill_between(x, low, high, color=_TRUE, alpha=0.25, linewidth=0, label=label)
    panel.set_ylim(0, 1.2 * panel.get_ylim()[1])  # with room for a note and a legend
    check = found.diagnostics["checks"].get("unresolved_law")
    doubt = (
        ["Shape in doubt: see the warnings"]
        if check and not has_passed("unresolved_law", check)
        else []
    )
    _count_unseen(panel, found, {"Out of view": len(estimates) - int(counts.sum())}, doubt)


def _count_unseen(
    panel: Axes, found: Findings, counts: dict[str, int], also: Sequence[str] = ()
) -> None:
    """Say how many units the panel does not show, by cause. Those not fitted are added."""
    counts = {"Not fitted": len(found.tables["dropped"]), **counts}
    lines = [f"{cause}: {counted(count, 'unit')}" for cause, count in counts.items() if count]
    if lines or also:
        add_note(panel, [*lines, *also])


def plot_units(canvas: Canvas, found: Findings, terms: Sequence[str], level: float) -> Figure:
    """The sorted unit estimates, each with its own interval."""
    shown = _by_term_and_group(found, terms)
    axes = canvas.panels(
        [title for title, _, _ in shown], "Units, sorted by estimate", "Coefficient"
    )
    for panel, (_, term, own) in zip(axes, shown, strict=True):
        _draw_units(panel, own, term, level)
    return canvas.finish()


def _draw_units(panel: Axes, found: Findings, term: str, level: float) -> None:
    estimates = found.tables["unit_estimates"]
    units = len(estimates)
    bars = np.unique(np.linspace(0, units - 1, _MOST_BARS).round().astype(int))
    label = f"Own {100 * level:g}% interval, if errors are independent"
    if units > _MOST_BARS:
        label += f"\n({_MOST_BARS:,} evenly ranked units)"
    order = np.argsort(estimates[term].to_numpy())
    values = estimates[term].to_numpy()[order]
    half = unit_half_widths(found, level)[order[bars], estimates.columns.get_loc(term)]
    panel.plot(np.arange(units) + 1, values, "k.", ms=2.5, label="Estimate", rasterized=units > 1e4)
    panel.vlines(bars + 1, values[bars] - half, values[bars] + half, _LIGHT, label=label, zorder=1)
    if np.isfinite(half).any():  # a few very long intervals may run off the panel
        reach = 2 * np.quantile(half[np.isfinite(half)], 0.9) + np.ptp(values) / 20
        if reach > 0:
            panel.set_ylim(*np.clip(panel.get_ylim(), values[0] - reach, values[-1] + reach))
    if units <= _MOST_NAMED:
        names = [str(name) for name in estimates.index[order]]
        style: dict[str, Any] = {
            "rotation": 90,
            "fontsize": 6,
            "parse_math": False,
            "usetex": False,
        }
        panel.set_xticks(np.arange(units) + 1, names, **style)
    _count_unseen(panel, found, {})


def plot_halves(canvas: Canvas, found: Findings, terms: Sequence[str]) -> Figure:
    """Each unit's estimate from the second half of its periods, against that from the first."""
    shown = _by_term_and_group(found, terms)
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
        "ms": 8 if len(first) < 100 else 4 if len(first) < 1000 else 2.5,
        "mew": 0,
        "rasterized": len(first) > 1e4,
    }
    panel.plot(first, second, ".", color=_DARK, alpha=0.6, label="A unit", **style)
    unseen = {"A half not fitted": units - len(first)}
    if len(first):
        # Medians within equal slices of the first half, which no wild unit decides.
        slices = np.array_split(np.argsort(first), int(np.clip(len(first) // 10, 1, 10)))
        medians = np.array([np.median(halves[:, own], axis=1) for own in slices]).T
        if len(slices) > 1:
            panel.plot(*medians, "k", lw=1.2, marker="o", ms=3, label="Median of like units")
        middle = float(np.median(halves))
        low, high = np.quantile(halves, [0.02, 0.98])
        low, high = max(2 * low - middle, halves.min()), min(2 * high - middle, halves.max())
        if high > low:
            ends = low - (high - low) / 20, high + (high - low) / 20
            # Many points, since Matplotlib puts a legend where it covers the fewest.
            line = np.linspace(*ends, 100)
            panel.plot(line, line, color="0.45", lw=0.8, ls="--", label="Equal halves")
            panel.set(xlim=ends, ylim=ends)
            unseen["Out of view"] = int(((halves < ends[0]) | (halves > ends[1])).any(0).sum())
    _count_unseen(panel, found, unseen)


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
        rows = rows.iloc[:: math.ceil(len(rows) / _MOST_BARS)]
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
            color=(_DARK, 0.08),
            edgecolor=(_DARK, 0.6),
            linewidth=0.5,
        )
        panel.set_xlim(0, 1)
    return canvas.finish()


# Okabe and Ito's colours, which colour-blind readers tell apart. Lines and markers serve in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES, _MARKERS = ("-", "--", ":", "-."), "os^Dv"
_MOST_BANDS = 3  # more would hide each other


def plot_groups(canvas: Canvas, found: Findings, table: pd.DataFrame, band: str) -> Figure:
    """`table` holds the rows of `tidy` to draw, and `band` names its intervals."""
    axis, labels = found.axis, list(found.keys["group"].unique())
    others = [name for name in found.keys if name not in (axis, "design", "group")]
    curves = table.groupby(others, sort=False)
    axes = canvas.panels([key for key, _ in curves], _AXIS_LABELS[axis], _y_label(found))
    base = found.diagnostics.get("base")
    for panel, (_, rows) in zip(axes, curves, strict=True):
        for place, label in enumerate(labels):
            name = f"{label}" if base is None else f"{label} less {base}"
            shift = (place - (len(labels) - 1) / 2) / len(labels)
            own = rows[rows["group"] == label]
            _draw_group(panel, own, axis, place, shift, name, crowded=len(labels) > _MOST_BANDS)
        if axis == "moment":
            _name_moments(panel, rows[axis].unique(), canvas.labels)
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
    colour, points = _COLOURS[place % len(_COLOURS)], designs[0][axis].to_numpy()
    joined, line = _is_a_curve(axis, len(points)), _LINES[place % len(_LINES)]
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
        marker=_MARKERS[place % len(_MARKERS)] if len(points) < 25 else "",
        markersize=3.5,
        label=f" {name}",  # a legend would leave out a label that begins with an underscore
    )
    if not joined:
        ticks = [f"{point:g}" if isinstance(point, float) else point for point in points]
        panel.set_xticks(range(len(points)), ticks)
        panel.set_xlim(-0.6, len(points) - 0.4)


_MOST_DOTS = 1500  # units that are drawn one by one
_SLICES = 100  # of the ranking, where there are more


def plot_luck(canvas: Canvas, table: pd.DataFrame, band: str) -> Figure:
    """τ is spaced by its normal score, which gives the tails room and makes luck nearly a line."""
    titles, curves = zip(*table.groupby(["term"], sort=False), strict=True)
    axes = canvas.panels(titles, f"{_AXIS_LABELS['tau']} (normal scale)", "Units' t statistics")
    for panel, curve in zip(axes, curves, strict=True):
        x = np.array([NormalDist().inv_cdf(level) for level in curve["tau"]])
        low, high = curve["luck_low"], curve["luck_high"]
        if len(x) > 1:
            panel.fill_between(x, low, high, color=_LIGHT, linewidth=0, label=band)
        else:
            panel.vlines(x, low, high, _LIGHT, linewidth=14, label=band)
        panel.plot(x, curve["luck_mean"], color=_DARK, ls="--", lw=1, label="Luck's mean")
        marker = "o" if len(x) < 25 else ""
        panel.plot(x, curve["estimate"], "k", lw=1.2, marker=marker, ms=3, label="Actual")
        ticks = _spaced(x)
        panel.set_xticks(x[ticks], [f"{level:g}" for level in curve["tau"].iloc[ticks]])
    return canvas.finish()


def _spaced(x: np.ndarray) -> list[int]:
    """The places of the points nearest to five even steps."""
    return sorted({int(np.abs(x - step).argmin()) for step in np.linspace(x[0], x[-1], 5)})


def plot_shrunk(canvas: Canvas, table: pd.DataFrame, found: Findings, interval: str) -> Figure:
    """The units in the order of their shrunk estimates."""
    raw = found.tables["unit_estimates"]
    titles, tables = zip(*table.groupby(["term"], sort=False), strict=True)
    axes = canvas.panels(titles, "Rank by shrunk estimate, %", "Coefficient")
    for panel, (term,), units in zip(axes, titles, tables, strict=True):
        units = units.assign(raw=raw[term].to_numpy()).sort_values("estimate")
        units["rank"] = 100 * (np.arange(len(units)) + 0.5) / len(units)
        draw = _draw_each if len(units) <= _MOST_DOTS else _draw_slices
        draw(panel, units, interval)
        shown = units.iloc[
            np.linspace(0, len(units) - 1, min(len(units), 4000)).round().astype(int)
        ]
        panel.plot(shown["rank"], shown["estimate"], "k", lw=1.2, label="Shrunk estimate")
        _count_unseen(panel, found, _leave_out_the_wild(panel, units))
    return canvas.finish()


def _draw_each(panel: Axes, units: pd.DataFrame, interval: str) -> None:
    panel.vlines(units["rank"], units["conf_low"], units["conf_high"], _LIGHT, label=interval)
    panel.plot(units["rank"], units["raw"], ".", color=_DARK, ms=2.5, label="Raw estimate")


def _draw_slices(panel: Axes, units: pd.DataFrame, interval: str) -> None:
    slices = units.groupby((units["rank"] * _SLICES / 100).astype(int))
    middle = slices[["rank", "conf_low", "conf_high"]].median()
    x, low, high = (middle[column] for column in middle)
    panel.fill_between(x, low, high, color=_LIGHT, linewidth=0, label=f"Median {interval}")
    low, high = (slices["raw"].quantile(level) for level in (0.05, 0.95))
    panel.vlines(x, low, high, _DARK, linewidth=1, label="Raw estimates, middle 90%")


def _leave_out_the_wild(panel: Axes, units: pd.DataFrame) -> dict[str, int]:
    """A few raw estimates can be so far out that all else would be one line. It counts them."""
    inner = np.quantile(units[["raw", "conf_low", "conf_high"]], [0.01, 0.99])
    margin = np.ptp(inner) / 2
    low, high = np.clip(panel.get_ylim(), inner[0] - margin, inner[1] + margin)
    panel.set_ylim(low, high)
    hidden = (~units[column].between(low, high) for column in ("raw", "estimate"))
    causes = ("Raw estimate out of view", "Shrunk estimate out of view")
    return {cause: int(own.sum()) for cause, own in zip(causes, hidden, strict=True)}
