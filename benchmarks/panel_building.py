"""Time `Panel.from_frame` beside pandas' sort of the same frame by unit and time.

python benchmarks/panel_building.py [--rows 1e6 1e7] [--repeats 3]
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import jaxhq as hq

PERIODS = 100


def frames(rows: int) -> Iterator[tuple[str, pd.DataFrame]]:
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(rows), PERIODS)
    values = {name: rng.normal(size=rows) for name in ("y", "x1", "x2")}
    data = pd.DataFrame({"unit": unit, "time": period, **values})
    yield "sorted", data
    data = data.sample(frac=1, random_state=0, ignore_index=True)
    yield "shuffled", data
    labels = pd.Index([f"firm {i}" for i in range(unit[-1] + 1)])
    yield "shuffled, text units", data.assign(unit=labels[data["unit"]])


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, nargs="+", default=[1e6, 1e7])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    build = partial(hq.Panel.from_frame, "y ~ x1 + x2", unit="unit", time="time")
    build(next(frames(1000))[1])  # so that no timing includes an import
    print(f"{'frame':22}{'rows':>12}{'sort, s':>10}{'Panel, s':>10}{'ratio':>8}{'ns a row':>10}")
    for rows in map(int, options.rows):
        for name, data in frames(rows):
            calls = partial(data.sort_values, ["unit", "time"]), partial(build, data)
            times = [[seconds(call) for call in calls] for _ in range(options.repeats)]
            sort, panel = np.min(times, axis=0)
            print(
                f"{name:22}{rows:12,}{sort:10.3f}{panel:10.3f}"
                f"{panel / sort:8.2f}{1e9 * panel / rows:10.0f}"
            )


if __name__ == "__main__":
    main()
