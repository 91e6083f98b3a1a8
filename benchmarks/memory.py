"""Peak memory and time of whole processes, each fresh. Linux only."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jaxhq as hq
from benchmarks.common import PERCENTILES, choose, regression, show


def _run(
    units: int,
    periods: int,
    terms: int,
    draws: int,
    memory: str | None,
    calls: int = 1,
    tau: Any = PERCENTILES,
) -> dict[str, Any]:
    warnings.simplefilter("ignore", hq.InferenceWarning)
    y, x = regression(units, periods, terms)
    quantiles, compute = hq.quantiles, hq.Compute(memory=memory)
    seconds = float("inf")
    for _ in range(calls):
        start = time.perf_counter()
        quantiles(hq.Panel.from_arrays(y, x), tau=tau, draws=draws, compute=compute).tidy()
        seconds = min(seconds, time.perf_counter() - start)
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    shape = {"N": units, "T": periods, "K": terms, "B": draws, "memory": memory or "default"}
    return shape | {"peak GiB": int(peak) / 2**20, "seconds": seconds}


def fresh(*job: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_run, *job).result()


def budget(quick: bool) -> None:
    units = 500 if quick else 50_000
    jobs = [(units, 30, 3, 400, "512MB"), (units, 30, 3, 4000, "512MB"), (100, 200, 40, 200, None)]
    show("First calls", [fresh(*job) for job in jobs[: 1 if quick else 3]], 2)


def million(quick: bool) -> None:
    """The small job is repeated, so that compilation does not flatter the large one."""
    small, large = (100, 1000) if quick else (10_000, 1_000_000)
    rows = [fresh(small, 40, 3, 1000, None, 3), fresh(large, 40, 3, 1000, None)]
    rows = [row | {"ns a fit": 1e9 * row["seconds"] / (row["N"] * row["B"])} for row in rows]
    show("A warm small job, and the first call of a large one", rows, 2)


def many_draws(quick: bool) -> None:
    """The deciles of the paper's job. The replicates take 1,152 bytes a draw."""
    sizes = (1000, 10_000 if quick else 1_000_000)
    rows = [fresh(188, 228, 8, draws, None, 1, PERCENTILES[9::10]) for draws in sizes]
    show("First calls", [row | {"replicates, GiB": 1152 * row["B"] / 2**30} for row in rows], 2)


if __name__ == "__main__":
    choose({"budget": budget, "million": million, "many_draws": many_draws}, __doc__)
