"""Worlds in which the true coefficients are known, for `benchmarks.real_panels`.

A real world keeps a public panel's regressors, gaps and residuals, and plants the last term's
coefficient. The `given` worlds were used in developing the methods. The `held-out` ones were
fixed beforehand and are for the final measurement only: do not tune on them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxhq as hq
from jaxhq.data.panel import panel_data
from jaxhq.first_step.rows import StackedUnits, stack_units
from jaxhq.simulation.errors import Disturbances, WildDisturbances, restored_innovations
from jaxhq.simulation.world import (
    SHAPES,
    PlantedDistribution,
    Population,
    Sample,
    Shape,
    World,
    gamma_shape,
    scales_for_share,
)

# Where the tests look too: beside the checkout.
DATA = Path(__file__).parents[2] / "shared" / "data"

NORMAL, SKEWED, HEAVY = (SHAPES[name] for name in ("normal", "skewed", "heavy"))
MOSTLY_ZERO = Shape(
    lambda rng, size: (rng.random(size) < 0.3) * rng.standard_normal(size) / np.sqrt(0.3),
    lambda z: 0.7 * (z >= 0) + 0.3 * special.ndtr(z * np.sqrt(0.3)),
)
MODE, MODE_SD = 0.95, np.sqrt(1 - 0.95**2)
TWO_MODES = Shape(
    lambda rng, size: rng.normal(rng.choice([-MODE, MODE], size), MODE_SD),
    lambda z: (special.ndtr((z - MODE) / MODE_SD) + special.ndtr((z + MODE) / MODE_SD)) / 2,
)
EXPONENTIAL, CHI_SQUARED = gamma_shape(1), gamma_shape(0.5)
BOUNDED = Shape(  # Beta(4, 4), which ends three standard deviations from its mean
    lambda rng, size: 6 * rng.beta(4, 4, size) - 3, stats.beta(4, 4, loc=-3, scale=6).cdf
)


class Source(NamedTuple):
    """A real panel on its calendar. The intercept is the first term."""

    y: np.ndarray  # (N, C), NaN where a row is missing
    x: np.ndarray  # (N, C, K)
    terms: list[str]

    def stacked(self, chosen: np.ndarray | slice = slice(None)) -> StackedUnits:
        panel = hq.Panel.from_arrays(self.y[chosen], self.x[chosen], names=self.terms)
        return stack_units(panel_data(panel))


def on_calendar(rows: pd.DataFrame, y: str, regressors: list[str], unit: str, time: str) -> Source:
    """The units that can be fitted and have four rows or more for each term."""
    rows = rows.replace([np.inf, -np.inf], np.nan).dropna(subset=[y, *regressors])
    wide = rows.set_index([unit, time])[[y, *regressors]].astype(float).unstack().sort_index(axis=1)
    outcome = wide[y].to_numpy()
    x = np.stack([np.ones_like(outcome), *(wide[name].to_numpy() for name in regressors)], axis=2)
    everyone = Source(outcome, x, ["Intercept", *regressors])
    units = everyone.stacked()
    kept = units.places[units.lengths >= 4 * x.shape[2]]
    return everyone._replace(y=outcome[kept], x=x[kept])


def growth(folder: Path) -> Source:
    rows = pd.read_csv(folder / "pwt_growth.csv")
    return on_calendar(rows, "dlog_gdp", ["dlog_employment", "dlog_capital"], "countrycode", "year")


def monthly_table(path: Path) -> pd.DataFrame:
    """The first table of a file from Kenneth French's library, indexed by month."""
    return hq.read(path, table=1, na_values=-99.99).rename(columns={"column1": "month"})


def with_factors(returns: pd.DataFrame, folder: Path) -> pd.DataFrame:
    rows = returns.merge(monthly_table(folder / "F-F_Research_Data_Factors.CSV"), on="month")
    return rows.assign(excess=rows["ret"] - rows["RF"])


def funds(folder: Path) -> Source:
    names = ["date", "ret", "manager", "program", "id"]
    rows = pd.read_csv(folder / "cta_monthly_returns.psv", sep="|", encoding="latin1", names=names)
    dates = pd.to_datetime(rows["date"]).dt
    rows = rows.assign(month=100 * dates.year + dates.month).drop_duplicates(["id", "month"])
    return on_calendar(with_factors(rows, folder), "excess", ["Mkt-RF"], "id", "month")


