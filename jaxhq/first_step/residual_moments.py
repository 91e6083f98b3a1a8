"""How skewed the errors of least squares are, at little cost."""

import math

import numpy as np

from jaxhq import tuning
from jaxhq.first_step.fits import UnitFits
from jaxhq.kernels.units import Basis

STUDIED_SCORES = 200_000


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
    return np.where(np.abs(total) > tuning.SIGNIFICANT * chance, total / count, 0)
