"""The estimates on a standard scale, with like units merged into bins where there are many.

The prior is fitted to the bins, so the cost of that does not grow with the number of units.
"""

from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.deconvolution.noise import UnitNoise
from jaxhq.engine.passes import Passes
from jaxhq.kernels.arrays import Entries, add, assign, namespace, repeat

# Above this many units, those with nearly the same estimate and noise share a bin.
MOST_BINS = 3000
# Fourth powers of standardised values must stay finite.
FARTHEST = 1e50


class NormalFit(NamedTuple):
    """A normal distribution of the true coefficients, which sets the standard scale."""

    centre: float
    scale: float
    variance_z: float  # the estimated variance over its standard error


class Sample(NamedTuple):
    """Means within B bins of units, on the standard scale. With few units, each is its own bin."""

    values: np.ndarray  # (B,) y
    variances: np.ndarray  # (B,) sigma^2
    freedom: np.ndarray  # (B,) nu
    log_se: np.ndarray  # (B,) h, the log of sigma, centred and bounded
    counts: np.ndarray  # (B,) units
    within_variances: np.ndarray  # (B,) of y
    skewness: np.ndarray  # (B,) of the noise
    point_mass: np.ndarray  # (B,) True for equal estimates with no noise

    def quantiles(self, by_bin: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(Q,) `np.quantile` over the units, each of which takes its bin's value in `by_bin`."""
        order = np.argsort(by_bin)
        ends = self.counts[order].cumsum()
        ranks, share = np.divmod((ends[-1] - 1) * levels, 1)
        neighbours = np.minimum([ranks, ranks + 1], ends[-1] - 1)
        low, high = by_bin[order[np.searchsorted(ends, neighbours, side="right")]]
        return np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))


class Standardised(NamedTuple):
    """A `sample` of (estimate - bias - normal.centre) / normal.scale."""

    normal: NormalFit
    sample: Sample
    bins: np.ndarray  # (N,) each unit's bin
    period_scores: np.ndarray | None = None  # (B, T) each period's part in a bin's summed error
    shared_variance: float = 0.0  # of the error that all units share, and `sample` leaves out


def standardise(values: np.ndarray, noise: UnitNoise) -> Standardised:
    """Take off each unit's bias and any shock that all share, set the scale, and bin the units."""
    passes, point_mass = noise.passes, _point_masses(values, noise.std_errors)
    free = ~point_mass if point_mass.any() else slice(None)
    values = values - noise.bias * ~point_mass

    def fit_normal(estimates: np.ndarray, std_errors: np.ndarray) -> NormalFit:
        return passes.call("binning", _fit_normal, estimates[free], std_errors[free])

    normal = fit_normal(values, noise.std_errors)
    y, sigma, keys, count = passes.call(
        "binning", _place_units, values, noise.std_errors, point_mass, normal, most=MOST_BINS
    )
    units = (y, sigma, noise.freedom, noise.skewness, point_mass)
    bins, sample = passes.call("binning", _bin_units, keys, *units, size=padded_size(count, passes))
    sample = Sample(*(column[:count] for column in sample))
    if noise.period_scores is None:
        return Standardised(normal, sample, bins)

    scores = noise.period_scores.summed(bins, sigma)
    variances, shared = _without_shared_shock(sample, scores)
    again = fit_normal(y, np.sqrt(variances)[bins])
    sample = sample._replace(
        values=(sample.values - again.centre) / again.scale,
        variances=variances / again.scale**2,
        within_variances=sample.within_variances / again.scale**2,
    )
    normal = again._replace(
        centre=normal.centre + normal.scale * again.centre, scale=normal.scale * again.scale
    )
    return Standardised(normal, sample, bins, scores / again.scale, shared / again.scale**2)


def padded_size(bins: int, passes: Passes) -> int:
    """On a device, a power of two, so that one program serves whatever the number of `bins`."""
    return int(bins) if passes.devices is None else 1 << int(max(bins, MOST_BINS) - 1).bit_length()


