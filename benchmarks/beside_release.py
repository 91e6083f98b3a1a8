"""This checkout beside an earlier one, in fresh processes that take turns. Linux only.

Unpack the earlier one first: `mkdir earlier && git archive COMMIT | tar -x -C earlier`.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import show
from benchmarks.speed import SHAPES

HERE = Path(__file__).parents[1]

# It runs in either checkout, and so uses only what both have.
SCRIPT = """
import json, sys, time, warnings
import jaxhq as hq
from benchmarks.common import PERCENTILES, regression
warnings.simplefilter("ignore")
shapes, options, calls = json.loads(sys.argv[1])
least = []
for *sizes, draws in shapes:
    (y, x), seconds = regression(*sizes), []
    for _ in range(calls):
        start, compute = time.perf_counter(), hq.Compute(**options)
        hq.quantiles(hq.Panel.from_arrays(y, x), tau=PERCENTILES, draws=draws, compute=compute)
        seconds.append(time.perf_counter() - start)
    least.append(min(seconds))
peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(json.dumps([*least, int(peak) / 2**20]))
"""


def run(checkout: Path, shapes: list, options: dict[str, str], calls: int) -> list[float]:
    """The least seconds at each shape, and then the process's peak memory in GiB."""
    command = [sys.executable, "-c", SCRIPT, json.dumps([shapes, options, calls])]
    return json.loads(subprocess.check_output(command, cwd=checkout))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("--million", action="store_true", help="one call on a million units")
    arguments = parser.parse_args()
    rivals = {"earlier": (arguments.earlier, {}), "native": (HERE, {"backend": "native"})}
    shapes, rounds, calls = [(1_000_000, 40, 3, 1000)], 1, 1
    if not arguments.million:
        rivals["jax"] = (HERE, {"backend": "jax"})
        shapes, rounds, calls = SHAPES, 3, 4
    runs = [
        [run(checkout, shapes, options, calls) for checkout, options in rivals.values()]
        for _ in range(rounds)
    ]
    columns = [*(f"N = {shape[0]:,}" for shape in shapes), "peak GiB"]
    rows = [
        {"checkout": name} | dict(zip(columns, figures, strict=True))
        for name, figures in zip(rivals, np.median(runs, axis=0), strict=True)
    ]
    show("Seconds", rows)


if __name__ == "__main__":
    main()
