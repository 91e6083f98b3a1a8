"""The rows behind some units' least-squares estimates."""

from typing import NamedTuple

import numpy as np

# A row with all the leverage has no residual, and HC2 would divide zero by zero.
MOST_LEVERAGE = 0.99


class UnitRows(NamedTuple):
    """n units with K terms, M of them reported, in float64.

    A unit's rows come first, in time order; zeros follow.
    Where all n units have the very same regressors, `basis` and `pulls` have one row, not n.
    """

    units: np.ndarray  # (n,) places among the fitted units
    lengths: np.ndarray  # (n,) rows
    periods: np.ndarray | None  # (n, T) places in the calendar; None where they are 0 to T - 1
    basis: np.ndarray  # (n, K, T) orthonormal rows that span the regressors: Q' of X = QR
    pulls: (
        np.ndarray
    )  # (n, M, T) rows of (X'X)^-1 X', so that an estimate's error is pulls @ errors
    residuals: np.ndarray  # (n, T)


def residual_room(basis: np.ndarray) -> np.ndarray:
    """(n, T) one minus each row's leverage, from the `basis` (n, K, T)."""
    leverage = np.einsum("nkt,nkt->nt", basis, basis)
    return np.asarray(1 - np.minimum(leverage, MOST_LEVERAGE))


def unit_length(rows: np.ndarray) -> np.ndarray:
    """`rows` (n, T), each scaled to a length of one. Rows of zeros stay as they are."""
    lengths = np.sqrt(np.einsum("nt,nt->n", rows, rows))
    return np.asarray(rows / np.where(lengths > 0, lengths, 1)[:, None])
