"""Least squares for n units at once, and each row's influence on it, for NumPy and JAX alike.

With X = QR for one unit's T rows and K regressors,

    weights    W = R⁻¹ Q′          estimates  b = W y          residuals  e = y - Q Q′ y
    leverage   h_t = Σ_k Q_tk²     scores     W_mt e_t, each row's influence on estimate m.

A unit's rows come first, in time order, and zeros follow. Where all units have the same
regressors, the arrays that depend on them alone have a first axis of 1, not n.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxhq.kernels.arrays import assign, may_hold, namespace
from jaxhq.kernels.pooled import PooledRows

# A regressor is collinear when this share of its length, or less, is its own. R's `lm` agrees.
COLLINEAR = 1e-7
# Residuals this small beside the fitted terms are rounding: the fit is perfect.
PERFECT = 1e-14
# A row whose leverage is this near to one is fitted exactly, whatever its error.
EXACT = 1e-6
# A half of the rows is singular if it holds less than this share of some mix of the regressors.
SINGULAR = 1e-9
UNROLLED = 6  # regressors; a device factors more of them in a loop, which compiles faster


class Factors(NamedTuple):
    """X = QR."""

    basis: np.ndarray  # (n, K, T) Q′
    inverse: np.ndarray  # (n, K, K) R⁻¹
    sizes: np.ndarray  # (n, K) the length of each regressor
    fault: np.ndarray  # (n,) the first collinear regressor, or -1


class Influence(NamedTuple):
    """The rows behind n units' M estimates, whose errors are `weights` times the rows' errors."""

    lengths: np.ndarray  # (n,) rows
    periods: np.ndarray | None  # (n, T) places in the calendar; None where they are 0 to T - 1
    basis: np.ndarray  # (n, K, T) Q′
    inverse: np.ndarray  # (n, M, K) rows of R⁻¹
    residuals: np.ndarray  # (n, T)
    pooled: PooledRows | None = None  # in the passes that concern the pooled terms

    @property
    def weights(self) -> np.ndarray:
        """W (n, M, T)."""
        return self.inverse @ self.basis

    @property
    def freedom(self) -> np.ndarray:
        """(n,) the residuals' degrees of freedom, T - K."""
        return self.lengths - self.basis.shape[1]

    @property
    def residual_variance(self) -> np.ndarray:
        """(n,) s² = e′e / (T - K)."""
        return namespace(self.residuals).vecdot(self.residuals, self.residuals) / self.freedom

    @property
    def observed(self) -> np.ndarray:
        """(n, T) True for a row, False for padding."""
        return np.arange(self.residuals.shape[1]) < self.lengths[:, None]

    @property
    def places_in_calendar(self) -> np.ndarray:
        """(n, T), whether or not `periods` is stored."""
        periods = np.arange(self.residuals.shape[1]) if self.periods is None else self.periods
        return namespace(self.residuals).broadcast_to(periods, self.residuals.shape)


class Factored(NamedTuple):
    """A whole regression, for the few that are no first step."""

    coefficients: np.ndarray  # (n, K)
    fault: np.ndarray  # (n,) the first collinear regressor, or -1
    basis: np.ndarray  # (n, K, T) Q′
    inverse: np.ndarray  # (n, K, K) R⁻¹
    residuals: np.ndarray  # (n, T)


def factor(y: np.ndarray, x: np.ndarray, lengths: np.ndarray) -> Factored:
    """Fit y (n, T) on x (n, T, K) or (1, T, K), for units with these `lengths` (n,)."""
    factors = gram_schmidt(x)
    coefficients, residuals = project(factors, y)
    fault = np.resize(factors.fault, len(lengths))
    return Factored(coefficients, fault, factors.basis, factors.inverse, residuals)


def gram_schmidt(x: np.ndarray) -> Factors:
    """Factor x (n, T, K). A collinear regressor gets zeros in Q and R⁻¹."""
    xp, (units, _, terms) = namespace(x), x.shape
    basis = x.mT.astype(np.float64).copy()
    start = Factors(basis, xp.zeros((units, terms, terms)), norm(basis), xp.full(units, -1))
    if isinstance(x, jax.Array) and terms > UNROLLED:
        return jax.lax.fori_loop(0, terms, _orthogonalise, start)
    for column in range(terms):
        start = _orthogonalise(column, start)
    return start


