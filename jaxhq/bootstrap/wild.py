"""The wild bootstrap of the units' t statistics, with the null imposed and signs that all share."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap.imputed_errors import MATERIAL, Leverage, impute
from jaxhq.bootstrap.job import Job, shared_shifts
from jaxhq.dependence.residuals import measure_persistence
from jaxhq.dependence.row_variances import RowVariances, Sample, evened
from jaxhq.dependence.serial import autoregress
from jaxhq.engine.task import Batch, BatchStep, Output, Refitting, Task
from jaxhq.kernels import order
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.least_squares import unit_length
from jaxhq.kernels.signs import SignFlips
from jaxhq.kernels.units import Basis, Null, UnitBucket

CHUNK = 2**18  # values of the units' directions that are found together
POOLING_ROUNDS = 10
# Simulated units for each real one, which keeps the simulation's error well below luck's own.
COPIES = 30
LEAST_UNITS, MOST_UNITS = 6_000, 200_000
MOST_ROWS = 10_000_000
_IMPUTING_STREAM = 2  # of NumPy's generator, beside the seed
LEVEL = 0.8  # the quantile of the sizes of t statistics that measures their spread


class Hypothesis(NamedTuple):
    """That every unit's coefficient is `value`."""

    value: np.ndarray  # (M,)
    # (M, N) each unit's share in `value`, if that is estimated. Each draw then estimates it again.
    weights: np.ndarray | None = None


class _SharedError(NamedTuple):
    """In each draw, every t statistic of a term moves by one size times a move of its own."""

    sizes: AnyArray  # (B, M)
    moves: AnyArray  # (M, N)


def one_shared_coefficient(job: Job) -> Hypothesis:
    """The likeliest common value, if each unit's errors are normal with a variance of its own.

    A unit's variance is taken under the null, so one that fits well by chance gets no great weight.
    """
    fits = job.fits
    scales = fits.linear_record.usual_errors()
    value = np.median(fits.values, axis=1, keepdims=True)
    for _ in range(POOLING_ROUNDS):
        squares = fits.lengths * scales**2 + (fits.values - value) ** 2
        weights = (fits.lengths - fits.regressors) / squares
        weights /= weights.sum(1, keepdims=True)
        value = (weights * fits.values).sum(1, keepdims=True)
    return Hypothesis(value[:, 0], weights)


def luck_quantiles(
    job: Job, null: Hypothesis, at: order.Ranks, widening: np.ndarray, leverage: Leverage
) -> np.ndarray:
    """The quantiles (B, M, Q) of the units' t statistics in each draw, times `widening` (M,).

    The terms that flip residuals are drawn together. Each of the others has errors of its own.
    """
    if not leverage.imputed.any():
        return _draw(job, null, at, widening, None)
    quantiles = np.empty((job.draws, len(widening), len(at.lower)))
    parts = [(terms, leverage.model) for terms in np.argwhere(leverage.imputed)]
    for terms, model in [(np.flatnonzero(~leverage.imputed), None), *parts]:
        if len(terms):
            own = Hypothesis(
                null.value[terms], None if null.weights is None else null.weights[terms]
            )
            quantiles[:, terms] = _draw(job.select_terms(terms), own, at, widening[terms], model)
    return quantiles


def _draw(
    job: Job, null: Hypothesis, at: order.Ranks, widening: np.ndarray, model: RowVariances | None
) -> np.ndarray:
    fits, calendar = job.fits, job.fits.sizes["periods"]
    refitting = fits.linear_record.refitting(fits.values, scaled=True)
    buckets = [_under_null(bucket, null.value) for bucket in refitting.buckets]
    if model is not None:
        rng = np.random.default_rng([job.engine.seed, _IMPUTING_STREAM, *fits.rows.terms])
        buckets = [_with_imputed_errors(job, bucket, model, rng) for bucket in buckets]
    pooling = np.zeros((len(fits.terms), calendar))
    if null.weights is not None:
        pooling += sum(_pooling(bucket, null.weights, calendar) for bucket in buckets)
    kernel, kept = SignFlips(calendar=calendar), 8 * len(fits.terms) * len(at.lower)
    error = _pooled_error(job, null, widening)
    task = Task(
        steps=[_Quantiles(at, error)],
        scratch=(16 if error is None else 32) * fits.values.size + 4 * kept,
        kept=kept,
        refitting=Refitting(
            kernel, buckets, job.scheme.block_length, pooling=pooling.astype(job.engine.dtype)
        ),
    )
    return np.asarray(job.engine.run(task, job.draws).each["quantiles"] * widening[:, None])


