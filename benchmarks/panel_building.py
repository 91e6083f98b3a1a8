"""Time `Panel.from_frame` beside pandas' sort of the same frame by unit and time."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import jaxhq as hq
from benchmarks.common import choose, show, side_by_side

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


def run(quick: bool) -> None:
    build = partial(hq.Panel.from_frame, "y ~ x1 + x2", unit="unit", time="time")
    build(next(frames(1000))[1])  # so that no timing includes an import
    found = []
    for rows in (10_000,) if quick else (1_000_000, 10_000_000):
        for name, data in frames(rows):
            jobs = {
                "sort": partial(data.sort_values, ["unit", "time"]),
                "Panel": partial(build, data),
            }
            seconds = side_by_side(jobs, 3)
            found.append({"frame": name, "rows": rows} | seconds)
            found[-1] |= {"ratio": seconds["Panel"] / seconds["sort"]}
            found[-1] |= {"ns a row": 1e9 * seconds["Panel"] / rows}
    show("Seconds", found, 2)


if __name__ == "__main__":
    choose({"panels": run}, __doc__)
