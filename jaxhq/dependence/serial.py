"""A model of errors that are correlated over time: white noise, and an AR(1) or a random walk.

    Cov(e_s, e_t) = Σ_j v_j r_j^|s - t|  +  v_walk (|s - m| + |t - m| - |s - t|) / 2

Each root r_j fades within half of a unit's rows. The walk never fades, so it starts at the unit's
middle m: the level that it has there counts as the unit's own. Lags count a unit's rows.
Ours: the model only shares the noise out among the units, and the halves set its size.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.kernels.arrays import may_hold, namespace
from jaxhq.kernels.least_squares import Influence

ROOTS, LAGS = 8, 16  # the most positive roots, and lags, on their grids
LONGEST_MATRIX = 1024  # longer series are multiplied by Fourier transform


class SerialErrors(NamedTuple):
    roots: np.ndarray  # (J - 1,)
    variances: np.ndarray  # (J,) of each AR(1) series, and last of the walk's steps
    lags: np.ndarray  # (L,) at which it is fitted

    def times(self, series: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The covariance matrix times `series` (n, K, T), whose units have `lengths` (n,) rows."""
        xp, row = namespace(series), np.arange(width := series.shape[2])
        flat, column = series.reshape(-1, width), self.variances @ self._by_lag(row)
        walk = self.variances[-1] / 2
        if width > LONGEST_MATRIX:  # the matrix is a corner of a circulant one
            size, spectrum = 2 * width - 1, xp.fft.rfft(xp.concatenate([column, column[:0:-1]]))
            product = xp.fft.irfft(spectrum * xp.fft.rfft(flat, size), size)[:, :width]
        else:
            matrix = column[abs(xp.arange(width)[:, None] - row)]
            if not may_hold(lengths < width):  # all have one middle, so one matrix holds the walk
                distance = _rows_and_distance(lengths, width)[1][0]
                return (flat @ (matrix + walk * (distance + distance.T))).reshape(series.shape)
            product = flat @ matrix
        product = product.reshape(series.shape)
        if may_hold(walk != 0):
            distance = _rows_and_distance(lengths, width)[1]
            product += walk * (distance * series.sum(2, keepdims=True) + series @ distance.mT)
        product *= row < lengths[:, None, None]
        return product

    def residual_variances(self, basis: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """(n, T) of each row's residual."""
        explained = namespace(basis).einsum("nkt,nkt->nt", basis, self._absorbed(basis, lengths))
        return self.error_variances(lengths, basis.shape[2]) - 2 * explained

    def error_variances(self, lengths: np.ndarray, width: int) -> np.ndarray:
        """(n, T) of each row's error."""
        inside, distance = _rows_and_distance(lengths, width)
        return (inside * self.variances[:-1].sum() + distance * self.variances[-1])[:, 0]

    def expected_products(self, rows: Influence) -> np.ndarray:
        """(n, L, J) the mean of the residuals' `lagged_products` under each of the `parts`.

        Residuals are less correlated than errors, by far when T is short and a regressor trends.
        """
        basis, lengths = rows.basis, rows.lengths[: len(rows.basis)]
        count, width = len(basis), basis.shape[2]
        absorbed = np.empty((len(self.variances), *basis.shape))
        for own, part in zip(absorbed, self.parts(), strict=True):
            own[:] = part._absorbed(basis, lengths)
        # Units of one length have the same products before any fitting.
        sizes, size_of = np.unique(lengths, return_inverse=True)
        inside, distance = (own[:, 0] for own in _rows_and_distance(sizes, width))
        unfitted = np.zeros((len(sizes), len(self.lags), len(self.variances)))
        shifted = np.zeros((len(self.lags), *basis.shape))
        for place, lag in enumerate(self.lags[self.lags < width]):
            shifted[place, ..., lag:] = basis[..., : width - lag]
            shifted[place, ..., : width - lag] += basis[..., lag:]
            pairs, distances = inside[:, lag:], distance[:, lag:] + distance[:, : width - lag]
            unfitted[:, place] = pairs.sum(1, keepdims=True) * self._by_lag(lag).T
            unfitted[:, place, -1] += np.vecdot(pairs, distances) / 2
        left, right = (
            own.reshape(len(own), count, -1).swapaxes(0, 1) for own in (shifted, absorbed)
        )
        return unfitted[size_of] - left @ right.mT

    def fits(self, expected: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variances (F, G, J) of F fits, and their Akaike weights (F,).

        Each is white noise and one other series, by least squares of the products `seen` (G, L)
        on the `expected` (G, L, J). Two neighbours on the grid stand for a root between them.
        The first of the G rows is of all units, and each other leaves out a group.
        """
        white, count = int(np.flatnonzero(self.roots == 0)[0]), len(self.variances)
        others = [part for part in range(count) if part != white]
        alone = [[part] for part in others] + [list(pair) for pair in pairwise(others)]
        choices = [[white], *alone, *([white, *parts] for parts in alone)]
        scale = np.abs(expected).max() or 1.0
        expected, seen = expected / scale, seen / scale
        variances = np.zeros((len(choices), len(seen), count))
        for own, parts in zip(variances, choices, strict=True):
            columns = expected[..., parts]
            cross = columns.mT @ columns + 1e-14 * np.eye(len(parts))
            own[:, parts] = np.linalg.solve(cross, columns.mT @ seen[..., None])[..., 0].clip(0)

        misses = seen - (expected @ variances[..., None])[..., 0]  # (F, G, L)
        closest = variances[np.argmin((misses[:, 0] ** 2).sum(1)), 0]
        deviations = seen[1:] - expected[1:] @ closest
        deviations -= deviations.mean(0)
        squares = np.vecdot(
            misses[:, 0] @ np.linalg.pinv(deviations.T @ deviations, 1e-6), misses[:, 0]
        )
        # Where even the best fit is rejected, as on most real panels, all count for that much less.
        squares /= max(squares.min() / seen.shape[1], 1)
        walks = np.array([count - 1 in parts for parts in choices])
        sizes = np.array(list(map(len, choices)))
        # The walk and the roots are alike beforehand, although there are more roots.
        weights = np.exp((squares.min() - squares) / 2 - sizes) / np.where(
            walks, walks.sum(), (~walks).sum()
        )
        return variances, weights / weights.sum()

    def with_variances(self, variances: np.ndarray) -> "SerialErrors":
        """White noise, if there is nothing to fit."""
        white = np.append(self.roots == 0, 0.0)
        return self._replace(variances=variances if variances.any() else white)

    def parts(self) -> list["SerialErrors"]:
        """Each of the J series by itself, with a variance of one."""
        return list(map(self.with_variances, np.eye(len(self.variances))))

    def _absorbed(self, basis: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """G (n, K, T), such that the residuals' covariance is the errors' less Q'G + G'Q."""
        carried = self.times(basis, lengths)
        carried -= (carried @ basis.mT / 2) @ basis
        return carried

    def _by_lag(self, lags: np.ndarray) -> np.ndarray:
        """(J, L) that part of each series' covariance which depends on the lag alone."""
        return namespace(self.roots).vstack([self.roots[:, None] ** lags, -lags / 2])


class SerialNoise(NamedTuple):
    """One term's noise under such errors, at the level that the halves of the periods show."""

    model: SerialErrors  # which shares the noise out among the units
    places: np.ndarray  # (n,) of some units
    weights: np.ndarray  # (n,) of those
    variance: float  # of their noise, on weighted average
    log_error: float  # the standard error of its log
    lasts: bool  # whether the halves show that the units differ


def largest_root(periods: float) -> float:
    """That which has faded by the end of half of so many `periods`."""
    return float(tuning.FADED ** (2 / periods))


def candidates(periods: float) -> SerialErrors:
    """The model for units of about so many `periods`, before it is fitted."""
    positive = np.tanh(np.linspace(0, np.arctanh(largest_root(periods)), ROOTS + 1))
    roots = np.concatenate([-positive[:0:-3], positive])
    lags = np.unique(np.geomspace(1, max(periods * 2 // 3, 1), LAGS).round())
    return SerialErrors(roots, np.ones(len(roots) + 1), np.append(0, lags).astype(int))


def lagged_products(series: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(..., L) sums over t of series[t] series[t + lag]."""
    xp, width = namespace(series), series.shape[-1]
    sums = [xp.vecdot(series[..., lag:], series[..., : max(width - lag, 0)]) for lag in lags]
    return xp.stack(sums, axis=-1)


def bartlett(series: np.ndarray, window: int) -> np.ndarray:
    """(...,) the variance of the sum of `series` (..., T), by Newey and West (1987):

    Σ_t x_t² + 2 Σ_l (1 - l / L) Σ_t x_t x_t+l,    over the lags l below the `window` L.
    """
    lags = np.arange(min(window, series.shape[-1]))
    return lagged_products(series, lags) @ np.where(lags, 2 * (1 - lags / window), 1)


def _rows_and_distance(lengths: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """(n, 1, T) each: 1 for a unit's rows, and their distance from its middle.

    Where no unit has any padding, one stands for all.
    """
    row, lengths = np.arange(width), lengths[: None if may_hold(lengths < width) else 1, None, None]
    inside = (row < lengths).astype(np.float64)
    return inside, abs(row - lengths // 2 + 0.5) * inside


def autoregress(shocks: np.ndarray, persistence: float) -> np.ndarray:
    """The AR(1) series (N, T) with these innovations, which starts at its stationary variance."""
    if not persistence:
        return shocks
    series = shocks.copy()
    series[:, 0] /= np.sqrt(1 - persistence**2)
    for row in range(1, series.shape[1]):
        series[:, row] += persistence * series[:, row - 1]
    return series


def innovations_of(series: np.ndarray, persistence: float) -> np.ndarray:
    """The inverse of `autoregress` (Prais and Winsten), along the second axis."""
    shocks = series.copy()
    shocks[:, 1:] -= persistence * series[:, :-1]
    shocks[:, 0] *= np.sqrt(1 - persistence**2)
    return shocks
