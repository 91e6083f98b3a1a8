"""Each unit's two-stage least squares, and the strength of its instruments.

With exogenous regressors w, endogenous ones x and instruments z, let x̂ be the projection of x on
w and z, and X̂ = [w, x̂] = QR. Then

    b = R⁻¹ Q′ y,        e = y - [w, x] b,        b - β = R⁻¹ Q′ (the errors).

So the standard errors are those of least squares on X̂ with these residuals, and a draw moves b as
it would if X̂ were fixed, which is right to first order.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.first_step.linear import LeastSquares
from jaxhq.first_step.unit_fit import UNINSTRUMENTED, Solution, fault_of
from jaxhq.kernels.arrays import may_hold, namespace
from jaxhq.kernels.least_squares import (
    Factors,
    Influence,
    gram_schmidt,
    norm,
    one_less_leverage,
    project,
    unless_perfect,
)

ROUNDING = 1e-12  # of the length of an endogenous term


class Strength(NamedTuple):
    """Of n units' instruments, for P endogenous terms among M."""

    f: np.ndarray  # (n, P) the robust (HC1) Wald statistic of the instruments, over their number
    # (n, P) the same for the part of a term's x̂ that no other term's x̂ has. With one it is `f`.
    conditional: np.ndarray
    bias: np.ndarray  # (n, M) of each estimate, to the order of 1 / F
    # (n, M) κ: an estimate's covariance with the log of its own standard error is -2 κ
    kappa: np.ndarray
    in_basis: np.ndarray  # (n, K) R times the bias of all the coefficients

    @property
    def freedom(self) -> float:
        """The degrees of freedom that the first stage leaves to a typical unit's variance.

        The log of x̂′x̂ has the variance 4 / F, as does that of χ² with F / 2 degrees.
        """
        return max(float(np.median(self.conditional.min(1))) / 2, 1)

    def select_terms(self, terms: np.ndarray) -> "Strength":
        return self._replace(bias=self.bias[:, terms], kappa=self.kappa[:, terms])


