"""The noise in the units' estimates, as the two halves of their periods show it.

With θ a unit's estimate and a, b those of its halves, each less its mean over units,

    E[a b] = the coefficients' variance + c,    so    E[θ² - a b] + c = the noise's variance,

whatever the errors are. The covariance c of the halves' errors is zero unless errors are
correlated across the cut, and then comes from `SerialErrors`. Means over units are weighted by
precision, so what carries over is a factor on the variances that the residuals give.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.split_sample import SplitSample, fit_halves
from jaxhq.kernels import serial_errors
from jaxhq.kernels.moderation import moderate, t_variance
from jaxhq.kernels.normal_scale import ONE_SIDED, median_and_sd, normal_score
from jaxhq.kernels.serial_errors import SerialErrors, SerialNoise
from jaxhq.kernels.unit_rows import hc2_scores

FEWEST_UNITS = 10  # with halves, for their covariance to have a standard error
GROUPS = 100  # of units, which the jackknife leaves out in turn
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
    biased: bool  # whether a bias changes the halves' spread, so that it is no test of the noise
    total: float  # the estimates' variance
    noise: float  # what the residuals put down to noise, without a shock that moves all units
    measured: float  # the factor that the halves show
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
        return math.hypot(
            max(self.unit_error, self.least_error * factor), self.shock_error * factor
        )

    def z(self, factor: float) -> float:
        """How far the halves' factor is above this one, as a normal score."""
        if self.biased or not self.units or not self.error(factor):
            return 0.0
        return normal_score((self.measured - factor) / self.error(factor), self.units - 1)


class _Rows(NamedTuple):
    """What the n units' rows give, for a model with J parts and L lags. Without one, J = L = 0."""

    variances: np.ndarray  # (M, n) HC2
    residual: np.ndarray  # (n,) the residual variance
    within: np.ndarray  # (n,) the sum of the squared residuals of the halves' own fits
    scores: np.ndarray  # (M, n, P) HC2's, by stretch of the calendar
    seen: np.ndarray  # (n, L) the residuals' lagged products
    expected: np.ndarray  # (n, L, J)
    of_whole: np.ndarray  # (M, n, J) the variance of the estimate
    of_halves: np.ndarray  # (M, n, J) the covariance of the halves' estimates


class _Sizes(NamedTuple):
    """(n,) each, of a row's error variance."""

    residual: np.ndarray
    moderated: np.ndarray
    for_weights: np.ndarray


def measure_replication(
    split: SplitSample, fits: UnitFits, *, serial: bool, biased: np.ndarray, correlation: float
) -> list[Replication]:
    """For each term. With `serial`, least squares gets a model of its errors' correlation.

    `correlation` is the mean square of that between two units' errors.
    """
    lengths, model, rows = fits.lengths[split.places], None, None

    def sizes_of(residual: np.ndarray) -> _Sizes:
        moderated = t_variance(*moderate(residual, (lengths - fits.regressors).clip(1)))
        return _Sizes(residual, moderated, moderated)

    if split.rows is None:
        variances = fits.std_errors[:, split.places] ** 2
        sizes = [sizes_of(own * lengths) for own in variances]
    else:
        model = serial_errors.candidates(float(np.median(lengths))) if serial else None
        rows = _read_rows(split, model, fits.sizes["periods"])
        variances, own = rows.variances, sizes_of(rows.residual)
        # Weights from the whole residuals centre the test of independent errors exactly. Under
        # correlation they would favour units whose halves agree, so they come from within halves.
        if serial:
            spare = lengths - 2 * fits.regressors
            within = t_variance(*moderate((spare > 0) * rows.within / spare.clip(1), spare))
            own = own._replace(for_weights=np.where(within > 0, within, own.moderated))
        sizes = [own] * len(variances)
    return [
        _Term(split, term, variances[term], own, rows).replication(model, correlation, biased[term])
        for term, own in enumerate(sizes)
    ]


def _read_rows(split: SplitSample, model: SerialErrors | None, calendar: int) -> _Rows:
    assert split.rows is not None
    terms, units = split.values.shape[1:]
    parts, lags = (model.parts(), len(model.lags)) if model else ([], 0)
    stretches = min(calendar, MOST_PERIODS)
    found = _Rows(
        np.empty((terms, units)),
        np.empty(units),
        np.empty(units),
        np.empty((terms, units, stretches)),
        np.empty((units, lags)),
        np.empty((units, lags, len(parts))),
        np.empty((terms, units, len(parts))),
        np.empty((terms, units, len(parts))),
    )
    for chunk in split.rows():
        own, scores = chunk.units, hc2_scores(chunk)
        found.variances[:, own] = np.vecdot(scores, scores).T
        spare = chunk.lengths - chunk.basis.shape[1]
        found.residual[own] = np.vecdot(chunk.residuals, chunk.residuals) / spare
        cells = chunk.places_in_calendar.astype(int) * stretches // calendar
        cells = (cells + stretches * np.arange(len(own))[:, None]).ravel()
        for term, table in enumerate(found.scores):
            sums = np.bincount(cells, scores[:, term].ravel(), len(own) * stretches)
            table[own] = sums.reshape(-1, stretches)
        if model is None:
            continue
        found.seen[own] = serial_errors.lagged_products(chunk.residuals, model.lags)
        found.expected[own] = model.expected_products(chunk)
        halves, found.within[own] = fit_halves(chunk)
        (first, second), pulls = np.nan_to_num(halves), chunk.pulls
        lengths = chunk.lengths[: len(pulls)]
        for place, part in enumerate(parts):
            found.of_whole[:, own, place] = np.vecdot(pulls, part.times(pulls, lengths)).T
            found.of_halves[:, own, place] = np.vecdot(first, part.times(second, lengths)).T
    return found


