"""The q-values of many tests (Storey, 2002, "A direct approach to false discovery rates")."""

import numpy as np

from jaxhq.engine.passes import Passes
from jaxhq.kernels.arrays import assign, namespace, running_min

# Storey's lambda: p-values from here up are taken to come from units at the null.
LAMBDA = 0.5


def null_share(p_values: np.ndarray, passes: Passes) -> float:
    """The share of units at the null, pi_0 = #{p_i >= lambda} / (N (1 - lambda)), at most 1.

    It errs high, since weak effects have large p-values too. Ours: at least one p-value counts as
    large, or else every q-value would be zero.
    """
    large = max(int(passes.call("posteriors", _count_large, p_values)), 1)
    return min(large / (len(p_values) * (1 - LAMBDA)), 1.0)


def q_values(p_values: np.ndarray, share: float, passes: Passes) -> np.ndarray:
    """(N,) the least false discovery rate at which each unit is selected. In rising order of p,

    q_(i)  =  pi_0 min(1, min over j >= i of N p_(j) / j).
    """
    return passes.call("posteriors", _q_values, p_values, share)


def _count_large(p_values: np.ndarray) -> int:
    return (p_values >= LAMBDA).sum()


def _q_values(p_values: np.ndarray, share: float) -> np.ndarray:
    xp, units = namespace(p_values), len(p_values)
    falling = xp.argsort(p_values)[::-1]
    rates = p_values[falling] * units / xp.arange(units, 0, -1)
    return assign(xp.empty(units), falling, share * running_min(rates).clip(max=1))
