"""The noise in two terms' estimates together: the covariance V_i of their errors within a unit.

With the HC2 scores g_it of the two terms, V_i = Σ_t g_it g_it′. Under correlation over time the
errors have the covariance s_i² Ω of `SerialErrors`, and V_i gains

    s_i² W_i Ω W_i′  -  the mean of HC2 under that model.

The estimates a_i and b_i of the two halves of the periods give a second measure, which leans on
the model only for the covariance c_i of their errors, as in `dependence/halves.py`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxhq.dependence.halves import FEWEST_UNITS, MOST_PERIODS, Replication
from jaxhq.dependence.serial import SerialErrors
from jaxhq.first_step.rows import UnitRows
from jaxhq.kernels.arrays import Entries, add, namespace
from jaxhq.kernels.least_squares import (
    Influence,
    half_weights,
    hc2_roots,
    hc2_scores,
    one_less_leverage,
)

STAGE = "noise"


class UnderModel(NamedTuple):
    """What correlation over time changes for N units. Those with no halves have zeros for them."""

    added: np.ndarray  # (N, 2, 2) to HC2
    moves: np.ndarray  # (N, 2, 2) each half's estimates less the whole's, a row a half
    across_cut: np.ndarray  # (N, 2, 2) c
    ratios: np.ndarray  # (N,) the halves' noise over the whole's, a geometric mean; or infinite


class PairNoise:
    """Of the two terms at these `places` among those of the `rows`."""

    def __init__(self, rows: UnitRows, places: Sequence[int]) -> None:
        self.rows, self.places = replace(rows, terms=rows.terms[list(places)]), places
        # (N, 2, 2), and each estimate's variance (N, 2) if every error had a variance of one
        self.hc2, self.variance_factors = self.rows.by_unit(STAGE, _hc2)

    def under_model(self, replication: Sequence[Replication]) -> UnderModel:
        """With the mean of the two terms' models, from the `replication` (M,) of all."""
        own = [replication[place] for place in self.places]
        models = [found.serial.model for found in own if found.serial]
        variances = np.mean([model.variances / model.variances.sum() for model in models], axis=0)
        on_cpu = self.rows.sample(np.arange(self.rows.units))
        found = on_cpu.by_unit(STAGE, _under_model, models[0].with_variances(variances))
        if np.isfinite(found.ratios).sum() < FEWEST_UNITS or any(term.biased for term in own):
            found.ratios[:] = np.inf
        return found

    def of_mean(self, weights: np.ndarray) -> np.ndarray:
        """(2, 2) the covariance of the errors' mean with `weights` (N,), clustered by period."""
        scores = self.rows.total(STAGE, _mean_scores, [weights], shapes=[(self.rows.calendar, 2)])[
            0
        ]
        return scores.T @ scores

    def linear_part(self, slopes: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """(G, P) sums of slope_i′ g_it within `bins` (N,) and P stretches of the calendar."""
        shape = (int(bins.max()) + 1, self._stretches)
        each, sizes = [slopes, bins * shape[1]], self._sizes
        return self.rows.total(STAGE, _linear_part, each, shapes=[shape], **sizes)[0]

    def own_squares(self, slope: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(P,) Σ_i w_i g_it′ A g_it by stretch, less its mean if all periods are equally noisy."""
        shapes = [(self._stretches,)]
        return self.rows.total(STAGE, _own_squares, [weights], slope, shapes=shapes, **self._sizes)[
            0
        ]

    def quadratic_part(self, slope: np.ndarray, weights: np.ndarray) -> float:
        """What common shocks add to the variance of Σ_i w_i e_i′ A e_i, for the `slope` A.

        Under one random sign a period it is 2 Σ_s≠t (Σ_i w_i g_is′ A g_it)², here without the
        terms of a unit with itself.
        """
        shapes = [(self._stretches, self._stretches), (1,)]
        every = np.zeros(len(weights), int)  # a shock that moves all units alike is taken out
        means = np.vstack([self.linear_part(weights[:, None] * own, every) for own in np.eye(2)])
        sums, own = self.rows.total(
            STAGE, _quadratic_part, [weights], slope, means, shapes=shapes, **self._sizes
        )
        return 2 * max(float((sums**2).sum() - (np.diag(sums) ** 2).sum() - own[0]), 0)

    @property
    def _stretches(self) -> int:
        return min(self.rows.calendar, MOST_PERIODS)

    @property
    def _sizes(self) -> dict[str, int]:
        return {"calendar": self.rows.calendar, "stretches": self._stretches}


def _hc2(rows: Influence) -> tuple[np.ndarray, np.ndarray]:
    xp, weights = namespace(rows.residuals), rows.weights
    scores = hc2_scores(rows, weights)
    return scores @ scores.mT, xp.broadcast_to(xp.vecdot(weights, weights), scores.shape[:2])


def _under_model(rows: Influence, model: SerialErrors) -> UnderModel:
    weights, (halves, _) = rows.weights, half_weights(rows)
    fitted = np.isfinite(halves).all((0, 2, 3))
    halves = np.where(fitted[:, None, None], halves, 0)
    by_row = model.residual_variances(rows.basis, rows.lengths[: len(rows.basis)])
    size = (np.vecdot(rows.residuals, rows.residuals) / by_row.sum(1))[:, None, None]

    def covariance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        both = one @ model.times(other, rows.lengths[: len(other)]).mT
        return (both + both.mT) / 2

    roots = hc2_roots(rows, weights, one_less_leverage(rows.basis))
    whole = covariance(weights, weights)
    of_halves = [np.diagonal(covariance(own, own) / whole.clip(1e-300), 0, 1, 2) for own in halves]
    ratios = np.where(fitted, np.prod(of_halves, axis=(0, 2)).clip(1) ** 0.25, np.inf)
    return UnderModel(
        added=size * (whole - (roots * by_row[:, None]) @ roots.mT),
        moves=np.vecdot(halves, rows.residuals[:, None]).swapaxes(0, 1),
        across_cut=size * covariance(*halves),
        ratios=np.broadcast_to(ratios, len(size)),
    )


def _mean_scores(rows: Influence, weights: np.ndarray) -> tuple[Entries]:
    cells = 2 * rows.places_in_calendar[:, None] + np.arange(2)[:, None]
    return (Entries(cells, hc2_scores(rows, rows.weights) * weights[:, None, None]),)


def _stretch(rows: Influence, calendar: int, stretches: int) -> np.ndarray:
    """(n, T) that of each row."""
    return rows.places_in_calendar.astype(np.int64) * stretches // calendar


def _linear_part(
    rows: Influence, slopes: np.ndarray, starts: np.ndarray, *, calendar: int, stretches: int
) -> tuple[Entries]:
    scores = (slopes[..., None] * hc2_scores(rows, rows.weights)).sum(1)
    return (Entries(starts[:, None] + _stretch(rows, calendar, stretches), scores),)


def _own_squares(
    rows: Influence, weights: np.ndarray, slope: np.ndarray, *, calendar: int, stretches: int
) -> tuple[Entries]:
    scores = hc2_scores(rows, rows.weights)
    seen, expected = ((own * (slope @ own)).sum(1) for own in (scores, rows.weights))
    excess = seen - expected * rows.residual_variance[:, None]
    return (Entries(_stretch(rows, calendar, stretches), weights[:, None] * excess),)


def _quadratic_part(
    rows: Influence,
    weights: np.ndarray,
    slope: np.ndarray,
    means: np.ndarray,
    *,
    calendar: int,
    stretches: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Σ_i w_i g_is′ A g_it (P, P), and the sum (1,) of each unit's own squares of it for s ≠ t."""
    xp, scores = namespace(rows.residuals), hc2_scores(rows, rows.weights)
    starts = stretches * xp.arange(2 * len(scores)).reshape(-1, 2, 1)
    cells = starts + _stretch(rows, calendar, stretches)[:, None]
    summed = add(xp.zeros((len(scores), 2, stretches)), Entries(cells, scores)) - means
    turned = slope @ summed * weights[:, None, None]
    within = turned @ summed.mT
    own = (within * within.mT).sum() - ((turned * summed).sum(1) ** 2).sum()
    return turned.reshape(-1, stretches).T @ summed.reshape(-1, stretches), own[None]
