"""The two usual bootstraps of t statistics under the null, each with its papers' plain errors.

Each gives the t statistics (N, 1 + B) of one term: the sample's own, and then each draw's.
"""

import numpy as np

from jaxhq.first_step.rows import StackedUnits

LEAST_ROWS = 8  # that a unit needs in a draw of months, as in Fama and French


def _directions(units: StackedUnits, term: int) -> np.ndarray:
    weights = units.weights(term)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def _own(units: StackedUnits, term: int) -> np.ndarray:
    variances = (units.fit.residuals**2).sum(1) / (units.lengths - units.x.shape[2])
    return (_directions(units, term) * units.y).sum(1) / np.sqrt(variances)


def own_residuals(
    units: StackedUnits, term: int, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Kosowski, Timmermann, Wermers and White (2006): each unit draws its own residuals."""
    drawn = []
    for length, residuals, basis, direction in zip(
        units.lengths, units.fit.residuals, units.fit.basis, _directions(units, term), strict=True
    ):
        y = residuals[rng.integers(length, size=(length, draws))]
        squares = (y**2).sum(0) - ((basis[:, :length] @ y) ** 2).sum(0)
        drawn.append(direction[:length] @ y / np.sqrt(squares.clip(1e-300) / (length - len(basis))))
    return np.column_stack([_own(units, term), drawn])


def whole_months(
    units: StackedUnits, term: int, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Fama and French (2010): all units draw the same periods. A unit with too few rows is NaN."""
    calendar, terms = len(units.data.periods), units.x.shape[2]
    counts = rng.multinomial(calendar, np.full(calendar, 1 / calendar), draws).T.astype(float)
    weights = counts[units.periods] * units.observed[..., None]  # (N, T, B)
    both = np.concatenate([units.fit.basis, units.fit.residuals[:, None]], axis=1)
    products = (both[:, :, None] * both[:, None]).reshape(len(both), -1, both.shape[2])
    sums = (products @ weights).mT.reshape(len(both), draws, terms + 1, terms + 1)
    back = np.broadcast_to(units.fit.inverse[:, None, term], (*sums.shape[:2], terms))
    scores, gram = sums[..., :terms, terms], sums[..., :terms, :terms] + 1e-10 * np.eye(terms)
    solved = np.linalg.solve(gram, np.stack([scores, back], axis=-1))
    squares = sums[..., terms, terms] - (scores * solved[..., 0]).sum(2)
    variances = squares / (weights.sum(1) - terms).clip(1) * (back * solved[..., 1]).sum(2)
    t = (back * solved[..., 0]).sum(2) / np.sqrt(variances.clip(1e-300))
    t[(weights > 0).sum(1) < LEAST_ROWS] = np.nan
    return np.column_stack([_own(units, term), t])


def joint_p_value(t: np.ndarray, tau: np.ndarray) -> float:
    """By the largest standardised gap, as `hq.luck` takes it."""
    ranks = np.ceil(tau[:, None] * np.isfinite(t).sum(0) - 1e-9).astype(int) - 1
    curves = np.take_along_axis(np.sort(t, axis=0), ranks, axis=0).T
    largest = np.abs((curves - curves.mean(0)) / curves.std(0)).max(1)
    return float(np.mean(largest >= largest[0]))
