"""The q-values of many tests (Storey, 2002, "A direct approach to false discovery rates")."""

import numpy as np

# Storey's λ: p-values from here up are taken to come from units at the null.
TUNING = 0.5


def null_share(p_values: np.ndarray) -> float:
    """The share of units at the null. It errs high, since weak effects have large p-values too.

    At least one p-value counts as large, or else every q-value would be zero.
    """
    large = max(int((p_values >= TUNING).sum()), 1)
    return min(large / (len(p_values) * (1 - TUNING)), 1.0)


def q_values(p_values: np.ndarray, share: float) -> np.ndarray:
    """(N,) the least false discovery rate at which each unit is selected."""
    falling = np.argsort(p_values)[::-1]
    rates = p_values[falling] * len(p_values) / np.arange(len(p_values), 0, -1)
    found = np.empty(len(p_values))
    found[falling] = share * np.minimum.accumulate(rates).clip(max=1)
    return found
