"""The rows behind some units' least-squares estimates."""

from typing import NamedTuple

import numpy as np

# A row whose leverage is this near to one is fitted exactly, whatever its error.
EXACT = 1e-6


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

    @property
    def places_in_calendar(self) -> np.ndarray:
        """(n, T), whether or not `periods` is stored."""
        periods = np.arange(self.residuals.shape[1]) if self.periods is None else self.periods
        return np.broadcast_to(periods, self.residuals.shape)


def residual_room(basis: np.ndarray) -> np.ndarray:
    """(n, T) one minus each row's leverage, from the `basis` (n, K, T). It is `EXACT` at least."""
    return np.asarray((1 - np.einsum("nkt,nkt->nt", basis, basis)).clip(EXACT))


def unseen_exposure(basis: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """(n, M) the sum of the squared `pulls` (n, M, T) of the rows of leverage one.

    Those rows have no residual to show their noise, so they take the unit's residual variance.
    """
    exact = residual_room(basis) <= EXACT
    if not exact.any():
        return np.zeros(pulls.shape[:2])
    return np.asarray(np.einsum("nmt,nt->nm", pulls**2, exact))


def hc2_weights(rows: UnitRows, terms: slice = slice(None)) -> np.ndarray:
    """(n, M, T) of the squared residuals in the HC2 variances (MacKinnon and White, 1985)."""
    room, pulls = residual_room(rows.basis)[:, None], rows.pulls[:, terms]
    lengths = rows.lengths[: len(room), None, None]
    unseen = unseen_exposure(rows.basis, pulls)[..., None] / (lengths - rows.basis.shape[1])
    return np.where(
        (room > EXACT) & (np.arange(room.shape[2]) < lengths), pulls**2 / room + unseen, 0
    )


def hc2_scores(rows: UnitRows, terms: slice = slice(None)) -> np.ndarray:
    """(n, M, T) each row's part in the error, so that their squares sum to the HC2 variances."""
    roots = np.copysign(np.sqrt(hc2_weights(rows, terms)), rows.pulls[:, terms])
    return np.asarray(roots * rows.residuals[:, None])


def unit_length(rows: np.ndarray) -> np.ndarray:
    """`rows` (n, T), each scaled to a length of one. Rows of zeros stay as they are."""
    lengths = np.sqrt(np.einsum("nt,nt->n", rows, rows))
    return np.asarray(rows / np.where(lengths > 0, lengths, 1)[:, None])
