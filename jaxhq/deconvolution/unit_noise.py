"""How far each unit's estimate may lie from its true coefficient."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxhq.deconvolution.autocorrelation import (
    Autocorrelation,
    correlate,
    lagged_products,
    pooled_autocorrelation,
)
from jaxhq.deconvolution.moderation import KNOWN, moderate
from jaxhq.errors import InputError
from jaxhq.kernels.unit_rows import UnitRows, residual_room, unit_length

# Below three degrees of freedom, Student's t has too heavy a tail to be told from the law's.
LEAST_FREEDOM = 3.0
# Student's t describes the noise to first order in 1 / freedom. The variances that it implies
# are taken to be off by this multiple of the next order, which matters in short panels only.
MODEL_ERROR = 2.0
# Where leverage hides noise, a large error also makes its own standard error small. So the
# variances may be off by this multiple of their correction for leverage.
LEVERAGE_ERROR = 2.0
# The autocorrelation's error comes from a jackknife over units, which misses what they share.
# Under common shocks it was about this many times too small in simulations.
COMMON_ERROR = 2.0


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
            periods = np.arange(scores.shape[1]) if chunk.periods is None else chunk.periods
            cells = groups[chunk.units, None] * self.calendar + periods.clip(0, self.calendar - 1)
            np.add.at(total, cells.ravel(), scores.ravel())
        return total.reshape(-1, self.calendar)


@dataclass(frozen=True)
class UnitNoise:
    """Unit i's error is `std_errors[i]` times Student's t with `freedom[i]` degrees of freedom."""

    std_errors: np.ndarray  # (N,)
    freedom: np.ndarray  # (N,)
    scores: PeriodScores | None = None  # where shocks hit units together
    log_error: float = 0.0  # the standard error of a log factor that all the variances share
    too_persistent: bool = False  # the correlation over time is too strong to correct for
    skewness: np.ndarray | None = None  # (N,) of each unit's error, as its own residuals show it
    # An error that all units share, of P standard normal parts. For bins (N,) this gives how far
    # each part moves the sum of a bin's estimates: (B, P).
    moves: Callable[[np.ndarray], np.ndarray] | None = None

    def p_values(self, gaps: np.ndarray) -> np.ndarray:
        """(N,) two-sided, for estimates that lie these `gaps` (N,) from the null."""
        from scipy.special import stdtr

        freedom = np.where(self.freedom < KNOWN, self.freedom, np.inf)
        return np.asarray(2 * stdtr(freedom, -np.abs(gaps) / self.std_errors))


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
    *,
    common: bool,
    serial: bool,
) -> UnitNoise:
    """The noise in one term's least-squares estimates, from the units' residuals.

    Variances are HC2 (MacKinnon and White, 1985), with Satterthwaite's degrees of freedom.
    `common` says that shocks hit units together, and `serial` that errors are correlated over
    time. `rows` is called once, once more if `serial`, and once by `fit_law` if `common`.
    """
    pooled = pooled_autocorrelation(rows(), term, units, calendar) if serial else None
    # The window of Lazarus, Lewis, Stock and Watson (2018).
    window = round(1.3 * calendar**0.5) if serial and common else 1
    table = np.zeros((len(Measures._fields), units))
    for chunk in rows():
        for column, values in zip(table, _measure(chunk, term, pooled, window), strict=True):
            column[chunk.units] = values
    found = Measures(*table)
    noisy = found.variances > 0

    if pooled is None:
        freedom, factor = found.freedom, _leverage_factor(found)
        log_error = LEVERAGE_ERROR * abs(np.log(factor))
    else:
        # Correlated residuals repeat each other (Bartlett, 1946).
        freedom = np.maximum(found.freedom / (2 * (pooled.of_residuals**2).sum() - 1), 1)
        factor, log_error = 1.0, pooled.log_error * (COMMON_ERROR if common else 1)
    model_error = MODEL_ERROR * np.mean(1 / freedom.clip(2)) ** 2
    variances, freedom = moderate(factor * found.variances, freedom, found.exposure)
    persistence = float(found.persistence[noisy].mean()) if noisy.any() else 1.0
    return UnitNoise(
        std_errors=np.sqrt(variances),
        freedom=np.maximum(freedom, LEAST_FREEDOM),
        scores=PeriodScores(rows, term, calendar, window, persistence) if common else None,
        log_error=float(np.hypot(log_error, model_error)),
        too_persistent=pooled is not None and pooled.too_persistent,
        skewness=found.skewness.copy(),
    )


class Measures(NamedTuple):
    """What n units' own rows say of their errors. Each is (n,), or (1,) if all are alike."""

    variances: np.ndarray
    exposure: np.ndarray  # the variance if each row's error had a variance of 1
    freedom: np.ndarray
    skewness: np.ndarray
    persistence: np.ndarray  # the scores' variance in the Bartlett window, over their plain one
    typical: np.ndarray  # the variance if all of the unit's rows were equally noisy
    echo: np.ndarray  # the mean of HC2, if the rows' variances were those that HC2 gives them


