"""How far each unit's estimate may lie from its true coefficient.

Unit i's error is σ_i times Student's t with ν_i degrees of freedom. Its variance is a product,

    s_i²  ×  Σ_t W_it²  ×  HC2_i / (s_i² Σ_t W_it²)  ×  (1 + ρ_i) / (1 - ρ_i),

of the residual variance, what the regressors imply, the ratio of HC2 to those two, and a factor
for the autocorrelation ρ_i of its scores. Ours: the noisy factors are each shrunk towards the
other units' by empirical Bayes, and ν_i holds what stays unknown of them. The last factor counts
only under correlation over time, and then all variances are scaled to the halves' measure.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxhq import tuning
from jaxhq.dependence.clusters import directions, listed_directions
from jaxhq.dependence.serial import SerialErrors, SerialNoise, bartlett
from jaxhq.engine.passes import Passes
from jaxhq.errors import InputError
from jaxhq.first_step.rows import UnitRows
from jaxhq.kernels.arrays import Entries, among, namespace
from jaxhq.kernels.least_squares import Influence, hc2_roots, one_less_leverage, unit_length
from jaxhq.kernels.moderation import KNOWN, LEAST_FREEDOM, moderate, t_variance
from jaxhq.kernels.normal import student_p_values, tamed

STAGE = "noise"
MOST_DENSE = 2**21  # bins times periods; a larger table is sparse, unless the rows would fill it


@dataclass(frozen=True)
class PeriodScores:
    """Each period's part in each unit's error. They are N x T, so they are read, not kept."""

    rows: UnitRows
    term: int
    window: int  # periods in the Bartlett window; 1 where errors are independent over time
    own_persistence: float  # a typical unit's variance in that window, over its plain variance

    @property
    def calendar(self) -> int:
        return self.rows.calendar

    def summed(self, bins: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """(B, C) sums within `bins` (N,), once each unit's scores have the length `sizes` (N,).

        On a long calendar it is a sparse array.
        """
        rows, term, shape = self.rows, np.array([self.term]), (int(bins.max()) + 1, self.calendar)
        if shape[0] * shape[1] <= max(MOST_DENSE, sum(own.size for own in rows.residuals)):
            return rows.total(STAGE, _by_bin, [bins * self.calendar, sizes], term, shapes=[shape])[
                0
            ]
        values, units, periods = listed_directions(rows, self.term)
        return scipy.sparse.csr_array((values * sizes[units], (bins[units], periods)), shape)


def _by_bin(
    rows: Influence, starts: np.ndarray, sizes: np.ndarray, term: np.ndarray
) -> tuple[Entries]:
    cells = starts[:, None] + rows.places_in_calendar
    return (Entries(cells, directions(rows, term) * sizes[:, None]),)


@dataclass(frozen=True)
class UnitNoise:
    """Unit i's error is `bias[i]`, plus `std_errors[i]` times Student's t with `freedom[i]`."""

    std_errors: np.ndarray  # (N,) σ
    freedom: np.ndarray  # (N,) ν
    period_scores: PeriodScores | None = None  # where shocks hit units together
    log_error: float = 0.0  # the standard error of a log factor that all the variances share
    log_bias: float = 0.0  # the part of that error that more units do not shrink
    lasts: bool = True  # False where the halves of the periods show no difference between units
    bias: np.ndarray | float = 0.0  # (N,) of each unit's estimate
    skewness: np.ndarray | None = None  # (N,) of each unit's error, as its own residuals show it
    # An error that all units share, of P standard normal parts. For bins (N,) this gives how far
    # each part moves the sum of a bin's estimates: (B, P). It may be given weights (N,) too.
    moves: Callable[..., np.ndarray] | None = None
    source: tuple[UnitRows, int] | None = None  # the rows and the term, where it was measured
    passes: Passes = field(default_factory=Passes)  # where the work on all N units runs

    def p_values(self, gaps: np.ndarray) -> np.ndarray:
        """(N,) two-sided, for estimates that lie these `gaps` (N,) from the null."""
        arrays = gaps, self.bias, self.std_errors, self.freedom, self.log_error
        return self.passes.call("posteriors", _p_values, *arrays)


def _p_values(
    gaps: np.ndarray, bias: np.ndarray, scales: np.ndarray, freedom: np.ndarray, log_error: float
) -> np.ndarray:
    """An error that all variances share raises 1 / ν by half its square."""
    inverse = namespace(gaps).where(freedom < KNOWN, 1 / freedom, 0) + log_error**2 / 2
    return student_p_values((gaps - bias) / scales, 1 / inverse.clip(1e-300))


def given_noise(std_errors: np.ndarray, passes: Passes | None = None) -> UnitNoise:
    """Independent normal errors, whose standard errors (N,) are taken as known."""
    std_errors = np.asarray(std_errors, dtype=np.float64)
    if std_errors.ndim != 1 or not (np.isfinite(std_errors) & (std_errors >= 0)).all():
        raise InputError(
            "Deconvolution requires one finite standard error, zero or more, for each unit. "
            "Drop the units that have none."
        )
    return UnitNoise(std_errors, np.full(len(std_errors), KNOWN), passes=passes or Passes())


def measured_noise(
    rows: UnitRows,
    term: int,
    common: bool,
    serial: SerialNoise | None,
    unit_weights: np.ndarray | None = None,
) -> UnitNoise:
    """The noise in one term's estimates, from the units' residuals.

    `common` says that shocks hit units together, and `serial` is given where errors are
    correlated over time.
    """
    # The window of Lazarus, Lewis, Stock and Watson (2018).
    window = round(1.3 * rows.calendar**0.5) if serial and common else 1
    found = rows.by_unit(STAGE, _measure, np.array([term]), serial and serial.model, window=window)
    if (found.freedom < 1).any():
        raise InputError(
            "Deconvolution measures each unit's noise from its residuals, and a unit with "
            "as many terms as periods has none. Drop such units, or use fewer regressors."
        )
    std_errors, freedom, persistence = found.residual, np.full(rows.units, KNOWN), np.ones(())
    if found.residual.any():
        if unit_weights is not None:
            found = _without_trend(found, unit_weights)
        std_errors, freedom, persistence = rows.passes.call(
            STAGE, _scale_and_freedom, found, serial
        )
    log_bias = float(tuning.VARIANCE_ERROR * np.mean(1 / freedom))
    return UnitNoise(
        std_errors=std_errors,
        freedom=freedom,
        period_scores=PeriodScores(rows, term, window, float(persistence)) if common else None,
        log_error=float(np.hypot(serial.log_error if serial else 0, log_bias)),
        log_bias=log_bias,
        lasts=serial is None or serial.lasts,
        skewness=found.skewness,
        source=(rows, term),
        passes=rows.passes,
    )


class Measures(NamedTuple):
    """What n units' own rows say of their errors. Each is (n,), or (1,) if all are alike."""

    residual: np.ndarray  # the residual variance s²
    freedom: np.ndarray  # its degrees of freedom, T - K
    variance_factor: np.ndarray  # the estimate's variance over s², if all rows are equally noisy
    ratio: np.ndarray  # HC2 over its mean in that case
    ratio_variance: np.ndarray  # its variance under independent normal errors
    autocorrelation: np.ndarray  # of successive scores
    skewness: np.ndarray
    persistence: np.ndarray  # the scores' variance in the Bartlett window, over their plain one


