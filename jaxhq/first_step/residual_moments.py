"""How skewed and how persistent the errors of least squares are, at little cost."""

import math

import numpy as np

from jaxhq.first_step.fits import UnitFits
from jaxhq.kernels.units import Basis

HINT, SIGNIFICANT = 2, 3  # z-statistics
STUDIED_SCORES = 200_000


def persistence(fits: UnitFits) -> float:
    """The errors' AR(1) coefficient; 0 unless it is significant.

    Its simulation is spared where the residuals are about as correlated as fitting makes them.
    """
    assert fits.refitting is not None and fits.rows is not None
    gaps, stride = [], _stride(fits, 1)
    for group in fits.refitting.groups:
        studied = group.select(slice(None, None, stride))
        y, length, basis = studied.units.y, studied.units.length, studied.regressors
        assert isinstance(basis, Basis)
        from_fitting = -np.einsum("...kt,...kt->...", basis.rows[..., 1:], basis.rows[..., :-1])
        seen = np.einsum("nt,nt->n", y[:, 1:], y[:, :-1]) / length
        gaps.append(seen - from_fitting / (length - fits.regressors))
    each = np.concatenate(gaps)
    return fits.rows.persistence if abs(each.sum()) > HINT * np.linalg.norm(each) else 0.0


def _stride(fits: UnitFits, terms: int) -> int:
    """Between the units that are studied, of which there are a hundred or all."""
    wanted = math.ceil(fits.sizes["rows"] * terms / STUDIED_SCORES)
    return int(max(1, min(wanted, len(fits.units) // 100)))


def mean_skewness(fits: UnitFits) -> np.ndarray:
    """(M,) of a unit's estimate, on average over evenly spaced units; 0 unless significant."""
    assert fits.refitting is not None
    stride = _stride(fits, len(fits.terms))
    by_period, count = np.zeros((len(fits.terms), fits.sizes["periods"])), 0
    for group in fits.refitting.groups:
        studied = group.select(slice(None, None, stride))
        units, basis = studied.units, studied.regressors
        assert isinstance(basis, Basis)
        scores = np.asarray((basis.back @ basis.rows) * units.y[:, None], np.float64)
        sizes = np.einsum("nmt,nmt->nm", scores, scores) ** -1.5
        cubes = np.einsum("nmt,nmt,nmt,nm->mnt", scores, scores, scores, sizes)
        if units.periods is None:
            by_period += cubes.sum(1)
        else:
            for total, own in zip(by_period, cubes, strict=True):
                total += np.bincount(units.periods.ravel(), own.ravel(), len(total))
        count += studied.size
    # Units with common shocks are skewed together by chance, so each period counts once.
    total = by_period.sum(1)
    chance = np.linalg.norm(by_period - by_period.mean(1, keepdims=True), axis=1)
    return np.where(np.abs(total) > SIGNIFICANT * chance, total / count, 0)
