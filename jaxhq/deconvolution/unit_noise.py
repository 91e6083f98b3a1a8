"""How far each unit's estimate may lie from its true coefficient."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.engine.passes import Passes
from jaxhq.errors import InputError
from jaxhq.kernels.moderation import KNOWN, LEAST_FREEDOM, moderate, t_variance
from jaxhq.kernels.serial_errors import SerialErrors, SerialNoise, lagged_products
from jaxhq.kernels.unit_rows import UnitRows, hc2_scores, hc2_weights, residual_room, unit_length


@dataclass(frozen=True)
class PeriodScores:
    """Each period's part in each unit's error. They are N x T, so they are read, not kept."""

    rows: Callable[[], Iterable[UnitRows]]
    term: int
    calendar: int
    window: int  # periods in the Bartlett window; 1 where errors are independent over time
    own_persistence: float  # a typical unit's variance in that window, over its plain variance

    def summed(self, groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """(G, T) sums within `groups` (N,), once each unit's scores have the length `sizes`."""
        total = np.zeros((groups.max() + 1) * self.calendar)
        for chunk in self.rows():
            scores = unit_length(_scores(chunk, self.term)) * sizes[chunk.units, None]
            cells = groups[chunk.units, None] * self.calendar + chunk.places_in_calendar
            np.add.at(total, cells.ravel(), scores.ravel())
        return total.reshape(-1, self.calendar)


@dataclass(frozen=True)
class UnitNoise:
    """Unit i's error is `bias[i]`, plus `std_errors[i]` times Student's t with `freedom[i]`."""

    std_errors: np.ndarray  # (N,)
    freedom: np.ndarray  # (N,)
    scores: PeriodScores | None = None  # where shocks hit units together
    log_error: float = 0.0  # the standard error of a log factor that all the variances share
    log_bias: float = 0.0  # the part of that error that more units do not shrink
    lasts: bool = True  # False where the halves of the periods show no difference between units
    bias: np.ndarray | float = 0.0  # (N,) of each unit's estimate
    skewness: np.ndarray | None = None  # (N,) of each unit's error, as its own residuals show it
    # An error that all units share, of P standard normal parts. For bins (N,) this gives how far
    # each part moves the sum of a bin's estimates: (B, P).
    moves: Callable[[np.ndarray], np.ndarray] | None = None
    passes: Passes = field(default_factory=Passes)

    def p_values(self, gaps: np.ndarray) -> np.ndarray:
        """(N,) two-sided, for estimates that lie these `gaps` (N,) from the null."""
        from scipy.special import stdtr

        tails = np.where(self.freedom < KNOWN, 1 / self.freedom, 0) + self.log_error**2 / 2
        freedom = 1 / tails.clip(1e-300)
        return np.asarray(2 * stdtr(freedom, -np.abs(gaps - self.bias) / self.std_errors))


def given_noise(std_errors: np.ndarray) -> UnitNoise:
    """Independent normal errors, whose standard errors (N,) are taken as known."""
    std_errors = np.asarray(std_errors, dtype=np.float64)
    if std_errors.ndim != 1 or not (np.isfinite(std_errors) & (std_errors >= 0)).all():
        raise InputError(
            "Deconvolution requires one finite standard error, zero or more, for each unit. "
            "Drop the units that have none."
        )
    return UnitNoise(std_errors, np.full(len(std_errors), KNOWN))


def measured_noise(
    rows: Callable[[], Iterable[UnitRows]],
    term: int,
    units: int,
    calendar: int,
    common: bool,
    serial: SerialNoise | None,
) -> UnitNoise:
    """The noise in one term's least-squares estimates, from the units' residuals.

    `common` says that shocks hit units together, and `serial` is given where errors are
    correlated over time. `rows` is called once, and once more by `fit_distribution` if `common`.
    """
    # The window of Lazarus, Lewis, Stock and Watson (2018).
    window = round(1.3 * calendar**0.5) if serial and common else 1
    table = np.zeros((len(Measures._fields), units))
    for chunk in rows():
        measures = _measure(chunk, term, serial.model if serial else None, window)
        for column, values in zip(table, measures, strict=True):
            column[chunk.units] = values
    found = Measures(*table)
    noisy = found.residual > 0
    variances, freedom = _moderated(found, serial)
    doubt = tuning.VARIANCE_ERROR * np.mean(1 / freedom)
    persistence = float(found.persistence[noisy].mean()) if noisy.any() else 1.0
    return UnitNoise(
        std_errors=np.sqrt(variances),
        freedom=freedom,
        scores=PeriodScores(rows, term, calendar, window, persistence) if common else None,
        log_error=float(np.hypot(serial.log_error if serial else 0, doubt)),
        log_bias=float(doubt),
        lasts=serial is None or serial.lasts,
        skewness=found.skewness.copy(),
    )


class Measures(NamedTuple):
    """What n units' own rows say of their errors. Each is (n,), or (1,) if all are alike."""

    residual: np.ndarray  # the residual variance s²
    spare: np.ndarray  # its degrees of freedom, T - K
    exposure: np.ndarray  # the estimate's variance over s², if all rows are equally noisy
    ratio: np.ndarray  # HC2 over that variance
    ratio_variance: np.ndarray  # its variance under independent normal errors
    root: np.ndarray  # the autocorrelation of successive scores
    skewness: np.ndarray
    persistence: np.ndarray  # the scores' variance in the Bartlett window, over their plain one