class _Term:
    """One term's n units, with their weights."""

    def __init__(
        self, split: SplitSample, term: int, hc2: np.ndarray, sizes: _Sizes, rows: _Rows | None
    ) -> None:
        self.split, self.term, self.sizes, self.rows = split, term, sizes, rows
        values, exposure = split.values[:, term], split.exposure[:, term]
        median, sd = median_and_sd(values[0])
        sd = sd or float(np.median(hc2)) ** 0.5 or 1.0
        self.unit = sd**2  # of all variances here
        values, exposure = (values - median) / sd, exposure / self.unit
        self.variances, self.exposure = hc2 / self.unit, exposure[0]

        noise = sizes.for_weights * exposure  # (3, n)
        tame = values[0] ** 2 <= tuning.WILD**2 * (1 + noise[0])
        halved = tame & split.fitted[term]
        self.units = int(halved.sum()) if halved.sum() >= FEWEST_UNITS else 0
        if not self.units:
            halved, values, noise = tame, values[[0, 0, 0]], noise[[0, 0, 0]]
        # One over the variance of θ², and of a b.
        self.all_weights = _shares(tame / (1 + noise[0]) ** 2)
        fitted = np.isfinite(values).all(0)
        noise, values = np.where(fitted, noise, 0), np.where(fitted, values, 0)
        weights = fitted / (1 + noise[1]) / (1 + noise[2])
        self.weights = _shares(weights * halved)
        self.values = np.where(halved, values - (values @ self.weights)[:, None], 0)
        every, others = (np.cov(values, aweights=own, ddof=0) for own in (weights, self.weights))
        added = self.unit * (every - others)
        self.outlying = Outlying(int((~tame).sum()), added[0, 0], added[1, 2])
        self.noisier = noise[1:] @ self.weights / (noise[0] @ self.weights or 1)  # (2,)

    def replication(
        self, model: SerialErrors | None, correlation: float, biased: bool
    ) -> Replication:
        weights, (whole, first, second) = self.weights, self.values
        shared = weights**2 @ self.variances
        if self.rows is not None:
            shared = np.sum((weights @ self.rows.scores[self.term]) ** 2) / self.unit
        spreading = max(1 - shared / (weights @ self.variances or 1), 1e-9) * self.variances
        # Each has G + 1 entries: for all units, and then without each group.
        total, noise, shown = map(self._means, (whole**2, spreading, whole**2 - first * second))
        noise, level = noise.clip(1e-100), self._level(weights)
        across_cut, modelled, doubt = 0 * noise, 0 * noise, 0.0
        if model is not None:
            noise, level = noise * level, 1.0
            model, across_cut, modelled, doubt = self._fitted(model)
        factors = (shown + across_cut if self.units else modelled) / noise
        factor, lasting = float(factors[0]), total - factors * level * noise
        unit_error = math.hypot(_jackknife_error(factors), doubt / noise[0])
        shock_error = self._shock_error(correlation, noise[0] * max(factor, 1))
        shocks = shock_error * max(factor, 1) * level * noise[0]
        lasting_error = math.hypot(_jackknife_error(lasting), doubt, shocks)
        lasts = bool(lasting[0] > ONE_SIDED * lasting_error) or not self.units

        serial = None
        if model is not None:
            if biased or not self.units:
                factor, error = modelled[0] / noise[0], unit_error
            else:
                factor, error = _moderated(factor, unit_error, shock_error, modelled[0] / noise[0])
            factor = min(factor, max(total[0] / noise[0], 1)) or 1.0
            error = np.hypot(error, tuning.CORRECTION_ERROR * across_cut[0] / noise[0]) / factor
            own = self.all_weights
            variance = factor * self.unit * self._level(own) * (own @ self.variances)
            serial = SerialNoise(model, self.split.places, own, variance, float(error), lasts)
        parts = _shares(weights * self.sizes.moderated * self.exposure + 1e-300)
        return Replication(
            outlying=self.outlying,
            units=self.units,
            biased=bool(biased),
            total=self.unit * total[0],
            noise=self.unit * level * noise[0],
            measured=float(factors[0]),
            unit_error=unit_error,
            least_error=math.sqrt(2 * parts @ parts),
            shock_error=shock_error,
            lasting_error=self.unit * lasting_error,
            lasts=lasts,
            jackknifed=float(weights @ ((first**2 + second**2) / 2 - whole**2) / noise[0]),
            factor=float(factor),
            serial=serial,
        )

    def _level(self, weights: np.ndarray) -> float:
        """The noise over its estimate, as `weights` favour residuals that are small by chance."""
        weights = weights * self.exposure
        estimated = weights @ self.sizes.residual
        return float(weights @ self.sizes.moderated / estimated) if estimated else 1.0

    def _means(self, each: np.ndarray) -> np.ndarray:
        """(G + 1, ...) the weighted mean of `each` (n, ...), and then that without each group."""
        used = np.flatnonzero(self.weights)
        groups = min(GROUPS, len(used))
        # The last round of groups is filled up with no weight.
        places = np.resize(used, (-(-len(used) // groups), groups))
        weights = self.weights[places] * (np.arange(places.size) < len(used)).reshape(places.shape)
        sums = np.einsum("rg,rg...->...g", weights, each[places])
        whole = sums.sum(-1, keepdims=True)
        others = (whole - sums) / (1 - weights.sum(0)).clip(1e-12)
        return np.moveaxis(np.concatenate([whole, others], axis=-1), -1, 0)

    def _fitted(self, model: SerialErrors) -> tuple[SerialErrors, np.ndarray, np.ndarray, float]:
        """The `model` with its variances; (G + 1,) each its c and its variance of the noise; and
        the standard deviation between its fits of that one which is used.
        """
        assert self.rows is not None and self.split.rows is not None
        rows, size = self.rows, self.sizes.moderated[:, None]
        # A shock that moves all units is no part of a b, so their mean residual is taken out.
        sums, mass = np.zeros((2, len(self.split.rows.panel.periods)))
        for chunk in self.split.rows():
            inside = np.arange(chunk.residuals.shape[1]) < chunk.lengths[:, None]
            own = (self.weights * self.exposure)[chunk.units, None] * inside
            periods = chunk.places_in_calendar.ravel()
            sums += np.bincount(periods, (own * chunk.residuals).ravel(), len(sums))
            mass += np.bincount(periods, own.ravel(), len(sums))
        shared = serial_errors.lagged_products(sums / np.sqrt(mass.clip(1e-300)), model.lags)

        exposure = self.exposure[:, None]
        expected = self._means((exposure * size)[..., None] * rows.expected)
        fitted, chances = model.fits(expected, self._means(exposure * rows.seen) - shared)
        across_cut, whole = (
            np.vecdot(fitted, self._means(size / self.unit * own[self.term]))
            for own in (rows.of_halves, rows.of_whole)
        )
        doubted = (across_cut if self.units else whole)[:, 0]
        doubt = np.sqrt(chances @ (doubted - chances @ doubted) ** 2)
        model = model.with_variances(chances @ fitted[:, 0])
        return model, chances @ across_cut, chances @ whole, doubt

    def _shock_error(self, correlation: float, noise: float) -> float:
        """For normal errors, e² - e_a e_b has the variance v_a v_b - 2 v², and two units share it
        as the square of their `correlation`. The halves' variances come from their gaps, where
        those are smaller than the regressors imply.
        """
        if not correlation or not self.units:
            return 0.0
        if self.rows is not None:
            scores = self.rows.scores[self.term]
            correlation = min(correlation, _squared_correlation(scores, self.weights))
        from_gaps = 1 + (self.values[1:] - self.values[0]) ** 2 @ self.weights / noise
        return float(np.sqrt(correlation * max(np.minimum(self.noisier, from_gaps).prod() - 2, 2)))


def _shares(weights: np.ndarray) -> np.ndarray:
    return np.asarray(weights / weights.sum())


def _jackknife_error(values: np.ndarray) -> float:
    """From a statistic of all units, followed by those that leave out a group each."""
    return float(values[1:].std() * np.sqrt(len(values) - 2))


def _squared_correlation(scores: np.ndarray, weights: np.ndarray) -> float:
    """The mean square of the correlation between two units' errors, less the units' mean error.

    It is Σ_s≠t (Σ_i w_i g_is g_it)² for `scores` g (n, P), without the terms of a unit with itself:
    the variance, under one random sign a period, of the errors' weighted mean square.
    """
    scores = (scores - weights @ scores) * np.sqrt(weights)[:, None]
    scores /= np.linalg.norm(scores) or 1.0
    products, squares = scores.T @ scores, scores**2
    own = np.sum(squares.sum(1) ** 2) - np.sum(squares**2)
    return max(float(np.sum(products**2) - np.sum(np.diag(products) ** 2) - own), 0.0)


def _moderated(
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
    chances = np.exp((logs.min() - logs) / 2)
    mean = np.average(factors, weights=chances)
    return float(mean), float(np.sqrt(np.average((factors - mean) ** 2, weights=chances)))
