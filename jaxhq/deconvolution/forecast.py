"""How the unit estimates would be spread under a fitted law, with more noise or with none.

The other corrections are applied to these curves, to foresee the bias that each leaves.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxhq.deconvolution.bumps import CENTRES, WIDTHS
from jaxhq.deconvolution.penalised_fit import fit_parameters
from jaxhq.deconvolution.standard_sample import standardise
from jaxhq.deconvolution.unit_noise import UnitNoise

# Units are pooled into so many kinds by their noisiness, and those into classes whose noise
# variances differ by this factor at most.
KINDS, CLASS_WIDTH = 6, 2.5
POINTS = 3 * np.sinh(np.linspace(-2.6, 2.6, 161))  # on the law's standard scale, out to 20


class Spread(NamedTuple):
    """A distribution function, on the data's scale."""

    points: np.ndarray  # (P,) rising
    shares: np.ndarray  # (P,) of units at or below each

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(_probit(levels), _probit(self.shares), self.points))

    def cdf(self, points: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return np.asarray(ndtr(np.interp(points, self.points, _probit(self.shares))))


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """One term's estimates, as a mixture of normals: a bump of the law plus a unit's noise.

    The arrays are on the scale of `(coefficient - centre) / scale`.
    """

    centre: float
    scale: float
    noise: np.ndarray  # (N,) variances
    kinds: list[np.ndarray]  # the units of each of G kinds
    weights: np.ndarray  # (K,) of the bumps
    means: np.ndarray  # (G, K)
    widths: np.ndarray  # (G, K) variances
    serial_error: float = 0.0  # of the log of `noise`, where it rests on a correlation over time

    @classmethod
    def fitted(cls, values: np.ndarray, noise: UnitNoise) -> "Forecast":
        """From the smooth law behind the estimates `values` (N,), without its rivals."""
        data = standardise(values, noise)
        fit, _ = fit_parameters(data.sample)
        noisiness = data.sample.noisiness[data.bins]
        kinds = np.array_split(np.argsort(noisiness, kind="stable"), min(KINDS, len(values)))
        typical = np.array([noisiness[units].mean() for units in kinds])[:, None]
        within = np.array([noisiness[units].var() for units in kinds])[:, None]
        weights = fit.weights
        used = weights > 1e-6
        shift, swell = fit.tie
        stretch = np.exp(swell * typical)
        moves = shift + swell * stretch * CENTRES[used]  # a bump's slope in the noisiness
        freedom = data.sample.freedom.clip(5)
        return cls(
            centre=data.frame.centre,
            scale=data.frame.scale,
            noise=(data.sample.variances * freedom / (freedom - 2))[data.bins],
            kinds=kinds,
            weights=weights[used] / weights[used].sum(),
            means=shift * typical + stretch * CENTRES[used],
            widths=(stretch * WIDTHS[used]) ** 2 + within * moves**2,
        )

    @classmethod
    def normal(cls, centre: float, spread: float, share: float, units: int) -> "Forecast":
        """Normal estimates with that `spread`, of whose variance a `share` is signal."""
        return cls(
            centre=centre,
            scale=spread,
            noise=np.full(units, 1 - share),
            kinds=[np.arange(units)],
            weights=np.ones(1),
            means=np.zeros((1, 1)),
            widths=np.full((1, 1), max(share, 1e-4)),
        )

    @property
    def variances(self) -> np.ndarray:
        """(N,) of the units' noise, on the data's scale."""
        return np.asarray(self.noise * self.scale**2)

    def spread(self, factors: np.ndarray | float, stretch: float = 1.0) -> Spread:
        """The estimates' law if each unit's noise had `factors` (N,) times its variance.

        The true coefficients are first stretched about their centre by `stretch`.
        """
        from scipy.special import ndtr

        noise = self.noise * factors
        shares = np.zeros(len(POINTS))
        for kind, units in self._classes(noise):
            variances = stretch**2 * self.widths[kind] + noise[units].mean()
            gaps = (POINTS[:, None] - stretch * self.means[kind]) / np.sqrt(variances)
            shares += ndtr(gaps) @ self.weights * len(units) / len(noise)
        return Spread(self.centre + self.scale * POINTS, shares)

    def kernel_term(self, variances: np.ndarray, bandwidth: float, at: np.ndarray) -> np.ndarray:
        """(Q,) the mean of what the analytic correction takes off the CDF `at` some points.

        `variances` (N,) are those that the correction uses.
        """
        taken = np.zeros(len(POINTS))
        for kind, units in self._classes(self.noise):
            total = self.widths[kind] + self.noise[units].mean() + (bandwidth / self.scale) ** 2
            gaps = (self.means[kind] - POINTS[:, None]) / np.sqrt(total)
            slopes = gaps * np.exp(-(gaps**2) / 2) / (np.sqrt(2 * np.pi) * total)
            taken += slopes @ self.weights * variances[units].sum() / self.scale**2
        points = self.centre + self.scale * POINTS
        return np.asarray(np.interp(at, points, taken / (2 * len(variances))))

    def _classes(self, noise: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Each class's kind, and its units."""
        # Beyond these bounds a unit is as good as exact, or is off the grid altogether.
        levels = np.rint(np.log(noise.clip(1e-3, 1e3)) / np.log(CLASS_WIDTH))
        return [
            (kind, units[levels[units] == level])
            for kind, units in enumerate(self.kinds)
            for level in np.unique(levels[units])
        ]


def _probit(shares: np.ndarray) -> np.ndarray:
    """A scale on which a bell-shaped law's CDF is nearly straight."""
    from scipy.special import ndtri

    return np.asarray(ndtri(np.clip(shares, 1e-12, 1 - 1e-12)))
