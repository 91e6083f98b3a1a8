"""How the errors' variance differs between a unit's rows, by one model that all units share.

    e_it  =  sigma_i exp(f_it / 2) u_it,        u_it ~ t(nu),        f_it = a_t + Σ_j f_j(z_itj)

The z are the row's weight and its regressors, both as given and standardised within the unit. Each
f_j is piecewise linear in the normal score of z_j among all rows. A row of high leverage has next
to no residual of its own, so only the like rows of other units can show how noisy it is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from jaxhq.data.contents import evenly_spaced
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.rows import StackedUnits, padded
from jaxhq.kernels.least_squares import (
    Influence,
    factor,
    gram_schmidt,
    one_less_leverage,
    unit_length,
)

KNOTS = np.arange(-4, 5)  # normal scores
SCORES = np.linspace(-4, 4, 33)  # at which each z's quantiles are kept
# Neighbouring periods share an a_t, so that each rests on enough rows for an error of 0.1.
ROWS_A_STRETCH, MOST_STRETCHES = 200, 50
MOST_STEPS, LONGEST_STEP = 50, 3.0  # of Fisher scoring; the latter is in any row's log variance
# Scoring ends at a step this small, in squared standard errors. The information that it uses is an
# upper bound, so steps fall short, and the fit that refines a first one goes on for longer.
ROUGH, REFINED = 1.0, 0.05
TAILS = np.linspace(0, 0.5, 6)  # values of 1 / nu, from the normal to an infinite variance
FIXED_SEED = (0, 3)  # not a plain 0, whose numbers may be those of a simulated panel's regressor


class Sample(NamedTuple):
    """n units side by side."""

    fit: Influence
    z: np.ndarray  # (J, n, T)
    stretch: np.ndarray  # (n, T) which a_t each row has
    stretches: int

    @classmethod
    def of(cls, fits: UnitFits, places: np.ndarray) -> "Sample":
        """The units at these rising `places`."""
        record, calendar = fits.linear_record, fits.sizes["periods"]
        chosen = np.zeros(len(record.kept), bool)
        chosen[np.flatnonzero(record.kept)[places]] = True
        data = (record.panel.as_given or record.panel).thinned(chosen, len(places))
        y, x, periods = padded(data)
        fit = record.rows.sample(places).side_by_side(y.shape[1])
        # A unit's first row is taken off, so that a constant is exactly zero.
        own = (x - x[:, :1]).transpose(2, 0, 1) * fit.observed
        own = (own - own.sum(2, keepdims=True) / fit.lengths[:, None]) * fit.observed
        z = [*x.transpose(2, 0, 1), *unit_length(own) * np.sqrt(fit.lengths[:, None])]
        if data.has_weights:
            z.append(np.zeros_like(y))
            for bucket in data.buckets:
                z[-1][bucket.units, : bucket.y.shape[1]] = bucket.weights
        stretches = max(min(calendar, MOST_STRETCHES, int(fits.lengths.sum()) // ROWS_A_STRETCH), 1)
        return cls(fit, np.array(z), periods.astype(np.int64) * stretches // calendar, stretches)

    @classmethod
    def spaced(cls, fits: UnitFits, most: int) -> "Sample":
        """So many evenly spaced units, or all."""
        return cls.of(fits, evenly_spaced(len(fits.units), most))


class RowVariances(NamedTuple):
    quantiles: dict[int, np.ndarray]  # at `SCORES`, of each z_j that is not constant
    coefficients: np.ndarray  # each f_j at the `KNOTS`, and then the a_t
    tails: float  # 1 / nu

    def scales(self, sample: Sample) -> np.ndarray:
        """(n, T) exp(f / 2)."""
        return _scales(_design(sample, self.quantiles) @ self.coefficients, sample.fit.observed)


def fit_row_variances(sample: Sample, start: RowVariances | None = None) -> RowVariances:
    """f by Fisher scoring on the normal restricted likelihood, and then nu. No seed changes them.

    With r and h the residuals and leverages of weighted least squares, and s² a unit's mean square,
    a row's score in f is (r² / s² - (1 - h)) / 2, and its information at most (1 - h) / 2.
    """
    fit, observed = sample.fit, sample.fit.observed
    levels = scipy.special.ndtr(SCORES)
    quantiles = {j: np.quantile(z[observed], levels) for j, z in enumerate(sample.z)}
    quantiles = {j: own for j, own in quantiles.items() if own[0] < own[-1]}
    design, prior = _design(sample, quantiles), _prior(len(quantiles), sample.stretches)
    coefficients = np.zeros(len(prior))
    if start is not None and start.quantiles.keys() == quantiles.keys():
        coefficients += start.coefficients
    rows, ends = np.arange(design.shape[0]), np.append(0, fit.lengths.cumsum())

    for _ in range(MOST_STEPS):
        scales = _scales(design @ coefficients, observed)
        basis = weighted_basis(fit.basis, scales)
        residuals = off(basis, fit.residuals / scales)
        free = one_less_leverage(basis) * observed
        mean_square = (residuals**2).sum(1, keepdims=True) / fit.freedom[:, None]
        score = design.T @ (residuals**2 / mean_square.clip(1e-300) - free)[observed]
        score -= prior @ coefficients
        # Each unit's own sigma takes the mean of its rows out of the information.
        by_unit = scipy.sparse.csr_array((free[observed], rows, ends)) @ design
        means = by_unit.toarray() / np.sqrt(free.sum(1, keepdims=True))
        weighted = scipy.sparse.diags_array(free[observed]) @ design
        step = np.linalg.solve((design.T @ weighted).toarray() - means.T @ means + prior, score)
        coefficients += step / max(np.abs(design @ step).max() / LONGEST_STEP, 1)
        if step @ score < (ROUGH if start is None else REFINED):
            break
    return RowVariances(quantiles, coefficients, _tails(residuals, basis, observed))


def evened(units: StackedUnits, scales: np.ndarray) -> StackedUnits:
    """With each row divided by its scale (n, T), and fitted again."""
    y, x = units.y / scales, units.x / scales[..., None]
    own = factor(y, x, units.lengths)
    fit = units.fit._replace(basis=own.basis, inverse=own.inverse, residuals=own.residuals)
    return replace(units, y=y, x=x, fit=fit)


def weighted_basis(basis: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Q′ (n, K, T) once each row is divided by its scale (n, T)."""
    return gram_schmidt((basis / scales[:, None]).mT).basis


