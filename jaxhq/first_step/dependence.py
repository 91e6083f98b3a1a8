"""How the noise in the unit estimates is correlated, across units and over time."""

import math
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.first_step.unit_model import UnitModel
from jaxhq.kernels.units import UnitGroup


class Dependence(NamedTuple):
    """Correlations (M,), each with its z-statistic against independence."""

    across: np.ndarray  # of two units' estimates, on average
    across_z: np.ndarray
    serial: np.ndarray  # of a unit's successive scores, on average
    serial_z: np.ndarray

    def select_terms(self, places: np.ndarray) -> "Dependence":
        return Dependence(*(array[places] for array in self))

    def less_across(self, explained: np.ndarray) -> "Dependence":
        """Without up to so much (M,) of a positive correlation across units."""
        left = 1 - np.minimum(explained / self.across.clip(1e-300), 1) * (self.across > 0)
        return self._replace(across=left * self.across, across_z=left * self.across_z)

    @property
    def shared(self) -> np.ndarray:
        """(M,) the share of the noise's variance that moves all units together, if significant."""
        return np.where(self.across_z > tuning.SIGNIFICANT, self.across.clip(0, 1), 0)

    @property
    def understated(self) -> np.ndarray:
        """(M,) the noise's variance over that which ignores a significant correlation over time."""
        serial = np.where(self.serial_z > tuning.SIGNIFICANT, self.serial.clip(0, 0.95), 0)
        return np.asarray((1 + serial) / (1 - serial))


def measure_dependence(
    model: UnitModel, groups: list[UnitGroup], calendar: int, *, biased: bool
) -> Dependence:
    """From the scores of evenly spaced units, few enough to cost little beside a bootstrap.

    The scores of a `biased` first step have means of order 1 / T in each period, which many
    units would add up to a common shock. So a correlation of order 1 / T² is put down to that.
    """
    terms = len(model.terms)
    cells = terms * sum(int(group.units.length.sum()) for group in groups)
    total = sum(group.size for group in groups)
    stride = max(1, min(math.ceil(cells / model.score_cells), total // 30, model.most_skipped))
    sums, squares = np.zeros((2, terms, calendar))
    total_size, fourth, products, rows = np.zeros((4, terms))
    for group in groups:
        some = group.select(slice(None, None, stride))
        # Scores are not divided by their own length here. With skewed errors that would give
        # them a mean in each period, which many units would add up to a common shock.
        scores = model.scores(some)  # (n, M, T)
        squared, width = scores**2, scores.shape[2]
        sizes = np.sqrt(squared.sum(2))
        lengths = np.where(sizes > 0, np.minimum(some.units.length, width)[:, None], 0)
        total_size += sizes.sum(0)
        fourth += np.einsum("nmt,nmt->m", squared, squared)
        rows += lengths.sum(0)
        # Scores sum to zero, which gives independent ones a correlation of -1 / T.
        lagged = np.einsum("nmt,nmt->nm", scores[..., 1:], scores[..., :-1])
        products += (lagged / np.where(sizes > 0, sizes**2, 1) * lengths + (sizes > 0)).sum(0)
        for by_period, values in ((sums, scores), (squares, squared)):
            if some.units.periods is None:
                by_period[:, :width] += values.sum(0)
                continue
            for term in range(terms):
                places = some.units.periods[:, :width].ravel()
                by_period[term] += np.bincount(places, values[:, term].ravel(), calendar)
    # The sum over all pairs of units of their scores' products; what it would be if they were
    # perfectly correlated; and its spread if they are independent.
    pairs = (sums**2).sum(1) - squares.sum(1)
    utmost = (total_size**2 - squares.sum(1)).clip(1e-9)
    spread = np.sqrt(2 * ((squares**2).sum(1) - fourth).clip(1e-9))
    serial = products / rows.clip(1)
    from_bias = tuning.BIASED_SCORES * utmost * (total / (cells / terms)) ** 2 if biased else 0
    return Dependence(pairs / utmost, (pairs - from_bias) / spread, serial, serial * np.sqrt(rows))


def best_block_length(dependence: Dependence, periods: float) -> int:
    """Politis and White's length for circular blocks, for an AR(1) in the worst term's scores."""
    serial = min(float(np.abs(dependence.serial).max()), 0.95)
    best = (1.5 * periods * (2 * serial / (1 - serial**2)) ** 2) ** (1 / 3)
    return max(1, min(math.floor(best + 0.5), int(periods // 4)))
