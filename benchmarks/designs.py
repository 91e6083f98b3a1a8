"""The automatic call in applied designs: its coverage in `benchmarks.design_worlds`, and its cost.

    python -m benchmarks.designs coverage --worlds staggered clusters --samples 200
    python -m benchmarks.designs halves
    python -m benchmarks.designs speed

A cell is one of five quantiles, the mean or the variance. The stochastic design aims at the
planted distribution, and the deterministic one at the units that the call kept, with their weights.

    coverage, least  of nominal 95% intervals: the mean over cells, and the least cell, `at`
    bias             the largest over cells, in reported standard errors
    width            the median interval over the central 95% of the estimate's real errors
    warned, moments  the share of calls with an InferenceWarning: of quantiles, and of moments
    silent           the share of intervals that miss with no warning, in the worst cell
    falling          the share of curves of quantiles that fall somewhere

To use two cores, run two processes with different --worlds and --out, and --summarise both files.
"""

import argparse
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxhq as hq
from benchmarks.common import PERCENTILES, regression, show, side_by_side
from benchmarks.design_worlds import STUDIES, WORLDS, World, made_up
from benchmarks.worlds import DATA

TAU = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
CELLS = [*map(str, TAU), "mean", "variance"]
QUICK = ["staggered", "controls", "strong-instrument", "clusters", "weights", "long-run"]


