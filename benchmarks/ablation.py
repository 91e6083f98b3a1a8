"""Switch off each number in `jaxhq.tuning`, and show a world that then goes wrong.

The figure is that of the automatic call: its least coverage over tau and both designs, its mean
width in standard deviations of the true law, or the share of calls that warn or find dependence.
"""

from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from numpy.random import Generator

import jaxhq as hq
from benchmarks import hard_worlds
from benchmarks.common import choose, covers, show, simulate
from benchmarks.replication import QUIET, summary, trial
from jaxhq import tuning


class Ablation(NamedTuple):
    off: float  # the value that switches it off
    world: str
    figure: str
    samples: int = 100


ABLATIONS = {
    "SIGNIFICANT": Ablation(1.96, "short-8", "dependence"),
    "WILD": Ablation(1e9, "wild-trends", "coverage"),
    "FADED": Ablation(1e-9, "even-ar-short-8", "coverage"),
    "MODEL_ERROR": Ablation(100, "precise-trends", "width for single units", 200),
    "CORRECTION_ERROR": Ablation(0, "momentum-120", "coverage"),
    "TRENDING": Ablation(1e9, "curved-trend", "coverage", 40),
    "VARIANCE_ERROR": Ablation(0, "uneven-100000", "coverage", 20),
    "MOST_SMOOTHING": Ablation(1e4, "heavy-tails", "coverage"),
    "LINK_SD": Ablation(7, "growth", "width", 200),
    "NOISE_RANGE": Ablation(1e99, "silent-units", "width"),
    "POINT_MASS": Ablation(1e-6, "funds-75-zero", "coverage", 40),
    "LEAST_MISFIT": Ablation(0, "uneven-100000", "warned", 20),
    "TOWARDS_WILSON": Ablation(0, "few-40", "coverage of the CDF", 400),
    "LEFT_BY_FITTING": Ablation(0, "growing-noise", "width", 40),
    "BIASED_SCORES": Ablation(0, "lagged-8", "width", 40),
}


def _figures(rng: Generator, number: int, name: str, value: float) -> np.ndarray:
    _, world, figure, _ = ABLATIONS[name]
    with mock.patch.object(tuning, name, value):
        if figure in ("coverage", "width", "warned"):
            return trial(world, number)
        drawn = hard_worlds.sample(world, number)
        if figure == "width for single units":
            table = hq.shrink(drawn.panel, terms=drawn.term, auto=True).tidy()
            return np.array([(table["conf_high"] - table["conf_low"]).mean() / drawn.sd])
        options = {"terms": drawn.term, "design": "stochastic", "draws": 199, "compute": QUIET}
        fit = hq.distribution(drawn.panel, at=drawn.quantiles["stochastic"], auto=True, **options)
    if figure == "dependence":
        return np.array([fit.diagnostics["common"] or fit.diagnostics["serial"]])
    return covers(fit.tidy(), np.array(hard_worlds.TAU))


def measure(name: str, value: float, samples: int) -> float:
    trials = simulate(_figures, samples, name, value)
    if trials.ndim == 2:
        return float(trials.mean(0).min())
    found = summary(trials)
    found["coverage"] = np.nanmin([found["stochastic"], found["deterministic"]])
    return float(found[ABLATIONS[name].figure])


def row(name: str, quick: bool) -> None:
    off, world, figure, samples = ABLATIONS[name]
    on, samples = getattr(tuning, name), 2 if quick else samples
    figures = {"with it": measure(name, on, samples), "without": measure(name, off, samples)}
    show(f"{name} = {on:g}", [{"world": world, "figure": figure, "samples": samples, **figures}], 2)


if __name__ == "__main__":
    choose({name: partial(row, name) for name in ABLATIONS}, __doc__)
