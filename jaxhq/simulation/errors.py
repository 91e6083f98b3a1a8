"""New errors for each sample, like a panel's own: as large, as persistent, and as much shared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxhq.dependence.residuals import ResidualTests, whitened_fit
from jaxhq.dependence.serial import SerialErrors, SerialNoise, autoregress, largest_root
from jaxhq.first_step.rows import StackedUnits
from jaxhq.kernels.normal import TWO_SIDED


class Disturbances(Protocol):
    """A way to draw the errors of N units, laid out as in `StackedUnits`."""

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Errors (N, T), which are zero in the padding."""

    def noise_variances(self, weights: np.ndarray) -> np.ndarray:
        """The variance (N,) of each unit's sum of `weights` (N, T) times its errors."""


def random_signs(rng: np.random.Generator, size: int) -> np.ndarray:
    return 2.0 * rng.integers(2, size=size) - 1


@dataclass(frozen=True)
class WildDisturbances:
    """Fixed innovations times random multipliers, passed through an AR(1) filter.

    Each row keeps its own size of error. Rows that share a multiplier keep their correlation.
    """

    units: StackedUnits
    innovations: np.ndarray  # (N, T)
    common: bool = False  # whether all units share a period's multiplier
    block: int = 1  # successive periods that share a multiplier
    persistence: float = 0.0  # the filter's coefficient
    multipliers: Callable[[np.random.Generator, int], np.ndarray] = random_signs  # of variance 1

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        cells = self._cells()
        shocks = self.innovations * self.multipliers(rng, int(cells.max()) + 1)[cells]
        errors: np.ndarray = autoregress(shocks, self.persistence) * self.units.observed
        return errors

    def noise_variances(self, weights: np.ndarray) -> np.ndarray:
        # An innovation reaches the estimate through its own row and through every later one.
        reach = weights.copy()
        for row in reversed(range(reach.shape[1] - 1)):
            reach[:, row] += self.persistence * reach[:, row + 1]
        reach[:, 0] /= np.sqrt(1 - self.persistence**2)

        starts = np.diff(self._cells(), prepend=-1) != 0  # (N, T) rows with a new multiplier
        sums = np.add.reduceat((reach * self.innovations).ravel(), np.flatnonzero(starts))
        variances: np.ndarray = np.bincount(np.nonzero(starts)[0], sums**2)
        return variances

    def _cells(self) -> np.ndarray:
        """(N, T): the number of each row's multiplier."""
        if self.common:
            return np.asarray(self.units.periods // self.block)
        count, width = self.innovations.shape
        return np.asarray(width * np.arange(count)[:, None] + np.arange(width) // self.block)


@dataclass(frozen=True)
class Drifting:
    """Other errors, plus some carriers times random walks that start at each unit's middle.

    A constant carrier gives shocks that never fade, and a regressor gives a slope that drifts.
    """

    units: StackedUnits
    others: Disturbances
    carriers: Sequence[np.ndarray]  # (N, T) each, scaled by the size of its walk's steps

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        errors, lengths = self.others.draw(rng), self.units.lengths[:, None]
        for carrier in self.carriers:
            # The walk moves in half steps, so that it is at zero between the two halves.
            walk = rng.normal(0, np.sqrt(0.5), (len(errors), 2 * errors.shape[1])).cumsum(1)
            middle = np.take_along_axis(walk, 2 * (lengths // 2) - 1, axis=1)
            errors = errors + carrier * (walk[:, ::2] - middle)
        return errors

    def noise_variances(self, weights: np.ndarray) -> np.ndarray:
        own = sum(
            walk_variances(weights * carrier, self.units.lengths) for carrier in self.carriers
        )
        return np.asarray(self.others.noise_variances(weights) + own)


def walk_variances(weights: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(N,) of the sum of `weights` (N, T) times such a walk, whose steps have a variance of one."""
    walk, series = SerialErrors(np.empty(0), np.ones(1), np.empty(0)), weights[:, None]
    return np.asarray(np.vecdot(series, walk.times(series, lengths))[:, 0])


LEAST_BLOCKS = 20  # with fewer multipliers a unit, samples would be too much alike
LONGEST_BLOCK = 12


def disturbances_like(
    units: StackedUnits, tests: ResidualTests, rng: np.random.Generator
) -> WildDisturbances:
    """Keep each kind of dependence that the residuals show, and add none that they do not.

    Signs shared by independent units would fix the sample's chance correlations in every
    sample, and so fault a call that rightly ignores them.
    """
    # Errors that last longer than this are left to `with_drift`.
    longest = largest_root(float(np.median(units.lengths)))
    persistence = min(tests.persistence, longest)
    block = 1
    if persistence:  # blocks keep some of what one lag does not describe
        block = int(np.clip(np.median(units.lengths) // LEAST_BLOCKS, 1, LONGEST_BLOCK))
    innovations = restored_innovations(units, persistence, rng)
    return WildDisturbances(units, innovations, tests.common, block, persistence)


def restored_innovations(
    units: StackedUnits, persistence: float, rng: np.random.Generator
) -> np.ndarray:
    """The residuals (N, T) of the whitened regressions, plus a draw of what the fit absorbed.

    Residuals are too small where leverage is high, and negatively correlated. Normal noise in
    the span of the regressors mends both, where a rescaling would mend the first only.
    """
    fit = whitened_fit(units, persistence)
    sd = np.sqrt((fit.residuals**2).sum(1) / (units.lengths - len(units.data.terms)))
    absorbed = np.einsum("nk,nkt->nt", rng.standard_normal(fit.basis.shape[:2]), fit.basis)
    innovations: np.ndarray = fit.residuals + sd[:, None] * absorbed
    return innovations


def with_drift(units: StackedUnits, errors: Disturbances, shown: Sequence[SerialNoise]) -> Drifting:
    """The `errors`, and random walks that raise each term's noise to that which the halves show.

    Shocks that never fade come first, as far as all terms have room for them. Each slope then
    drifts by what it still lacks. None is added where the halves' own error explains the gap.
    """
    observed, lengths = units.observed, units.lengths[:, None]
    sizes = np.sqrt((units.fit.residuals**2).sum(1, keepdims=True) / lengths)
    drifting = Drifting(units, errors, ())

    def step_variance(term: int, carrier: np.ndarray) -> float:
        """The variance of the steps at which this walk gives the term all of its noise."""
        noise, weights = shown[term], units.weights(term)
        planted, each = (
            noise.weights @ variances[noise.places]
            for variances in (
                drifting.noise_variances(weights),
                walk_variances(weights * carrier, units.lengths),
            )
        )
        return float(max(noise.variance - planted, 0) / each) if each > 0 else 0.0

    def lacks(term: int) -> bool:
        noise = shown[term]
        planted = noise.weights @ errors.noise_variances(units.weights(term))[noise.places]
        return bool(noise.variance > planted * np.exp(TWO_SIDED * noise.log_error))

    terms = range(len(shown))
    if not any(map(lacks, terms)):
        return drifting
    candidates = [(sizes * observed, list(terms))]
    for term in terms:
        centred = (
            units.x[..., term] - units.x[..., term].sum(1, keepdims=True) / lengths
        ) * observed
        sd = np.sqrt((centred**2).sum(1, keepdims=True) / lengths)
        if (sd > 1e-9 * np.abs(units.x[..., term]).max()).any():
            candidates.append((sizes * centred / np.where(sd > 0, sd, np.inf), [term]))
    for carrier, limits in candidates:
        if step := min(step_variance(term, carrier) for term in limits):
            drifting = Drifting(units, errors, (*drifting.carriers, np.sqrt(step) * carrier))
    return drifting
