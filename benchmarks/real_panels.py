"""Coverage of nominal 95% intervals for quantiles, in the worlds of `benchmarks.worlds`.

Error and width are in standard deviations of the true law, and bias is the largest over tau, in
reported standard errors. Every call meets the same samples. To use two cores, run two processes
with different --worlds and --out, and then --summarise both files.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxhq as hq
from benchmarks.common import show
from benchmarks.worlds import DATA, GROUPS, WORLDS, Real, true_resampling
from jaxhq.simulation.trials import Trial, run_trials, tally
from jaxhq.simulation.world import Population

TAU = (0.1, 0.25, 0.5, 0.75, 0.9)
CALLS = ("auto", "none", "jackknife", "analytic", "deconvolution")

# Error and width of a prototype of the deconvolution, in the stochastic design, from 100 samples.
PROTOTYPE = {
    "growth": (0.25, 1.15),
    "funds": (0.17, 0.60),
    "juice": (0.16, 0.61),
    "cheese-1000": (0.060, 0.21),
    "counties-2000": (0.043, 0.16),
    "growth-2000": (0.055, 0.19),
}


def call_options(call: str, world: Population) -> dict[str, Any]:
    """The automatic call is told nothing. The others are told the world's dependence."""
    if call == "auto":
        return {"correction": "auto", "resampling": "auto"}
    resampling = true_resampling(world)
    if call == "analytic":  # which refuses blocks
        resampling = hq.Resampling(common=resampling.common)
    return {"correction": None if call == "none" else call, "resampling": resampling}


def measure(world: Population, call: str, samples: int, draws: int, seed: int) -> pd.DataFrame:
    """A row for each tau and design."""
    ((term, law),) = world.distributions.items()
    estimator = partial(
        hq.quantiles,
        tau=TAU,
        terms=term,
        draws=draws,
        compute=hq.Compute(progress=False),
        **call_options(call, world),
    )
    trials = list(run_trials(world, estimator, samples, seed))
    checks = (
        name
        for trial in trials
        for name, check in trial.diagnostics["checks"].items()
        if check["serious"]
    )
    return tally(trials).assign(
        sd=law.sd,
        checks=commonest(checks, samples),
        chosen=commonest(map(choice, trials), samples) if call == "auto" else "-",
        seconds=np.median([trial.seconds for trial in trials]),
        samples=samples,
        draws=draws,
        seed=seed,
    )


def choice(trial: Trial) -> str:
    chosen = trial.diagnostics["chosen"]
    words = [chosen["correction"] or "none"]
    if chosen["resampling"]["common"]:
        words.append("common")
    if chosen["resampling"]["block"] != 1:
        words.append("blocks")
    return "+".join(words)