def _orthogonalise(j: int, factors: Factors) -> Factors:
    """Take regressor j off those before it. In a device's loop, j is an array."""
    (basis, inverse, sizes, fault), xp, every = factors, namespace(factors.basis), slice(None)
    if isinstance(j, int):
        earlier, corner = basis[:, :j], inverse[:, :j, :j]
    else:
        earlier, corner = basis * (np.arange(basis.shape[1]) < j)[:, None], inverse
    column, loadings = _project_out(basis[:, j], earlier)
    own = norm(column)
    collinear = ~(own > COLLINEAR * sizes[:, j])
    diagonal = 1 / xp.where(collinear, np.inf, own)
    above = -xp.einsum("nij,nj->ni", corner, loadings) * diagonal[:, None]
    inverse = assign(inverse, (every, slice(above.shape[1]), j), above)
    return Factors(
        basis=assign(basis, (every, j), column * diagonal[:, None]),
        inverse=assign(inverse, (every, j, j), diagonal),
        sizes=sizes,
        fault=xp.where(collinear & (fault < 0), j, fault),
    )


def project(factors: Factors, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (n, K) and the residuals (n, T) of y (n, T)."""
    residuals, loadings = _project_out(y, factors.basis)
    coefficients = (factors.inverse @ loadings[..., None])[..., 0]
    return coefficients, unless_perfect(residuals, coefficients, factors)


def unless_perfect(residuals: np.ndarray, coefficients: np.ndarray, factors: Factors) -> np.ndarray:
    """The `residuals` (n, T), with zeros for a unit whose own are rounding."""
    perfect = norm(residuals) <= PERFECT * (abs(coefficients) * factors.sizes).sum(1)
    if not may_hold(perfect):
        return residuals
    return namespace(residuals).where(perfect[:, None], 0, residuals)


def _project_out(vector: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`vector` (n, T) less its projection on `basis` (n, J, T), and its loadings (n, J)."""
    xp = namespace(vector)
    total = xp.zeros((len(vector), basis.shape[1]))
    # Gram-Schmidt done twice is as accurate as Householder, and it vectorises over units.
    for _ in range(2 if basis.shape[1] else 0):
        loadings = xp.einsum("...jt,...t->...j", basis, vector)
        vector = vector - xp.einsum("...jt,...j->...t", basis, loadings)
        total = total + loadings
    return vector, total


def one_less_leverage(basis: np.ndarray) -> np.ndarray:
    """(n, T) 1 - h_t, and `EXACT` at least."""
    return (1 - namespace(basis).einsum("nkt,nkt->nt", basis, basis)).clip(EXACT)


def unseen_variance(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n, M) the sum of W_mt² over the rows of leverage one.

    Those rows have no residual to show their noise, so they take the unit's s².
    """
    xp, exact = namespace(basis), one_less_leverage(basis) <= EXACT
    if not may_hold(exact):
        return np.zeros(weights.shape[:2])
    return xp.einsum("nmt,nt->nm", weights**2, exact)


def hc1_errors(rows: Influence) -> tuple[np.ndarray, np.ndarray]:
    """Robust standard errors (n, M), and the same without the rows of leverage one.

        se² = T / (T - K) Σ_t W_mt² e_t²        (MacKinnon and White, 1985)

    Ours: each row of leverage one adds W_mt² s². Both are NaN where T = K.
    """
    xp, weights = namespace(rows.residuals), rows.weights
    inflation = rows.lengths / xp.where(rows.freedom > 0, rows.freedom, np.nan)
    seen = norm(weights * rows.residuals[:, None]) * xp.sqrt(inflation)[:, None]
    unseen = unseen_variance(rows.basis, weights)
    if not may_hold(unseen > 0):
        return seen, seen
    residual_sd = norm(rows.residuals) * xp.sqrt(inflation / rows.lengths.clip(1))
    return xp.hypot(seen, xp.sqrt(unseen) * residual_sd[:, None]), seen


def hc1_scores(rows: Influence) -> np.ndarray:
    """(n, T, M) sqrt(T / (T - K)) W_mt e_t, whose squares sum to the HC1 variances."""
    inflation = namespace(rows.residuals).sqrt(rows.lengths / rows.freedom)
    return rows.weights.mT * (inflation[:, None] * rows.residuals)[..., None]


def hc2_scores(rows: Influence, weights: np.ndarray) -> np.ndarray:
    """Scores (n, M, T) whose squares sum to the HC2 variances of some of the `weights`.

        se² = Σ_t A_t e_t²,    A_t = W_mt² / (1 - h_t)        (MacKinnon and White, 1985)

    Ours: the rows of leverage one share their W_mt² out among the others, as s² does.
    """
    return hc2_roots(rows, weights, one_less_leverage(rows.basis)) * rows.residuals[:, None]


def hc2_roots(rows: Influence, weights: np.ndarray, left: np.ndarray) -> np.ndarray:
    """(n, M, T) the roots of that A, with the signs of the `weights`. `left` (n, T) is 1 - h."""
    xp, left = namespace(weights), left[:, None]
    if not may_hold(left <= EXACT):
        return weights / xp.sqrt(left)
    lengths = rows.lengths[: len(left), None, None]
    unseen = unseen_variance(rows.basis, weights)[..., None] / (lengths - rows.basis.shape[1])
    counted = (left > EXACT) & (np.arange(left.shape[2]) < lengths)
    return xp.copysign(xp.sqrt(xp.where(counted, weights**2 / left + unseen, 0)), weights)


class Halves(NamedTuple):
    """Each unit's first T // 2 rows, and its others, when each half is fitted alone.

    A half's estimate is b + W_half e, with W_half = R⁻¹ (Q_half′ Q_half)⁻¹ Q_half′. The two
    halves' Q′Q sum to the identity, so one eigendecomposition V S V′ inverts both. For NumPy only.
    """

    first: np.ndarray  # (n, 1, T) True for the first half's rows
    axes: np.ndarray  # (n, K, K) V
    shares: np.ndarray  # (2, n, K) S, and 1 - S
    loadings: np.ndarray  # (2, n, M, K) R⁻¹ V S⁻¹; NaN for a term that a half cannot identify
    sums: np.ndarray  # (2, n, K) V′ Q_half′ e

    @classmethod
    def of(cls, rows: Influence) -> "Halves":
        basis = rows.basis
        first = np.arange(basis.shape[2]) < rows.lengths[: len(basis), None, None] // 2
        shares, axes = np.linalg.eigh((basis * first) @ basis.mT)
        shares, whole = np.stack([shares, 1 - shares]), rows.inverse @ axes
        absent = shares[:, :, None] < SINGULAR
        loadings = whole / np.where(absent, np.inf, shares[:, :, None])
        if absent.any():
            loadings[np.vecdot(whole**2, absent) > SINGULAR * np.vecdot(whole, whole)] = np.nan
        residuals = rows.residuals[:, None] * np.concatenate([first, ~first], axis=1)
        return cls(first, axes, shares, loadings, (residuals @ basis.mT @ axes).swapaxes(0, 1))


def half_weights(rows: Influence) -> tuple[np.ndarray, np.ndarray]:
    """W_half (2, n, M, T) of the `Halves`, and the sum (n,) of both fits' squared residuals."""
    first, axes, shares, loadings, sums = Halves.of(rows)
    weights = loadings @ axes.mT @ rows.basis
    weights *= np.stack([first, ~first])
    explained = (sums**2 / np.where(shares < SINGULAR, np.inf, shares)).sum((0, 2))
    return weights, (np.vecdot(rows.residuals, rows.residuals) - explained).clip(0)


def norm(rows: np.ndarray) -> np.ndarray:
    """The length along the last axis."""
    xp = namespace(rows)
    return xp.sqrt(xp.einsum("...t,...t->...", rows, rows))


def unit_length(rows: np.ndarray) -> np.ndarray:
    """`rows` (..., T), each scaled to a length of one. Rows of zeros stay as they are."""
    lengths = norm(rows)
    return rows / namespace(rows).where(lengths > 0, lengths, 1)[..., None]
