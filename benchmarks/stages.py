"""Where the main job's time goes, on one core. Run it on a quiet machine.

The matrix product is also timed by itself, in XLA, as a floor for the whole job.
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
from jaxhq import threads
from jaxhq.engine import host
from jaxhq.engine.host import compiled
from jaxhq.engine.precision import own_settings

UNITS, LANES = 256, 256  # of a kernel by itself


def _product(moments: Any, counts: Any) -> Any:
    return jax.lax.map(lambda unit: (unit @ counts)[0], moments)


def _timing(name: str, spent: dict[str, float]) -> Any:
    method = getattr(host.HostRunner, name)

    def timed(*arguments: Any) -> Any:
        start, outcome = time.perf_counter(), method(*arguments)
        spent[name] += time.perf_counter() - start
        return outcome

    return mock.patch.object(host.HostRunner, name, timed)


def measure(shape: tuple[int, ...], backend: str, rounds: int) -> dict[str, Any]:
    units, length, terms, draws = shape
    spent: dict[str, float] = defaultdict(float)
    compute = hq.Compute(backend=backend)
    with own_settings(None), _timing("_refit", spent), _timing("_reduce", spent):
        sides = jnp.ones((UNITS, terms * (terms + 3) // 2, length)), jnp.ones((length, LANES))
        jobs = {
            "product": lambda: compiled(_product)(*sides).block_until_ready(),
            "job": partial(job, *regression(units, length, terms), draws, compute=compute),
        }
        side_by_side(jobs, 1)
        runs = []
        for _ in range(rounds):
            spent.clear()
            runs.append(side_by_side(jobs, 1) | spent)
    seconds = {name: np.median([run[name] for run in runs]) for name in runs[0]}
    a_fit = seconds["job"] / (units * draws)
    refits, second_step = (seconds[name] / seconds["job"] for name in ("_refit", "_reduce"))
    shares = {"refits": refits, "second step": second_step, "host": 1 - refits - second_step}
    return {
        "back end": backend,
        "N": units,
        "T": length,
        "K": terms,
        **{name: f"{share:.0%}" for name, share in shares.items()},
        "ns a fit": 1e9 * a_fit,
        "over the product": a_fit / (seconds["product"] / (UNITS * LANES)),
    }


def run(quick: bool) -> None:
    with mock.patch.object(threads, "cores", lambda: 1):
        rows = [
            measure(shape, backend, 1 if quick else 5)
            for backend in ("native", "jax")
            for shape in (QUICK if quick else SHAPES)
        ]
    show("Shares of the time", rows, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hq.InferenceWarning)
    choose({"stages": run}, __doc__)
