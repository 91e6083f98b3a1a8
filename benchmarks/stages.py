"""Where the main job's time goes, on one core. Run it on a quiet machine.

The first three stages are timed as kernels by themselves, and "solve" is the rest of the refits.
"""

import time
import warnings
from collections import defaultdict
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxhq as hq
from benchmarks.common import choose, regression, show, side_by_side
from benchmarks.speed import QUICK, SHAPES, job
from jaxhq.engine import host, threads
from jaxhq.engine.precision import own_settings
from jaxhq.kernels import periods
from jaxhq.kernels.fence import Fence

UNITS, LANES = 256, 256  # of a kernel by itself


def _drawing(count: bool, length: int, zero: Any) -> Any:
    fence = Fence(zero == 0)
    stream = periods.Stream(jnp.ones(3, "u4"), jnp.arange(LANES, dtype="u4"), zero, None)

    def one(unit: Any) -> Any:
        given = (stream, unit, length + zero, length)
        if count:
            return fence(lambda: periods.period_counts(*given, False, fence).astype(float))[0, 0]
        return fence(lambda: periods.period_indices(*given, fence))[0]

    return jax.lax.map(one, jnp.arange(UNITS))


def _product(moments: Any, counts: Any) -> Any:
    return jax.lax.map(lambda unit: (unit @ counts)[0], moments)


def _timing(name: str, spent: dict[str, float]) -> Any:
    method = getattr(host.HostRunner, name)

    def timed(*arguments: Any) -> Any:
        start, outcome = time.perf_counter(), method(*arguments)
        spent[name] += time.perf_counter() - start
        return outcome

    return mock.patch.object(host.HostRunner, name, timed)


def measure(units: int, length: int, terms: int, draws: int, rounds: int) -> dict[str, Any]:
    spent: dict[str, float] = defaultdict(float)
    with own_settings(None), _timing("_refit", spent), _timing("_reduce", spent):
        drawing, zero = host.compiled(_drawing, 2), np.int32(0)
        sides = jnp.ones((UNITS, terms * (terms + 3) // 2, length)), jnp.ones((length, LANES))
        jobs = {
            "draws": lambda: drawing(False, length, zero).block_until_ready(),
            "counts": lambda: drawing(True, length, zero).block_until_ready(),
            "product": lambda: host.compiled(_product)(*sides).block_until_ready(),
            "job": partial(job, *regression(units, length, terms), draws),
        }
        side_by_side(jobs, 1)
        runs = []
        for _ in range(rounds):
            spent.clear()
            runs.append(side_by_side(jobs, 1) | spent)
    fits = defaultdict(lambda: units * draws, dict.fromkeys(list(jobs)[:3], UNITS * LANES))
    cost = {name: 1e9 * np.median([run[name] for run in runs]) / fits[name] for name in runs[0]}
    stages = {
        "draws": cost["draws"],
        "counts": cost["counts"] - cost["draws"],
        "product": cost["product"],
        "solve": cost["_refit"] - cost["counts"] - cost["product"],
        "sort": cost["_reduce"],
        "host": cost["job"] - cost["_refit"] - cost["_reduce"],
    }
    shares = {name: f"{own / cost['job']:.0%}" for name, own in stages.items()}
    whole = {"ns a fit": cost["job"], "over the product": cost["job"] / cost["product"]}
    return {"N": units, "T": length, "K": terms} | shares | whole


def run(quick: bool) -> None:
    with mock.patch.object(threads, "cores", lambda: 1):
        rows = [measure(*shape, 1 if quick else 5) for shape in (QUICK if quick else SHAPES)]
    show("Shares of the time", rows, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hq.InferenceWarning)
    choose({"stages": run}, __doc__)
