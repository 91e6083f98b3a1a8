"""The noise in the units' estimates, as the two halves of their periods show it.

With θ a unit's estimate and a, b those of its halves, each less its mean over units,

    E[a b] = the coefficients' variance + c,    so    E[θ² - a b] + c = the noise's variance,

whatever the errors are. The covariance c of the halves' errors is zero unless errors are
correlated across the cut, and then comes from `SerialErrors`. Means over units are weighted by
precision, so what carries over is a factor F on the variances that the residuals give:

    F = (mean of θ² - a b, plus c) / (mean of HC2, less any shock that moves all units).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.dependence import serial
from jaxhq.dependence.serial import SerialErrors, SerialNoise
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.rows import UnitRows
from jaxhq.first_step.step import SplitSample
from jaxhq.kernels.least_squares import Influence, half_weights, hc2_scores
from jaxhq.kernels.moderation import moderate, t_variance
from jaxhq.kernels.normal import ONE_SIDED, median_and_sd, normal_score

STAGE = "dependence"
FEWEST_UNITS = 10  # with halves, for their covariance to have a standard error
GROUPS = 100  # of units, which the jackknife leaves out in turn
ALL = 0  # the place of the estimate from all units, before those that leave out a group
MOST_PERIODS = 100  # a longer calendar is summed within stretches, to count common shocks
FACTORS = np.exp(np.linspace(-6, 6, 4801))  # a grid, in multiples of the model's factor


class Outlying(NamedTuple):
    """The units that lie far from the rest, and would swamp the measure of the noise."""

    units: int
    total: float  # what they add to the estimates' variance
    lasting: float  # and to the covariance of the halves


@dataclass(frozen=True, kw_only=True)
class Replication:
    """Of one term. Variances are weighted means over units, and factors multiply `noise`."""

    outlying: Outlying  # all else here is without them
    units: int  # that have both halves; 0 if too few do, and then only the model speaks
    biased: bool  # whether a bias changes the halves' variance, so that it is no test of the noise
    total: float  # the estimates' variance
    noise: float  # what the residuals put down to noise, without a shock that moves all units
    measured: float  # F
    unit_error: float  # its standard error if units are independent
    least_error: float  # that of normal errors, as a share of the true factor
    shock_error: float  # what common shocks add to that, as a share of the true factor
    lasting_error: float  # of `lasting`
    lasts: bool  # False where the halves do not show that the units differ
    jackknifed: float  # the factor that the half-panel jackknife takes off
    factor: float  # `measured`; with a model, moderated towards the model's, and at most `total`
    serial: SerialNoise | None  # for deconvolution, where there is a model

    @property
    def lasting(self) -> float:
        """The variance that both halves show."""
        return self.total - self.measured * self.noise

    @property
    def hints_at_dependence(self) -> bool:
        """Whether the factor may not be 1, or what could be common shocks is most of its error."""
        error = max(self.unit_error, self.least_error)
        return self.shock_error > error or abs(self.measured - 1) > tuning.SIGNIFICANT * error > 0

    def error(self, factor: float) -> float:
        """Of `measured`, if this is the true `factor`."""
        if_independent = max(self.unit_error, self.least_error * factor)
        return math.hypot(if_independent, self.shock_error * factor)

    def z(self, factor: float) -> float:
        """How far the halves' factor is above this one, as a normal score."""
        if self.biased or not self.units or not self.error(factor):
            return 0.0
        return float(normal_score((self.measured - factor) / self.error(factor), self.units - 1))


class _Scores(NamedTuple):
    """What n units' residuals give."""

    hc2: np.ndarray  # (n, M) variances
    residual_variance: np.ndarray  # (n,)
    by_stretch: np.ndarray  # (n, M, P) HC2's scores, summed within stretches of the calendar


class _UnderModel(NamedTuple):
    """What they give for a model of the errors with J parts, which is fitted at L lags."""

    within: np.ndarray  # (n,) the sum of the squared residuals of the halves' own fits
    seen: np.ndarray  # (n, L) the residuals' lagged products
    expected: np.ndarray  # (n, L, J) their means under each part
    of_whole: np.ndarray  # (n, M, J) the variance of θ
    of_halves: np.ndarray  # (n, M, J) the covariance of a and b


