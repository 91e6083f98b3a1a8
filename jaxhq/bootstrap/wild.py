"""The wild bootstrap of the units' t statistics, with the null imposed and signs that all share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap import shared_error
from jaxhq.bootstrap.job import Job
from jaxhq.engine.task import Batch, BatchStep, Output, Refitting, Task
from jaxhq.kernels import order
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.signs import SignFlips
from jaxhq.kernels.units import Basis, Null, UnitGroup

CHUNK = 2**18  # values of the units' directions that are found together
POOLING_ROUNDS = 10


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
    scales = np.empty(fits.values.shape)  # the standard errors, were a unit's rows equally noisy
    for group in _groups(job):
        scales[:, group.units.place] = np.asarray(group.units.scale).T
    value = np.median(fits.values, axis=1, keepdims=True)
    for _ in range(POOLING_ROUNDS):
        squares = fits.lengths * scales**2 + (fits.values - value) ** 2
        weights = (fits.lengths - fits.regressors) / squares
        weights /= weights.sum(1, keepdims=True)
        value = (weights * fits.values).sum(1, keepdims=True)
    return Hypothesis(value[:, 0], weights)


def luck_quantiles(job: Job, null: Hypothesis, at: order.Ranks, widening: np.ndarray) -> np.ndarray:
    """The quantiles (B, M, Q) of the units' t statistics in each draw, times `widening` (M,)."""
    fits, calendar = job.fits, job.fits.sizes["periods"]
    groups = [_under_null(group, null.value) for group in _groups(job)]
    pooling = np.zeros((len(fits.terms), calendar))
    if null.weights is not None:
        pooling += sum(_pooling(group, null.weights, calendar) for group in groups)
    kernel, kept = SignFlips(calendar=calendar), 8 * len(fits.terms) * len(at.lower)
    error = _time_effects_error(job, null, widening)
    task = Task(
        steps=[_Quantiles(at, error)],
        scratch=(16 if error is None else 32) * fits.values.size + 4 * kept,
        kept=kept,
        refitting=Refitting(
            kernel, groups, job.scheme.block_length, pooling=pooling.astype(job.engine.dtype)
        ),
    )
    return np.asarray(job.engine.run(task, job.draws).each["quantiles"] * widening[:, None])


def _time_effects_error(job: Job, null: Hypothesis, widening: np.ndarray) -> _SharedError | None:
    """The part of that error which moves the mean t statistic. It spreads them too."""
    fits, effects = job.fits, job.fits.time_effects
    if effects is None:
        return None
    directions = np.stack([effects.total_move(m, 1 / own) for m, own in enumerate(fits.std_errors)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
    moves = np.stack([effects.unit_moves(m, own) for m, own in enumerate(directions)])
    if null.weights is not None:
        moves -= (null.weights * moves).sum(1, keepdims=True)
    moves /= fits.std_errors * widening[:, None]  # it allows for correlation over time already
    sizes = shared_error.shifts(job.engine, directions, job.draws)
    return _SharedError(sizes.astype(job.engine.dtype), moves.astype(job.engine.dtype))


def _groups(job: Job) -> list[UnitGroup]:
    assert job.fits.refitting is not None
    return job.fits.refitting.groups


def _under_null(group: UnitGroup, value: np.ndarray) -> UnitGroup:
    """The group as `SignFlips` takes it. A t statistic needs no moving or scaling afterwards."""
    units = group.units
    precision = 1 / np.asarray(units.scale)
    gap = (units.estimate - value) * precision
    null = Null(gap.astype(units.y.dtype), precision.astype(units.y.dtype))
    units = units._replace(estimate=np.zeros_like(gap), scale=np.ones_like(gap), null=null)
    return UnitGroup(units, group.shared)


def _pooling(group: UnitGroup, weights: np.ndarray, calendar: int) -> np.ndarray:
    """(M, C) each period's part in the group's weighted sum of estimates less the null."""
    terms, width = len(weights), group.units.y.shape[1]
    total, size = np.zeros((terms, calendar)), max(1, CHUNK // (terms * width))
    for start in range(0, group.size, size):
        some = group.select(slice(start, start + size))
        units, basis = some.units, some.regressors
        assert isinstance(basis, Basis) and units.null is not None
        directions = np.asarray(basis.back @ basis.rows, np.float64)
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