def _measure(
    rows: Influence, term: np.ndarray, model: SerialErrors | None, *, window: int
) -> Measures:
    """Of the `term` (1,). A `model` of the errors changes what the regressors imply."""
    xp, basis, freedom = namespace(rows.basis), rows.basis, rows.freedom
    inverse, left = rows.inverse[:, term], one_less_leverage(basis)
    roots = hc2_roots(rows, inverse @ basis, left)[:, 0]
    scores, hc2 = roots * rows.residuals, roots**2
    scaled, residual = unit_length(scores), rows.residual_variance
    variance_factor = expected_hc2 = xp.vecdot(inverse, inverse)[:, 0]  # each over s²
    # With A the weights of HC2 and M = I - QQ′, its degrees of freedom are tr(AM)² / tr(AMAM)
    # (Bell and McCaffrey, 2002).
    qa = basis * hc2[:, None]
    qaq = qa @ basis.mT
    trace = xp.vecdot(hc2**2, 2 * left - 1) + _trace(qaq, qaq)
    excess = freedom * trace / variance_factor / variance_factor - 1
    if model is not None:
        # With V the errors' covariance, E[e′e] = tr(MV) and E[HC2] = tr(AMVM).
        lengths = rows.lengths[: len(basis)]
        qv, by_row = model.times(basis, lengths), model.error_variances(lengths, basis.shape[2])
        qvq = qv @ basis.mT
        expected_residual = (by_row.sum(1) - xp.einsum("nkk->n", qvq)) / freedom
        variance_factor = xp.vecdot(inverse @ qvq, inverse)[:, 0] / expected_residual
        expected_hc2 = xp.vecdot(hc2, by_row) - 2 * _trace(qa, qv) + _trace(qaq, qvq)
        expected_hc2 = expected_hc2 / expected_residual
    return Measures(
        residual=residual,
        freedom=freedom.astype(float),
        variance_factor=variance_factor,
        ratio=xp.vecdot(scores, scores) / (expected_hc2 * residual).clip(1e-300),
        ratio_variance=2 * excess.clip(0) / (freedom + 2),
        autocorrelation=xp.vecdot(scaled[:, 1:], scaled[:, :-1]),
        skewness=xp.einsum("nt,nt,nt->n", scaled, scaled, scaled),
        persistence=bartlett(scaled, window) if window > 1 else xp.ones(1),
    )