def juice(folder: Path) -> Source:
    rows = pd.read_csv(folder / "bayesm_orangeJuice.csv.gz")
    for brand in rows["brand"].unique():
        rows.loc[rows["brand"] == brand, "price"] = np.log(rows[f"price{brand}"])
    rows["shelf"] = rows.groupby(["store", "brand"]).ngroup()
    return on_calendar(rows, "logmove", ["deal", "price"], "shelf", "week")


def cheese(folder: Path) -> Source:
    rows = pd.read_csv(folder / "bayesm_cheese.csv")
    rows["week"] = rows.groupby("RETAILER").cumcount()
    rows[["volume", "price"]] = np.log(rows[["VOLUME", "PRICE"]])
    return on_calendar(rows, "volume", ["price"], "RETAILER", "week")


def counties(folder: Path) -> Source:
    rows = pd.read_csv(folder / "wooldridge_countymurders.csv.gz", na_values=".")
    rows["income"] = np.log(rows["rpcpersinc"])
    return on_calendar(rows, "murdrate", ["income"], "countyid", "year")


def industries(folder: Path) -> Source:
    """Three-factor regressions over the last twenty years."""
    returns = monthly_table(folder / "49_Industry_Portfolios.CSV").tail(240)
    rows = with_factors(returns.melt("month", var_name="industry", value_name="ret"), folder)
    return on_calendar(rows, "excess", ["Mkt-RF", "SMB", "HML"], "industry", "month")


def states(folder: Path) -> Source:
    """Output on employment, both in growth rates."""
    rows = pd.read_csv(folder / "plm_Produc.csv")
    rows[["output", "employment"]] = np.log(rows[["gsp", "emp"]]).groupby(rows["state"]).diff()
    return on_calendar(rows, "output", ["employment"], "state", "year")


def rates(folder: Path) -> Source:
    """Changes in the long interest rate on changes in the short one."""
    rows = pd.read_excel(folder / "JSTdatasetR6.xlsx", usecols=["iso", "year", "ltrate", "stir"])
    rows[["long", "short"]] = rows.groupby("iso")[["ltrate", "stir"]].diff()
    return on_calendar(rows, "long", ["short"], "iso", "year")


def batters(folder: Path) -> Source:
    """Batting averages on years since the first season, in seasons of 100 at-bats or more."""
    rows = pd.read_csv(folder / "lahman_Batting.csv.gz")
    rows = rows.groupby(["playerID", "yearID"], as_index=False)[["H", "AB"]].sum()
    rows["career"] = rows["yearID"] - rows.groupby("playerID")["yearID"].transform("min")
    rows = rows[rows["AB"] >= 100].eval("average = H / AB")
    return on_calendar(rows, "average", ["career"], "playerID", "yearID")


def names(folder: Path) -> Source:
    """Trends in girls' names in England and Wales, of those given in twenty years or more."""
    rows = pd.read_csv(folder / "ukbabynames.csv.gz", keep_default_na=False, low_memory=False)
    rows = rows.query("nation == 'England & Wales' and sex == 'F'")
    rows = rows.groupby(["name", "year"], as_index=False)["n"].sum()
    rows = rows[rows.groupby("name")["year"].transform("size") >= 20]
    rows = rows.assign(births=np.log(rows["n"]), trend=rows["year"] - 2008)
    return on_calendar(rows, "births", ["trend"], "name", "year")


def incomes(folder: Path) -> Source:
    """Mean growth of income per head, in the World Bank's countries and groups of countries."""
    path = folder / "worldbank_API_NY.GDP.PCAP.KD.csv"
    levels = pd.read_csv(path, skiprows=4, index_col="Country Code").filter(regex=r"^\d{4}$")
    changes = np.log(levels).diff(axis=1).reset_index()
    rows = changes.melt("Country Code", var_name="year", value_name="growth")
    return on_calendar(rows, "growth", [], "Country Code", "year")


def rescaled_residuals(units: StackedUnits) -> np.ndarray:
    """(N, T), whose mean square is unbiased for the errors' variance."""
    spare = units.lengths - len(units.data.terms)
    return units.fit.residuals * np.sqrt(units.lengths / spare)[:, None]