def _pooled_error(job: Job, null: Hypothesis, widening: np.ndarray) -> _SharedError | None:
    """The part of that error which moves the mean t statistic. It spreads them too."""
    fits, effects = job.fits, job.fits.pooled
    if effects is None:
        return None
    directions = np.stack([effects.total_move(m, 1 / own) for m, own in enumerate(fits.std_errors)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
    moves = np.stack([effects.unit_moves(m, own) for m, own in enumerate(directions)])
    if null.weights is not None:
        moves -= (null.weights * moves).sum(1, keepdims=True)
    moves /= fits.std_errors * widening[:, None]  # it allows for correlation over time already
    sizes = shared_shifts(job.engine, directions, job.draws)
    return _SharedError(sizes.astype(job.engine.dtype), moves.astype(job.engine.dtype))


def _under_null(bucket: UnitBucket, value: np.ndarray) -> UnitBucket:
    """The bucket as `SignFlips` takes it. A t statistic needs no moving or scaling afterwards."""
    units = bucket.units
    precision = 1 / np.asarray(units.scale)
    gap = (units.estimate - value) * precision
    null = Null(gap.astype(units.y.dtype), precision.astype(units.y.dtype))
    units = units._replace(estimate=np.zeros_like(gap), scale=np.ones_like(gap), null=null)
    return UnitBucket(units, bucket.shared)


def _with_imputed_errors(
    job: Job, bucket: UnitBucket, model: RowVariances, rng: np.random.Generator
) -> UnitBucket:
    """For one term. The errors hold the estimate's gap from the null, so none is left to add."""
    units, null = bucket.units, bucket.units.null
    assert null is not None
    errors = np.empty_like(units.y)
    size = max(1, CHUNK // (job.fits.regressors * units.y.shape[1]))
    for start in range(0, bucket.size, size):
        some = slice(start, start + size)
        sample = Sample.of(job.fits, np.asarray(units.place[some]))
        basis, r_inverse = (
            sample.fit.basis,
            unit_length(sample.fit.inverse[:, job.fits.rows.terms[0]]),
        )
        residuals = units.y[some] + null.gap[some] * (r_inverse[:, None] @ basis)[:, 0]
        rows = model.scales(sample), sample.fit.observed
        errors[some] = impute(rng, residuals, basis, r_inverse, *rows, model.tails)
    null = null._replace(gap=np.zeros_like(null.gap))
    return UnitBucket(units._replace(y=errors, null=null), bucket.shared)


def _pooling(bucket: UnitBucket, weights: np.ndarray, calendar: int) -> np.ndarray:
    """(M, C) each period's part in the bucket's weighted sum of estimates less the null."""
    terms, width = len(weights), bucket.units.y.shape[1]
    total, size = np.zeros((terms, calendar)), max(1, CHUNK // (terms * width))
    for start in range(0, bucket.size, size):
        some = bucket.select(slice(start, start + size))
        units, basis = some.units, some.regressors
        assert isinstance(basis, Basis) and units.null is not None
        directions = np.asarray(basis.r_inverse @ basis.rows, np.float64)
        residuals = units.y[:, None] + units.null.gap[..., None] * directions
        shares = weights[:, units.place].T / units.null.precision
        parts = np.asarray(shares[..., None] * directions * residuals)  # (n, M, T)
        if units.periods is None:
            total += parts.sum(0)
            continue
        for term in range(terms):
            total[term] += np.bincount(units.periods.ravel(), parts[:, term].ravel(), calendar)
    return total


@register_dataclass
@dataclass(frozen=True)
class _Quantiles(BatchStep):
    at: order.Ranks
    error: _SharedError | None

    def __call__(self, batch: Batch) -> Output:
        t = batch.refitted
        if self.error is not None:
            sizes = namespace(t).take(self.error.sizes, batch.draws, axis=0, mode="clip")
            t = t + sizes[..., None] * self.error.moves
        return Output({"quantiles": order.pick(order.sort(t), self.at)})


class Widening(NamedTuple):
    """How much wider t statistics are spread than their wild bootstrap, under AR(1) errors."""

    persistence: float  # the AR(1) coefficient; 0 unless it is significant
    factors: np.ndarray  # (M,)


def measure_widening(job: Job, leverage: Leverage) -> Widening:
    """By giving the units' own regressors AR(1) errors. No seed changes it.

    Signs that change between blocks cut the correlation there, so the draws are too narrow by a
    share of order 1 / block, which a test on many units sees at any block length. Uneven variances
    hide some of the correlation, so it is measured again under the model of them. That counts for
    a term whose errors are imputed, or whose factor it moves materially.
    """
    tests, model, terms = job.dependence.tests, leverage.model, job.fits.rows.terms
    even = _factors(job, tests.persistence, terms, np.ones(tests.units.y.shape))
    if model is None or not (tests.persistence or leverage.imputed.any()):
        return Widening(tests.persistence, even)
    scales = model.scales(Sample.spaced(job.fits, len(tests.units.places)))
    persistence = measure_persistence(evened(tests.units, scales))
    uneven = _factors(job, persistence, terms, scales, np.flatnonzero(leverage.imputed))
    counts = leverage.imputed | (np.sqrt(len(job.fits.units)) * abs(uneven / even - 1) > MATERIAL)
    return Widening(
        persistence if counts.any() else tests.persistence, np.where(counts, uneven, even)
    )


def _factors(
    job: Job, persistence: float, terms: np.ndarray, scales: np.ndarray, imputed: Iterable[int] = ()
) -> np.ndarray:
    """(M,) where the studied units' errors have these `scales` (n, T)."""
    if not persistence:
        return np.ones(len(terms))
    units, longest = job.dependence.tests.units, int(job.fits.lengths.max())
    wanted = np.clip(COPIES * len(job.fits.units), LEAST_UNITS, MOST_UNITS)
    rounds = max(int(min(wanted, MOST_ROWS / longest) / len(units.places)), 1)

    rng, basis = np.random.default_rng(0), units.fit.basis
    blocks = units.periods // job.scheme.block_length
    blocks = (blocks - blocks[:, :1]) * units.observed  # each unit counts from its own first
    weights = np.stack([units.weights(term) for term in terms], axis=1)
    directions = weights / np.linalg.norm(weights, axis=2, keepdims=True)  # (n, M, T)
    imputing = {own: np.random.default_rng([0, _IMPUTING_STREAM, terms[own]]) for own in imputed}
    real, drawn = [], []
    for _ in range(rounds):
        errors = autoregress(rng.standard_normal(blocks.shape), persistence) * units.observed
        t, under_null = _t_statistics((scales * errors)[:, None], basis, directions)
        for own, stream in imputing.items():
            tested = under_null[:, own], basis, units.fit.inverse[:, terms[own]]
            under_null[:, own] = impute(stream, *tested, scales, units.observed, tails=0)
        signs = rng.choice([-1.0, 1.0], (len(blocks), blocks.max() + 1))
        flipped = under_null * np.take_along_axis(signs, blocks, axis=1)[:, None]
        real.append(t)
        drawn.append(_t_statistics(flipped, basis, directions)[0])
    sizes = np.quantile(np.abs([np.concatenate(real), np.concatenate(drawn)]), LEVEL, axis=1)
    return np.asarray(sizes[0] / sizes[1])


def _t_statistics(
    y: np.ndarray, basis: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n, M) against zero, and the residuals (n, M, T) under that null, for `y` (n, 1 or M, T)."""
    residuals = y - (y @ basis.mT) @ basis
    estimates = (directions * y).sum(2)
    errors = np.linalg.norm(directions * residuals, axis=2)
    return estimates / errors.clip(1e-300), residuals + estimates[..., None] * directions
