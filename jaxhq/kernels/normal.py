"""The normal distribution, and what is put on its scale. A plain call needs no SciPy for these."""

from statistics import NormalDist

import jax
import numpy as np
import scipy

from jaxhq import tuning
from jaxhq.kernels import order
from jaxhq.kernels.arrays import among, namespace

ONE_SIDED, TWO_SIDED = 1.6448536269514722, 1.959963984540054  # critical values at 5%
# From so many degrees of freedom, `normal_score` gives Student's tail to about seven digits.
NEARLY_NORMAL = 1e4


def density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def cdf(z: np.ndarray) -> np.ndarray:
    return np.vectorize(NormalDist().cdf, otypes=[float])(z)


def quantile(level: np.ndarray) -> np.ndarray:
    return np.vectorize(NormalDist().inv_cdf, otypes=[float])(level)


def median_and_sd(values: np.ndarray, mask: np.ndarray | None = None) -> tuple[float, float]:
    """Of `values` (N,), or those in the `mask`. The SD is the interquartile range over 1.349."""
    levels = np.array([0.25, 0.5, 0.75])
    if isinstance(values, np.ndarray):
        low, median, high = _quantiles(values if mask is None else values[mask], levels)
    elif mask is None:
        low, median, high = namespace(values).quantile(values, levels)
    else:
        low, median, high = among("quantile", values, mask, q=levels)
    return median, (high - low) / 1.349


def _quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`np.quantile`, by a sort, which is several times as quick."""
    ordered = np.sort(values)
    if np.isnan(ordered[-1]):
        return np.full(len(levels), np.nan)
    return np.asarray(order.pick(ordered, order.ranks(levels, len(ordered), "linear")))


def tamed(values: np.ndarray) -> np.ndarray:
    """With those of wild units moved in."""
    median, sd = median_and_sd(values)
    reach = tuning.WILD * sd or np.inf
    return values.clip(median - reach, median + reach)


def normal_score(t: float, freedom: float) -> float:
    """About the normal point that is as rare as `t` is under Student's distribution:

    z = sign(t) sqrt((f - 1/2) log(1 + t² / f)),    for f degrees of `freedom`.
    """
    xp = namespace(t)
    return xp.sign(t) * xp.sqrt((freedom - 0.5) * xp.log1p(t**2 / freedom))


def student_p_values(t: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """P(|T| > |t|), which is the incomplete beta function I(f / (f + t²); f / 2, 1 / 2)."""
    if not isinstance(t, jax.Array):
        return 2 * scipy.special.stdtr(freedom, -np.abs(t))
    xp, special = namespace(t), jax.scipy.special
    few = xp.minimum(freedom, NEARLY_NORMAL)
    exact = special.betainc(few / 2, 0.5, few / (few + t**2))
    return xp.where(
        freedom < NEARLY_NORMAL, exact, 2 * special.ndtr(-abs(normal_score(t, freedom)))
    )


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """Of a covariance, to make normal draws. It does not depend on the signs of LAPACK's axes."""
    sizes, axes = np.linalg.eigh(matrix)
    # The root would lift rounding in a singular matrix from 1e-16 to 1e-8.
    real = sizes > np.finfo(float).eps * len(sizes) * sizes.max(initial=0)
    return axes * np.sqrt(np.where(real, sizes, 0)) @ axes.T


def student_factor(freedom: np.ndarray | float) -> np.ndarray:
    """Student's 97.5% point over the normal's."""
    return scipy.special.stdtrit(freedom, 0.975) / scipy.special.ndtri(0.975)