def off(basis: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The residuals of y (n, T) on an orthonormal `basis` (n, K, T)."""
    return np.asarray(y - (np.vecdot(basis, y[:, None])[:, None] @ basis)[:, 0])


def mixing_variances(rng: np.random.Generator, tails: float, shape: tuple[int, ...]) -> np.ndarray:
    """A t(nu) number is a normal one with such a variance."""
    return 1 / (tails * rng.chisquare(1 / tails, shape)) if tails else np.ones(shape)


def _tails(residuals: np.ndarray, basis: np.ndarray, observed: np.ndarray) -> float:
    """The 1 / nu at which simulated residuals have the real ones' mean of Σ|r| / √Σr²."""

    def evenness(own: np.ndarray) -> float:
        return float(np.mean(np.abs(own).sum(1) / np.linalg.norm(own, axis=1).clip(1e-300)))

    rng = np.random.default_rng(FIXED_SEED)
    normals = rng.standard_normal(observed.shape) * observed
    errors = (normals * np.sqrt(mixing_variances(rng, own, observed.shape)) for own in TAILS)
    simulated = np.minimum.accumulate([evenness(off(basis, own)) for own in errors])
    return float(np.interp(-evenness(residuals), -simulated, TAILS))


def _scales(log_variances: np.ndarray, observed: np.ndarray) -> np.ndarray:
    scales = np.ones(observed.shape)
    scales[observed] = np.exp(log_variances / 2)
    return scales


def _design(sample: Sample, quantiles: dict[int, np.ndarray]) -> "scipy.sparse.csr_array":
    """Times the coefficients, it gives f in each observed row."""
    observed, first = sample.fit.observed, 0
    columns, values = [], []
    for j, own in quantiles.items():
        score = np.interp(sample.z[j][observed], own, SCORES) - KNOTS[0]
        below = score.astype(int).clip(max=len(KNOTS) - 2)
        columns += [first + below, first + below + 1]
        values += [below + 1 - score, score - below]
        first += len(KNOTS)
    columns.append(first + sample.stretch[observed])
    values.append(np.ones(rows := len(columns[0])))
    entries = np.ravel(values, "F"), np.ravel(columns, "F"), np.arange(rows + 1) * len(columns)
    return scipy.sparse.csr_array(entries, (rows, first + sample.stretches))


def _prior(functions: int, stretches: int) -> np.ndarray:
    """Each f_j's steps, its value at the middle knot and each a_t get one row's information.

    That settles what the rows leave open, such as the knots between a dummy's two values.
    """
    steps = np.vstack([np.diff(np.eye(len(KNOTS)), axis=0), KNOTS == 0])
    prior = np.eye(functions * len(KNOTS) + stretches)
    prior[:-stretches, :-stretches] = np.kron(np.eye(functions), steps.T @ steps)
    return prior
