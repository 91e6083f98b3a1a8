"""The errors of a statistic of units that have weights, or lie in clusters.

Stochastic design: each draw multiplies a cluster's weights by one Exp(1) number (Rubin, 1981, "The
Bayesian bootstrap"). No draw is then empty, and a cluster has the same number in all groups of
`by`. Nothing is refitted, since the clusters' spread holds their noise, however it is correlated
within them. The draws are scaled to the variance of `Weighting.variance_of_mean`.

Deterministic design: a cluster's units are refitted on the same drawn periods. All clusters draw
them alike, and then one random sign for each makes the clusters uncorrelated: θ ± (θ* - θ).

Under common shocks the deterministic draws take no signs. The stochastic ones then gain what that
adds to the variance, which is two-way clustering (Cameron, Gelbach and Miller, 2011).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap.job import Job
from jaxhq.dependence.clusters import cluster_cells
from jaxhq.engine.task import STATIC, Batch, BatchStep, Output, Step, Task
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.moderation import KNOWN
from jaxhq.kernels.normal import student_factor
from jaxhq.kernels.random import seed_key
from jaxhq.kernels.weighting import Weighting
from jaxhq.statistics.statistic import Curve, Linearised, Statistic

Combine = Callable[[np.ndarray], np.ndarray]  # takes the rows of any halves, (..., 3 M, Q), to M


class WeightedErrors(NamedTuple):
    """By design. Replicates and standard errors hold Student's factor, as deconvolution's do."""

    replicates: dict[str, np.ndarray]  # (B, M, Q), where there are draws
    std_errors: dict[str, np.ndarray]  # (M, Q)
    freedom: dict[str, np.ndarray]  # (M, Q)


def weighted_errors(
    job: Job, statistic: Statistic, estimate: np.ndarray, combine: Combine = np.asarray
) -> WeightedErrors:
    """Of the `estimate` (M, Q), from draws if the job has any, and else from its linearisation."""
    fits, weighting = job.fits, job.weighting
    assert weighting is not None
    values, points = fits.with_halves(), range(estimate.shape[1])
    std_errors = np.tile(fits.std_errors, (len(values) // len(fits.terms), 1))
    at = statistic.linearised(values, std_errors, weighting)
    sampled, freedom = np.empty((3, *estimate.shape)), np.empty(estimate.shape)
    for q in points:
        found = at(q)
        for term, summands in enumerate(combine(found.influence)):
            sampled[:, term, q] = weighting.variance_of_mean(summands)
            freedom[term, q] = _noise_freedom(job, weighting, found.noise[term])
        sampled[1, :, q] = sampled[1, :, q].clip(max=found.most_freedom)
    variance, of_clusters, uncorrected = sampled
    by_design = {"stochastic": of_clusters, "deterministic": freedom}
    degrees = {design: by_design[design] for design in job.designs}
    factors = {design: student_factor(own) for design, own in degrees.items()}

    if not job.draws:
        variances = {"stochastic": variance}
        if "deterministic" in job.designs:
            variances["deterministic"] = _of_noise(job, weighting, at, len(points))
        errors = {design: factors[design] * np.sqrt(variances[design]) for design in job.designs}
        return WeightedErrors({}, errors, degrees)

    # Exp(1) weights give a mean about the variance Σ s_g² / (1 + Σ a_g²).
    of_draws = uncorrected / (1 + 1 / weighting.effective_clusters)
    scale = np.sqrt(variance / np.where(of_draws > 0, of_draws, np.inf))
    deviations = _deviations(job, weighting, statistic, estimate, combine, scale)
    replicates = {d: estimate + factors[d] * deviations[d] for d in job.designs}
    errors = {design: rows.std(0, ddof=1) for design, rows in replicates.items()}
    return WeightedErrors(replicates, errors, degrees)


def _deviations(
    job: Job,
    weighting: Weighting,
    step: Statistic,
    estimate: np.ndarray,
    combine: Combine,
    scale: np.ndarray,
) -> dict[str, np.ndarray]:
    """(B, M, Q) of the draws from the `estimate`. The stochastic ones are multiplied by `scale`."""
    drawn = {name: combine(rows) for name, rows in _draw(job, weighting, step, estimate).items()}
    deviations = {name: rows - rows.mean(0) for name, rows in drawn.items()}
    if "stochastic" in job.designs:
        deviations["stochastic"] = scale * (drawn["stochastic"] - estimate)
        if job.scheme.common:
            common, apart = deviations["deterministic"], deviations["apart"]
            excess = 1 - apart.var(0) / common.var(0).clip(1e-300)
            deviations["stochastic"] += np.sqrt(excess.clip(0)) * common
    if isinstance(step, Curve) and "deterministic" in job.designs:
        deviations["deterministic"] = drawn["deterministic"] - _centre(job, weighting, step)
    return deviations


def _centre(job: Job, weighting: Weighting, curve: Curve) -> np.ndarray:
    """(M, Q) the curve's true value in the refits' world, plus any bias that noise should give.

    Their own mean would not do. It hides which side of a point a heavy unit truly lies on.
    """
    with job.engine.settings():
        plain = np.asarray(curve.weighted(job.fits.values[None], weighting.shares[None]))[0]
    if job.fits.halves is not None:
        return plain
    # The refits have the noise once more, which widens their variance by the share 1 - signal.
    again = job.signal._replace(share=1 / (2 - job.signal.share))
    return plain + curve.bias_from_noise(plain, again)


def weighted_moves(job: Job, statistic: Statistic, points: int) -> np.ndarray:
    """(M, Q, P) how far each part of the pooled terms' error moves the weighted statistic."""
    fits, weighting, effects = job.fits, job.weighting, job.fits.pooled
    assert weighting is not None and effects is not None
    at = statistic.linearised(fits.values, fits.std_errors, weighting)
    moves = [
        [effects.total_move(term, weighting.shares * own) for term, own in enumerate(at(q).slope)]
        for q in range(points)
    ]
    return np.swapaxes(moves, 0, 1)


