"""The estimates on a standard scale, with like units merged where there are many."""

from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.deconvolution.unit_noise import UnitNoise

# Above this many units, those with nearly the same estimate and noise share a bin.
MOST_BINS = 3000
# Fourth powers of standardised values must stay finite.
FARTHEST = 1e50


class Frame(NamedTuple):
    """A normal law fitted to the true coefficients. It places the grid."""

    centre: float
    scale: float
    signal: float  # the law's variance in units of scale², under 1 where it is near zero
    evidence: float  # that variance over its standard error


class Sample(NamedTuple):
    """B bins of units in the frame's units. With few units, each is its own bin."""

    values: np.ndarray  # (B,)
    variances: np.ndarray  # (B,) of the noise
    freedom: np.ndarray  # (B,)
    noisiness: np.ndarray  # (B,) the log standard error, centred and bounded
    counts: np.ndarray  # (B,) units
    blur: np.ndarray  # (B,) the variance of the values within the bin
    skewness: np.ndarray  # (B,) of the noise
    pinned: np.ndarray  # (B,) True for a point mass in plain sight: equal values with no noise


class Standardised(NamedTuple):
    frame: Frame
    sample: Sample
    bins: np.ndarray  # (N,) each unit's bin
    scores: np.ndarray | None  # (B, T) each period's part in a bin's summed error
    shared: float = 0.0  # the variance of the error that all units share, and `sample` leaves out


def standardise(values: np.ndarray, noise: UnitNoise) -> Standardised:
    pinned = _pinned(values, noise.std_errors)
    values = values - noise.bias * ~pinned
    frame = normal_frame(values[~pinned], noise.std_errors[~pinned])
    standard = ((values - frame.centre) / frame.scale).clip(-FARTHEST, FARTHEST)
    errors = np.minimum(noise.std_errors / frame.scale, FARTHEST)
    bins = _bins(standard, errors, pinned)
    counts = np.bincount(bins).astype(np.float64)

    def mean(each: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(bins, each) / counts)

    centres = mean(standard)
    sample = Sample(
        values=centres,
        variances=mean(errors**2),
        freedom=1 / mean(1 / noise.freedom),
        noisiness=mean(_noisiness(errors, pinned)),
        counts=counts,
        blur=mean((standard - centres[bins]) ** 2),
        skewness=np.zeros(len(counts)) if noise.skewness is None else mean(noise.skewness),
        pinned=mean(pinned) > 0,
    )
    data = Standardised(frame, sample, bins, None)
    if noise.scores is None:
        return data
    return _without_shared_shock(data, standard, noise.scores.summed(bins, errors))


def _without_shared_shock(
    data: Standardised, values: np.ndarray, scores: np.ndarray
) -> Standardised:
    """Take a unit's noise to be its error less the units' weighted mean error.

    A shock that moves all units together does not spread them, so it must not be deconvolved.
    `values` (N,) and `scores` (B, T) are in the units of `data.frame`, which is fitted anew.
    """
    frame, sample, bins = data.frame, data.sample, data.bins
    weights = 1 / (1 + sample.variances)
    shared = weights @ scores / (weights @ sample.counts)  # (T,)
    own = (sample.variances - 2 * scores @ shared / sample.counts + shared @ shared).clip(0)

    free = ~sample.pinned[bins]
    inner = normal_frame(values[free], np.sqrt(own)[bins][free])
    frame = inner._replace(
        centre=frame.centre + frame.scale * inner.centre, scale=frame.scale * inner.scale
    )
    sample = sample._replace(
        values=(sample.values - inner.centre) / inner.scale,
        variances=own / inner.scale**2,
        blur=sample.blur / inner.scale**2,
    )
    return Standardised(frame, sample, bins, scores / inner.scale, shared @ shared / inner.scale**2)


def normal_frame(values: np.ndarray, std_errors: np.ndarray) -> Frame:
    """Maximum likelihood for a normal law, with gaps cut at three standard deviations."""
    middle = float(np.median(values))
    sizes = np.hypot(values - middle, std_errors)
    if not sizes.any():
        return Frame(middle, 1e-12 * (abs(middle) or 1), 0.0, 0.0)
    # Units that say nothing must not set the scale, even if they are most.
    telling = std_errors <= tuning.NOISE_RANGE * np.quantile(sizes[sizes > 0], 0.1)
    unit = float(np.median(sizes[telling & (sizes > 0)]))
    gaps = ((values - middle) / unit).clip(-FARTHEST, FARTHEST)
    variances = np.minimum(std_errors / unit, FARTHEST) ** 2
    least = max(0.02 * float(np.median(variances[telling])), 1e-6)

    centre, spread = 0.0, 1.0
    for _ in range(50):
        weights = 1 / (spread + variances)
        reach = 3 / np.sqrt(weights)
        cut = (gaps - centre).clip(-reach, reach)
        centre += weights @ cut / weights.sum()
        signal = weights**2 @ (cut**2 - variances) / (weights @ weights)
        error = np.sqrt(2 / (weights @ weights))
        # The grid must span any law that the data cannot rule out.
        before, spread = spread, max(signal, min(error, spread), least)
        if abs(spread / before - 1) < 1e-3:
            break
    return Frame(
        middle + unit * centre, unit * spread**0.5, max(signal, 0) / spread, signal / error
    )


def _pinned(values: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """(N,) True for exact estimates that repeat, as where an outcome is always zero.

    They need no deconvolving, and a smooth law would bend to fit them.
    """
    exact = std_errors == 0
    _, kinds, repeats = np.unique(values[exact], return_inverse=True, return_counts=True)
    pinned = np.zeros(len(values), dtype=bool)
    pinned[exact] = repeats[kinds] > 1
    if (~pinned).sum() < 2:  # the law needs units to be fitted to
        pinned[:] = False
    return pinned


def _noisiness(errors: np.ndarray, pinned: np.ndarray) -> np.ndarray:
    """(N,) the log standard error, centred on the units that say most about the law."""
    if not errors.any():
        return np.zeros(len(errors))
    # The tie is not extrapolated. A unit whose noise also dwarfs the law has the law as its prior.
    reach, weights = tuning.NOISE_RANGE, ~pinned / (1 + errors**2)
    typical = np.median(errors[(errors > 0) & (errors <= max(reach, errors[errors > 0].min()))])
    logs = np.log((errors / typical).clip(1 / reach, reach))
    untied = pinned | (errors > reach * max(typical, 1))
    return np.where(untied, 0, logs - weights @ logs / weights.sum())


def _bins(values: np.ndarray, errors: np.ndarray, pinned: np.ndarray) -> np.ndarray:
    """(N,) bins numbered from 0: an eighth wide in log noise, and as narrow in value as fits."""
    if len(values) <= MOST_BINS:
        return np.arange(len(values))
    logs = np.log(errors.clip(1e-4, 1e4))
    classes = np.rint(8 * logs)
    places = np.arcsinh(values / np.hypot(1, np.exp(classes / 8)))
    classes[pinned] = classes.min() - 1
    width = 1 / 1024
    cells, bins = np.unique(np.floor(places / width) + 1j * classes, return_inverse=True)
    while len(cells) > MOST_BINS and width < 1 / 16:
        width *= 2
        cells, merged = np.unique(np.floor(cells.real / 2) + 1j * cells.imag, return_inverse=True)
        bins = merged[bins]
    return bins