class Redrawn:
    """Each unit draws from its own residuals with replacement, so all errors are independent."""

    def __init__(self, units: StackedUnits) -> None:
        self.units, self.residuals = units, rescaled_residuals(units)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        rows = (rng.random(self.residuals.shape) * self.units.lengths[:, None]).astype(int)
        return np.take_along_axis(self.residuals, rows, axis=1) * self.units.observed

    def noise_variances(self, weights: np.ndarray) -> np.ndarray:
        return (weights**2).sum(1) * (self.residuals**2).sum(1) / self.units.lengths


class WeakFactor(Redrawn):
    """A normal factor makes up a small part of the errors. Its loadings are normal with mean 0."""

    share = 0.07  # of each unit's variance

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        units = self.units
        sizes = np.sqrt((self.residuals**2).sum(1) / units.lengths)
        factor = rng.standard_normal(len(units.data.periods))[units.periods] * units.observed
        shocks = (sizes * rng.standard_normal(len(sizes)))[:, None] * factor
        return np.sqrt(1 - self.share) * super().draw(rng) + np.sqrt(self.share) * shocks


def common_normals(units: StackedUnits) -> Disturbances:
    """The residuals times one normal number a period."""
    multipliers = NORMAL.draw
    return WildDisturbances(units, rescaled_residuals(units), common=True, multipliers=multipliers)


def common_signs(units: StackedUnits) -> Disturbances:
    return WildDisturbances(units, rescaled_residuals(units), common=True)


def restored_common_signs(units: StackedUnits) -> Disturbances:
    """The same, once the residuals have been given back what the fit absorbed."""
    innovations = restored_innovations(units, 0.0, np.random.default_rng(0))
    return WildDisturbances(units, innovations, common=True)


def common_blocks(units: StackedUnits) -> Disturbances:
    """One sign for six periods, which keeps the residuals' own correlation within them."""
    return WildDisturbances(units, rescaled_residuals(units), common=True, block=6)


def own_signs(units: StackedUnits) -> Disturbances:
    return WildDisturbances(units, restored_innovations(units, 0.0, np.random.default_rng(0)))


def autoregressive(units: StackedUnits) -> Disturbances:
    """Independent units, whose errors are AR(1) with a coefficient of 0.5."""
    innovations = restored_innovations(units, 0.5, np.random.default_rng(0))
    return WildDisturbances(units, innovations, persistence=0.5)


@dataclass(frozen=True)
class Real:
    """How to plant a world on a real panel."""

    source: Callable[[Path], Source]
    errors: Callable[[StackedUnits], Disturbances]
    shape: Shape
    share: float  # of the estimates' variance that is the coefficients' own
    tie: float = 0.0  # a coefficient's scale follows its unit's noise to this power
    units: int | None = None  # by default the real ones, each once

    def build(self, folder: Path) -> World:
        source = self.source(folder)
        units = source.stacked()
        variances = self.errors(units).noise_variances(units.weights(-1))
        scales = scales_for_share(variances, self.share, self.tie)
        if self.units:
            # The same units in every sample keep the arrays' shapes, so nothing compiles again.
            chosen = np.resize(np.random.default_rng(0).permutation(len(scales)), self.units)
            units, scales = source.stacked(chosen), scales[chosen]
        law = PlantedDistribution(self.shape, 0.0, scales)
        return World(units, self.errors(units), {source.terms[-1]: law})


@dataclass(frozen=True)
class Synthetic:
    """A world that needs no data."""

    make: Callable[[np.random.Generator, np.ndarray], hq.Panel]  # from the coefficients (N,)
    distributions: Mapping[str, PlantedDistribution]  # of one term

    def build(self, folder: Path) -> "Synthetic":
        return self

    def sample(self, rng: np.random.Generator) -> Sample:
        ((term, law),) = self.distributions.items()
        coefficients = law.draw(rng)
        return Sample(self.make(rng, coefficients), pd.DataFrame({term: coefficients}))


def normal_means(units: int, periods: int, noise: float) -> Synthetic:
    def make(rng: np.random.Generator, means: np.ndarray) -> hq.Panel:
        return hq.Panel.from_arrays(rng.normal(means[:, None], noise, (units, periods)))

    return Synthetic(make, {"Intercept": PlantedDistribution(NORMAL, 0.0, np.ones(units))})