def _noise_freedom(job: Job, weighting: Weighting, noise: np.ndarray) -> float:
    """Satterthwaite's, where a cluster's noise is known to about one unit's T - K degrees."""
    parts = (weighting.shares * noise) ** 2
    if not (total := parts.sum()):
        return KNOWN
    own = (job.fits.lengths - job.fits.regressors).clip(1, KNOWN)
    inverse = weighting.by_cluster(parts / total) @ weighting.by_cluster(parts / total / own)
    return float(min(1 / inverse, job.fits.sizes["periods"] - 1 if job.scheme.common else KNOWN))


def _of_noise(
    job: Job, weighting: Weighting, at: Callable[[int], Linearised], points: int
) -> np.ndarray:
    """(M, Q) the deterministic variance: the units' own, and what their clusters add."""
    fits, shares = job.fits, weighting.shares
    measured = weighting.clustered and fits.linear and job.dependence.measured
    cells = [
        cluster_cells(fits.rows, term, weighting.clusters) if measured else None
        for term in range(len(fits.terms))
    ]
    variances = np.empty((len(cells), points))
    for q in range(points):
        for term, (influence, slope, noise) in enumerate(zip(*at(q)[:3], strict=True)):
            effects = shares * slope * fits.std_errors[term]
            shared, _ = weighting.shared_noise(effects, influence, cells[term])
            variances[term, q] = shares**2 @ noise**2 + shared
    return variances


def _draw(
    job: Job, weighting: Weighting, statistic: Statistic, estimate: np.ndarray
) -> dict[str, np.ndarray]:
    """The statistic (B, M or 3 M, Q) in each kind of draw that the job needs."""
    fits, common, stochastic = job.fits, job.scheme.common, "stochastic" in job.designs
    values = fits.with_halves()
    units = _Units(weighting.shares, weighting.clusters, weighting.codes)
    # Clusters may reach across groups of units, which have keys of their own.
    key = seed_key(job.engine.seed) if weighting.clustered else job.engine.key
    steps: list[Step] = []
    if stochastic:
        steps.append(_WeightClusters(statistic, units, key, values, values.argsort()))
    refitted = "deterministic" in job.designs or common
    if refitted:
        centres = np.tile(fits.values, (len(values) // len(fits.terms), 1))
        signs = _Signs(seed_key(f"{job.engine.seed} signs"), centres)
        own = signs if weighting.clustered and not common else None
        steps.append(_KeepWeights(statistic, units, own, "deterministic"))
        if common and stochastic:
            steps.append(_KeepWeights(statistic, units, signs, "apart"))
    kept = 8 * len(steps) * len(values) // len(fits.terms) * estimate.size
    task = Task(
        steps=steps,
        scratch=8 * (6 * values.size + 3 * len(fits.units)) + 4 * kept,
        kept=kept,
        refitting=job.refitting if refitted else None,
    )
    return job.engine.run(task, job.draws).each


class _Units(NamedTuple):
    """The arrays of a `Weighting`."""

    shares: AnyArray
    clusters: AnyArray
    codes: AnyArray

    def exponentials(self, batch: Batch, key: AnyArray) -> AnyArray:
        """(B, N) each unit's cluster's."""
        drawn = batch.backend.exponentials(key, batch.draws, self.codes)
        return namespace(self.shares).asarray(drawn)[:, self.clusters]


class _Signs(NamedTuple):
    key: AnyArray  # (3,)
    centres: AnyArray  # (M or 3 M, N) about which the refits are reflected


@register_dataclass
@dataclass(frozen=True)
class _WeightClusters(BatchStep):
    statistic: Statistic
    units: _Units
    key: AnyArray  # (3,)
    values: AnyArray  # (M or 3 M, N)
    order: AnyArray  # that sorts them, which is the same in every draw

    def __call__(self, batch: Batch) -> Output:
        weights = self.units.shares * self.units.exponentials(batch, self.key)
        drawn = self.statistic.weighted(self.values[None], weights, self.order[None])
        return Output({"stochastic": drawn})


@register_dataclass
@dataclass(frozen=True)
class _KeepWeights(BatchStep):
    statistic: Statistic
    units: _Units
    signs: _Signs | None
    name: str = field(metadata=STATIC)

    def __call__(self, batch: Batch) -> Output:
        values = batch.refitted
        if self.signs is not None:
            flipped = self.units.exponentials(batch, self.signs.key) < np.log(2)  # its median
            reflected = 2 * self.signs.centres - values
            values = namespace(values).where(flipped[:, None], reflected, values)
        return Output({self.name: self.statistic.weighted(values, self.units.shares[None])})