@dataclass(frozen=True)
class TwoStage(LeastSquares):
    endogenous: int = 0  # the regressors end with these, and then the instruments
    instruments: int = 0

    def suits(self, panel: PanelData) -> bool:
        return panel.instruments > 0

    def for_model(self, panel: PanelData) -> Self:
        return replace(self, endogenous=panel.endogenous, instruments=panel.instruments)

    def least_rows(self, panel: PanelData) -> int:
        """With no more rows than the first stage has columns, x̂ would be x itself."""
        return len(panel.terms) - self.endogenous + 1

    def collinear(self, panel: PanelData) -> list[str]:
        exogenous = super().collinear(panel)[: -self.endogenous]
        cause = "{!r} is constant, or its instruments are, or they do not predict it at all"
        return exogenous + [cause.format(name) for name in panel.endogenous_terms]

    def factor(self, x: np.ndarray) -> Factors:
        """The instruments have failed where X̂ has a lower rank than the regressors."""
        xp, (exogenous, endogenous, basis) = namespace(x), self._first_stage(x)
        fitted = basis.mT @ (basis @ endogenous)
        # Where x is orthogonal to all the instruments, x̂ is nothing but rounding.
        fitted *= (norm(fitted.mT) > ROUNDING * norm(endogenous.mT))[:, None]
        found = gram_schmidt(xp.concatenate([exogenous, fitted], axis=2))
        if not may_hold(found.fault >= 0):
            return found
        plain = gram_schmidt(x[..., : -self.instruments])
        failed = (norm(found.basis) > 0).sum(1) < (norm(plain.basis) > 0).sum(1)
        return found._replace(fault=xp.where(failed, fault_of(UNINSTRUMENTED, found), found.fault))

    def solve(self, factors: Factors, y: np.ndarray, x: np.ndarray) -> Solution:
        coefficients, residuals = project(factors, y)
        own = coefficients[:, -self.endogenous :, None]
        residuals = residuals - (self._unexplained(factors, x) @ own)[..., 0]
        return Solution(
            coefficients, factors.inverse, unless_perfect(residuals, coefficients, factors)
        )

    def dual(self, factors: Factors, x: np.ndarray) -> np.ndarray:
        unexplained = self._unexplained(factors, x) @ factors.inverse[:, -self.endogenous :]
        return factors.basis + unexplained.mT

    def strength(self, rows: Influence, x: np.ndarray) -> Strength:
        """With U the instruments' orthonormal part beside w, π = U′x and v = x - x̂,

        F = π′ (T / (T - L) U′ diag(v²) U)⁻¹ π / q,      for q instruments and L columns in all.
        """
        xp, (exogenous, endogenous, basis) = namespace(x), self._first_stage(x)
        start, loadings, lengths = exogenous.shape[2], basis @ endogenous, rows.lengths
        own, errors = basis[:, start:], endogenous - basis.mT @ loadings
        inverse = rows.inverse[:, start : start + self.endogenous]
        count = (norm(own) > 0).sum(1)  # a collinear instrument does not count
        statistics = []
        for term in range(self.endogenous):
            root = gram_schmidt((own * errors[:, None, :, term]).mT).inverse
            wald = norm((root.mT @ loadings[:, start:, term, None])[..., 0]) ** 2
            exact = norm(errors[..., term]) <= ROUNDING * norm(endogenous[..., term])
            statistics.append(xp.where(exact, np.inf, wald))
        f = xp.stack(statistics, axis=1) * ((lengths - start - count) / lengths / count)[:, None]
        sizes = norm(inverse) * norm(loadings[:, start:].mT)
        conditional = f / sizes**2 * (count / (count - self.endogenous + 1))[:, None]
        return Strength(f, conditional, *_bias(rows, errors @ inverse, one_less_leverage(basis)))

    def _first_stage(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """w (n, T, K - P), the endogenous terms (n, T, P), and Q′ (n, L, T) of [w, z]."""
        end = x.shape[2] - self.instruments
        exogenous, endogenous = x[..., : end - self.endogenous], x[..., end - self.endogenous : end]
        all_instruments = namespace(x).concatenate([exogenous, x[..., end:]], axis=2)
        return exogenous, endogenous, gram_schmidt(all_instruments).basis

    def _unexplained(self, factors: Factors, x: np.ndarray) -> np.ndarray:
        """(n, T, P) x - x̂."""
        own = x[..., -self.instruments - self.endogenous : -self.instruments]
        return own - factors.basis.mT @ (factors.basis @ own)


def _bias(rows: Influence, unexplained: np.ndarray, left: np.ndarray) -> list[np.ndarray]:
    """The bias (n, M) of Nagar (1959), with each row's own product of errors; and its part κ:

        R⁻¹ Σ_t (g_t - h_t) u_t e_t / (1 - g_t) - κ,    κ = R⁻¹ Σ_t (u_t′ q_t) q_t e_t / (1 - g_t).

    The `unexplained` u (n, T, K) is (x - x̂) R⁻¹, q_t is a row of Q, and h_t and g_t are its
    leverage in the second stage and the first, where `left` (n, T) is 1 - g. For one endogenous
    term and errors of one variance, it is (q - 2) cov(x - x̂, e) / x̂′x̂, with q instruments. Last
    comes the bias without its R⁻¹.
    """
    xp, basis, errors = namespace(left), rows.basis.mT, rows.residuals / left
    spare = one_less_leverage(rows.basis) - left
    of_spare = xp.einsum("nt,ntk->nk", spare * errors, unexplained)
    kappa = xp.einsum("nt,ntk->nk", xp.vecdot(unexplained, basis) * errors, basis)
    both = [(rows.inverse @ own[..., None])[..., 0] for own in (of_spare - kappa, kappa)]
    return [*both, of_spare - kappa]
