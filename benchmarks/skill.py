"""The luck test and shrinking, in worlds that are planted in real panels.

python -m benchmarks.skill [size power leverage cost shrinking discoveries few_units prediction]
    [--quick]

The parts that need the panels of `benchmarks.worlds` are skipped without them.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, wraps
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import signal, special

import jaxhq as hq
from benchmarks import luck_rivals, speed, worlds
from benchmarks.common import choose, regression, show, side_by_side, simulate
from jaxhq.data.panel import panel_data
from jaxhq.engine.passes import Passes
from jaxhq.first_step.rows import stack_units
from jaxhq.results.result import Result
from jaxhq.simulation.errors import WildDisturbances
from jaxhq.simulation.world import PlantedDistribution, World, scales_for_share
from jaxhq.statistics.false_discoveries import null_share, q_values

DRAWS = 199
WEAK = 0.15  # the signal share at which power is measured
# The panel, and the place of the tested term: for the funds, it is their alpha.
TESTED = {"growth": (worlds.growth, -1), "funds": (worlds.funds, 0), "juice": (worlds.juice, -1)}
PLANTED = [*worlds.GROUPS["given"], *worlds.GROUPS["held-out"]]


def on_real_panels(part: Callable[[bool], None]) -> Callable[[bool], None]:
    @wraps(part)
    def run(quick: bool) -> None:
        if worlds.DATA.is_dir():
            part(quick)
        else:
            print(f"Skipped {part.__name__}: the real panels are not at hand.")

    return run


def warned(fit: Result) -> bool:
    return any(check["serious"] for check in fit.diagnostics["checks"].values())


@cache
def luck_world(name: str, persistence: float, share: float) -> World:
    """The real residuals times one normal number a period, passed through an AR(1) filter."""
    source, term = TESTED[name]
    units = source(worlds.DATA).stacked()
    errors = replace(worlds.common_normals(units), persistence=persistence)
    scales = np.zeros(len(units.places))
    if share:
        scales = scales_for_share(errors.noise_variances(units.weights(term)), share)
    return World(
        units, errors, {units.data.terms[term]: PlantedDistribution(worlds.NORMAL, 0.0, scales)}
    )


def _luck(
    rng: Generator,
    seed: int,
    name: str,
    persistence: float,
    share: float,
    null: float | str,
    block: int | str,
) -> tuple[bool, bool]:
    world = luck_world(name, persistence, share)
    options = {"null": null, "draws": DRAWS, "seed": seed, "resampling": {"block": block}}
    fit = hq.luck(world.sample(rng).panel, terms=list(world.distributions), **options)
    return fit.joint_p_value.item() <= 0.05, warned(fit)


def _all_three(rng: Generator, seed: int, name: str, share: float) -> np.ndarray:
    panel = (world := luck_world(name, 0, share)).sample(rng).panel
    fit = hq.luck(panel, terms=list(world.distributions), draws=DRAWS, seed=seed)
    units, tau = stack_units(panel_data(panel)), fit.params.index.to_numpy()
    rivals = (
        luck_rivals.joint_p_value(rival(units, TESTED[name][1], DRAWS, rng), tau)
        for rival in (luck_rivals.own_residuals, luck_rivals.whole_months)
    )
    return np.array([fit.joint_p_value.item(), *rivals]) <= 0.05


@on_real_panels
def size(quick: bool) -> None:
    rows = []
    for persistence, block, samples in ((0, 1, 1000), (0.5, "auto", 300), (0.5, 1, 200)):
        for name in TESTED:
            for null in (0, "mean"):
                found = simulate(_luck, 2 if quick else samples, name, persistence, 0, null, block)
                rejects, warns = found.T
                cell = {"world": name, "AR(1)": persistence, "block": block, "null": null}
                shares = {"rejects": rejects.mean(), "warns": warns.mean()}
                rows.append(cell | shares | {"in silence": (rejects & ~warns).mean()})
    show("The joint test at 5%, with no signal", rows)


@on_real_panels
def power(quick: bool) -> None:
    rows = []
    for name in TESTED:
        for share in (0, WEAK):
            rejects = simulate(_all_three, 2 if quick else 300, name, share).mean(0)
            methods = dict(zip(["hq.luck", "own residuals", "months"], rejects, strict=True))
            rows.append({"world": name, "signal share": share, **methods})
    show("Rejections at 5%, beside the usual bootstraps", rows)


class Leveraged(NamedTuple):
    """y = a + b x + e, where every unit's tested coefficient is zero."""

    units: int
    periods: int
    x: str  # "normal", "lognormal", or county population: "counties" as it is, or "shuffled"
    term: str
    power: float = 0  # of x, to which the errors' variance is proportional
    weights: bool = False  # lognormal with a sigma of 2, and unrelated to that variance
    staggered: bool = False  # units enter one after another, and the model has time effects
    persistence: float = 0
    uniform: bool = False  # the errors' distribution, in place of the normal
    null: float | str = 0
    samples: int = 500


