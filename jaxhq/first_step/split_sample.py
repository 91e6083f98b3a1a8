"""Each unit's estimates from the first and the second half of its periods, for any first step."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxhq.first_step.fits import Tables, UnitFits
from jaxhq.first_step.regression_rows import RegressionRows
from jaxhq.first_step.unit_model import UnitModel
from jaxhq.kernels.unit_rows import UnitRows

# A large panel is represented by evenly spaced units with this many regressor values in all.
MOST_VALUES, LEAST_UNITS = 2**20, 2000
SINGULAR = 1e-9  # a half holds less than this share of some combination of the regressors


@dataclass(frozen=True)
class SplitSample:
    """n of the fitted units. A half's estimate is NaN where its rows do not identify the term."""

    places: np.ndarray  # (n,) among the fitted units
    values: np.ndarray  # (3, M, n) from the whole series, its first T // 2 rows, and its others
    # (3, M, n) their variances if each error had a variance of one; for a function, 1 / rows
    exposure: np.ndarray
    rows: RegressionRows | None  # of these units, for least squares

    def select_terms(self, places: np.ndarray) -> "SplitSample":
        rows = self.rows and self.rows.select_terms(places)
        return SplitSample(self.places, self.values[:, places], self.exposure[:, places], rows)

    def tables(self, fits: UnitFits) -> Tables:
        units, terms = fits.units[self.places], pd.Index(fits.terms, name="term")
        halves = zip(("first_half", "second_half"), self.values[1:], strict=True)
        return {name: pd.DataFrame(own.T, units, terms, copy=True) for name, own in halves}

    @property
    def fitted(self) -> np.ndarray:
        """(M, n) whether both halves have an estimate."""
        return np.asarray(np.isfinite(self.values).all(0))


def split_sample(model: UnitModel, fits: UnitFits) -> SplitSample:
    units, most = len(fits.units), LEAST_UNITS
    if fits.rows is not None:
        most = max(most, int(MOST_VALUES / fits.lengths.mean() / fits.regressors))
    places = np.linspace(0, units - 1, min(most, units)).round().astype(int)
    values, exposure = np.full((2, 3, len(fits.terms), len(places)), np.nan)
    values[0] = fits.values[:, places]

    if (rows := fits.rows) is None:
        lengths = fits.lengths[places]
        exposure[:] = 1 / np.array([lengths, lengths // 2, lengths - lengths // 2])[:, None]
        for group in model.panel.thinned(fits.kept, most).groups:
            group = group.select(group.lengths >= 2 * (model.least_rows - 1))
            if len(group.units):
                values[1:, :, group.units] = model.fit(group, True).values[:, 1:].transpose(1, 2, 0)
        return SplitSample(places, values, exposure, None)

    if len(places) < units:
        rows = RegressionRows(rows.panel.thinned(rows.kept, most), np.ones(most, bool), rows.terms)
    for chunk in rows():
        pulls, _ = fit_halves(chunk)
        moves = np.vecdot(pulls, chunk.residuals[:, None]).mT
        values[1:, :, chunk.units] = values[0][:, chunk.units] + moves
        exposure[0][:, chunk.units] = np.vecdot(chunk.pulls, chunk.pulls).T
        exposure[1:, :, chunk.units] = np.vecdot(pulls, pulls).mT
    return SplitSample(places, values, exposure, rows)


def fit_halves(rows: UnitRows) -> tuple[np.ndarray, np.ndarray]:
    """Each half's least-squares weights (2, n, M, T) on the rows, or NaN where it has none; and
    the sum of both halves' squared residuals (n,).

    In the basis Q, the halves' cross products sum to the identity, so they share their axes.
    """
    basis, squares = rows.basis, np.vecdot(rows.residuals, rows.residuals)
    first = np.arange(basis.shape[2]) < rows.lengths[: len(basis), None, None] // 2
    shares, axes = np.linalg.eigh((basis * first) @ basis.mT)
    turned = axes.mT @ basis
    loadings = rows.pulls @ turned.mT  # (n, M, K)
    moved = np.vecdot(turned * first, rows.residuals[:, None]) ** 2  # alike in both halves
    pulls = np.empty((2, *rows.pulls.shape))
    for own, share, inside in zip(pulls, (shares, 1 - shares), (first, ~first), strict=True):
        absent = share < SINGULAR
        inverse = 1 / np.where(absent, np.inf, share)
        own[:] = loadings * inverse[:, None] @ turned * inside
        own[np.vecdot(loadings**2, absent[:, None]) > SINGULAR * (loadings**2).sum(2)] = np.nan
        squares -= np.vecdot(moved, inverse)
    return pulls, squares.clip(0)
