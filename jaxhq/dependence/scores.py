"""The correlation of the units' scores, across units and over time, and their skewness.

A score g_it is row t's influence on unit i's estimate, so these measures serve any first step.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.step import Scores
from jaxhq.kernels.arrays import Entries, namespace

STAGE = "scores"
SKEWNESS_SCORES = 200_000  # from which the skewness is found


class ScoreCorrelation(NamedTuple):
    """Correlations (M,), each with its z-statistic against independence."""

    across: np.ndarray  # of two units' estimates, on average
    across_z: np.ndarray
    serial: np.ndarray  # of a unit's successive scores, on average
    serial_z: np.ndarray
    # How far a bias of order 1 / T in the first step can raise `across_z` by itself.
    z_from_bias: np.ndarray

    def select_terms(self, terms: np.ndarray) -> "ScoreCorrelation":
        return ScoreCorrelation(*(array[terms] for array in self))

    def if_biased(self) -> "ScoreCorrelation":
        """Biased scores have a mean in each period, which many units add up to a common shock."""
        return self._replace(across_z=self.across_z - self.z_from_bias)

    def less_across(self, explained: np.ndarray) -> "ScoreCorrelation":
        """Without up to so much (M,) of a positive correlation across units."""
        left = 1 - np.minimum(explained / self.across.clip(1e-300), 1) * (self.across > 0)
        return self._replace(
            across=left * self.across,
            across_z=left * self.across_z,
            z_from_bias=left * self.z_from_bias,
        )

    @property
    def shared(self) -> np.ndarray:
        """(M,) the share of the noise's variance that moves all units together, if significant."""
        return np.where(self.across_z > tuning.SIGNIFICANT, self.across.clip(0, 1), 0)

    @property
    def long_run_factor(self) -> np.ndarray:
        """(M,) (1 + r) / (1 - r), by which a significant correlation r over time adds to noise."""
        serial = np.where(self.serial_z > tuning.SIGNIFICANT, self.serial.clip(0, 0.95), 0)
        return (1 + serial) / (1 - serial)

    def block_length(self, periods: float) -> int:
        """(1.5 T (2 r / (1 - r²))²)^(1/3) for the worst term, and T / 4 at most.

        That is Politis and White's (2004) length of circular blocks, for an AR(1).
        """
        serial = min(float(np.abs(self.serial).max()), 0.95)
        best = (1.5 * periods * (2 * serial / (1 - serial**2)) ** 2) ** (1 / 3)
        return max(1, min(math.floor(best + 0.5), int(periods // 4)))


def score_correlation(fits: UnitFits) -> ScoreCorrelation:
    """From evenly spaced units, few enough to cost little beside a bootstrap. With |g_i| a length,

        across = Σ_i≠j Σ_t g_it g_jt / Σ_i≠j |g_i| |g_j|,

    whose numerator has the variance 2 Σ_i≠j Σ_t g_it² g_jt² if units are independent; and

        serial = the mean over rows of  Σ_t g_it g_i,t-1 / |g_i|²  +  1 / T_i,

    since scores sum to zero, which gives independent ones a correlation of -1 / T. Two units of
    one cluster are no pair here, as the intervals allow for their correlation already.
    """
    record, terms, units = fits.record, len(fits.terms), len(fits.units)
    wanted = math.ceil(terms * fits.sizes["rows"] / record.cheap_scores)
    scores = record.scores(max(1, min(wanted, units // 30, record.most_skipped)))
    by_period = (terms, fits.sizes["periods"])
    sums, squares, (lengths, fourth, lagged, rows) = fits.passes.total(
        STAGE, _sums, scores, shapes=[by_period, by_period, (4, terms)], calendar=by_period[1]
    )
    within = squares.sum(1)
    if fits.clusters is not None:
        squares, fourth, within = _by_cluster(scores, fits.clusters, by_period)
    pairs = (sums**2).sum(1) - squares.sum(1)
    if_perfect = (lengths**2 - within).clip(1e-9)
    std_error = np.sqrt(2 * ((squares**2).sum(1) - fourth).clip(1e-9))
    from_bias = tuning.BIASED_SCORES * if_perfect * (units / fits.sizes["rows"]) ** 2
    serial = lagged / rows.clip(1)
    found = ScoreCorrelation(
        pairs / if_perfect, pairs / std_error, serial, serial * np.sqrt(rows), from_bias / std_error
    )
    if fits.pooled is None:
        return found
    # The intervals carry the effects' error already.
    return found.less_across(fits.pooled.apparent_correlation(fits.std_errors))


def _sums(scores: Scores, *, calendar: int) -> tuple[np.ndarray | Entries, ...]:
    # Scores are not divided by their own length here. With skewed errors that would give them a
    # mean in each period, which many units would add up to a common shock.
    g, xp = scores.values, namespace(scores.values)
    squared = g**2
    lengths = xp.sqrt(squared.sum(2))
    rows = xp.where(lengths > 0, scores.lengths[:, None], 0)
    lagged = xp.einsum("nmt,nmt->nm", g[..., 1:], g[..., :-1])
    lagged = lagged / xp.where(lengths > 0, lengths**2, 1) * rows + (lengths > 0)
    by_unit = xp.stack([lengths, xp.einsum("nmt,nmt->nm", squared, squared), lagged, rows])
    return _by_period(scores, g, calendar), _by_period(scores, squared, calendar), by_unit.sum(1)


def _by_cluster(
    scores: list[Scores], clusters: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With c_t a cluster's summed scores: Σ c_t² (M, C), Σ c_t⁴ (M,), and Σ (Σ_i |g_i|)² (M,)."""
    owners, cells = [clusters[own.places] for own in scores], []
    for own, cluster in zip(scores, owners, strict=True):
        periods = np.arange(own.values.shape[2]) if own.periods is None else own.periods
        cells.append((cluster[:, None].astype(np.int64) * shape[1] + periods).ravel())
    used, cell = np.unique(np.concatenate(cells), return_inverse=True)
    values = np.hstack([own.values.swapaxes(0, 1).reshape(shape[0], -1) for own in scores])
    lengths = np.vstack([np.linalg.norm(own.values, axis=2) for own in scores]).T
    squared = np.array([np.bincount(cell, own) for own in values]) ** 2
    return (
        np.array([np.bincount(used % shape[1], own, shape[1]) for own in squared]),
        (squared**2).sum(1),
        np.array([np.sum(np.bincount(np.concatenate(owners), own) ** 2) for own in lengths]),
    )


def _by_period(scores: Scores, values: np.ndarray, calendar: int) -> Entries:
    """`values` (n, M, T), to be summed into (M, C)."""
    starts = calendar * np.arange(values.shape[1])[:, None]
    if scores.periods is None:
        return Entries(starts + np.arange(values.shape[2]), values.sum(0))
    return Entries(starts + scores.periods[:, None], values)


def mean_skewness(fits: UnitFits) -> np.ndarray:
    """(M,) Σ_t g_it³ / |g_i|³, on average over evenly spaced units; 0 unless significant."""
    terms, calendar = len(fits.terms), fits.sizes["periods"]
    wanted = math.ceil(fits.sizes["rows"] * terms / SKEWNESS_SCORES)
    scores = fits.record.scores(max(1, min(wanted, len(fits.units) // 100)))
    shapes = [(terms, calendar)]
    (by_period,) = fits.passes.on_cpu.total(
        "dependence", _cubes, scores, shapes=shapes, calendar=calendar
    )
    # Units with common shocks are skewed together by chance, so each period counts once.
    total, count = by_period.sum(1), sum(len(own.values) for own in scores)
    std_error = np.linalg.norm(by_period - by_period.mean(1, keepdims=True), axis=1)
    return np.where(np.abs(total) > tuning.SIGNIFICANT * std_error, total / count, 0)


def _cubes(scores: Scores, *, calendar: int) -> tuple[Entries]:
    g = scores.values
    return (_by_period(scores, g**2 * g * (g**2).sum(2, keepdims=True) ** -1.5, calendar),)
