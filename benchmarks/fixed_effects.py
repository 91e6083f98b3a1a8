"""The fixed-effects bootstrap of units at the median: beside R's quantreg, and as N grows.

Our time is a whole warm call on every core. R's is its loop alone, on one core, over fewer draws.
"""

import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxhq as hq
from benchmarks.common import choose, show, side_by_side
from jaxhq.threads import cores

SHAPES = [(50, 50, 1, 999, 300), (500, 50, 3, 999, 40), (5000, 40, 5, 199, 5)]  # N, T, K, B, R's B


def data(units: int, periods: int, terms: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    effect = rng.random((units, 1))
    x = 0.3 * effect[..., None] + rng.chisquare(3, (units, periods, terms))
    return effect + x.sum(2) + rng.standard_normal((units, periods)), x


def job(y: Any, x: Any, draws: int) -> Any:
    return hq.fe_quantreg(hq.Panel.from_arrays(y, x), tau=0.5, draws=draws)


def in_r(y: Any, x: Any, draws: int) -> list[float]:
    """The loop's seconds, and then the slopes."""
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([y[None], x.transpose(2, 0, 1)]).tofile(file := Path(folder, "data"))
        command = ["Rscript", Path(__file__).with_suffix(".R"), file, *map(str, (*x.shape, draws))]
        return list(map(float, subprocess.check_output(command).split()))


def beside_r(quick: bool) -> None:
    rows = []
    for units, periods, terms, draws, r_draws in SHAPES[: 1 if quick else None]:
        y, x = data(units, periods, terms)
        slopes, ours, theirs = job(y, x, draws).params.iloc[0], [], []
        for _ in range(1 if quick else 3):
            seconds, *r_slopes = in_r(y, x, r_draws)
            np.testing.assert_allclose(slopes, r_slopes, atol=1e-4)
            theirs.append(seconds / r_draws)
            ours.append(side_by_side({"": partial(job, y, x, draws)}, 1)[""] / draws)
        times = {"jaxhq": 1e3 * np.median(ours), "R": 1e3 * np.median(theirs)}
        rows.append({"N": units, "T": periods, "K": terms} | times)
        rows[-1]["ratio"] = times["R"] / times["jaxhq"]
    show(f"Milliseconds a draw: jaxhq on {cores()} cores, R on one", rows)
    print(f"Geometric mean: {np.exp(np.mean(np.log([row['ratio'] for row in rows]))):.1f}")


def growth(quick: bool) -> None:
    sizes = (50, 100) if quick else (4000, 40_000)
    jobs = {str(units): partial(job, *data(units, 40, 5), 16) for units in sizes}
    side_by_side(jobs, 1)
    seconds = side_by_side(jobs, 1 if quick else 3)
    rows = [{"N": n, "seconds": s, "ms a unit": 1e3 * s / int(n)} for n, s in seconds.items()]
    show("T = 40, K = 5, 16 draws", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hq.InferenceWarning)
    choose({"r": beside_r, "growth": growth}, __doc__)