def padded(by_bin: np.ndarray, passes: Passes) -> np.ndarray:
    """An array (B, ...) with zeros after it, up to `padded_size`."""
    missing = padded_size(len(by_bin), passes) - len(by_bin)
    return np.pad(by_bin, [(0, missing), *[(0, 0)] * (by_bin.ndim - 1)])


def sum_by(groups: np.ndarray, values: np.ndarray, *, size: int) -> np.ndarray:
    """(size,) the sums of `values` (N,) within `groups` (N,)."""
    return add(namespace(values).zeros(size), Entries(groups, values))


def _point_masses(values: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """(N,) True for exact estimates that repeat, as where an outcome is always zero.

    They need no deconvolving, and a smooth prior would bend to fit them.
    """
    exact = std_errors == 0
    _, distinct, repeats = np.unique(values[exact], return_inverse=True, return_counts=True)
    point_mass = np.zeros(len(values), dtype=bool)
    point_mass[exact] = repeats[distinct] > 1
    if len(values) - np.count_nonzero(point_mass) < 2:  # the prior needs units to be fitted to
        point_mass[:] = False
    return point_mass


def _fit_normal(values: np.ndarray, std_errors: np.ndarray) -> NormalFit:
    """Maximum likelihood for y_i ~ N(m, v + sigma_i^2). With w_i = 1 / (v + sigma_i^2), iterate

        m = sum w_i y_i / sum w_i,      v = sum w_i^2 ((y_i - m)^2 - sigma_i^2) / sum w_i^2.

    Ours: y_i - m is cut at three standard deviations. And v stops falling at its own standard
    error, sqrt(2 / sum w_i^2), so that the grid spans any prior that the data cannot rule out.
    """
    xp = namespace(values)
    median = xp.median(values)
    sizes = xp.hypot(values - median, std_errors)
    varies = sizes.any()
    sizes = xp.where(sizes > 0, sizes, xp.where(varies, np.nan, 1.0))
    # Units that say nothing must not set the scale, even if they are most.
    informative = std_errors <= tuning.NOISE_RANGE * xp.nanquantile(sizes, 0.1)
    unit = xp.nanmedian(xp.where(informative, sizes, np.nan))
    y = ((values - median) / unit).clip(-FARTHEST, FARTHEST)
    variances = xp.minimum(std_errors / unit, FARTHEST) ** 2
    least = xp.maximum(0.02 * xp.nanmedian(xp.where(informative, variances, np.nan)), 1e-6)

    def step(state: tuple) -> tuple:
        m, v, _, _, steps = state
        w = 1 / (v + variances)
        limit = 3 / xp.sqrt(w)
        residuals = (y - m).clip(-limit, limit)
        estimate = w**2 @ (residuals**2 - variances) / (w @ w)
        std_error = xp.sqrt(2 / (w @ w))
        bounded = xp.maximum(xp.maximum(estimate, xp.minimum(std_error, v)), least)
        change = abs(bounded / v - 1)
        return m + w @ residuals / w.sum(), bounded, estimate / std_error, change, steps + 1

    def unfinished(state: tuple) -> object:
        *_, change, steps = state
        return (change >= 1e-3) & (steps < 50)

    m, v, z, _, _ = repeat(step, unfinished, tuple(xp.asarray([0.0, 1.0, 0.0, np.inf, 0.0])))
    negligible = 1e-12 * xp.where(median == 0, 1, abs(median))
    scale = xp.where(varies, unit * v**0.5, negligible)[()]
    return NormalFit(median + unit * m, scale, z * varies)


def _place_units(
    values: np.ndarray,
    std_errors: np.ndarray,
    point_mass: np.ndarray,
    normal: NormalFit,
    *,
    most: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Each unit's y and sigma on the standard scale, a key to its bin, and the number of bins.

    A bin is 1/8 wide in log sigma. In asinh(y / sqrt(1 + sigma^2)) it is 1/1024 wide, and that
    doubles, up to 1/16, while there are more than `most` bins. Point masses are kept apart.
    """
    xp = namespace(values)
    y = ((values - normal.centre) / normal.scale).clip(-FARTHEST, FARTHEST)
    sigma = xp.minimum(std_errors / normal.scale, FARTHEST)
    if len(y) <= most:
        return y, sigma, xp.arange(len(y), dtype=np.int32), len(y)
    rows = xp.rint(8 * xp.log(sigma.clip(1e-4, 1e4)))
    columns = xp.floor(1024 * xp.arcsinh(y / xp.hypot(1, xp.exp(rows / 8))))
    # Shifted to be positive, a row takes 8 bits and a column 18. Dropping a bit doubles the width.
    rows = xp.where(point_mass, 0, rows + 2**7).astype(np.int32)
    columns = (columns + 2**17).astype(np.int32)
    cells = xp.sort(rows << 18 | columns)
    changes = cells[1:] ^ cells[:-1]
    counts = xp.stack([1 + xp.count_nonzero(changes >> bits) for bits in range(7)])
    doublings = (counts[:-1] > most).sum().astype(np.int32)
    return y, sigma, (columns >> doublings) << 8 | rows, counts[doublings]


def _bin_units(
    keys: np.ndarray,
    y: np.ndarray,
    sigma: np.ndarray,
    freedom: np.ndarray,
    skewness: np.ndarray | None,
    point_mass: np.ndarray,
    *,
    size: int,
) -> tuple[np.ndarray, Sample]:
    """Each unit's bin (N,), numbered in the order of the `keys`, and the means in `size` bins."""
    xp = namespace(y)
    rising = xp.sort(keys)
    numbers = xp.cumsum(xp.diff(rising, prepend=rising[:1]) > 0)
    bins = xp.searchsorted(assign(xp.full(size, rising[-1]), numbers, rising), keys).astype(int)
    counts = sum_by(bins, xp.ones(len(y)), size=size)

    def mean(each: np.ndarray) -> np.ndarray:
        return sum_by(bins, each, size=size) / counts

    means = mean(y)
    return bins, Sample(
        values=means,
        variances=mean(sigma**2),
        freedom=1 / mean(1 / freedom),
        log_se=mean(_centred_log_se(sigma, point_mass)),
        counts=counts,
        within_variances=mean((y - means[bins]) ** 2),
        skewness=xp.zeros(size) if skewness is None else mean(skewness),
        point_mass=mean(point_mass.astype(float)) > 0,
    )


def _centred_log_se(sigma: np.ndarray, point_mass: np.ndarray) -> np.ndarray:
    """(N,) h_i = log sigma_i, less its mean under the weights 1 / (1 + sigma_i^2).

    The precision link is not extrapolated: sigma_i is cut at a factor NOISE_RANGE from its
    median. A unit whose noise also dwarfs the prior has h_i = 0, as has a point mass.
    """
    xp, factor = namespace(sigma), tuning.NOISE_RANGE
    sigma = xp.where(sigma.any(), sigma, 1)  # with no noise at all, every h is zero
    weights = ~point_mass / (1 + sigma**2)
    largest = xp.maximum(factor, xp.where(sigma > 0, sigma, np.inf).min())
    median = xp.nanmedian(xp.where((sigma > 0) & (sigma <= largest), sigma, np.nan))
    logs = xp.log((sigma / median).clip(1 / factor, factor))
    unlinked = point_mass | (sigma > factor * xp.maximum(median, 1))
    return xp.where(unlinked, 0, logs - weights @ logs / weights.sum())


def _without_shared_shock(sample: Sample, scores: np.ndarray) -> tuple[np.ndarray, float]:
    """The variance (B,) of each unit's error less the units' weighted mean error, and the mean's.

    A shock that moves all units together does not disperse them, so it must not be deconvolved.
    With e_it period t's part in unit i's error, and m_t its mean under the weights
    1 / (1 + sigma_i^2), these are

        sigma_i^2 - 2 sum_t e_it m_t + sum_t m_t^2,      sum_t m_t^2.
    """
    weights = 1 / (1 + sample.variances)
    m = weights @ scores / (weights @ sample.counts)  # (T,)
    return (sample.variances - 2 * (scores @ m) / sample.counts + m @ m).clip(0), m @ m