def _trace(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(n,) tr(one other′), for matrices (n, K, J)."""
    return namespace(one).vecdot(one.reshape(len(one), -1), other.reshape(len(other), -1))


def _without_trend(found: Measures, unit_weights: np.ndarray) -> Measures:
    """With the trend of log s² in the log weight moved into the factor that is not moderated.

    Heavy units are often the precise ones. Shrunk towards all the others, their noise would be
    overstated, and a weighted variance would lose too much.
    """
    noisy, logs = found.residual > 0, tamed(np.log(unit_weights))
    logs = logs - logs[noisy].mean()
    slope = logs[noisy] @ tamed(np.log(found.residual[noisy])) / (logs[noisy] @ logs[noisy] or 1)
    trend = np.exp(slope * logs)
    return found._replace(
        residual=found.residual / trend, variance_factor=found.variance_factor * trend
    )


def _scale_and_freedom(found: Measures, serial: SerialNoise | None) -> tuple[np.ndarray, ...]:
    """σ (N,) and ν (N,), as at the top of this file; and the units' mean `persistence`."""
    xp, noisy = namespace(found.residual), found.residual > 0
    long_run, long_run_error, residual_freedom = 1.0, 0.0, found.freedom
    if serial is not None:
        long_run, long_run_error, residual_freedom = _long_run_factor(found, noisy)
    residual, moderated_freedom = moderate(found.residual, residual_freedom)
    relative, level, ratio_error = _hc2_ratio(found, residual, noisy)
    variances = t_variance(residual, moderated_freedom) * found.variance_factor
    variances = variances * long_run * relative * level
    if serial is not None:  # the halves set the size
        mean = serial.weights @ variances[serial.places]
        variances *= xp.where(mean > 0, serial.variance / xp.where(mean > 0, mean, 1), 1)
    # The log of χ² has a variance of about 2 over its degrees of freedom.
    nu = 1 / (1 / moderated_freedom + (long_run_error + ratio_error) / 2)
    nu = xp.where(noisy, nu, KNOWN).clip(LEAST_FREEDOM)
    # Student's t has the variance ν / (ν - 2), so σ² is that much less than the error's variance.
    return xp.sqrt(variances * (1 - 2 / nu)), nu, among("mean", found.persistence, noisy)


def _long_run_factor(found: Measures, noisy: np.ndarray) -> tuple[Any, Any, np.ndarray]:
    """(N,) each: (1 + ρ) / (1 - ρ), the variance of its log, and the degrees that s² then has."""
    freedom = found.freedom
    # Kendall's (1954) bias of an autocorrelation is -(1 + 3 ρ) / T.
    unbiased = found.autocorrelation + (1 + 3 * found.autocorrelation) / freedom
    rho, rho_variance = _shrunk(unbiased, (1 + 3 / freedom) ** 2 / freedom, noisy)
    rho = rho.clip(-freedom / (freedom + 2), freedom / (freedom + 2))  # a factor of T at most
    # Correlated residuals repeat each other (Bartlett, 1946).
    square = among("mean", found.autocorrelation, noisy) ** 2
    return (1 + rho) / (1 - rho), 4 * rho_variance, (freedom * (1 - square) / (1 + square)).clip(1)


def _hc2_ratio(found: Measures, residual: np.ndarray, noisy: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each unit's shrunk ratio (N,) over the units' level; that level; and the first's variance."""
    xp, mean = namespace(residual), among("mean", found.ratio, noisy)
    relative = found.ratio / xp.where(mean > 0, mean, 1)
    shrunk, variances = _shrunk(relative, found.ratio_variance, noisy)
    # Noisy rows raise both s² and the ratio, so the level is weighted by s² over its moderated one.
    weights = found.residual / xp.where(noisy, residual, 1)
    level = among("sum", found.ratio * weights, noisy) / among("sum", weights, noisy)
    return shrunk, level, variances


def _shrunk(
    values: np.ndarray, variances: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and variances (N,) of `values`, whose errors have these `variances`.

    The prior is normal, with the moments that the units which are `used` give it.
    """
    mean, prior = (
        among("mean", values, used),
        among("var", values, used) - among("mean", variances, used),
    )
    prior = prior.clip(0)
    reliability = prior / (prior + variances).clip(1e-300)
    return mean + reliability * (values - mean), reliability * variances
