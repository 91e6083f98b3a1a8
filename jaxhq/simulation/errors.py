"""New errors for each sample, like a panel's own: as large, as persistent, and as much shared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from jaxhq.dependence.residuals import ResidualTests, whitened_fit
from jaxhq.dependence.serial import SerialErrors, SerialNoise, autoregress, largest_root
from jaxhq.first_step.rows import StackedUnits
from jaxhq.kernels.normal import TWO_SIDED
from jaxhq.simulation.stacks import Stacks, flat


class Disturbances(Protocol):
    """A way to draw the errors of N units, laid out as in `StackedUnits` or in `Stacks`."""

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


@dataclass(frozen=True)
class PanelErrors:
    """The errors of all the stacks. Where they are common, a period has one sign in them all."""

    stacks: Stacks
    wild: Sequence[WildDisturbances]  # one for each stack, with the same dependence
    carriers: Sequence[np.ndarray] = ()  # (R,) each, as in `Drifting`

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        wild = self.wild
        if wild[0].common:
            last = max(int(own.periods.max()) for own in self.stacks.parts)
            signs = random_signs(rng, last // wild[0].block + 1)
            wild = [replace(own, multipliers=lambda _, size: signs[:size]) for own in wild]
        return flat(own.draw(rng) for own in self._drifting(wild))

    def noise_variances(self, weights: np.ndarray) -> np.ndarray:
        parts = zip(self._drifting(self.wild), self.stacks.split(weights), strict=True)
        return self.stacks.by_unit(errors.noise_variances(own) for errors, (_, own) in parts)

    def _drifting(self, wild: Sequence[WildDisturbances]) -> list[Drifting]:
        carriers = [self.stacks.split(carrier) for carrier in self.carriers]
        return [
            Drifting(own.units, own, [parts[place][1] for parts in carriers])
            for place, own in enumerate(wild)
        ]


LEAST_BLOCKS = 20  # with fewer multipliers a unit, samples would be too much alike
LONGEST_BLOCK = 12


def disturbances_like(
    stacks: Stacks, tests: ResidualTests, rng: np.random.Generator
) -> PanelErrors:
    """Keep each kind of dependence that the residuals show, and add none that they do not.

    Signs shared by independent units would fix the sample's chance correlations in every
    sample, and so fault a call that rightly ignores them.

    Under an AR(1), the signs go on its innovations, in blocks of a twentieth of the periods, 12 at
    most.
    """
    # Errors that last longer than this are left to `with_drift`.
    longest = largest_root(float(np.median(stacks.lengths)))
    persistence = min(tests.persistence, longest)
    block = 1
    if persistence:  # blocks keep some of what one lag does not describe
        block = int(np.clip(np.median(stacks.lengths) // LEAST_BLOCKS, 1, LONGEST_BLOCK))
    dependence = (tests.common, block, persistence)
    wild = [
        WildDisturbances(units, restored_innovations(units, persistence, rng), *dependence)
        for units in stacks.parts
    ]
    return PanelErrors(stacks, wild)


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


def with_drift(errors: PanelErrors, shown: Sequence[SerialNoise]) -> PanelErrors:
    """The `errors`, and random walks that raise each term's noise to that which the halves show.

    Shocks that never fade come first, as far as all terms have room for them. Each slope then
    drifts by what it still lacks. None is added where the halves' own error explains the gap.
    """
    stacks, terms = errors.stacks, range(len(shown))

    def mean_noise(term: int, variances: np.ndarray) -> float:
        return float(shown[term].weights @ variances[shown[term].places])

    def planted(term: int) -> float:
        return mean_noise(term, errors.noise_variances(stacks.weights(term)))

    def step_variance(term: int, carrier: np.ndarray) -> float:
        """The variance of the steps at which this walk gives the term all of its noise."""
        parts = stacks.split(stacks.weights(term) * carrier)
        each = mean_noise(term, stacks.by_unit(walk_variances(w, own.lengths) for own, w in parts))
        return max(shown[term].variance - planted(term), 0) / each if each > 0 else 0.0

    def lacks(term: int) -> bool:
        return shown[term].variance > planted(term) * np.exp(TWO_SIDED * shown[term].log_error)

    if not any(map(lacks, terms)):
        return errors
    candidates = [(flat(_sizes(own) * own.observed for own in stacks.parts), list(terms))]
    for term in terms:
        if (carrier := flat(_slope_carrier(own, term) for own in stacks.parts)).any():
            candidates.append((carrier, [term]))
    for carrier, limits in candidates:
        if step := min(step_variance(term, carrier) for term in limits):
            errors = replace(errors, carriers=(*errors.carriers, np.sqrt(step) * carrier))
    return errors


def _sizes(units: StackedUnits) -> np.ndarray:
    """(N, 1) the root mean square of each unit's residuals."""
    return np.sqrt((units.fit.residuals**2).sum(1, keepdims=True) / units.lengths[:, None])


def _slope_carrier(units: StackedUnits, term: int) -> np.ndarray:
    """(N, T) a regressor, centred and scaled to the size of the errors; zero if it is constant."""
    x, lengths = units.x[..., term], units.lengths[:, None]
    centred = (x - x.sum(1, keepdims=True) / lengths) * units.observed
    sd = np.sqrt((centred**2).sum(1, keepdims=True) / lengths)
    if not (sd > 1e-9 * np.abs(x).max()).any():
        return np.zeros_like(x)
    return _sizes(units) * centred / np.where(sd > 0, sd, np.inf)
