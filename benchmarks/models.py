"""Time effects, the test of equal curves, and the jackknife of fixed effects, by simulation.

All but the last plant coefficients on real panels, as `benchmarks.real_panels` does.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxhq as hq
from benchmarks import worlds
from benchmarks.common import choose, covers, show, simulate
from benchmarks.real_panels import TAU, measure, summarise
from jaxhq.data.panel import panel_holding
from jaxhq.engine.run import Engine
from jaxhq.first_step.linear import LeastSquares
from jaxhq.first_step.rows import StackedUnits, stack_units
from jaxhq.simulation.errors import Disturbances
from jaxhq.simulation.world import PlantedDistribution, World, scales_for_share

SAMPLES, DRAWS, SHARE = 300, 199, 0.9


def states_in_levels(folder: Any) -> worlds.Source:
    rows = pd.read_csv(folder / "plm_Produc.csv")
    rows[["output", "capital"]] = np.log(rows[["gsp", "pc"]])
    return worlds.on_calendar(rows, "output", ["capital"], "state", "year")


# In the last four, the regressors trend together.
WITH_EFFECTS = {
    "growth": worlds.Real(worlds.growth, worlds.common_signs, worlds.NORMAL, 0.5),
    "juice": worlds.Real(worlds.juice, worlds.common_signs, worlds.NORMAL, 0.75),
    "cheese-500": worlds.Real(worlds.cheese, worlds.Redrawn, worlds.SKEWED, 0.6, units=500),
    "states": worlds.Real(states_in_levels, worlds.Redrawn, worlds.NORMAL, 0.8),
    "counties-2000": worlds.Real(worlds.counties, worlds.Redrawn, worlds.NORMAL, 0.4, units=2000),
    "counties": worlds.Real(worlds.counties, worlds.common_signs, worlds.NORMAL, 0.4),
    "counties-restored": worlds.Real(
        worlds.counties, worlds.restored_common_signs, worlds.NORMAL, 0.4
    ),
}


@dataclass(frozen=True)
class PlusEffects:
    errors: Disturbances
    effects: np.ndarray  # (N, T)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.errors.draw(rng) + self.effects

    def noise_variances(self, weights: np.ndarray) -> np.ndarray:
        return self.errors.noise_variances(weights)


def world_with_effects(recipe: worlds.Real) -> World:
    """The panel's own time effects, and the residuals that they leave."""
    source = recipe.source(worlds.DATA)
    chosen = np.random.default_rng(0).permutation(len(source.y))
    given = source.stacked(np.resize(chosen, recipe.units or len(chosen))).data
    record = LeastSquares().read(replace(given, time_effects=True), Engine(None, 0, str, {}))
    units, effects = stack_units(record.panel), record.pooled.tables["time_effects"]
    errors = recipe.errors(units)
    scales = scales_for_share(errors.noise_variances(units.weights(-1)), recipe.share, recipe.tie)
    by_row = effects["estimate"].to_numpy()[units.periods] * units.observed
    law = PlantedDistribution(recipe.shape, 0.0, scales)
    return World(units, PlusEffects(errors, by_row), {source.terms[-1]: law})


def time_effects(quick: bool) -> None:
    runs = [
        measure(world_with_effects(recipe), "auto", 3 if quick else SAMPLES, DRAWS, 0).assign(
            world=name, call="auto"
        )
        for name, recipe in WITH_EFFECTS.items()
    ]
    show("The automatic call with time effects", summarise(pd.concat(runs)))


@cache
def _no_signal(name: str) -> World:
    world = world_with_effects(WITH_EFFECTS[name])
    ((term, law),) = world.distributions.items()
    return replace(world, distributions={term: PlantedDistribution(law.shape, 0.0, 0 * law.scales)})


def _luck(rng: np.random.Generator, seed: int, name: str, null: float | str) -> list[float]:
    world = _no_signal(name)
    options = {"terms": list(world.distributions), "null": null, "draws": DRAWS, "seed": seed}
    fit = hq.luck(world.sample(rng).panel, **options)
    warned = any(check["serious"] for check in fit.diagnostics["checks"].values())
    return [fit.joint_p_value.item() <= 0.05, warned]


def luck_with_effects(quick: bool) -> None:
    rows = []
    for name in WITH_EFFECTS:
        for null in (0, "mean"):
            rejects, warned = simulate(_luck, 2 if quick else SAMPLES, name, null).mean(0)
            rows.append({"world": name, "null": null, "rejects": rejects, "warned": warned})
    show("The luck test with time effects and no signal, at a nominal 5%", rows)


