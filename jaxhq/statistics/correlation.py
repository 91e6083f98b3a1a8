"""The correlation of two terms across units, ρ = C₁₂ / √(C₁₁ C₂₂), and its first-order change.

A change dC in their covariance matrix moves it by tr(A dC), with

    A₁₁ = -ρ / (2 C₁₁),      A₂₂ = -ρ / (2 C₂₂),      A₁₂ = 1 / (2 √(C₁₁ C₂₂)).

Standard errors and draws are of that change. It stays finite in a draw whose variance is not
above zero, as the ratio would not.
"""

from dataclasses import dataclass

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.kernels.arrays import AnyArray


def correlation(covariance: np.ndarray) -> float:
    """Of a `covariance` (2, 2) whose diagonal is positive. It may lie beyond ±1."""
    return float(covariance[0, 1] / np.sqrt(np.diag(covariance)).prod())


def gradient(covariance: np.ndarray) -> np.ndarray:
    """A (2, 2), with ρ taken no further than ±1."""
    rho, sds = np.clip(correlation(covariance), -1, 1), np.sqrt(np.diag(covariance))
    return np.array([[-rho, 1], [1, -rho]]) / np.outer(sds, sds) / 2


def along(slope: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """(...,) tr(A M) for the `slope` A (2, 2) and `matrices` M (..., 2, 2)."""
    return np.einsum("jk,...jk->...", slope, matrices)


def products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(N, 2, 2) the symmetric part of each unit's outer product of two vectors (N, 2)."""
    outer = one[:, :, None] * other[:, None]
    return (outer + outer.mT) / 2


@register_dataclass
@dataclass(frozen=True)
class CorrelationChanges:
    """tr(A C) for P pairs of terms, where C is the covariance of the estimates in a draw."""

    pairs: AnyArray  # (P, 2) places among the M terms
    slopes: AnyArray  # (P, 2, 2) each pair's A
    scales: AnyArray  # (M, 1) of the terms, so that float32 holds their products

    def __call__(self, values: AnyArray, variances: AnyArray | None = None) -> AnyArray:
        """(B, 1, P) from estimates (B, M, N); with halves (B, 3, P) from (B, 3 M, N).

        Any `variances` (B, P, N) are tr(A V) for each unit's noise V, and are taken off.
        """
        draws, _, units = values.shape
        parts = values.reshape(draws, -1, len(self.scales), units) / self.scales
        centred = parts - parts.mean(-1, keepdims=True)
        if isinstance(centred, np.ndarray):
            matrices = centred @ centred.mT / (units - 1)
        else:  # a matrix product in float64 is slow on most cards, and this one fuses
            matrices = (centred[:, :, :, None] * centred[:, :, None]).sum(-1) / (units - 1)
        own = matrices[:, :, self.pairs[:, :, None], self.pairs[:, None]]
        sizes = self.scales[self.pairs]
        changes = (own * (self.slopes * sizes * sizes.mT)).sum((-2, -1))
        return changes if variances is None else changes - variances.mean(-1)[:, None]
