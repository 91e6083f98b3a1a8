"""One call of an estimator on each of many planted samples, and how it fared against the truth."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxhq.errors import InferenceWarning, holding_warnings, warn
from jaxhq.simulation.world import PlantedDistribution, Population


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
    Inference warnings are recorded, and any other of ours is shown once.
    """
    shown: set[str] = set()
    for number in range(samples):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        panel, coefficients = population.sample(rng)
        start = time.perf_counter()
        with holding_warnings() as caught:
            fit = call(panel, seed=int(rng.integers(2**31)))
            table = fit.tidy()
        seconds = time.perf_counter() - start

        warned = False
        for warning in caught:
            if isinstance(warning, InferenceWarning):
                warned = True
            elif (message := str(warning)) not in shown:
                shown.add(message)
                warn(message, type(warning))

        diagnostics = fit.diagnostics
        if diagnostics["units"] < len(coefficients):
            coefficients = coefficients.loc[fit.unit_estimates.index]
        table = table[table["term"].isin(list(population.distributions))]
        truth = true_values(table, population.distributions, coefficients, method)
        yield Trial(table.assign(truth=truth), warned, diagnostics, seconds)


def true_values(
    table: pd.DataFrame,
    distributions: Mapping[str, PlantedDistribution],
    coefficients: pd.DataFrame,
    method: str,
) -> np.ndarray:
    """The targets (R,) of the rows of a `tidy()` table of quantiles, a CDF or moments.

    The stochastic design aims at the planted distribution. The deterministic one aims at the
    `coefficients` (units by terms) of the units that were kept, with quantiles by `method`.
    """
    (axis,) = {"tau", "at", "moment"} & set(table.columns)
    values = {term: coefficients[term].to_numpy() for term in distributions}
    truths = []
    for term, key, design in zip(table["term"], table[axis], table["design"], strict=True):
        if (other := str(key).removeprefix("correlation with ")) != str(key):
            # Each term is planted apart from the others.
            own = np.corrcoef(values[term], values[other])[0, 1]
            truths.append(0.0 if design == "stochastic" else own)
        elif design == "stochastic":
            truths.append(_of_distribution(distributions[term], axis, key))
        else:
            truths.append(_of_units(values[term], axis, key, method))
    return np.array(truths)


def _of_distribution(distribution: PlantedDistribution, axis: str, key: float | str) -> float:
    if axis == "tau":
        return distribution.quantile(float(key))
    if axis == "at":
        return distribution.cdf(float(key))
    return {"mean": distribution.centre, "sd": distribution.sd, "variance": distribution.sd**2}[
        str(key)
    ]


def _of_units(values: np.ndarray, axis: str, key: float | str, method: str) -> float:
    if axis == "tau":
        return _sample_quantile(values, float(key), method)
    if axis == "at":
        return float(np.mean(values <= float(key)))
    variance = values.var(ddof=1)
    return float({"mean": values.mean(), "sd": variance**0.5, "variance": variance}[str(key)])


def _sample_quantile(values: np.ndarray, tau: float, method: str) -> float:
    if method == "hazen":
        return float(np.quantile(values, tau, method="hazen"))
    if method == "linear":
        return float(np.quantile(values, tau, method="linear"))
    # 100 * 0.07 exceeds 7 in floating point, and the rank is still 7.
    return float(np.quantile(values, tau * (1 - 1e-14), method="inverted_cdf"))


def tally(trials: Sequence[Trial]) -> pd.DataFrame:
    """The key columns, then `coverage, bias, rmse, width, warned` and the mean `std_error`.

    An interval with a missing end does not cover.
    """
    rows = pd.concat([trial.table for trial in trials], ignore_index=True)
    keys = list(rows.columns[: list(rows.columns).index("estimate")])
    error = rows["estimate"] - rows["truth"]
    each = rows[keys].assign(
        coverage=rows["truth"].between(rows["conf_low"], rows["conf_high"]),
        bias=error,
        rmse=error**2,
        width=rows["conf_high"] - rows["conf_low"],
        warned=np.repeat([t.warned for t in trials], [len(t.table) for t in trials]),
        std_error=rows["std_error"],
    )
    means = each.groupby(keys, sort=False, as_index=False).mean()
    return means.assign(rmse=np.sqrt(means["rmse"]))
