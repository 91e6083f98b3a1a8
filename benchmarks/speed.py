"""The main job's speed: float64, warm, 99 quantiles, both designs. Run it on a quiet machine."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import jaxhq as hq
from benchmarks.common import PERCENTILES, choose, regression, show, side_by_side

SHAPES = [(188, 228, 8, 1000), (160, 80, 10, 1000), (10_000, 40, 3, 500)]  # N, T, K, B
QUICK = [(60, 40, 3, 200)]


def job(y: Any, x: Any, draws: int, **options: Any) -> Any:
    return hq.quantiles(hq.Panel.from_arrays(y, x), tau=PERCENTILES, draws=draws, **options)


def baselines(quick: bool) -> None:
    from benchmarks.baselines import BASELINES

    rows = []
    for units, periods, terms, draws in QUICK if quick else SHAPES:
        y, x = regression(units, periods, terms)
        jobs = {"jaxhq": partial(job, y, x, draws)}
        jobs |= {
            name: partial(other, y, x, PERCENTILES, draws) for name, other in BASELINES.items()
        }
        ours = jobs["jaxhq"]().tidy()
        for name in BASELINES:  # this warms them up, and shows that they do the same job
            estimate, *replicates = jobs[name]()
            np.testing.assert_allclose(estimate.ravel(), ours["estimate"][::2], atol=1e-9)
            spread = np.stack(replicates, axis=-1).std(0).reshape(-1, 2).mean(0)
            own = ours["std_error"].to_numpy().reshape(-1, 2).mean(0)
            np.testing.assert_allclose(spread, own, rtol=0.05)
        seconds = side_by_side(jobs, 1 if quick else 5)
        shape = {"N": units, "T": periods, "K": terms, "B": draws}
        rows.append(shape | {name: 1e9 * s / (units * draws) for name, s in seconds.items()})
    show("Nanoseconds a fit", rows, 0)
    ratios = {
        name: np.exp(np.mean([np.log(r[name] / r["jaxhq"]) for r in rows])) for name in BASELINES
    }
    show("Times as fast as each, geometric mean", [ratios], 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hq.InferenceWarning)
    choose({"baselines": baselines}, __doc__)
