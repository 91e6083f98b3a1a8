"""One call of an estimator on each of many planted samples."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxhq.errors import InferenceWarning, warn
from jaxhq.simulation.truths import true_values
from jaxhq.simulation.world import Population


class Fit(Protocol):
    """What a trial reads of an estimator's result."""

    def tidy(self) -> pd.DataFrame: ...

    @property
    def diagnostics(self) -> dict[str, Any]: ...

    @property
    def unit_estimates(self) -> pd.DataFrame: ...


class Trial(NamedTuple):
    table: pd.DataFrame  # the planted terms' rows of `tidy()`, and the column `truth`
    warned: bool  # whether the call gave an InferenceWarning
    diagnostics: dict[str, Any]
    seconds: float  # of the call alone


def run_trials(
    population: Population,
    call: Callable[..., Fit],
    samples: int,
    seed: int,
    method: str = "inverted_cdf",
) -> Iterator[Trial]:
    """Run `call(panel, seed=...)` on each sample. `method` is the call's rule for quantiles.

    A sample depends on `seed` and its own number alone, so different calls meet the same ones.
    Inference warnings are recorded, and any other warning is shown once.
    """
    shown: set[str] = set()
    for number in range(samples):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        panel, coefficients = population.sample(rng)
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = call(panel, seed=int(rng.integers(2**31)))
            table = fit.tidy()
        seconds = time.perf_counter() - start

        warned = False
        for warning in caught:
            if issubclass(warning.category, InferenceWarning):
                warned = True
            elif (message := str(warning.message)) not in shown:
                shown.add(message)
                warn(message, warning.category)

        diagnostics = fit.diagnostics
        if diagnostics["units"] < len(coefficients):
            coefficients = coefficients.loc[fit.unit_estimates.index]
        table = table[table["term"].isin(list(population.laws))]
        truth = true_values(table, population.laws, coefficients, method)
        yield Trial(table.assign(truth=truth), warned, diagnostics, seconds)
