"""The analytic correction of Jochmans and Weidner: its kernel estimate, and its bandwidth."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhq.kernels.arrays import AnyArray, namespace

EXACT_UNITS = 300  # beyond this the criterion's double sum is binned
BINS = 16  # to a bandwidth
REACH = 12  # bandwidths, beyond which the kernels vanish
SPARSE = 30  # a grid with so many cells for each unit is summed pair by pair


def bias_terms(values: AnyArray, variances: AnyArray, point: AnyArray, width: AnyArray) -> AnyArray:
    """What each unit's noise adds to the CDF at `point`."""
    distance = (values - point) / width
    density: AnyArray = namespace(values).exp(-(distance**2) / 2) / math.sqrt(2 * math.pi)
    return variances * distance * density / (2 * width**2)


@jax.jit
def cdf_bias(values: Array, variances: Array, points: Array, bandwidth: Array) -> Array:
    """The plain CDF less the corrected one (B, M, Q), of units (B, M, N) at points (B, M, Q)."""

    def at(point: Array) -> Array:
        return bias_terms(values, variances, point[..., None], bandwidth[:, None]).mean(-1)

    return jnp.moveaxis(lax.map(at, jnp.moveaxis(points, -1, 0)), 0, -1)


def cross_validated_bandwidth(values: np.ndarray, variances: np.ndarray, scale: float) -> float:
    """The minimiser of `criterion` for one term's estimates (N,), whose spread is `scale`."""
    from scipy.optimize import minimize_scalar

    noise = math.sqrt(variances.max())
    if not noise or not scale:  # nothing is corrected, whatever the bandwidth
        return scale or noise or 1.0
    order = np.argsort(values)
    values, variances = (values[order] - np.median(values)) / scale, variances[order] / scale**2

    def at(logarithm: float) -> float:
        return criterion(values, variances, math.exp(logarithm))

    # The criterion can have several dips, so a grid comes before the local search.
    typical = math.sqrt(np.median(variances)) or 1.0
    least, most = min(typical, 1) * len(values) ** (-1 / 3) / 4, 10 * max(noise / scale, 1)
    grid = np.linspace(math.log(least), math.log(most), 30)
    best = int(np.argmin([at(logarithm) for logarithm in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return scale * math.exp(minimize_scalar(at, bounds=bounds, options={"xatol": 1e-3}).x)


def criterion(ordered: np.ndarray, variances: np.ndarray, width: float) -> float:
    """The cross-validation criterion, for sorted estimates (N,)."""
    units = len(ordered)
    if units <= EXACT_UNITS:
        # Pairs that are out of reach add nothing, and their exponentials are slow to underflow.
        distance = ((ordered[:, None] - ordered) / width).clip(-2 * REACH, 2 * REACH)
        both, first = variances[:, None] * variances, variances[:, None]
    else:
        distance, both, first = _binned_pairs(ordered / width, variances)
    density = np.exp(-(distance**2) / 4) / math.sqrt(2 * math.pi)  # at distance / sqrt(2)
    square = (both * (1 / 2 - distance**2 / 4) * density).sum() / (4 * math.sqrt(2) * width**3)
    cross = (first * (distance + units / (units - 1)) * density**2).sum() * math.sqrt(2 * math.pi)
    own = variances.sum() * units / (units - 1) / math.sqrt(2 * math.pi)
    return float(square - (cross - own) / width)


def _binned_pairs(ordered: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, ...]:
    """Distances on a grid, with the sums of v_i v_j and of v_i over the pairs at each."""
    lags = REACH * BINS
    # Closing up wide gaps changes no sum, and keeps wild units from stretching the grid.
    place = np.cumsum(np.minimum(np.diff(ordered, prepend=ordered[0]) * BINS, lags + 2))
    cell = place.astype(np.intp)
    beyond = place - cell
    shares = np.append(1 - beyond, beyond)  # each unit is split between the two cells around it
    cells, noise = np.append(cell, cell + 1), shares * np.tile(variances, 2)
    sums = _sparse_sums if cell[-1] > SPARSE * len(cell) else _dense_sums
    return np.arange(-lags, lags + 1) / BINS, *sums(cells, noise, shares, lags)


def _sparse_sums(
    cells: np.ndarray, noise: np.ndarray, counts: np.ndarray, lags: int
) -> list[np.ndarray]:
    """At each lag between `cells`, the sums of `noise` times `noise` and times `counts`."""
    cells, slots = np.unique(cells, return_inverse=True)
    noise, counts = np.bincount(slots, noise), np.bincount(slots, counts)
    one, other = _pairs_within(cells, lags)
    lag, first = cells[one] - cells[other] + lags, noise[one]
    return [np.bincount(lag, first * second[other], 2 * lags + 1) for second in (noise, counts)]


def _dense_sums(
    cells: np.ndarray, noise: np.ndarray, counts: np.ndarray, lags: int
) -> list[np.ndarray]:
    """The same by Fourier transform, which is quicker where most cells have many neighbours."""
    from scipy.fft import irfft, next_fast_len, rfft

    size = next_fast_len(int(cells[-1]) + 2 * lags + 1, real=True)
    spectra = [rfft(np.bincount(cells, values), size) for values in (noise, counts)]
    wanted = np.arange(-lags, lags + 1)
    return [irfft(spectra[0] * second.conj(), size)[wanted] for second in spectra]


def _pairs_within(ordered: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The places of every ordered pair of sorted values that are at most `reach` apart."""
    starts = np.searchsorted(ordered, ordered - reach)
    sizes = np.searchsorted(ordered, ordered + reach, side="right") - starts
    one = np.repeat(np.arange(len(ordered)), sizes)
    return one, np.arange(len(one)) + np.repeat(starts + sizes - sizes.cumsum(), sizes)