class _RowVariances(NamedTuple):
    """Three estimates (n,) of a row's error variance."""

    residual: np.ndarray
    moderated: np.ndarray
    for_weights: np.ndarray


class SplitNoise:
    """Finds each term's `Replication`. It reads the rows of the split sample once."""

    def __init__(self, fits: UnitFits, split: SplitSample) -> None:
        self.fits, self.split, self.lengths = fits, split, fits.lengths[split.places]

    @cached_property
    def rows(self) -> UnitRows:
        return self.fits.rows.sample(self.split.places)

    @cached_property
    def scores(self) -> _Scores:
        return self.rows.by_unit(STAGE, _read_scores, calendar=self.rows.calendar)

    def of_function(
        self, std_errors: np.ndarray, biased: np.ndarray, correlation: float
    ) -> list[Replication]:
        """For a first step with no residuals, whose `std_errors` (M, N) came from a bootstrap."""
        found = []
        for term, variances in enumerate(std_errors[:, self.split.places] ** 2):
            rows = self._from_residuals(variances * self.lengths)
            units = _Term(self.split, term, variances, rows, self.fits.clusters)
            found.append(units.replication(correlation, biased[term]))
        return found

    def if_independent(self, biased: np.ndarray, correlation: float) -> list[Replication]:
        """With c = 0. `correlation` is the mean square of that between two units' errors."""
        return [own.replication(correlation, biased[own.term]) for own in self._plain_terms]

    def if_serial(self, biased: np.ndarray, correlation: float) -> list[Replication]:
        """With c from a model of the errors, which is fitted to the residuals."""
        model = serial.candidates(float(np.median(self.lengths)))
        under = self.rows.by_unit(STAGE, _read_under_model, model)
        # Weights from the whole residuals centre the test of independent errors exactly. Under
        # correlation they would favour units whose halves agree, so they come from within halves.
        freedom = self.lengths - 2 * self.fits.regressors
        within = t_variance(*moderate((freedom > 0) * under.within / freedom.clip(1), freedom))
        own = self._row_variances
        found = []
        for units in self._terms(
            own._replace(for_weights=np.where(within > 0, within, own.moderated))
        ):
            fitted = units.fit_model(model, under, self.rows)
            found.append(units.replication(correlation, biased[units.term], fitted))
        return found

    @cached_property
    def _row_variances(self) -> _RowVariances:
        return self._from_residuals(self.scores.residual_variance)

    @cached_property
    def _plain_terms(self) -> list["_Term"]:
        return self._terms(self._row_variances)

    def _terms(self, variances: _RowVariances) -> list["_Term"]:
        hc2, _, scores = self.scores
        return [
            _Term(self.split, term, hc2[:, term], variances, self.fits.clusters, scores[:, term])
            for term in range(hc2.shape[1])
        ]

    def _from_residuals(self, residual: np.ndarray) -> _RowVariances:
        moderated = t_variance(*moderate(residual, (self.lengths - self.fits.regressors).clip(1)))
        return _RowVariances(residual, moderated, moderated)


