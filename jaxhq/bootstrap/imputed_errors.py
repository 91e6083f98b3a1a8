"""Errors for the wild bootstrap to flip, where residuals will not do.

Flipping the errors' own signs is an exact test. But under the null they are known only up to the
fit of the other regressors Z: the residuals are r = e - Z b. A row of high leverage passes its
error on to the other rows' residuals, and flips then treat that one error as many. So b is drawn
once for each unit from its posterior under a flat prior, and r + Z b is flipped. If the model of
the rows' variances holds, r + Z b is distributed as e is, and it has the sample's t statistic.

The model has no tails lighter than the normal's, so with such errors the test can reject too often.
"""

from typing import NamedTuple

import numpy as np

from jaxhq.advice import BIAS
from jaxhq.bootstrap.job import Job
from jaxhq.dependence.row_variances import (
    FIXED_SEED,
    RowVariances,
    Sample,
    fit_row_variances,
    mixing_variances,
    off,
    weighted_basis,
)
from jaxhq.kernels.least_squares import Influence, unit_length

# The shortfall is measured on so many rows for each of the N units, as its error counts √N times.
PILOT_ROWS_A_UNIT, MOST_PILOT_ROWS = 10, 10_000
MOST_FITTED = 800_000  # values of the regressors, for the model that imputes
FEWEST_UNITS = 20  # in either, however long they are
# Of √N times the shortfall, which is in standard errors of a quantile of N independent units.
# It is of first order, and simulations find up to 2.5 times as much.
MATERIAL = BIAS / 2.5
MOST_PAIRED = 200  # units, whose pairs measure the shared loss
SWEEPS = 5  # of the Gibbs sampler. Under heavy tails 2 are too few, and 15 do no better.


class Leverage(NamedTuple):
    """What flipping residuals would miss in each of M terms, and what is done about it."""

    shortfall: np.ndarray  # (M,) the log of the t statistics' spread over that of such draws
    imputed: np.ndarray  # (M,) whether imputed errors are flipped instead
    model: RowVariances | None = None  # none for one regressor, or in a run begun without it


