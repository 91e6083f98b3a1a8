"""How the noise in the unit estimates is correlated, across units and over time."""

import math
from typing import NamedTuple

import numpy as np

from jaxhq.engine.task import UnitGroup
from jaxhq.estimators.unit_model import UnitModel


class Dependence(NamedTuple):
    """Correlations (M,), each with its z-statistic against independence."""

    across: np.ndarray  # of two units' estimates, on average
    across_z: np.ndarray
    serial: np.ndarray  # of a unit's successive scores, on average
    serial_z: np.ndarray


def measure(model: UnitModel, groups: list[UnitGroup], calendar: int) -> Dependence:
    """From the scores of evenly spaced units, few enough to cost little beside a bootstrap."""
    terms = len(model.terms)
    cells = terms * sum(int(group.each["length"].sum()) for group in groups)
    total = sum(len(group.each["length"]) for group in groups)
    stride = max(1, min(-(-cells // model.score_cells), total // 30, model.most_skipped))
    sums, squares = np.zeros((2, terms, calendar))
    units, fourth, products, rows = np.zeros((4, terms))
    for group in groups:
        some = {name: array[::stride] for name, array in group.each.items()} | group.shared
        scores = model.scores(some)  # (n, M, T)
        sizes = np.sqrt(np.einsum("nmt,nmt->nm", scores, scores))
        scores /= np.where(sizes > 0, sizes, 1)[..., None]
        squared, width = scores**2, scores.shape[2]
        lengths = np.minimum(some["length"], width)[:, None] * (sizes > 0)
        units += (sizes > 0).sum(0)
        fourth += np.einsum("nmt,nmt->m", squared, squared)
        rows += lengths.sum(0)
        # Scores sum to zero, which gives independent ones a correlation of -1 / T.
        lagged = np.einsum("nmt,nmt->nm", scores[..., 1:], scores[..., :-1])
        products += (lagged * lengths + (sizes > 0)).sum(0)
        for by_period, values in ((sums, scores), (squares, squared)):
            if "periods" not in some:
                by_period[:, :width] += values.sum(0)
                continue
            for term in range(terms):
                places = some["periods"][:, :width].ravel()
                by_period[term] += np.bincount(places, values[:, term].ravel(), calendar)
    pairs = (sums**2).sum(1) - units
    spread = np.sqrt(2 * ((squares**2).sum(1) - fourth).clip(1e-9))
    serial = products / rows.clip(1)
    return Dependence(
        pairs / (units * (units - 1)).clip(1), pairs / spread, serial, serial * np.sqrt(rows)
    )


def block_length(dependence: Dependence, periods: float) -> int:
    """Politis and White's length for circular blocks, for an AR(1) in the worst term's scores."""
    serial = min(float(np.abs(dependence.serial).max()), 0.95)
    best = (1.5 * periods * (2 * serial / (1 - serial**2)) ** 2) ** (1 / 3)
    return max(1, min(math.floor(best + 0.5), int(periods // 4)))