LEVERAGED = {
    "skewed regressor": Leveraged(2000, 20, "lognormal", "Intercept", power=1),
    "uneven weights": Leveraged(200, 20, "normal", "x", weights=True),
    "thin periods": Leveraged(150, 10, "normal", "x", staggered=True),
    "county population": Leveraged(2197, 17, "counties", "Intercept", power=1),
    "shuffled population": Leveraged(2197, 17, "shuffled", "Intercept", power=1),
    "falling variance": Leveraged(1000, 20, "lognormal", "x", power=-2, null="mean", samples=200),
    "AR(1)": Leveraged(500, 40, "lognormal", "x", power=1, persistence=0.5, samples=200),
    "uniform errors": Leveraged(10_000, 20, "lognormal", "Intercept", 1, uniform=True, samples=50),
}


@cache
def populations() -> np.ndarray:
    """(2197, 17) in thousands."""
    path = worlds.DATA / "wooldridge_countymurders.csv.gz"
    rows = pd.read_csv(path, usecols=["countyid", "year", "popul"])
    return rows.pivot(index="countyid", columns="year", values="popul").to_numpy() / 1000


def _leveraged(rng: Generator, seed: int, design: Leveraged) -> tuple[bool, bool, bool]:
    shape = design.units, design.periods
    if design.x in ("counties", "shuffled"):
        x = populations() if design.x == "counties" else rng.choice(populations().ravel(), shape)
    else:
        x = getattr(rng, design.x)(size=shape)
    longer = design.units, design.periods + 20  # for the AR(1) to forget its start
    shocks = rng.uniform(-1, 1, longer) if design.uniform else rng.normal(size=longer)
    errors = signal.lfilter([1], [1, -design.persistence], shocks)[:, 20:]
    unit, time = np.indices(shape)
    if design.staggered:
        time += np.linspace(0, 290, design.units).astype(int)[:, None]
    y = (x if design.term == "Intercept" else 1) + abs(x) ** (design.power / 2) * errors
    columns = {"unit": unit, "time": time, "x": x, "y": y, "w": rng.lognormal(0, 2, shape)}
    rows = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
    model = "y ~ x | time" if design.staggered else "y ~ x"
    options = {"unit": "unit", "time": "time", "weights": "w" if design.weights else None}
    options |= {"terms": design.term, "null": design.null, "draws": DRAWS, "seed": seed}
    fit = hq.luck(model, rows, auto=True, **options)
    imputes = "high_leverage" in fit.diagnostics["checks"]
    return fit.joint_p_value.item() <= 0.05, warned(fit), imputes


def leverage(quick: bool) -> None:
    rows = []
    for name in ["uneven weights"] if quick else LEVERAGED:
        design = LEVERAGED[name]
        if design.x in ("counties", "shuffled") and not worlds.DATA.is_dir():
            continue
        rejects, warns, imputes = simulate(_leveraged, 2 if quick else design.samples, design).T
        shares = {"rejects": rejects, "warns": warns, "in silence": rejects & ~warns}
        row = {"design": name, "samples": len(rejects), "imputes": imputes.mean()}
        rows.append(row | {key: own.mean() for key, own in shares.items()})
    show("The joint test at 5%, with no signal and rows of high leverage", rows)


def cost(quick: bool) -> None:
    def test(y: np.ndarray, x: np.ndarray, draws: int, compute: hq.Compute) -> Result:
        return hq.luck(hq.Panel.from_arrays(y, x), draws=draws, compute=compute)

    warnings.simplefilter("ignore", hq.InferenceWarning)
    rows = []
    for units, periods, terms, draws in speed.QUICK if quick else speed.SHAPES:
        row, given = {"N": units, "T": periods, "K": terms}, regression(units, periods, terms)
        for backend in (None, "jax"):
            options = {"compute": hq.Compute(backend=backend)}
            jobs = {"main": speed.job, "luck": test}
            jobs = {name: partial(job, *given, draws, **options) for name, job in jobs.items()}
            side_by_side(jobs, 1)  # to compile
            seconds = side_by_side(jobs, 1 if quick else 7)
            ratio = seconds["luck"] / seconds["main"]
            rows.append(row | {"backend": backend or "default", **seconds, "ratio": ratio})
    show("Seconds for all the terms", rows)


@cache
def planted(name: str, mostly_zero: bool = False) -> World:
    recipe = worlds.WORLDS[name]
    if mostly_zero:
        recipe = replace(recipe, shape=worlds.MOSTLY_ZERO, share=0.8)
    return recipe.build(worlds.DATA)


def _shrunk(rng: Generator, world: World) -> tuple[Result, np.ndarray]:
    sample, (term,) = world.sample(rng), world.distributions
    fit = hq.shrink(sample.panel, terms=term, resampling="auto")
    return fit, sample.coefficients[term].loc[fit.unit_estimates.index].to_numpy()


