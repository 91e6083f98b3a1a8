"""Liu's (2020) joint confidence sets: exact without noise, and too small when it reorders units.

Ranks are uniform, and a unit's mean is its rank. `examples/oil_and_military.py` has the study.
"""

from typing import Any

import numpy as np

import jaxhq as hq
from benchmarks.common import share_error, show, simulate


def _sets(ranks: np.ndarray, noise: np.ndarray) -> tuple[Any, bool]:
    fit = hq.rank_coefficients(hq.Panel.from_arrays(ranks[:, None] + noise), tau=0.5, draws=0)
    return fit.confidence_sets(), fit.diagnostics["checks"]["reordering"]["serious"]


def sample(rng: Any, seed: int, units: int, periods: int, noise: float) -> list[bool]:
    """Whether the joint 95% rectangles hold every unit's point, and whether the call warns."""
    ranks = rng.random(units)
    sets, warns = _sets(ranks, rng.normal(0, noise, (units, periods)))
    own = ranks[sets["unit"]]
    inside = (sets["u_low"] <= own) & (own <= sets["u_high"])
    return [(inside & (sets["conf_low"] <= own) & (own <= sets["conf_high"])).all(), warns]


def run(quick: bool) -> None:
    rng, rows, samples = np.random.default_rng(0), [], 1000 if quick else 40_000
    for units in (5, 45, 1000):
        # Without noise the intervals depend on N alone, so one call serves every sample.
        sets, _ = _sets(rng.random(units), np.zeros((units, 1)))
        ranks = np.sort(rng.random((samples, units)))
        inside = (sets["u_low"].to_numpy() <= ranks) & (ranks <= sets["u_high"].to_numpy())
        rows.append({"N": units, "T": 1, "noise": 0.0, "samples": samples})
        rows[-1]["coverage"] = inside.all(1).mean()
    samples = 10 if quick else 500
    for units, periods, noise in ((45, 15, 0.001), (45, 15, 1.0), (1000, 80, 1.0)):
        covered, warns = simulate(sample, samples, units, periods, noise).mean(0)
        rows.append({"N": units, "T": periods, "noise": noise, "samples": samples})
        rows[-1] |= {"coverage": covered, "warns": warns}
    rows = [row | {"error": share_error(row["coverage"], row["samples"])} for row in rows]
    show("Liu: coverage of the joint 95% sets", rows)
