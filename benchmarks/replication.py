"""The automatic call where errors last, and on real panels with nothing planted.

`must_cover`, `tuned_on` and `held_out` give the least coverage of nominal 95% intervals over tau,
in the worlds of `benchmarks.hard_worlds`. Bias and width are in true standard deviations.
`shrinking` gives the truth's slope on the shrunk estimates, and `panels` sets each real panel's
variance beside what the halves of its periods show.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import jaxhq as hq
from benchmarks import hard_worlds, worlds
from benchmarks.common import choose, covers, show, simulate
from benchmarks.hard_worlds import HELD_OUT, MUST_COVER, OTHERS, TAU, on_grids, real, wages
from benchmarks.worlds import DATA, Source, on_calendar

SAMPLES = 200
DESIGNS = ("stochastic", "deterministic")
QUIET = hq.Compute(progress=False)


def trial(name: str, number: int) -> np.ndarray:
    """(2, 5, Q) by design: covered, width, error, whether the call warned, and of `replication`."""
    drawn = hard_worlds.sample(name, number)
    options = {"terms": drawn.term, "draws": 199, "seed": number, "compute": QUIET}
    fit = hq.quantiles(drawn.panel, tau=TAU, auto=True, **options)
    table, found = fit.tidy(), np.full((2, 5, len(TAU)), np.nan)
    serious = {name: check["serious"] for name, check in fit.diagnostics["checks"].items()}
    found[:, 3], found[:, 4] = any(serious.values()), serious["replication"]
    for design, truth in drawn.quantiles.items():
        rows, own = table[table["design"] == design], found[DESIGNS.index(design)]
        own[0], own[1] = covers(rows, truth), (rows["conf_high"] - rows["conf_low"]) / drawn.sd
        own[2] = (rows["estimate"] - truth) / drawn.sd
    return found


def summary(trials: np.ndarray) -> dict[str, float]:
    """Of stacked trials. Width and bias are those of the deterministic design."""
    stochastic, (covered, width, error, warned, by_halves) = trials.mean(0)
    coverage = {"stochastic": stochastic[0].min(), "deterministic": covered.min()}
    sizes = {"width": width.mean(), "bias": np.abs(error).max()}
    return coverage | {"warned": warned[0], "by replication": by_halves[0]} | sizes


def _trial(rng: Generator, number: int, name: str) -> np.ndarray:
    return trial(name, number)


def coverage(title: str, names: Iterable[str], quick: bool) -> None:
    names, samples = (["walk-trend-8"], 2) if quick else (names, SAMPLES)
    show(title, [{"world": name, **summary(simulate(_trial, samples, name))} for name in names])


def _slope(rng: Generator, number: int, name: str) -> tuple[float, float]:
    drawn = hard_worlds.sample(name, number)
    shrunk = hq.shrink(drawn.panel, terms=drawn.term, auto=True).params[drawn.term]
    variance, covariance = np.cov(shrunk, drawn.coefficients)[0]
    return covariance, variance


def shrinking(quick: bool) -> None:
    rows = []
    for name in list(MUST_COVER)[: 1 if quick else 7]:
        covariances, variances = simulate(_slope, 2 if quick else SAMPLES, name).T
        slopes = {"slope": covariances.sum() / variances.sum()}
        rows.append({"world": name, **slopes, "median": np.median(covariances / variances)})
    show("The truth's slope on the shrunk estimates: over all samples, and in the median one", rows)


def batting() -> Source:
    rows = pd.read_csv(DATA / "lahman_Batting.csv.gz")
    rows = rows.groupby(["playerID", "yearID"], as_index=False)[["AB", "H"]].sum()
    rows = rows.query("AB >= 100").eval("average = H / AB")
    return Source(*on_grids(rows, "playerID", "yearID", "average", [], 8), ["Intercept"])


def life_expectancy() -> Source:
    rows = pd.read_csv(DATA / "gapminder-unfiltered.tsv", sep="\t").eval("income = log(gdpPercap)")
    return on_calendar(rows, "lifeExp", ["income"], "country", "year")


def investment() -> Source:
    rows = pd.read_stata(DATA / "pwt1001.dta").sort_values(["countrycode", "year"])
    rows["growth"] = np.log(rows["rgdpna"]).groupby(rows["countrycode"]).diff()
    return on_calendar(rows, "growth", ["csh_i"], "countrycode", "year")


def military() -> Source:
    rows = pd.read_stata(DATA / "cotet_tsui_ASPO.dta")
    return on_calendar(rows, "logmilexgdpSIPRI", ["logvaloilres"], "numcode", "year")


# Each with the place of its term.
PANELS: dict[str, tuple[Callable[[], Source], int]] = {
    "wages on experience": (lambda: on_calendar(wages(), "lwage", ["exper"], "nr", "year"), -1),
    "wage levels": (lambda: on_calendar(wages(), "lwage", [], "nr", "year"), 0),
    "batting averages": (batting, 0),
    "fund alphas": (partial(worlds.funds, DATA), 0),
    "portfolios": (lambda: Source(*real("portfolios"), ["Intercept", "market", "SMB", "HML"]), 1),
    "life expectancy": (life_expectancy, -1),
    "investment": (investment, -1),
    "military": (military, -1),
    **{
        name: (partial(getattr(worlds, name), DATA), -1)
        for name in [
            "growth",
            "funds",
            "juice",
            "cheese",
            "counties",
            "industries",
            "states",
            "rates",
            "batters",
            "names",
            "incomes",
        ]
    },
}


def forecast_slope(source: Source, term: str) -> dict[str, Any]:
    """Of the second half's estimates on the first half's shrunk ones, weighted by precision.

    Its standard error takes the units as independent.
    """
    seen = np.isfinite(source.y + source.x.sum(2))
    late = seen.cumsum(1) > seen.sum(1, keepdims=True) // 2
    early, later = (
        hq.Panel.from_arrays(np.where(hidden, np.nan, source.y), source.x, names=source.terms)
        for hidden in (late, ~late)
    )
    shrunk = hq.shrink(early, terms=term, auto=True)
    second = hq.moments(later, terms=term, draws=0)
    tables = [shrunk.params, second.unit_estimates, second.unit_std_errors]
    x, y, errors = pd.concat(tables, axis=1).dropna().to_numpy().T
    weights = 1 / (np.median((y - np.median(y)) ** 2) + errors**2)
    x, y = (own - np.average(own, weights=weights) for own in (x, y))
    slope = weights @ (x * y) / (weights @ x**2)
    error = np.linalg.norm(weights * x * (y - slope * x)) / (weights @ x**2)
    return {"slope": slope, "its error": error, "shrink warns": warnings_of(shrunk)}


def warnings_of(fit: Any) -> str:
    checks = fit.diagnostics["checks"]
    return " ".join(name for name, check in checks.items() if check["serious"]) or "-"


def panels(quick: bool) -> None:
    """The halves' variance leaves out the few units far from the rest, which hold most of the
    spread in `funds`. A large slope with a large error means that the first half was shrunk
    almost to a point.
    """
    if not DATA.is_dir():
        print(f"Skipped the real panels: {DATA} is not a folder.")
        return
    warnings.simplefilter("ignore")
    rows = []
    for name, (load, place) in list(PANELS.items())[: 1 if quick else None]:
        y, x, terms = source = load()
        panel, term = hq.Panel.from_arrays(y, x, names=terms), terms[place]
        fit = hq.moments(panel, terms=term, design="stochastic", auto=True, compute=QUIET)
        variance, shown = fit.tidy().iloc[-1], fit.diagnostics["replication"][term]
        row = {"panel": name, "units": fit.diagnostics["units"]}
        row |= {key: f"{variance[key]:.3g}" for key in ("estimate", "conf_low", "conf_high")}
        row |= {"halves": f"{shown['variance']:.3g}", "share": shown["share"]}
        rows.append(row | {"warns": warnings_of(fit)} | forecast_slope(source, term))
    show("The automatic call's variance, and the first half as a forecast of the second", rows, 2)


if __name__ == "__main__":
    tuned_on = [name for name in OTHERS if name not in HELD_OUT]
    parts = {
        "must_cover": partial(coverage, "Worlds in which it must cover", MUST_COVER),
        "tuned_on": partial(coverage, "Other worlds that it was tuned on", tuned_on),
        "held_out": partial(coverage, "Worlds that were held out", HELD_OUT),
    }
    choose(parts | {"shrinking": shrinking, "panels": panels}, __doc__)