@cache
def shelves() -> tuple[StackedUnits, float]:
    """300 of the juice panel's units, and the spread of slopes that has a signal share of 0.9."""
    source = worlds.juice(worlds.DATA)
    units = source.stacked(np.random.default_rng(0).permutation(len(source.y))[:300])
    noise = worlds.Redrawn(units).noise_variances(units.weights(-1))
    return units, float(scales_for_share(noise, SHARE)[0])


def _compare(
    rng: np.random.Generator, seed: int, kind: str, case: str, design: str | None, call: str
) -> list[float]:
    """Whether each design's test rejects, and whether there was a warning.

    Groups of units have the same law in the stochastic design, and the very same coefficients in
    the deterministic one.
    """
    units, spread = shelves()
    count, calendar = len(units.places), len(units.data.periods)
    slopes = rng.normal(0, spread, (count, 1))
    if design == "deterministic":
        slopes[count // 2 :] = slopes[: count // 2]
    size = count if kind == "units" else calendar
    by = pd.Series(np.arange(size) >= size // 2)
    second = by.to_numpy()[:, None] if kind == "units" else by.to_numpy()[units.periods]
    common = case == "common shocks"
    errors = (worlds.common_normals if common else worlds.Redrawn)(units).draw(rng)
    if case == "one noisier":
        errors = errors * np.where(second, 3, 1)
    if case == "shifted":
        slopes = slopes + 0.3 * spread * second
    y = units.x[..., -1] * slopes + errors
    options = {"correction": "auto", "resampling": "auto"}
    if call == "plain":
        options = {"resampling": hq.Resampling(common=common)}
    panel = panel_holding(units.with_outcome(y))
    fit = hq.quantiles(
        panel, by=by, terms="price", tau=TAU, design=design, draws=DRAWS, seed=seed, **options
    ).differences()
    warned = any(check["serious"] for check in fit.diagnostics["checks"].values())
    return [*(fit.joint_p_value <= 0.05), warned]


def equal_curves(quick: bool) -> None:
    """The test is cautious where both groups have the very same coefficients, since the errors
    from smoothing cancel, and for groups of periods with almost no noise.
    """
    rows, both = [], ("stochastic", "deterministic")
    for case in ("independent", "common shocks", "one noisier", "shifted"):
        samples = 2 if quick else SAMPLES // 3 if case == "shifted" else SAMPLES
        for call in ("auto", "plain"):
            for kind, design in (("periods", None), *(("units", design) for design in both)):
                *rejected, warned = simulate(_compare, samples, kind, case, design, call).mean(0)
                for name, share in zip([design] if design else both, rejected, strict=True):
                    cell = {"case": case, "call": call, "groups of": kind, "design": name}
                    rows.append(cell | {"rejected": share, "warned": warned})
    show("The test of equal curves, at a nominal 5%", rows)


def _kato(rng: np.random.Generator, seed: int, scale: float, draws: int) -> list[float]:
    """Kato, Galvao and Montes-Rojas's design, with normal errors, N = 400, T = 20 and tau = 0.1."""
    effects = rng.random((400, 1))
    x = 0.3 * effects + rng.chisquare(3, (400, 20))
    y = effects + x + (1 + scale * x) * rng.standard_normal(x.shape)
    truth, panel, found = 1 + scale * stats.norm.ppf(0.1), hq.Panel.from_arrays(y, x[..., None]), []
    for correction in (None, "jackknife"):
        table = hq.fe_quantreg(panel, tau=0.1, correction=correction, draws=draws, seed=seed).tidy()
        found += [table["estimate"][0] - truth, covers(table, truth)[0]]
    return found


def jackknife(quick: bool) -> None:
    samples = 2 if quick else SAMPLES
    found = simulate(_kato, samples, 0.2, 99).reshape(samples, 2, 2)
    rows = [
        {
            "correction": name,
            "bias": errors.mean(),
            "its error": errors.std() / np.sqrt(samples),
            "sd": errors.std(),
            "coverage": covered.mean(),
        }
        for name, (errors, covered) in zip(
            ("none", "jackknife"), found.transpose(1, 2, 0), strict=True
        )
    ]
    show("Fixed-effects quantile regression", rows, 4)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = (time_effects, luck_with_effects, equal_curves, jackknife)
    choose({part.__name__: part for part in parts}, __doc__)
