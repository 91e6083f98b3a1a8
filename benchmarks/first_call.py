"""The first call on a real panel, beside a NumPy loop over units. Run it on a quiet machine.

Each time is taken in a fresh process, once it has done its imports and read the data. The job is
the deciles with 999 draws in both designs; ours also builds the panel and makes all the checks.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import worlds
from benchmarks.common import regression, second_step, show
from jaxhq import Compute, Panel, quantiles
from jaxhq.results.result import Result

PANELS = (
    worlds.growth,
    worlds.cheese,
    worlds.industries,
    worlds.juice,
    worlds.counties,
    worlds.funds,
)
DECILES, DRAWS = np.arange(1, 10) / 10, 999

Job = Callable[[np.ndarray, np.ndarray], np.ndarray | Result]  # from y and x


def numpy_loop(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each unit, one gather, one product and one solve for all its resamples."""
    rng, (units, _, terms) = np.random.default_rng(0), x.shape
    own, star = np.empty((units, terms)), np.empty((DRAWS, terms, units))
    ridge = 1e-12 * np.eye(terms)  # the cheapest way past a singular resample
    for unit in range(units):
        rows = np.column_stack([x[unit], y[unit]])[~np.isnan(y[unit])]
        own[unit] = np.linalg.lstsq(rows[:, :terms], rows[:, terms])[0]
        drawn = rows.take(rng.integers(len(rows), size=(DRAWS, len(rows))), axis=0)
        moments = drawn[..., :terms].mT @ drawn
        star[..., unit] = np.linalg.solve(moments[..., :terms] + ridge, moments[..., terms:])[
            ..., 0
        ]
    return second_step(own, star, DECILES, rng)[0]


def jaxhq(y: np.ndarray, x: np.ndarray) -> Result:
    return quantiles(Panel.from_arrays(y, x))


def jaxhq_on_jax(y: np.ndarray, x: np.ndarray) -> Result:
    return quantiles(Panel.from_arrays(y, x), compute=Compute(backend="jax"))


def timed(job: Job, y: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    warnings.simplefilter("ignore")
    start, found = time.perf_counter(), job(y, x)
    seconds = time.perf_counter() - start
    return seconds, found.params.to_numpy().T if isinstance(found, Result) else found


def measure(y: np.ndarray, x: np.ndarray, rounds: int) -> dict[str, float]:
    seconds: dict[str, list[float]] = {}
    found = []
    for job in [jaxhq, numpy_loop] * rounds + [jaxhq_on_jax]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            spent, estimates = process.submit(timed, job, y, x).result()
        seconds.setdefault(job.__name__, []).append(spent)
        found.append(estimates)
        np.testing.assert_allclose(estimates, found[0], atol=1e-8)
    medians = {name: float(np.median(times)) for name, times in seconds.items()}
    shape = {"N": len(y), "mean T": round((~np.isnan(y)).sum(1).mean()), "K": x.shape[2]}
    return shape | medians | {"ratio": medians["numpy_loop"] / medians["jaxhq"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=worlds.DATA, help="the folder of real panels")
    parser.add_argument("--quick", action="store_true", help="a small run that needs no data")
    arguments = parser.parse_args()
    if arguments.quick:
        rows = [measure(*regression(60, 40, 3), rounds=1)]
    else:
        sources = {panel.__name__: panel(arguments.data) for panel in PANELS}
        rows = [{"panel": name} | measure(s.y, s.x, rounds=3) for name, s in sources.items()]
    show("Seconds", rows)


if __name__ == "__main__":
    main()
