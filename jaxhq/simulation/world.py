"""A real panel's regressors, gaps and errors, with coefficients whose distribution is known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import brentq

from jaxhq.data.panel import Panel, panel_holding
from jaxhq.errors import InputError
from jaxhq.first_step.rows import StackedUnits
from jaxhq.simulation.errors import Disturbances
from jaxhq.simulation.stacks import Stacks


class Shape(NamedTuple):
    """A distribution with mean 0 and variance 1."""

    draw: Callable[[np.random.Generator, int], np.ndarray]
    cdf: Callable[[np.ndarray], np.ndarray]


def gamma_shape(order: float) -> Shape:
    """A gamma distribution, whose skewness is 2 / sqrt(order)."""
    sd = np.sqrt(order)
    return Shape(
        lambda rng, size: (rng.gamma(order, size=size) - order) / sd,
        lambda z: special.gammainc(order, np.maximum(order + sd * z, 0)),
    )


def student_shape(freedom: float) -> Shape:
    sd = np.sqrt(freedom / (freedom - 2))
    return Shape(
        lambda rng, size: rng.standard_t(freedom, size) / sd,
        lambda z: special.stdtr(freedom, sd * z),
    )


SHAPES = {
    "normal": Shape(lambda rng, size: rng.standard_normal(size), special.ndtr),
    "skewed": gamma_shape(4),
    "heavy": student_shape(5),
}


@dataclass(frozen=True)
class PlantedDistribution:
    """Unit i's coefficient is `centre` plus `scales[i]` times a draw from `shape`.

    The distribution across units is then the mixture of the units' own, in equal parts.
    """

    shape: Shape
    centre: float
    scales: np.ndarray  # (N,) positive
    _quantiles: dict[float, float] = field(default_factory=dict, init=False, repr=False)

    @property
    def sd(self) -> float:
        return float(np.sqrt(np.mean(self.scales**2)))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A coefficient for each unit (N,)."""
        coefficients: np.ndarray = self.centre + self.scales * self.shape.draw(
            rng, len(self.scales)
        )
        return coefficients

    def cdf(self, point: float) -> float:
        scales = self.scales if np.ptp(self.scales) else self.scales[:1]
        return float(self.shape.cdf((point - self.centre) / scales).mean())

    def quantile(self, tau: float) -> float:
        """The least point at which the CDF reaches `tau`. Bisection finds an atom too."""
        if tau not in self._quantiles:
            reach = self.sd / np.sqrt(min(tau, 1 - tau))  # Chebyshev's inequality
            low, high = self.centre - reach, self.centre + reach
            for _ in range(64):
                middle = (low + high) / 2
                low, high = (middle, high) if self.cdf(middle) < tau else (low, middle)
            self._quantiles[tau] = float(high)
        return self._quantiles[tau]


LEAST_SD = 0.25  # of the median unit's noise; a distribution needs some spread to have quantiles


def typical_variance(noise_variances: np.ndarray) -> float:
    """The mean of the units' noise variances (N,), with the noisiest hundredth capped."""
    sd = np.sqrt(noise_variances)
    return float(np.mean(np.minimum(sd, np.quantile(sd, 0.99)) ** 2))


def scales_for_share(noise_variances: np.ndarray, share: float, power: float = 0.0) -> np.ndarray:
    """Scales (N,) that give the coefficients `share` of their estimates' variance.

    A unit's scale follows the standard deviation of its noise to the power `power`.
    """
    relative = noise_variances ** (power / 2)
    variance = typical_variance(noise_variances) * share / (1 - share)
    scales: np.ndarray = relative * np.sqrt(variance / np.mean(relative**2))
    return scales


def own_scale(
    estimates: np.ndarray, noise: np.ndarray, shape: Shape, rng: np.random.Generator
) -> float:
    """The scale at which planted estimates have the interquartile range of the real ones (N,).

    `noise` (S, N) holds simulated estimation errors. A variance less the mean squared standard
    error would do in theory, but on real panels a few wild units decide both.
    """
    draws = shape.draw(rng, noise.size).reshape(noise.shape)
    target = _quartile_range(estimates)

    def excess(scale: float) -> float:
        return _quartile_range(scale * draws + noise) - target

    least = LEAST_SD * float(np.median(np.sqrt(np.mean(noise**2, axis=0))))
    if excess(least) >= 0:
        return least
    return float(brentq(excess, least, least + 100 * target, xtol=1e-6 * target))


def _quartile_range(values: np.ndarray) -> float:
    """Along the last axis, averaged over any other."""
    low, high = np.quantile(values, [0.25, 0.75], axis=-1)
    return float(np.mean(high - low))


SIMULATED_ESTIMATES = 20_000  # from which the panel's own spread is found


class Sample(NamedTuple):
    panel: Panel
    coefficients: pd.DataFrame  # the true ones, units by planted terms


class Population(Protocol):
    """A source of panels whose true coefficients are known."""

    @property
    def distributions(self) -> Mapping[str, PlantedDistribution]:
        """By planted term."""

    def sample(self, rng: np.random.Generator) -> Sample: ...


@dataclass(frozen=True)
class World:
    """Each sample draws new coefficients and errors. A term not planted keeps its estimates."""

    units: StackedUnits | Stacks
    disturbances: Disturbances
    distributions: Mapping[str, PlantedDistribution]

    def sample(self, rng: np.random.Generator) -> Sample:
        data = self.units.data
        planted = {
            term: distribution.draw(rng) for term, distribution in self.distributions.items()
        }
        coefficients = self.units.coefficients.copy()
        for term, values in planted.items():
            coefficients[:, data.terms.index(term)] = values
        y = self.units.predictions(coefficients) + self.disturbances.draw(rng)
        panel = panel_holding(self.units.with_outcome(y, rng))
        return Sample(panel, pd.DataFrame(planted, data.units[self.units.places]))

    def signal_share(self, term: str) -> float:
        """The planted coefficients' share of the variance of their estimates."""
        weights = self.units.weights(self.units.data.terms.index(term))
        noise = typical_variance(self.disturbances.noise_variances(weights))
        signal = self.distributions[term].sd ** 2
        return signal / (signal + noise)


def plant(
    units: StackedUnits | Stacks,
    disturbances: Disturbances,
    shape: Shape,
    share: float | None,
    rng: np.random.Generator,
) -> World:
    """Plant every term around its median estimate, with that signal `share` or the panel's own."""
    count = len(units.places)
    samples = int(np.clip(SIMULATED_ESTIMATES // count, 4, 100))
    noise = np.empty((samples, count, len(units.data.terms)))
    if share is None:
        for sample in noise:
            sample[:] = units.estimates(disturbances.draw(rng))

    distributions = {}
    for place, term in enumerate(units.data.terms):
        estimates = units.coefficients[:, place]
        if share is None:
            scales = np.full(count, own_scale(estimates, noise[..., place], shape, rng))
        else:
            variances = disturbances.noise_variances(units.weights(place))
            scales = scales_for_share(variances, share)
        if not scales.all():
            raise InputError(
                f"Most units fit perfectly, so nothing sets the spread of {term!r}. Leave out the "
                "units whose outcome never varies, and check that no regressor repeats the outcome."
            )
        distributions[term] = PlantedDistribution(shape, float(np.median(estimates)), scales)
    return World(units, disturbances, distributions)
