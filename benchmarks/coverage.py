"""Coverage of nominal 95% intervals in our own designs. Coefficients are standard normal,
or for the density's band have one of the `SHAPES`.

In the stochastic design they are drawn, and the target is the normal quantile. In the
deterministic one they lie on the grid i / (N + 1), and the target is the grid's own quantile.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

import jaxhq as hq
from benchmarks.common import choose, covers, show, simulate
from jaxhq.results.inference import density_band

TAU = (0.1, 0.3, 0.5, 0.7, 0.9)
DESIGNS = ("stochastic", "deterministic")
DRAWS = 199
WARNINGS = {"bias": "bias", "common": "correlation_across_units", "block": "correlation_over_time"}


class World(NamedTuple):
    units: int
    periods: int
    noise: float = 1.0  # the standard deviation of a unit's own errors
    terms: int = 1  # with more than one, the last is a slope on a standard normal regressor
    shock: float = 0.0  # the standard deviation of a shock that is common to all units
    serial: float = 0.0  # the errors' AR(1) coefficient

    def draw(self, rng: np.random.Generator, design: str, tau: Any) -> tuple[hq.Panel, np.ndarray]:
        """A panel, and the last term's true quantiles."""
        theta, truth = rng.standard_normal((self.units, self.terms)), stats.norm.ppf(tau)
        if design == "deterministic":
            theta[:, -1] = stats.norm.ppf(np.arange(1, self.units + 1) / (self.units + 1))
            truth = theta[np.ceil(self.units * np.array(tau) - 1e-9).astype(int) - 1, -1]
        errors = self.noise * rng.standard_normal((self.units, self.periods))
        if self.serial:
            errors[:, 1:] *= np.sqrt(1 - self.serial**2)
            errors = signal.lfilter([1], [1, -self.serial], errors)
        errors += self.shock * rng.standard_normal(self.periods)
        if self.terms == 1:
            return hq.Panel.from_arrays(theta + errors), truth
        x = rng.standard_normal((self.units, self.periods, self.terms))
        x[..., 0] = 1
        return hq.Panel.from_arrays(np.einsum("ntk,nk->nt", x, theta) + errors, x), truth


def sample(
    rng: Any, seed: int, world: World, design: str, remedy: str, tau: Any, draws: int = DRAWS
) -> Any:
    """Whether each interval covers, and the uniform band; any warning; and each of `WARNINGS`."""
    panel, truth = world.draw(rng, design, tau)
    fit = hq.quantiles(
        panel,
        tau=tau,
        design=design,
        draws=0 if "plug-in" in remedy else draws,
        seed=seed,
        correction=next((name for name in ("jackknife", "analytic") if name in remedy), None),
        resampling=hq.Resampling(
            block="auto" if "block" in remedy else 1, common="common" in remedy
        ),
    )
    checks = fit.diagnostics["checks"]
    return [
        *covers(fit.tidy()[-len(tau) :], truth),
        np.nan if "plug-in" in remedy else covers(fit.tidy(uniform=True)[-len(tau) :], truth).all(),
        any(check["serious"] for check in checks.values()),
        *(checks[name]["serious"] for name in WARNINGS.values()),
    ]


def measure(
    world: World, remedies: list[str], quick: bool, samples: int = 500, tau: Any = TAU
) -> None:
    if quick:
        world, remedies, samples = world._replace(units=80), remedies[-1:], 4
    columns = [*tau, "uniform", "warns", *WARNINGS]
    rows = [
        {"call": remedy, "design": design}
        | dict(
            zip(columns, simulate(sample, samples, world, design, remedy, tau).mean(0), strict=True)
        )
        for remedy in remedies
        for design in DESIGNS[: 1 if "analytic" in remedy else 2]
    ]
    error = np.sqrt(0.95 * 0.05 / samples)
    show(f"{world}: {samples} samples, {DRAWS} draws, Monte Carlo error {error:.3f}", rows)


def large(quick: bool) -> None:
    measure(World(10_000, 40, noise=2), ["plain", "analytic", "jackknife"], quick)


def slope(quick: bool) -> None:
    measure(World(10_000, 40, noise=2, terms=3), ["jackknife"], quick)


def small(quick: bool) -> None:
    deciles = tuple(np.arange(1, 10) / 10)
    measure(World(80, 80), ["plain", "plug-in"], quick, 2000, deciles)


def dependent(quick: bool) -> None:
    measure(World(80, 80, shock=1), ["plain", "common", "common jackknife"], quick, 1000)
    measure(World(80, 160, serial=0.5), ["plain", "block", "block jackknife"], quick, 1000)


def conditional_sample(rng: Any, seed: int, units: int, periods: int) -> np.ndarray:
    """A unit's mean is its size, plus 0.5 if it is listed, plus a standard normal."""
    firms = pd.DataFrame({"size": rng.standard_normal(units), "listed": rng.random(units) < 0.5})
    means = firms["size"] + 0.5 * firms["listed"] + rng.standard_normal(units)
    panel = hq.Panel.from_arrays(means.to_numpy()[:, None] + rng.standard_normal((units, periods)))
    fit = hq.conditional_quantiles(
        panel, given="size + listed", characteristics=firms, tau=TAU, draws=DRAWS, seed=seed
    )
    truth = [*stats.norm.ppf(TAU), *np.repeat([1, 0.5], len(TAU))]
    return covers(fit.tidy(), truth).reshape(-1, len(TAU))


def conditional(quick: bool) -> None:
    samples = 4 if quick else 1000
    table = pd.DataFrame(simulate(conditional_sample, samples, 200, 80).mean(0), columns=TAU)
    table.insert(0, "characteristic", ["Intercept", "size", "listed"])
    show(f"Conditional quantiles, N = 200, T = 80: {samples} samples, {DRAWS} draws", table)


SHAPES = {"normal": stats.norm(), "skewed": stats.gamma(4, -2, 0.5), "heavy": stats.t(5, 0, 0.775)}


def density_sample(rng: Any, seed: int, shape: str, world: World) -> Any:
    """Whether the plotted band holds the true density, at five of its quantiles."""
    law, size = SHAPES[shape], (world.units, world.periods)
    y = law.rvs((world.units, 1), random_state=rng) + rng.normal(0, world.noise, size)
    y += world.shock * rng.standard_normal(world.periods)
    fit = hq.quantiles(hq.Panel.from_arrays(y), correction="deconvolution", auto=True, draws=0)
    curve, points = fit._found.tables["density"], law.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    band = density_band(curve["density"].to_numpy(), curve["std_error"].to_numpy(), 0.95)
    low, high = (np.interp(points, curve["at"], edge) for edge in band)
    return (low <= law.pdf(points)) & (law.pdf(points) <= high)


def density(quick: bool) -> None:
    samples, rows = 2 if quick else 500, []
    worlds = [World(50, 20, 3), World(300, 20, 3), World(300, 30, 3, shock=1.2), World(3000, 20, 3)]
    for world, shape in product(worlds, SHAPES):
        held = simulate(density_sample, samples, shape, world).mean(0)
        row = {"N": world.units, "shock": world.shock, "shape": shape}
        rows.append(row | {"least": held.min(), "mean": held.mean()})
    show(f"The density's band, at five points: {samples} samples", rows)


if __name__ == "__main__":
    parts = (small, dependent, large, slope, conditional, density)
    choose({part.__name__: part for part in parts}, __doc__)