def _read_scores(rows: Influence, *, calendar: int) -> _Scores:
    scores = hc2_scores(rows, rows.weights)
    (units, terms, width), stretches = scores.shape, min(calendar, MOST_PERIODS)
    if rows.periods is None and width == calendar:  # so all units have the same stretches
        starts = -(-np.arange(stretches) * calendar // stretches)
        sums = scores if stretches == calendar else np.add.reduceat(scores, starts, axis=2)
    else:
        stretch = rows.places_in_calendar.astype(int) * stretches // calendar
        cells = stretches * np.arange(units * terms).reshape(units, terms, 1) + stretch[:, None]
        sums = np.bincount(cells.ravel(), scores.ravel(), units * terms * stretches)
    return _Scores(
        np.vecdot(scores, scores), rows.residual_variance, sums.reshape(units, terms, -1)
    )


def _read_under_model(rows: Influence, model: SerialErrors) -> _UnderModel:
    halves, within = half_weights(rows)
    halves[np.isnan(halves[..., 0])] = 0  # for a term that a half cannot identify
    (first, second), weights, parts = halves, rows.weights, model.parts()
    lengths = rows.lengths[: len(weights)]

    def covariances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.stack([np.vecdot(one, own.times(other, lengths)) for own in parts], -1)

    return _UnderModel(
        within=within,
        seen=serial.lagged_products(rows.residuals, model.lags),
        expected=model.expected_products(rows),
        of_whole=covariances(weights, weights),
        of_halves=covariances(first, second),
    )


def _weighted_residuals(
    rows: Influence, weights: np.ndarray, *, calendar: int
) -> tuple[np.ndarray, ...]:
    """Sums by period (C,) of the `weights` (n,) times the residuals, and of the weights."""
    own, periods = weights[:, None] * rows.observed, rows.places_in_calendar.ravel()
    return tuple(
        np.bincount(periods, part.ravel(), calendar) for part in (own * rows.residuals, own)
    )


class _FittedModel(NamedTuple):
    """The model of one term's errors. Arrays are as `_Term.means` gives them."""

    model: SerialErrors
    across_cut: np.ndarray  # c
    noise: np.ndarray  # the variance of θ's error
    between_fits: float  # the standard deviation, over the model's candidates, of the one used


class _Term:
    """One term's n units, with their weights. Variances are in units of `self.unit`."""

    def __init__(
        self,
        split: SplitSample,
        term: int,
        hc2: np.ndarray,
        row_variances: _RowVariances,
        clusters: np.ndarray | None,  # (N,) of all the units
        scores: np.ndarray | None = None,  # (n, P), if the first step has residuals
    ) -> None:
        self.places, self.term, self.row_variances = split.places, term, row_variances
        self.clusters = None if clusters is None else clusters[split.places]
        self.scores = None if scores is None else np.ascontiguousarray(scores)
        median, sd = map(float, median_and_sd(split.values[0, term]))
        sd = sd or float(np.median(hc2)) ** 0.5 or 1.0
        self.unit = sd**2
        values = (split.values[:, term] - median) / sd
        factors = split.variance_factors[:, term] / self.unit
        self.hc2, self.variance_factor = hc2 / self.unit, factors[0]

        noise = row_variances.for_weights * factors  # (3, n) of θ, a and b
        tame = values[0] ** 2 <= tuning.WILD**2 * (1 + noise[0])
        halved = tame & split.fitted[term]
        self.units = int(halved.sum()) if halved.sum() >= FEWEST_UNITS else 0
        if not self.units:
            halved, values, noise = tame, values[[0, 0, 0]], noise[[0, 0, 0]]
        # One over the variance of θ², and then of a b.
        self.all_weights = _shares(tame / (1 + noise[0]) ** 2)
        fitted = np.isfinite(values).all(0)
        noise, values = np.where(fitted, noise, 0), np.where(fitted, values, 0)
        weights = fitted / (1 + noise[1]) / (1 + noise[2])
        self.weights = _shares(weights * halved)
        self.values = np.where(halved, values - (values @ self.weights)[:, None], 0)
        added = self.unit * (_covariance(values, weights) - _covariance(values, self.weights))
        self.outlying = Outlying(int((~tame).sum()), added[0, 0], added[1, 2])
        self.variance_ratios = noise[1:] @ self.weights / (noise[0] @ self.weights or 1)  # (2,)

    def replication(
        self, correlation: float, biased: bool, fitted: _FittedModel | None = None
    ) -> Replication:
        """Measure F, then find its error, and with a `fitted` model shrink it towards that."""
        whole, first, second = self.values
        total, numerator = self.means(whole**2), self.means(whole**2 - first * second)
        denominator = self.means(self._unshared_hc2()).clip(1e-100)
        # Weights that favour small residuals lower HC2 by this factor. Without a model they lower
        # θ² - a b alike, and F needs no mending. With one they come from within the halves.
        selection, between_fits = self._selection(self.weights), 0.0
        if fitted is not None:
            numerator = numerator + fitted.across_cut if self.units else fitted.noise
            denominator, selection, between_fits = denominator * selection, 1.0, fitted.between_fits
        each_factor = numerator / denominator
        each_lasting = total - each_factor * selection * denominator
        measured, noise = float(each_factor[ALL]), denominator[ALL]

        unit_error = math.hypot(_jackknife_error(each_factor), between_fits / noise)
        shock_error = self._shock_error(correlation, noise * max(measured, 1))
        from_shocks = shock_error * max(measured, 1) * selection * noise
        lasting_error = math.hypot(_jackknife_error(each_lasting), between_fits, from_shocks)
        parts = _shares(self.weights * self.row_variances.moderated * self.variance_factor + 1e-300)
        found = Replication(
            outlying=self.outlying,
            units=self.units,
            biased=bool(biased),
            total=self.unit * total[ALL],
            noise=self.unit * selection * noise,
            measured=measured,
            unit_error=unit_error,
            least_error=math.sqrt(2 * parts @ parts),
            shock_error=shock_error,
            lasting_error=self.unit * lasting_error,
            lasts=bool(each_lasting[ALL] > ONE_SIDED * lasting_error) or not self.units,
            jackknifed=float(self.weights @ ((first**2 + second**2) / 2 - whole**2) / noise),
            factor=measured,
            serial=None,
        )
        return found if fitted is None else self._with_model(found, fitted, total[ALL], noise)

    def _with_model(
        self, found: Replication, fitted: _FittedModel, total: float, noise: float
    ) -> Replication:
        """With the `factor` that deconvolution uses, and the noise that it implies."""
        factor, error = fitted.noise[ALL] / noise, found.unit_error  # the model's own
        if self.units and not found.biased:
            factor, error = _shrunk_factor(found.measured, error, found.shock_error, factor)
        factor = min(factor, max(total / noise, 1)) or 1.0  # no more noise than there is variance
        of_cut = tuning.CORRECTION_ERROR * fitted.across_cut[ALL] / noise
        weights, log_error = self.all_weights, float(np.hypot(error, of_cut) / factor)
        variance = factor * self.unit * self._selection(weights) * (weights @ self.hc2)
        for_units = SerialNoise(
            fitted.model, self.places, weights, variance, log_error, found.lasts
        )
        return replace(found, factor=float(factor), serial=for_units)

    def means(self, each: np.ndarray) -> np.ndarray:
        """(G + 1, ...) the weighted mean of `each` (n, ...), and then that without each group.

        So in all that is computed from these, entry ALL is the estimate, and the others give its
        standard error by `_jackknife_error`.
        """
        places, weights = self._groups
        if places.ndim == 1:
            sums = np.tensordot(each[places], weights, (0, 0))
        else:
            sums = np.einsum("rg,rg...->...g", weights, each[places])
        whole = sums.sum(-1, keepdims=True)
        others = (whole - sums) / np.maximum(1 - weights.sum(0), 1e-12)
        return np.moveaxis(np.concatenate([whole, others], axis=-1), -1, 0)

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The units (R, G) of each group, or with clusters (R,) of all; and the weights (R, G)."""
        used = np.flatnonzero(self.weights)
        if self.clusters is not None and np.ptp(self.clusters[used]):  # which are left out whole
            labels = np.unique(self.clusters[used], return_inverse=True)[1] % GROUPS
            return used, self.weights[used, None] * (labels[:, None] == np.arange(labels.max() + 1))
        groups = min(GROUPS, len(used))
        # The last round of groups is filled up with no weight.
        places = np.resize(used, (-(-len(used) // groups), groups))
        filled = (np.arange(places.size) < len(used)).reshape(places.shape)
        return places, self.weights[places] * filled

    def fit_model(self, model: SerialErrors, under: _UnderModel, rows: UnitRows) -> _FittedModel:
        """Fit the candidates to the residuals' lagged products, and average them."""
        # A shock that moves all units is no part of a b, so their mean residual is taken out.
        by_period, each = [(rows.calendar,)] * 2, [self.weights * self.variance_factor]
        sums, mass = rows.total(
            STAGE, _weighted_residuals, each, shapes=by_period, calendar=rows.calendar
        )
        shared = serial.lagged_products(sums / np.sqrt(mass.clip(1e-300)), model.lags)

        factor, size = self.variance_factor[:, None], self.row_variances.moderated[:, None]
        expected = self.means((factor * size)[..., None] * under.expected)
        variances, weights = model.fits(expected, self.means(factor * under.seen) - shared)
        across_cut, noise = (
            np.vecdot(variances, self.means(size / self.unit * own[:, self.term]))
            for own in (under.of_halves, under.of_whole)
        )
        used = (across_cut if self.units else noise)[:, ALL]
        between_fits = np.sqrt(weights @ (used - weights @ used) ** 2)
        model = model.with_variances(weights @ variances[:, ALL])
        return _FittedModel(model, weights @ across_cut, weights @ noise, between_fits)

    def _unshared_hc2(self) -> np.ndarray:
        """(n,) HC2, less the share of it that is the variance of the units' mean error.

        Centring took that out of F's numerator too. So F is a pure ratio, and whoever applies it
        to a unit's whole variance must still take a shared shock off, once.
        """
        shared = self.weights**2 @ self.hc2
        if self.scores is not None:
            shared = np.sum((self.weights @ self.scores) ** 2) / self.unit
        return max(1 - shared / (self.weights @ self.hc2 or 1), 1e-9) * self.hc2

    def _selection(self, weights: np.ndarray) -> float:
        """The noise over its estimate, as `weights` favour residuals that are small by chance."""
        weights = weights * self.variance_factor
        estimated = weights @ self.row_variances.residual
        return float(weights @ self.row_variances.moderated / estimated) if estimated else 1.0

    def _shock_error(self, correlation: float, noise: float) -> float:
        """sqrt(r² max(v_a v_b / v² - 2, 2)), for r² the mean squared `correlation` of two units.

        For normal errors, e² - e_a e_b has the variance v_a v_b - 2 v², and two units share r² of
        it. The halves' variances come from their gaps, if those are smaller than regressors imply.
        """
        if not correlation or not self.units:
            return 0.0
        if self.scores is not None:
            correlation = min(correlation, self._correlation_in_scores)
        from_gaps = 1 + (self.values[1:] - self.values[0]) ** 2 @ self.weights / noise
        ratios = np.minimum(self.variance_ratios, from_gaps)
        return float(np.sqrt(correlation * max(ratios.prod() - 2, 2)))

    @cached_property
    def _correlation_in_scores(self) -> float:
        assert self.scores is not None
        return _squared_correlation(self.scores, self.weights)


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()


def _covariance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(3, 3) of the rows of `values` (3, n), under the `weights` (n,)."""
    shares = _shares(weights)
    centred = values - (values @ shares)[:, None]
    return centred * shares @ centred.T


def _jackknife_error(values: np.ndarray) -> float:
    """From a statistic of all units, followed by those that leave out a group each."""
    return float(values[1:].std() * np.sqrt(len(values) - 2))


def _squared_correlation(scores: np.ndarray, weights: np.ndarray) -> float:
    """The mean square of the correlation between two units' errors, less the units' mean error.

    It is Σ_s≠t (Σ_i w_i g_is g_it)² for `scores` g (n, P), without the terms of a unit with itself:
    the variance, under one random sign a period, of the errors' weighted mean square.
    """
    scores = scores - weights @ scores
    scores *= np.sqrt(weights)[:, None]
    scores /= np.linalg.norm(scores) or 1.0
    products, by_unit = scores.T @ scores, np.vecdot(scores, scores)
    squares = np.square(scores, out=scores).ravel()
    own = by_unit @ by_unit - squares @ squares
    return max(float(np.sum(products**2) - np.sum(np.diag(products) ** 2) - own), 0.0)


def _shrunk_factor(
    measured: float, unit_error: float, shock_error: float, modelled: float
) -> tuple[float, float]:
    """The factor's posterior mean and standard deviation, under a lognormal prior at the model's.

    The halves decide, unless they say little: with few units, or under strong common shocks.
    """
    if modelled <= 0:  # the residuals are nothing but a shock that all units share
        return 1.0, 0.0
    factors = modelled * FACTORS
    variances = unit_error**2 + (shock_error**2 + 1e-5) * factors**2
    logs = (measured - factors) ** 2 / variances + np.log(variances)
    logs += (np.log(FACTORS) / tuning.MODEL_ERROR) ** 2
    posterior = np.exp((logs.min() - logs) / 2)
    mean = np.average(factors, weights=posterior)
    return float(mean), float(np.sqrt(np.average((factors - mean) ** 2, weights=posterior)))
