"""The q-values of many tests (Storey, 2002, "A direct approach to false discovery rates")."""

import numpy as np
import scipy

from jaxhq import tuning
from jaxhq.engine.passes import Passes
from jaxhq.kernels.arrays import assign, namespace, running_min

# Storey's lambda: p-values from here up are taken to come from units at the null.
LAMBDA = 0.5
# Storey, Taylor and Siegmund (2004) hold the false discovery rate in finite samples by counting one
# more large p-value. From so many on, that would change no q-value by more than a tenth of itself.
FEWEST_LARGE = 10


def null_share(p_values: np.ndarray, passes: Passes) -> float:
    """The share of units at the null, pi_0 = #{p_i >= lambda} / (N (1 - lambda)), at most 1.

    It errs high, since weak effects have large p-values too. Ours: it is 1, which gives Benjamini
    and Hochberg's rule, where large p-values are few or some p-values seem to be missing. Those of
    units at the null reach up to 1, and with any others they have a density that never rises.
    """
    small, moderate, large, largest = map(float, passes.call("posteriors", _tally, p_values))
    if large < FEWEST_LARGE:
        return 1.0
    chance = ((largest - LAMBDA) / (1 - LAMBDA)) ** large  # that no uniform one is larger
    stop_short = chance < scipy.special.ndtr(-tuning.SIGNIFICANT)
    rising = moderate - small > tuning.SIGNIFICANT * np.sqrt(moderate + small)
    return 1.0 if stop_short or rising else min(large / (len(p_values) * (1 - LAMBDA)), 1.0)


def q_values(p_values: np.ndarray, share: float, passes: Passes) -> np.ndarray:
    """(N,) the least false discovery rate at which each unit is selected. In rising order of p,

    q_(i)  =  pi_0 min(1, min over j >= i of N p_(j) / j).
    """
    return passes.call("posteriors", _q_values, p_values, share)


def _tally(p_values: np.ndarray) -> tuple[np.ndarray, ...]:
    """How many are below lambda / 2, from there to lambda, and beyond; and the largest."""
    small, large = (p_values < LAMBDA / 2).sum(), (p_values >= LAMBDA).sum()
    return small, len(p_values) - small - large, large, p_values.max()


def _q_values(p_values: np.ndarray, share: float) -> np.ndarray:
    xp, units = namespace(p_values), len(p_values)
    falling = xp.argsort(p_values)[::-1]
    rates = p_values[falling] * units / xp.arange(units, 0, -1)
    return assign(xp.empty(units), falling, share * running_min(rates).clip(max=1))
