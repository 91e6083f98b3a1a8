"""The laws from which coefficients are planted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special


class Shape(NamedTuple):
    """A law with mean 0 and variance 1."""

    draw: Callable[[np.random.Generator, int], np.ndarray]
    cdf: Callable[[np.ndarray], np.ndarray]


def gamma_shape(order: float) -> Shape:
    """A gamma law, whose skewness is 2 / sqrt(order)."""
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
class PlantedLaw:
    """Unit i's coefficient is `centre` plus `scales[i]` times a draw from `shape`.

    The law across units is then the mixture of the units' own, in equal parts.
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