def own_targets(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cells of these very units. The weights sum to one; equal ones give the divisor N - 1."""
    quantiles = np.quantile(values, TAU * (1 - 1e-12), weights=weights, method="inverted_cdf")
    mean = weights @ values
    return np.array([*quantiles, mean, weights @ (values - mean) ** 2 / (1 - weights @ weights)])


def serious(fit: Any) -> str:
    return " ".join(name for name, check in fit.diagnostics["checks"].items() if check["serious"])


def trial(world: World, number: int, draws: int, seed: int) -> pd.DataFrame:
    """Quantiles and moments of one sample: a row for each cell and design."""
    rng = np.random.default_rng([seed, number])
    rows, coefficients = world.sample(rng)
    sizes = np.ones(len(coefficients))
    if column := world.options.get("unit_weights"):
        sizes = rows.groupby("unit")[column].first().to_numpy()
    options = {"unit": "unit", "time": "time", "terms": world.term, "auto": True, "draws": draws}
    options |= {"seed": number, "compute": hq.Compute(progress=False), **world.options}

    tables = []
    for estimator, axis in ((partial(hq.quantiles, tau=TAU), "tau"), (hq.moments, "moment")):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = estimator(world.formula, rows, **options)
            table = fit.tidy()
        kept = fit.unit_estimates[world.term].dropna().index.to_numpy(int)
        weights = np.bincount(kept, sizes[kept], len(sizes)) / sizes[kept].sum()
        targets = {
            "stochastic": world.distribution.targets(TAU, weights),
            "deterministic": own_targets(coefficients[kept], weights[kept]),
        }
        cells = table[axis].astype(str)
        keys = zip(table["design"], cells, strict=True)
        falls = table.groupby("design")["estimate"].transform(lambda curve: curve.diff().min() < 0)
        tables.append(
            table[["design", "estimate", "std_error", "conf_low", "conf_high"]].assign(
                cell=cells,
                truth=[targets[design][CELLS.index(cell)] for design, cell in keys],
                falling=falls.astype(float) if axis == "tau" else np.nan,
                warned=any(issubclass(w.category, hq.InferenceWarning) for w in caught),
                checks=serious(fit),
                chosen=fit.diagnostics["correction"] or "none",
            )
        )
    return pd.concat(tables).assign(sample=number)


def by_cell(trials: pd.DataFrame) -> pd.DataFrame:
    """An interval with a missing end does not cover. Medians keep a wild sample from deciding."""
    covered = trials["truth"].between(trials["conf_low"], trials["conf_high"])
    each = trials.assign(
        covered=covered,
        silent=~covered & ~trials["warned"],
        error=trials["estimate"] - trials["truth"],
        width=trials["conf_high"] - trials["conf_low"],
    )
    cells = each.groupby(["world", "design", "cell"], sort=False)
    spread = cells["error"].quantile(0.975) - cells["error"].quantile(0.025)
    figures = {
        "coverage": cells["covered"].mean(),
        "bias": cells["error"].median() / cells["std_error"].median(),
        "width": cells["width"].median() / spread,
        **{name: cells[name].mean() for name in ("warned", "silent", "falling")},
    }
    return pd.DataFrame(figures).reset_index()


def commonest(names: Iterable[str], calls: int) -> str:
    return ", ".join(f"{name} {n / calls:.0%}" for name, n in Counter(names).most_common(3)) or "-"


def report(trials: pd.DataFrame, each_cell: bool) -> None:
    cells = by_cell(trials)
    if each_cell:
        show("Each cell", cells, 2)
    summary = cells.groupby(["world", "design"], sort=False, as_index=False).agg(
        coverage=("coverage", "mean"),
        least=("coverage", "min"),
        at=("coverage", lambda shares: cells["cell"][shares.idxmin()]),
        bias=("bias", lambda biases: biases.abs().max()),
        width=("width", "median"),
        widest=("width", "max"),
        warned=("warned", "first"),
        moments=("warned", "last"),
        silent=("silent", "max"),
        falling=("falling", "mean"),
    )
    show("The automatic call", summary, 2)

    calls = trials[trials["cell"].isin(["0.5", "mean"]) & trials["design"].eq("stochastic")]
    choices = [
        {
            "world": world,
            "call": "moments" if cell == "mean" else "quantiles",
            "samples": len(runs),
            "correction": commonest(runs["chosen"], len(runs)),
            "checks": commonest(" ".join(runs["checks"].fillna("")).split(), len(runs)),
        }
        for (world, cell), runs in calls.groupby(["world", "cell"], sort=False)
    ]
    show("What it chose, and which checks warned", choices)


def coverage(arguments: argparse.Namespace) -> None:
    runs = []
    for name in arguments.worlds:
        world = WORLDS[name].build(arguments.data, arguments.quick)
        each = (trial(world, n, arguments.draws, arguments.seed) for n in range(arguments.samples))
        runs.append(pd.concat(each).assign(world=name))
        if arguments.out:
            pd.concat(runs).to_csv(arguments.out, index=False)
    report(pd.concat(runs, ignore_index=True), arguments.cells)


def halves(arguments: argparse.Namespace) -> None:
    """With nothing planted: does what a unit's first periods show hold in its last ones?"""
    found = []
    for name, study in list(STUDIES.items())[: 1 if arguments.quick else None]:
        rows = (made_up if arguments.quick else study.source)(arguments.data)
        early = rows.groupby("unit")["time"].rank(pct=True) <= 0.5
        call = {"unit": "unit", "time": "time", "terms": study.term, **study.options}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            whole = hq.moments(
                study.formula, rows, moments=["sd"], design="stochastic", auto=True, **call
            )
            first = hq.shrink(study.formula, rows[early], auto=True, **call)
            second = hq.moments(study.formula, rows[~early], draws=0, **call)
        each = {
            "raw": first.unit_estimates[study.term],
            "shrunk": first.tidy().set_index("unit")["estimate"],
            "later": second.unit_estimates[study.term],
        }
        both = pd.DataFrame(each).dropna()
        shrunk = stats.linregress(both["shrunk"], both["later"])
        sd = whole.tidy().iloc[0]
        found.append(
            {"study": name, "units": len(both), "sd": sd["estimate"]}
            | {"low": sd["conf_low"], "high": sd["conf_high"], "checks": serious(whole) or "-"}
            | {"the halves' sd": np.sqrt(max(both["raw"].cov(both["later"]), 0))}
            | {"slope on raw": stats.linregress(both["raw"], both["later"]).slope}
            | {"on shrunk": shrunk.slope, "its error": shrunk.stderr}
            | {"shrink's checks": serious(first) or "-"}
        )
    show("The spread, and the slope of the second half's estimates on the first's", found, 2)


def long_table(units: int, periods: int) -> pd.DataFrame:
    """The plain job's y, a and b, with ten controls that follow a, and an instrument for b."""
    (y, x), rng = regression(units, periods, 3), np.random.default_rng(1)
    data = pd.DataFrame(np.indices(y.shape).reshape(2, -1).T, columns=["unit", "year"])
    data["y"], data[["a", "b"]] = y.ravel(), x[..., 1:].reshape(-1, 2)
    data["z"] = data["b"] + 0.5 * rng.standard_normal(len(data))
    for control in range(10):
        data[f"w{control}"] = 0.5 * data["a"] + rng.standard_normal(len(data))
    return data


def speed(arguments: argparse.Namespace) -> None:
    """The job of `benchmarks.speed`, from a long table: 99 quantiles, both designs, 500 draws."""
    sizes, draws = ([50, 100], 20) if arguments.quick else ([25_000, 50_000, 100_000], 500)
    pooled = " + ".join(f"w{control}" for control in range(10))

    def jobs(units: int, **options: Any) -> dict[str, Any]:
        call = partial(hq.quantiles, data=long_table(units, 40), unit="unit", time="year")
        call = partial(call, tau=PERCENTILES, **options)
        return {
            "plain": partial(call, "y ~ a + b"),
            "ten pooled controls": partial(call, "y ~ a + b", pooled=pooled),
            "an instrument": partial(call, "y ~ a + [b ~ z]"),
        }

    timed = jobs(sizes[-1], draws=draws, compute=hq.Compute(progress=False))
    if not arguments.quick:  # which would spend its time compiling
        on_jax = hq.Compute(backend="jax", progress=False)
        timed |= {f"{name}, on JAX": partial(job, compute=on_jax) for name, job in timed.items()}
        side_by_side(timed, 1)
    seconds = side_by_side(timed, 1 if arguments.quick else 5)
    rows = [
        {"job": name, "seconds": s, "ratio": s / seconds["plain" + ", on JAX" * ("JAX" in name)]}
        for name, s in seconds.items()
    ]
    show(f"N = {sizes[-1]:,}, T = 40: each beside the plain job on its back end", rows, 2)

    peaks = []
    for units in sizes:
        peaks.append({"rows": 40 * units})
        for name, job in jobs(units, draws=0).items():
            tracemalloc.start()
            job()
            peaks[-1][name] = tracemalloc.get_traced_memory()[1] / (40 * units)
            tracemalloc.stop()
    show("Peak bytes a row that NumPy allocates, in a call with no draws", peaks, 0)


def main() -> None:
    parts = {"coverage": coverage, "halves": halves, "speed": speed}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("part", nargs="?", choices=parts, help="by default all")
    add("--worlds", nargs="+", choices=WORLDS, metavar="NAME", help=", ".join(WORLDS))
    add("--samples", type=int, default=200)
    add("--draws", type=int, default=199)
    add("--seed", type=int, default=0)
    add("--cells", action="store_true", help="also show each cell")
    add("--data", type=Path, default=DATA, help="the folder of real panels")
    add("--out", type=Path, help="a CSV file of every interval, rewritten after each world")
    add("--summarise", nargs="+", type=Path, metavar="FILE", help="report on earlier runs")
    add("--quick", action="store_true", help="a small run that needs no data, to see that it works")
    arguments = parser.parse_args()
    if arguments.summarise:
        runs = (pd.read_csv(path, dtype={"cell": str}) for path in arguments.summarise)
        report(pd.concat(runs, ignore_index=True), arguments.cells)
        return
    arguments.worlds = arguments.worlds or (QUICK if arguments.quick else list(WORLDS))
    if arguments.quick:
        arguments.samples, arguments.draws = 2, 49
    if arguments.samples < 2:
        parser.error("--samples must be 2 or more")
    warnings.simplefilter("ignore", hq.InferenceWarning)
    for name in [arguments.part] if arguments.part else parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