def _measure(chunk: UnitRows, term: int, pooled: Autocorrelation | None, window: int) -> Measures:
    spare = chunk.lengths - chunk.basis.shape[1]
    if (spare < 1).any():
        raise InputError(
            "Deconvolution measures each unit's noise from its residuals, and a unit with "
            "as many terms as periods has none. Drop such units, or use fewer regressors."
        )
    scores, squares = _scores(chunk, term), chunk.pulls[:, term] ** 2
    directions = unit_length(scores)
    variances, exposure = np.einsum("nt,nt->n", scores, scores), squares.sum(1)
    shares = squares / exposure[:, None]
    found = Measures(
        variances=variances,
        exposure=exposure,
        freedom=np.minimum(spare, 1 / np.einsum("nt,nt->n", shares, shares)),
        skewness=np.einsum("nt,nt,nt->n", directions, directions, directions),
        persistence=bartlett(directions, window) if window > 1 else np.ones(1),
        typical=exposure * np.einsum("nt,nt->n", chunk.residuals, chunk.residuals) / spare,
        echo=_echo(chunk, term) if pooled is None else variances,
    )
    if pooled is None:
        return found
    true, measured = _correlated_variances(chunk, term, pooled.of_errors)
    return found._replace(variances=variances * (true / measured), exposure=true)


def _echo(chunk: UnitRows, term: int) -> np.ndarray:
    """(n,) the mean of HC2, were the rows' variances W their squared residuals over 1 - leverage.

    With M = I - QQ', a squared residual then has the mean diag(MWM).
    """
    basis, room = chunk.basis, residual_room(chunk.basis)
    weights = chunk.pulls[:, term] ** 2 / room  # of the squared residuals in HC2
    # diag(QQ'WQQ') enters through the sum of its entries times the weights, which is symmetric.
    weighted = (basis * weights[:, None]) @ basis.transpose(0, 2, 1)
    spread = np.einsum("nkt,nkt->nt", basis, weighted @ basis)
    return np.asarray((chunk.residuals**2 * ((weights * (2 * room - 1) + spread) / room)).sum(1))


def _leverage_factor(found: Measures) -> float:
    """The factor by which HC2 falls short, pooled over units.

    HC2 is unbiased where a unit's rows are equally noisy, and too small where the rows with most
    leverage are the noisiest. This is one step of Cribari-Neto, Ferrari and Cordeiro's (2000)
    correction for that.
    """
    noisy = (found.variances > 0) & (found.typical > 0)
    if not noisy.any():
        return 1.0
    measured, echo = (part[noisy] / found.typical[noisy] for part in (found.variances, found.echo))
    return float(np.clip(measured.sum() / echo.sum(), 0.5, 2))


def bartlett(series: np.ndarray, window: int) -> np.ndarray:
    """(...,) the variance of the sum of `series` (..., T), by Newey and West (1987)."""
    weights = 2 * (1 - np.arange(window) / window)
    weights[0] = 1
    return np.asarray(lagged_products(series, series, window) @ weights)


def _scores(chunk: UnitRows, term: int) -> np.ndarray:
    """(n, T) scores, whose squares sum to the HC2 variance."""
    return np.asarray(chunk.pulls[:, term] / np.sqrt(residual_room(chunk.basis)) * chunk.residuals)


def _correlated_variances(
    chunk: UnitRows, term: int, autocorrelation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For errors with correlation S: an estimate's variance (n,), and the mean of its HC2 (n,)."""
    basis, pulls = chunk.basis, chunk.pulls[:, term]
    carried = correlate(basis, autocorrelation)  # Q'S
    within = carried @ basis.transpose(0, 2, 1)  # Q'SQ
    loadings = np.einsum("nkt,nt->nk", basis, pulls)  # the pulls are a combination of Q's columns
    true = np.einsum("nj,njk,nk->n", loadings, within, loadings)
    residual = 1 + np.einsum("nkt,nkt->nt", basis, within @ basis - 2 * carried)  # diag(MSM)
    measured = (pulls**2 * residual / residual_room(chunk.basis)).sum(1)
    return true, np.maximum(measured, 1e-6 * true)