def _measure(chunk: UnitRows, term: int, model: SerialErrors | None, window: int) -> Measures:
    basis, pulls = chunk.basis, chunk.pulls[:, [term]]
    spare = chunk.lengths - basis.shape[1]
    if (spare < 1).any():
        raise InputError(
            "Deconvolution measures each unit's noise from its residuals, and a unit with "
            "as many terms as periods has none. Drop such units, or use fewer regressors."
        )
    weights, scores = hc2_weights(chunk, slice(term, term + 1))[:, 0], _scores(chunk, term)
    directions, exposure = unit_length(scores), np.vecdot(pulls, pulls)[:, 0]
    residual = np.vecdot(chunk.residuals, chunk.residuals) / spare
    # With A the weights of HC2 and M = I - Q'Q, its degrees of freedom are tr(AM)² / tr(AMAM)
    # (Bell and McCaffrey, 2002).
    squares = np.vecdot(weights**2, 2 * residual_room(basis) - 1)
    squares += np.sum(((basis * weights[:, None]) @ basis.mT) ** 2, axis=(1, 2))
    ratio_variance = 2 * (spare * squares / exposure / exposure - 1).clip(0) / (spare + 2)
    expected = exposure  # of HC2, over that of s²
    if model is not None:
        lengths = chunk.lengths[: len(basis)]
        by_row = model.residual_variances(basis, lengths)
        mean = by_row.sum(1) / spare  # of s²
        exposure = np.vecdot(pulls, model.times(pulls, lengths))[:, 0] / mean
        expected = np.vecdot(weights, by_row) / mean
    return Measures(
        residual=residual,
        spare=spare,
        exposure=exposure,
        ratio=np.vecdot(scores, scores) / (expected * residual).clip(1e-300),
        ratio_variance=ratio_variance,
        root=np.vecdot(directions[:, 1:], directions[:, :-1]),
        skewness=np.einsum("nt,nt,nt->n", directions, directions, directions),
        persistence=bartlett(directions, window) if window > 1 else np.ones(1),
    )


def _moderated(found: Measures, serial: SerialNoise | None) -> tuple[np.ndarray, np.ndarray]:
    """The square of each unit's scale (N,), and its degrees of freedom (N,).

    It is a product of factors, each shrunk towards the other units' by empirical Bayes.
    """
    noisy, spare = found.residual > 0, found.spare
    if not noisy.any():
        return found.residual, np.full(len(spare), KNOWN)
    persistence, doubt = 1.0, np.zeros(len(spare))  # the latter is the variance of a factor's log
    if serial is not None:
        # Kendall's (1954) bias of a root is -(1 + 3 r) / T.
        raised = found.root + (1 + 3 * found.root) / spare
        roots, root_variance = _shrunk(raised, (1 + 3 / spare) ** 2 / spare, noisy)
        # The factor (1 + r) / (1 - r) is at most the number of rows.
        roots = roots.clip(-spare / (spare + 2), spare / (spare + 2))
        persistence, doubt = (1 + roots) / (1 - roots), 4 * root_variance
        # Correlated residuals repeat each other (Bartlett, 1946).
        square = found.root[noisy].mean() ** 2
        spare = (spare * (1 - square) / (1 + square)).clip(1)
    residual, freedom = moderate(found.residual, spare)
    mean = found.ratio[noisy].mean() or 1.0
    ratios, ratio_variance = _shrunk(found.ratio / mean, found.ratio_variance, noisy)
    # Noisy rows raise both s² and the ratio, so the ratio's mean is weighted by s².
    mean = np.average(found.ratio[noisy], weights=found.residual[noisy] / residual[noisy])
    variances = t_variance(residual, freedom) * found.exposure * persistence * ratios * mean
    if serial is not None and (level := serial.weights @ variances[serial.places]):
        variances *= serial.variance / level
    # The log of χ² has a variance of about 2 over its degrees of freedom.
    freedom = np.where(noisy, 1 / (1 / freedom + (doubt + ratio_variance) / 2), KNOWN)
    freedom = freedom.clip(LEAST_FREEDOM)
    return variances * (1 - 2 / freedom), freedom


def _shrunk(
    values: np.ndarray, chance: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and variances (N,) of `values`, whose errors have the variances `chance`.

    The prior is normal, with the moments that the units which are `used` give it.
    """
    mean, spread = values[used].mean(), max(values[used].var() - chance[used].mean(), 0)
    trust = spread / (spread + chance).clip(1e-300)
    return mean + trust * (values - mean), trust * chance


def bartlett(series: np.ndarray, window: int) -> np.ndarray:
    """(...,) the variance of the sum of `series` (..., T), by Newey and West (1987)."""
    weights = 2 * (1 - np.arange(window) / window)
    weights[0] = 1
    return np.asarray(lagged_products(series, np.arange(window)) @ weights)


def _scores(chunk: UnitRows, term: int) -> np.ndarray:
    """(n, T) scores, whose squares sum to the HC2 variance."""
    return hc2_scores(chunk, slice(term, term + 1))[:, 0]
