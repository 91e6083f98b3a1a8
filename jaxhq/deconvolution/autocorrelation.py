"""The errors' correlation over time, pooled over units.

Residuals are less correlated than errors, by far when T is short and a regressor trends. So
each candidate shape of correlation is passed through the units' own regressions, and the
residuals' autocovariances are matched by a mixture of the results. Lags count a unit's rows.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxhq.kernels.unit_rows import UnitRows

# The shapes: first-order autoregressions, and sums over overlapping windows. Any mixture of
# them with positive weights is a valid autocovariance.
ROOTS = np.array([-0.8, -0.5, -0.25, 0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.88, 0.95])
WINDOWS = np.array([2, 3, 4, 6, 12])
MOST_LAGS = 24
# Groups of units for the jackknife, and the most units whose rows are studied.
GROUPS = 20
MOST_UNITS = 50_000
# A shape that is above this after a third of a unit's rows is mostly absorbed by its fit. Its
# weight is then barely identified, and a variance that changes over time is mistaken for it.
BARELY_SEEN = 0.1
# The fits with and without such shapes are averaged. This share of the gap between them joins
# the error, so that each lies within two thirds of a standard error.
GAP_ERROR = 0.75


class Autocorrelation(NamedTuple):
    of_errors: np.ndarray  # (T,) at lags 0 to T - 1
    of_residuals: np.ndarray  # (L + 1,)
    log_error: float  # the standard error of the log of the variances that follow from it
    too_persistent: bool


def pooled_autocorrelation(
    chunks: Iterable[UnitRows], term: int, units: int, calendar: int
) -> Autocorrelation:
    """Fit one autocorrelation to all units' residuals, in one pass."""
    lags = int(np.clip(calendar // 3, 1, MOST_LAGS))
    shapes = _shapes(calendar)  # (J, T)
    stride = -(-units // MOST_UNITS)
    seen, places = [], []
    expected = np.zeros((lags + 1, len(shapes)))
    inflation = np.zeros(len(shapes))
    lengths = 0.0
    for chunk in chunks:
        kept = (chunk.units % stride == 0) & chunk.residuals.any(1)
        if not kept.any():
            continue
        basis, pulls = chunk.basis, chunk.pulls[:, term]
        if len(basis) > 1:
            basis, pulls = basis[kept], pulls[kept]
        rows = chunk.lengths[kept]
        residuals = chunk.residuals[kept]
        residuals = residuals / np.abs(residuals).max(1, keepdims=True)
        products = lagged_products(residuals, residuals, lags + 1)
        seen.append(products * ((rows - basis.shape[1]) / products[:, 0])[:, None])
        places.append(chunk.units[kept] // stride)
        copies = len(rows) / len(basis)
        expected += copies * _expected_products(basis, rows[: len(basis)], shapes, lags)
        overlap = lagged_products(pulls, pulls, pulls.shape[1])
        inflation += (
            copies * _both_sides(shapes, pulls.shape[1]) @ (overlap / overlap[:, :1]).sum(0)
        )
        lengths += rows.sum()
    if not seen:
        return Autocorrelation(np.eye(1, calendar)[0], np.ones(1), 0.0, False)

    products, groups = _in_innovations(np.concatenate(seen)), np.concatenate(places) % GROUPS
    total = products.sum(0)
    third = min(max(round(lengths / len(products) / 3), 1), calendar - 1)
    brief = shapes[:, third] <= BARELY_SEEN

    def both_fits(products: np.ndarray) -> np.ndarray:
        """(2, J) the mixture of all shapes, and that of the brief ones."""
        mixtures = np.zeros((2, len(shapes)))
        mixtures[0] = _mixture(expected, products)
        mixtures[1, brief] = _mixture(expected[:, brief], products)
        return mixtures

    mixtures = both_fits(total)
    others = [total - products[groups == group].sum(0) for group in np.unique(groups)]
    logs = [np.log(both_fits(rest).mean(0) @ inflation) for rest in others if rest[0] > 0]
    sampling = np.std(logs) * np.sqrt(len(logs) - 1) if logs else 0.0
    log_error = float(np.hypot(sampling, GAP_ERROR * np.ptp(np.log(mixtures @ inflation))))
    of_errors = mixtures.sum(0) @ shapes / mixtures.sum()
    # A correlation that lasts for a third of the rows cannot be told from the units' own trends.
    lasting = mixtures[0] @ shapes[:, third] / mixtures[0].sum()
    return Autocorrelation(of_errors, total / total[0], log_error, bool(lasting > 0.3))


def lagged_products(first: np.ndarray, second: np.ndarray, lags: int) -> np.ndarray:
    """(..., lags) sums over t of (first[t] second[t + l] + second[t] first[t + l]) / 2."""
    from scipy.fft import irfft, next_fast_len, rfft

    size = next_fast_len(first.shape[-1] + lags, real=True)
    spectrum = rfft(first, size) * rfft(second, size).conj()
    return np.asarray(irfft(spectrum.real, size)[..., :lags])


def correlate(series: np.ndarray, autocorrelation: np.ndarray) -> np.ndarray:
    """`series` (..., T) times the T x T correlation matrix."""
    from scipy.linalg import matmul_toeplitz, toeplitz

    periods = series.shape[-1]
    flat, column = series.reshape(-1, periods), _first(autocorrelation, periods)
    if periods <= 512:
        return np.asarray(flat @ toeplitz(column)).reshape(series.shape)
    return np.asarray(matmul_toeplitz(column, flat.T)).T.reshape(series.shape)


def _first(values: np.ndarray, count: int) -> np.ndarray:
    """The first `count` entries on the last axis, with zeros if there are too few."""
    padded = np.zeros((*values.shape[:-1], count))
    padded[..., : values.shape[-1]] = values[..., :count]
    return padded


def _shapes(periods: int) -> np.ndarray:
    lag = np.arange(periods)
    windows = WINDOWS[periods >= 3 * WINDOWS]
    return np.concatenate([ROOTS[:, None] ** lag, (1 - lag / windows[:, None]).clip(0)])


def _both_sides(shapes: np.ndarray, periods: int) -> np.ndarray:
    """(J, periods) weights on lagged products that give x'Sx: each lag but 0 occurs twice."""
    return np.asarray(_first(shapes, periods) * np.where(np.arange(periods), 2, 1))


def _expected_products(
    basis: np.ndarray, rows: np.ndarray, shapes: np.ndarray, lags: int
) -> np.ndarray:
    """(L + 1, J) the residuals' expected lagged products under each shape, summed over units.

    With B the symmetric lag matrix, S the shape and M = I - QQ', that is
    tr(BMSM) = tr(BS) - 2 tr(Q'BSQ) + tr(Q'BQ Q'SQ).
    """
    periods = basis.shape[2]
    lag = np.arange(lags + 1)
    plain = (rows[:, None] - lag).clip(0).sum(0)[:, None] * _first(shapes, lags + 1).T
    weights = _both_sides(shapes, periods)
    pairs = lagged_products(basis[:, :, None], basis[:, None], periods).reshape(-1, periods)
    twice = _first(pairs, lags + 1).T @ (pairs @ weights.T)

    # tr(Q'BSQ) is the sum of S[s, t] (BQ)[s] Q[t], where BQ ends with the unit's rows.
    from scipy.fft import irfft, next_fast_len, rfft

    size = next_fast_len(2 * periods, real=True)
    spectrum = rfft(basis, size).conj()
    inside = (np.arange(periods) < rows[:, None])[:, None]
    once = np.zeros_like(plain)
    for step in range(min(lags + 1, periods)):
        shifted = np.zeros_like(basis)
        shifted[..., step:] += basis[..., : periods - step] / 2
        shifted[..., : periods - step] += basis[..., step:] / 2
        cross = (rfft(shifted * inside, size) * spectrum).real.sum((0, 1))
        once[step] = weights @ irfft(cross, size)[:periods]
    return np.asarray(plain - 2 * once + twice)


def _in_innovations(products: np.ndarray) -> np.ndarray:
    """Rescale each unit's lagged products (n, L + 1) by the variance of its innovations.

    Dividing by a unit's own variance would bias the autocorrelations by order 1/T, since a
    persistent stretch has a large variance. Its innovations' variance is free of that.
    """
    own = products[:, 1] / products[:, 0]
    first = np.clip(products[:, 1].sum() / products[:, 0].sum(), -0.9, 0.9)
    return np.asarray(products / (1 + first**2 - 2 * first * own)[:, None])


def _mixture(expected: np.ndarray, products: np.ndarray) -> np.ndarray:
    """(J,) the shapes' weights, for residuals of unit variance."""
    from scipy.optimize import nnls

    sizes = expected[0]
    weights = nnls(expected / sizes, products / products[0], maxiter=1000)[0]
    return np.asarray(weights / sizes / weights.sum())
