"""Where each 95% interval for the lowest decile covers: over N, T and the signal share.

It writes coverage_map.png. Unit means are normal, and the noise is normal and independent.
"""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import BoundaryNorm, ListedColormap

from benchmarks.common import choose, share_error, show, simulate
from benchmarks.coverage import World, sample

UNITS, PERIODS, SHARES = (40, 200, 1000, 5000), (10, 40, 160), (0.5, 0.8, 0.95)
SAMPLES, DRAWS = 200, 99
CALLS = {
    "Stochastic\nplain (SQB)": ("stochastic", "plain"),
    "Stochastic\njackknife": ("stochastic", "jackknife"),
    "Stochastic\nanalytic": ("stochastic", "analytic"),
    "Deterministic\nplain (CDQB)": ("deterministic", "plain"),
    "Deterministic\njackknife": ("deterministic", "jackknife"),
}
EDGES = (0, 0.5, 0.8, 0.9, 0.985, 1)
COLOURS = ("#d6604d", "#f4a582", "#fde0c8", "#d1e5f0", "#92c5de")


def draw(cells: pd.DataFrame, samples: int) -> None:
    figure, axes = plt.subplots(
        len(SHARES), len(CALLS), figsize=(11, 6), layout="constrained", sharex=True, sharey=True
    )
    for panel, (share, call) in zip(axes.flat, product(SHARES, CALLS), strict=True):
        own = cells[(cells["share"] == share) & (cells["call"] == call)]
        covered, warns = (own.pivot(index="T", columns="N", values=v) for v in ("covers", "warns"))
        colours = {"cmap": ListedColormap(COLOURS), "norm": BoundaryNorm(EDGES, len(COLOURS))}
        image = panel.imshow(covered, origin="lower", aspect="auto", **colours)
        for (row, column), value in np.ndenumerate(covered):
            mark = "*" * bool(warns.iloc[row, column] > 0.5)
            panel.text(column, row, f"{value:.2f}{mark}", ha="center", va="center", size="small")
        panel.set_xticks(range(covered.shape[1]), covered.columns)
        panel.set_yticks(range(covered.shape[0]), covered.index)
        panel.set_title(call * (share == SHARES[0]), size="medium")
        panel.set(xlabel="N", ylabel=f"Signal share {share}\nT")
        panel.label_outer()
    figure.colorbar(image, ax=axes, shrink=0.6, label="Coverage")
    figure.suptitle(
        f"Coverage of 95% intervals at τ = 0.1 ({samples} samples a cell, Monte Carlo error "
        f"{share_error(0.95, samples):.3f} to {share_error(0.5, samples):.3f}). "
        "* Most calls warn.",
        size="medium",
    )
    figure.savefig("coverage_map.png", dpi=110)


def run(quick: bool) -> None:
    rows, samples = [], 2 if quick else SAMPLES
    sizes = [(UNITS[0], PERIODS[0])] if quick else product(UNITS, PERIODS)
    for (units, periods), share, call in product(sizes, SHARES, CALLS):
        world = World(units, periods, noise=(periods * (1 / share - 1)) ** 0.5)
        covers, _, warns, *_ = simulate(sample, samples, world, *CALLS[call], (0.1,), DRAWS).mean(0)
        cell = {"N": units, "T": periods, "share": share, "call": call}
        rows.append(cell | {"covers": covers, "warns": warns})
    show(f"Coverage at tau = 0.1: {samples} samples, {DRAWS} draws", rows)
    draw(pd.DataFrame(rows), samples)


if __name__ == "__main__":
    choose({"map": run}, __doc__)
