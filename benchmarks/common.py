"""What the benchmarks share: data, timing side by side, and simulations on every core."""

import argparse
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

TABLES = Path(__file__).parent / "tables"
PERCENTILES = np.arange(1, 100) / 100


def regression(units: int, periods: int, terms: int, seed: int = 0) -> tuple[Any, Any]:
    """y (N, T) and x (N, T, K): an intercept, and all else standard normal."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((units, periods, terms))
    x[..., 0] = 1
    y = rng.standard_normal((units, periods))
    y += np.einsum("ntk,nk->nt", x, rng.standard_normal((units, terms)))
    return y, x


def noisy_regression(
    units: int, periods: int, terms: int, *, dependent: bool = True
) -> tuple[Any, Any]:
    """The same with much noise, whose errors may have common shocks and correlation over time."""
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(units, periods, terms)), rng.normal(size=(units, periods))
    x[..., 0] = 1
    if dependent:
        errors[:, 1:] += 0.4 * errors[:, :-1]
        errors += 0.3 * rng.normal(size=periods)
    return np.vecdot(x, rng.normal(1, 0.3, (units, 1, terms))) + errors, x


def second_step(own: Any, star: Any, tau: Any, rng: np.random.Generator) -> tuple[Any, Any, Any]:
    """Quantiles of `own` (N, K), and both bootstraps from its refits `star` (B, K, N)."""
    draws, terms, units = star.shape
    rank = np.ceil(units * tau - 1e-9).astype(int) - 1
    estimate = np.sort(own.T)[:, rank]
    sqb = np.empty((draws, *estimate.shape))
    below = np.zeros(estimate.shape, int)
    for draw, values in enumerate(star):
        sqb[draw] = np.sort(values.take(rng.integers(units, size=units), axis=1))[:, rank]
        values.sort()
        for term in range(terms):
            below[term] += values[term].searchsorted(estimate[term], "right")
    centred = np.clip(-(-below // draws) - 1, 0, units - 1)
    return estimate, sqb, np.take_along_axis(star, centred[None], axis=2)


def side_by_side(jobs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each job's median seconds. The jobs take turns, so that a noisy spell hits them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times)) for name, times in seconds.items()}


def show(title: str, rows: Iterable[Mapping[str, Any]] | pd.DataFrame, digits: int = 3) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format=lambda x: f"{x:,.{digits}f}")
    print(f"\n{title}\n{table}", flush=True)


def choose(parts: Mapping[str, Callable[..., Any]], about: str | None) -> None:
    """Run the `parts` that the command line names, or all; each takes `quick`."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in arguments.parts or parts:
        parts[name](arguments.quick)


def _settle(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


@cache
def _workers() -> ProcessPoolExecutor:
    """One process a core, which suits many small jobs better than threads do."""
    context = multiprocessing.get_context("spawn")
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    queue = context.Queue()
    for core in cores:
        queue.put(core)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(len(cores), context, _settle, (queue,))


def _one(sample: Callable[..., Any], design: tuple[Any, ...], seed: int) -> Any:
    rng = np.random.default_rng([seed, *repr(design).encode()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sample(rng, seed, *design)


def simulate(sample: Callable[..., Any], samples: int, *design: Any) -> np.ndarray:
    """`sample(rng, seed, *design)` for each seed, stacked. Each design has its own data."""
    work = partial(_one, sample, design)
    return np.array(list(_workers().map(work, range(samples), chunksize=-(-samples // 50))))


def covers(table: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).to_numpy()


def share_error(share: Any, samples: int) -> Any:
    """The Monte Carlo standard error of a share."""
    return np.sqrt(share * (1 - share) / samples)
