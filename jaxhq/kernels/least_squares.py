"""Each unit's own regression, by a batched QR factorisation in float64 on the host."""

from typing import NamedTuple

import numpy as np

from jaxhq.kernels.unit_rows import unseen_exposure

# A regressor is collinear when this share of its length, or less, is its own. R's `lm` agrees.
COLLINEAR = 1e-7
# Residuals this small beside the fitted terms are rounding: the fit is perfect.
PERFECT = 1e-14


class Factored(NamedTuple):
    coefficients: np.ndarray  # (n, K)
    std_errors: np.ndarray  # (n, K), HC1; NaN where T = K
    fault: np.ndarray  # (n,) the first collinear term, or -1
    basis: np.ndarray  # (n, K, T), Q'; (1, K, T) for common regressors
    inverse: np.ndarray  # (n, K, K), R^-1; (1, K, K) for common regressors
    residuals: np.ndarray  # (n, T)
    seen_errors: np.ndarray  # (n, K) the standard errors without the rows of leverage one


def factor(y: np.ndarray, x: np.ndarray, lengths: np.ndarray) -> Factored:
    """Fit y (n, T) on x (n, T, K), or on a common x (1, T, K). Padding rows hold zeros."""
    units, terms = y.shape[0], x.shape[2]
    basis = np.array(x.transpose(0, 2, 1), order="C", dtype=np.float64)
    sizes = _norm(basis)
    inverse = np.zeros((len(basis), terms, terms))
    fault = np.full(len(basis), -1)
    for j in range(terms):
        loadings = _project_out(basis[:, j], basis[:, :j]) if j else np.zeros((len(basis), 0))
        own = _norm(basis[:, j])
        collinear = ~(own > COLLINEAR * sizes[:, j])
        fault[collinear & (fault < 0)] = j
        inverse[:, j, j] = np.divide(1, own, out=np.zeros_like(own), where=~collinear)
        basis[:, j] *= inverse[:, j, j, None]
        carried = np.einsum("nij,nj->ni", inverse[:, :j, :j], loadings)
        inverse[:, :j, j] = -carried * inverse[:, j, j, None]

    residuals = np.array(y, dtype=np.float64)
    coefficients = (inverse @ _project_out(residuals, basis)[..., None])[..., 0]
    rounding = PERFECT * (np.abs(coefficients) * sizes).sum(1)
    residuals[_norm(residuals) <= rounding] = 0
    spare = lengths - terms
    inflation = np.divide(lengths, spare, out=np.full(units, np.nan), where=spare > 0)
    pulls = inverse @ basis
    std_errors = seen = _norm(pulls * residuals[:, None]) * np.sqrt(inflation)[:, None]
    if (unseen := unseen_exposure(basis, pulls)).any():
        residual_sd = _norm(residuals) * np.sqrt(inflation / lengths.clip(1))
        std_errors = np.hypot(seen, np.sqrt(unseen) * residual_sd[:, None])
    fault = np.resize(fault, units)
    return Factored(coefficients, std_errors, fault, basis, inverse, residuals, seen)


def _norm(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("...t,...t->...", rows, rows)))


def _project_out(vector: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Remove `basis` (n, J, T) from `vector` (n, T) in place; return the loadings (n, J)."""
    total = np.zeros((len(vector), basis.shape[1]))
    # Gram-Schmidt done twice is as accurate as Householder, and it vectorises over units.
    for _ in range(2):
        loadings = np.einsum("...jt,...t->...j", basis, vector)
        vector -= np.einsum("...jt,...j->...t", basis, loadings)
        total += loadings
    return total