def _shrinking(rng: Generator, seed: int, name: str) -> tuple[float, ...]:
    world = planted(name)
    fit, truth = _shrunk(rng, world)
    table, raw = fit.tidy(), fit.unit_estimates.iloc[:, 0]
    held = ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).to_numpy()
    noise = pd.Series(world.disturbances.noise_variances(world.units.weights(-1)))
    noise = noise.set_axis(world.units.data.units[world.units.places])[raw.index]
    fifths = np.array_split(held[np.argsort(noise.to_numpy())], 5)
    errors = [np.mean((estimate.to_numpy() - truth) ** 2) for estimate in (table["estimate"], raw)]
    seen = np.array_split(held[np.argsort(fit.unit_std_errors.iloc[:, 0].to_numpy())], 5)
    return *errors, held.mean(), fifths[0].mean(), fifths[-1].mean(), seen[-1].mean(), warned(fit)


@on_real_panels
def shrinking(quick: bool) -> None:
    """The fifths are by true noise, so the noisiest holds units that looked quieter than they
    are.
    """
    rows = []
    for name in PLANTED:
        shrunk, raw, *rest = simulate(_shrinking, 2 if quick else 100, name).T
        columns = ["holds", "least noisy", "noisiest", "largest std. errors", "warns"]
        shares = zip(columns, np.mean(rest, 1), strict=True)
        row = {"world": name, "signal share": worlds.WORLDS[name].share}
        row |= {"error over raw": shrunk.sum() / raw.sum(), "at worst": np.max(shrunk / raw)}
        rows.append(row | dict(shares))
    show("Posterior means, and 95% intervals", rows)


def _discoveries(rng: Generator, seed: int, name: str) -> tuple[float, ...]:
    fit, truth = _shrunk(rng, planted(name, mostly_zero=True))
    found = fit.tidy()["q_value"].to_numpy() <= 0.1
    false = (found & (truth == 0)).sum() / max(found.sum(), 1)
    (share,) = fit.diagnostics["null_share"].values()
    return false, found[truth != 0].mean(), share, warned(fit)


@on_real_panels
def discoveries(quick: bool) -> None:
    rows = []
    for name in PLANTED:
        false, *rest = simulate(_discoveries, 2 if quick else 100, name).T
        errors = planted(name, mostly_zero=True).disturbances
        row = {"world": name, "common": isinstance(errors, WildDisturbances) and errors.common}
        row |= {"false share": false.mean(), "its error": false.std() / np.sqrt(len(false))}
        row["over 0.2"] = np.mean(false > 0.2)
        rows.append(
            row | dict(zip(["found", "null share", "warns"], np.mean(rest, 1), strict=True))
        )
    show("Units with a q-value of 0.1 or less, where 70% are at the null", rows)


def few_units(quick: bool) -> None:
    rng, passes, rows = np.random.default_rng(0), Passes(), []
    for units in (5, 12, 30, 100, 1000):
        row: dict[str, float] = {"N": units}
        for at_null in (1, 0.7, 0.3):
            effects = 3.0 * (np.arange(units) >= round(at_null * units))
            t = effects + rng.normal(size=(2 if quick else 20_000, units))
            found = np.array(
                [q_values(p, null_share(p, passes), passes) for p in 2 * special.ndtr(-abs(t))]
            )
            false, selected = (found[:, effects == 0] <= 0.1).sum(1), (found <= 0.1).sum(1)
            row[f"{at_null:.0%} at the null"] = np.mean(false / selected.clip(1))
        rows.append(row)
    show("The false discovery rate at 0.1, where the other units' t has a mean of 3", rows)


@on_real_panels
def prediction(quick: bool) -> None:
    warnings.simplefilter("ignore")
    rows = []
    for name, (source, term) in (TESTED | {"cheese": (worlds.cheese, -1)}).items():
        y, x, terms = source(worlds.DATA)
        long_enough = np.isfinite(y).sum(1) >= 24
        y, x = y[long_enough], x[long_enough]
        late = np.isfinite(y).cumsum(1) > np.isfinite(y).sum(1, keepdims=True) / 2
        first, second = (
            hq.shrink(
                hq.Panel.from_arrays(np.where(hidden, np.nan, y), x, names=terms),
                terms=terms[term],
                resampling="auto",
            )
            for hidden in (late, ~late)
        )
        tables = {"raw": first.unit_estimates, "shrunk": first.params}
        tables["later"] = second.unit_estimates
        both = pd.concat({key: table.iloc[:, 0] for key, table in tables.items()}, axis=1).dropna()
        both["mean"] = both["raw"].mean()
        row = {"panel": name, "term": terms[term], "units": len(both)}
        for guess in ("raw", "shrunk", "mean"):
            errors = (both[guess] - both["later"]).abs()
            row |= {
                f"{guess} RMSE": np.sqrt(np.mean(errors**2)),
                f"{guess} median": errors.median(),
            }
        ranks = both.corr("spearman")["later"]
        rows.append(row | {"raw rank": ranks["raw"], "shrunk rank": ranks["shrunk"]})
    show("Each unit's first half as a forecast of its second", rows)


if __name__ == "__main__":
    parts = (size, power, leverage, cost, shrinking, discoveries, few_units, prediction)
    choose({part.__name__: part for part in parts}, __doc__)