def measure_leverage(job: Job) -> Leverage:
    """On a sample of units. The model is refined on more of them only if some term needs it."""
    fits, engine = job.fits, job.engine
    if fits.regressors == 1:  # the residuals under the null are the errors
        return Leverage(np.zeros(1), np.zeros(1, bool))
    units, longest = len(fits.units), int(fits.lengths.max())
    pilot = max(min(PILOT_ROWS_A_UNIT * units, MOST_PILOT_ROWS) // longest, FEWEST_UNITS)
    fitted = max(MOST_FITTED // (longest * fits.regressors), FEWEST_UNITS)
    sample = Sample.spaced(fits, pilot)
    model = fit_row_variances(sample)
    shortfall = _shortfall(sample, model, fits.rows.terms)
    needed = np.sqrt(units) * np.abs(shortfall) > MATERIAL
    shared = [_shared_loss(sample.fit, term, job.scheme.block_length) for term in fits.rows.terms]
    too_wide = np.sqrt(units) * np.array(shared) > BIAS  # which takes a size of 5% to about 3%
    # Under common shocks the fits absorb errors that units share, and imputing draws each alone.
    if too_wide.any() and not job.dependence.tests.common:
        needed |= too_wide
    if not engine.follows("the rows' variances are modelled"):
        return Leverage(shortfall, np.zeros(len(needed), bool))
    terms = zip(fits.rows.terms, needed, strict=True)
    imputed = np.array([engine.keep(f"term {term} is imputed", int(own)) for term, own in terms])
    if imputed.any():
        model = fit_row_variances(Sample.spaced(fits, fitted), model)
    return Leverage(shortfall, imputed > 0, model)


def _shortfall(sample: Sample, model: RowVariances, terms: np.ndarray) -> np.ndarray:
    """(M,) on average over units. If rows are independent with variances V, and d is the direction
    in which they move an estimate, its t statistic has a variance of about

        Σ_t d_t² V_t  /  Σ_t d_t² (M V M)_tt.

    In the draws, the variances of the residuals under the null take the place of V.
    """
    basis, observed = sample.fit.basis, sample.fit.observed
    mixing = mixing_variances(np.random.default_rng(FIXED_SEED), model.tails, observed.shape)
    errors = model.scales(sample) ** 2 * mixing * observed
    leverage = (basis**2).sum(1)

    def of_residuals(variances: np.ndarray) -> np.ndarray:
        passed_on = ((basis * variances[:, None]) @ basis.mT @ basis * basis).sum(1)
        return np.asarray(variances * (1 - 2 * leverage) + passed_on)

    left, found = of_residuals(errors), []
    for term in terms:
        d = unit_length((sample.fit.inverse[:, [term]] @ basis)[:, 0])
        estimate, seen = np.vecdot(d**2, errors), of_residuals(d**2)
        # Under the null, the residuals keep the errors' part along d.
        under_null = left + 2 * d * off(basis, d * errors) + d**2 * estimate[:, None]
        real = estimate / np.vecdot(seen, errors).clip(1e-300)
        drawn = np.vecdot(d**2, under_null) / np.vecdot(seen, under_null).clip(1e-300)
        found.append(np.log(real / drawn).mean() / 2)
    return np.array(found)


def _shared_loss(fit: Influence, term: int, block_length: int) -> float:
    """Its standard deviation over draws, as a share of the estimates' spread.

    With signs s, an estimate from residuals loses the share |G s|² of its variance, where G is Z′
    times d. Units with like regressors, such as trends, lose alike in each draw. Luck then looks
    less certain than it is, and the test rejects too seldom. With H_i = G_i′G_i off the diagonal,
    the shared loss has the variance 2 tr(H_i H_j), on average over pairs of units.
    """
    some = slice(None, None, -(-len(fit.basis) // MOST_PAIRED))
    basis, r_inverse = fit.basis[some], fit.inverse[some, term]
    by_row = _others(basis, r_inverse) * (unit_length(r_inverse)[:, None] @ basis)
    blocks = np.unique(fit.places_in_calendar[some] // block_length, return_inverse=True)[1]
    (units, others, _), width = by_row.shape, blocks.max() + 1
    cells = width * np.arange(units * others).reshape(units, -1, 1) + blocks.reshape(units, 1, -1)
    g = np.bincount(cells.ravel(), by_row.ravel(), units * others * width).reshape(-1, width)
    own = g.reshape(units, others, width)
    diagonals = (own**2).sum(1)
    pairs = np.sum((g.T @ g if width < len(g) else g @ g.T) ** 2) - np.sum((own @ own.mT) ** 2)
    pairs -= np.sum(diagonals.sum(0) ** 2) - np.sum(diagonals**2)
    return float(np.sqrt(2 * max(pairs, 0) / (units * (units - 1))) / 2)


def _others(basis: np.ndarray, r_inverse: np.ndarray) -> np.ndarray:
    """Z′ (n, K - 1, T), orthonormal, from Q′ (n, K, T) and the tested term's row of R⁻¹ (n, K)."""
    return np.asarray(np.linalg.qr(r_inverse[..., None], "complete").Q[..., 1:].mT @ basis)


def impute(
    rng: np.random.Generator,
    residuals: np.ndarray,
    basis: np.ndarray,
    r_inverse: np.ndarray,
    scales: np.ndarray,
    observed: np.ndarray,
    tails: float,
) -> np.ndarray:
    """Errors (n, T) that leave these `residuals` under the null, given the rows' `scales` (n, T).

    `basis` (n, K, T) is Q′, and `r_inverse` (n, K) the tested term's row of R⁻¹. Given each row's
    mixing variance, b and sigma have the posterior of weighted least squares.
    """
    others = _others(basis, r_inverse)
    freedom, shape = observed.sum(1, keepdims=True) - others.shape[1], observed.shape
    own = scales
    for _ in range(SWEEPS if tails else 1):
        weighted, normals = weighted_basis(others, own), rng.standard_normal(shape)
        left = off(weighted, residuals / own)
        sigma = np.sqrt((left**2).sum(1, keepdims=True) / rng.chisquare(freedom))
        errors = own * (left + sigma * (normals - off(weighted, normals)))
        if tails:
            squares = (errors / (sigma * scales)) ** 2
            own = scales * np.sqrt((1 / tails + squares) / rng.chisquare(1 / tails + 1, shape))
    return np.asarray(errors)