def lognormal_means(units: int, periods: int) -> Synthetic:
    """Galvao, Hounyo and Lin's mean model: chi-squared means, lognormal outcomes of variance 1."""

    def make(rng: np.random.Generator, means: np.ndarray) -> hq.Panel:
        means = np.maximum(means, 1e-12)[:, None]  # rounding can take the least to zero
        spread = np.log1p(1 / means**2)
        y = rng.lognormal(np.log(means) - spread / 2, np.sqrt(spread), (units, periods))
        return hq.Panel.from_arrays(y)

    return Synthetic(
        make, {"Intercept": PlantedDistribution(CHI_SQUARED, 1.0, np.full(units, np.sqrt(2)))}
    )


def lagged_outcome(units: int, periods: int) -> Synthetic:
    """Stationary autoregressions, with coefficients between 0.05 and 0.95 and normal means."""

    def make(rng: np.random.Generator, persistence: np.ndarray) -> hq.Panel:
        y = rng.standard_normal((units, periods + 1))
        y[:, 0] /= np.sqrt(1 - persistence**2)
        for period in range(periods):
            y[:, period + 1] += persistence * y[:, period]
        y += rng.standard_normal((units, 1))
        unit, time = np.indices(y.shape).reshape(2, -1)
        rows = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel()})
        return hq.Panel.from_frame("y ~ lag(y)", rows, unit="unit", time="time")

    return Synthetic(make, {"lag(y)": PlantedDistribution(BOUNDED, 0.5, np.full(units, 0.15))})


GROUPS: dict[str, dict[str, Real | Synthetic]] = {
    "given": {
        "growth": Real(growth, common_normals, NORMAL, 0.35),
        "funds": Real(funds, common_normals, HEAVY, 0.5, tie=0.5),
        "juice": Real(juice, common_normals, SKEWED, 0.75),
        "cheese-1000": Real(cheese, Redrawn, SKEWED, 0.6, units=1000),
        "counties-2000": Real(counties, Redrawn, NORMAL, 0.4, units=2000),
        "growth-2000": Real(growth, Redrawn, HEAVY, 0.5, tie=0.5, units=2000),
    },
    "held-out": {
        "industries": Real(industries, common_signs, NORMAL, 0.8),
        "states-500": Real(states, Redrawn, SKEWED, 0.55, tie=0.25, units=500),
        "rates-300": Real(rates, Redrawn, HEAVY, 0.65, tie=0.5, units=300),
        "batters": Real(batters, own_signs, NORMAL, 0.3, tie=0.5),
        "names": Real(names, autoregressive, HEAVY, 0.7),
        "incomes": Real(incomes, common_blocks, SKEWED, 0.6, tie=0.25),
    },
    "hard": {
        "mostly-zero": Real(cheese, Redrawn, MOSTLY_ZERO, 0.6, units=1000),
        "two-modes": Real(cheese, Redrawn, TWO_MODES, 0.6, units=1000),
        "strong-skew": Real(growth, Redrawn, EXPONENTIAL, 0.3, units=2000),
        "weak-factor": Real(counties, WeakFactor, NORMAL, 0.4, units=8000),
        "lognormal": lognormal_means(80, 80),
        "lagged": lagged_outcome(500, 40),
    },
    "large": {
        "means-10000": normal_means(10_000, 40, noise=2),
        "means-100000": normal_means(100_000, 40, noise=2),
        "means-1000000": normal_means(1_000_000, 40, noise=2),
    },
    "large-real": {
        "counties-50000": Real(counties, Redrawn, NORMAL, 0.4, units=50_000),
        "growth-50000": Real(growth, Redrawn, HEAVY, 0.5, tie=0.5, units=50_000),
        "cheese-20000": Real(cheese, Redrawn, SKEWED, 0.6, units=20_000),
        "incomes-20000": Real(incomes, Redrawn, NORMAL, 0.5, units=20_000),
        "juice-20000": Real(juice, Redrawn, NORMAL, 0.5, units=20_000),
        "funds-20000": Real(funds, Redrawn, NORMAL, 0.5, units=20_000),
    },
    "paper": {"means-80": normal_means(80, 80, noise=1)},
}
WORLDS = {name: recipe for group in GROUPS.values() for name, recipe in group.items()}


def true_resampling(world: Population) -> hq.Resampling:
    """What a user who knew the world's dependence would ask for."""
    errors = world.disturbances if isinstance(world, World) else None
    if not isinstance(errors, WildDisturbances):
        return hq.Resampling(common=isinstance(errors, WeakFactor))
    over_time = errors.block > 1 or errors.persistence != 0
    return hq.Resampling(common=errors.common, block="auto" if over_time else 1)