def commonest(names: Iterable[str], samples: int) -> str:
    counts = Counter(names).most_common(3)
    return ", ".join(f"{name} {count / samples:.0%}" for name, count in counts) or "-"


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each world, call and design."""
    scaled = rows.assign(
        square=(rows["rmse"] / rows["sd"]) ** 2,
        width=rows["width"] / rows["sd"],
        bias=rows["bias"].abs() / rows["std_error"],
    )
    return scaled.groupby(["world", "call", "design"], sort=False, as_index=False).agg(
        least=("coverage", "min"),
        mean=("coverage", "mean"),
        warned=("warned", "mean"),
        error=("square", lambda squares: np.sqrt(squares.mean())),
        width=("width", "mean"),
        bias=("bias", "max"),
        **{name: (name, "first") for name in ("seconds", "samples", "checks", "chosen")},
    )


def verdicts(summary: pd.DataFrame) -> pd.DataFrame:
    """Each goal that these runs bear on, with the figure found."""
    found = []

    def goal(name: str, run: Any, figure: str, value: float, sign: str, limit: float) -> None:
        met = value >= limit - 1e-9 if sign == ">=" else value <= limit + 1e-9
        found.append((name, run.world, run.call, figure, value, f"{sign} {limit:.2f}", met))

    plain = summary[summary["call"] == "none"].set_index(["world", "design"])["width"]
    for run in summary.itertuples():
        if run.call == "auto" and run.world in GROUPS["given"] | GROUPS["held-out"]:
            goal("automatic call", run, f"least coverage, {run.design}", run.least, ">=", 0.9)
            goal("automatic call", run, f"mean coverage, {run.design}", run.mean, ">=", 0.93)
            if run.design == "stochastic":
                goal("automatic call", run, "warned", run.warned, "<=", 0.2)
            if run.design == "stochastic" and run.world in PROTOTYPE:
                error, width = PROTOTYPE[run.world]
                goal("precision", run, "error / prototype's", run.error / error, "<=", 1.1)
                goal("precision", run, "width / prototype's", run.width / width, "<=", 1.1)
        if run.call == "deconvolution" and run.world in ("means-10000", "means-100000"):
            goal("large N", run, f"least coverage, {run.design}", run.least, ">=", 0.9)
        if run.call == "auto" and run.world == "means-80" and (run.world, run.design) in plain:
            ratio = run.width / plain[run.world, run.design]
            goal("paper's design", run, f"width / plain, {run.design}", ratio, "<=", 1.15)

    # A call warns once for both designs, so the worse of the two says whether it should.
    calls = summary.groupby(["world", "call"], sort=False, as_index=False)
    for run in calls.agg(least=("least", "min"), warned=("warned", "max")).itertuples():
        figure = f"warned, at coverage {run.least:.2f}"
        if run.least < 0.8:
            goal("no silent miss", run, figure, run.warned, ">=", 0.9)
        elif run.least >= 0.92:
            goal("no false alarm", run, figure, run.warned, "<=", 0.25)
    return pd.DataFrame(found, columns=["goal", "world", "call", "figure", "value", "limit", "met"])


def report(rows: pd.DataFrame) -> None:
    summary = summarise(rows)
    show("Coverage over tau: its least and its mean", summary)
    goals = verdicts(summary)
    if goals.empty:
        return
    show("Goals", goals.groupby("goal", as_index=False)["met"].agg(met="sum", measured="size"))
    if not goals["met"].all():
        show("Missed", goals[~goals["met"]].drop(columns="met"))


def read_runs(paths: list[Path]) -> pd.DataFrame:
    """Where a world and call were run again, the later run stands."""
    rows = pd.concat([pd.read_csv(path) for path in paths], ignore_index=True)
    return rows.drop_duplicates(["world", "call", "tau", "design"], keep="last")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add, worlds = parser.add_argument, [*GROUPS, *WORLDS]
    add(
        "--worlds",
        nargs="+",
        choices=worlds,
        default=["given"],
        metavar="NAME",
        help=", ".join(worlds),
    )
    add("--calls", nargs="+", choices=CALLS, default=CALLS)
    add("--samples", type=int, default=300)
    add("--draws", type=int, default=199)
    add("--seed", type=int, default=0)
    add("--data", type=Path, default=DATA, help="the folder of real panels")
    add("--out", type=Path, help="a CSV file, which grows after each world and call")
    add("--summarise", nargs="+", type=Path, metavar="FILE", help="report on earlier runs")
    add("--quick", action="store_true", help="a small run that needs no data, to see that it works")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.worlds, arguments.samples, arguments.draws = ["means-80"], 3, 49
    if arguments.samples < 1:
        parser.error("--samples must be 1 or more")
    named = (name for given in arguments.worlds for name in GROUPS.get(given, [given]))
    arguments.worlds = list(dict.fromkeys(named))
    real = any(isinstance(WORLDS[name], Real) for name in arguments.worlds)
    if real and not arguments.summarise and not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder; name that of the real panels with --data")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    if arguments.summarise:
        report(read_runs(arguments.summarise))
        return
    warnings.simplefilter("ignore", hq.DataWarning)
    runs = []
    for name in arguments.worlds:
        world = WORLDS[name].build(arguments.data)
        for call in arguments.calls:
            rows = measure(world, call, arguments.samples, arguments.draws, arguments.seed)
            rows.insert(0, "world", name)
            rows.insert(1, "call", call)
            runs.append(rows)
            if arguments.out:
                rows.to_csv(arguments.out, mode="a", header=not arguments.out.exists(), index=False)
            print(f"{name}, {call}: least coverage {rows['coverage'].min():.3f}", flush=True)
    report(pd.concat(runs, ignore_index=True))


if __name__ == "__main__":
    main()
