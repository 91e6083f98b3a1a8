"""The bootstrap, in either design, of any function of the unit estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap.job import Job
from jaxhq.engine.task import Batch, BatchStep, Output, Step, Task
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.order import take_units
from jaxhq.statistics.statistic import Statistic


class SecondStep(Protocol):
    """A frozen dataclass that is registered with JAX, so that its arrays can go to a device."""

    def __call__(self, values: AnyArray, variances: AnyArray | None) -> AnyArray:
        """Results (B, M, Q) from unit estimates (B, M, N), which it may reorder.

        `variances` (B, M, N) are their squared standard errors, where those were asked for.
        """


def evaluate(job: Job, step: SecondStep, variances: np.ndarray | None = None) -> np.ndarray:
    """The step's results (M, Q) on the sample itself; with halves (3 M, Q)."""
    with job.engine.settings():
        values = job.fits.with_halves()[None]
        if job.weighting is not None and job.weighting.weighted:
            rows = cast(Statistic, step).weighted(values, job.weighting.shares[None])
        else:
            rows = step(values, None if variances is None else variances[None])
    return np.asarray(rows[0])


def bootstrap(
    job: Job,
    step: SecondStep,
    estimate: np.ndarray,
    *,
    variances: np.ndarray | None = None,
    combine: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> dict[str, np.ndarray]:
    """Replicates (B, M, Q) by design, around the `estimate` (M, Q).

    The stochastic design draws units alone, since their estimates already hold their noise; it
    draws periods too only where they are dependent. Whatever draws periods is centred on its mean.
    `variances` (M, N) travel with their units. Where the fits have halves, `combine` takes the
    results (B, 3 M, Q) to (B, M, Q).
    """
    assert job.weighting is None  # which `weighted.py` serves
    fits, dependent = job.fits, job.scheme.dependent
    refitted = [design for design in job.designs if design == "deterministic" or dependent]
    steps: list[Step] = []
    if "stochastic" in job.designs:
        steps.append(_DrawUnits(step, None if dependent else fits.with_halves(), variances))
    if "deterministic" in job.designs:
        steps.append(_KeepUnits(step, variances))
    copies = 1 if fits.halves is None and variances is None else 3  # of the estimates, in memory
    kept = 8 * copies * estimate.size * len(steps)
    task = Task(
        steps=steps,
        scratch=8 * (2 * copies * fits.values.size + 2 * len(fits.units)) + 4 * kept,
        kept=kept,
        refitting=job.refitting if refitted else None,
    )
    drawn = job.engine.run(task, job.draws).each
    replicates = {design: combine(rows) for design, rows in drawn.items()}
    for design in refitted:
        replicates[design] += estimate - replicates[design].mean(0)
    return replicates


@register_dataclass
@dataclass(frozen=True)
class _DrawUnits(BatchStep):
    second_step: SecondStep
    values: AnyArray | None  # (M, N) the sample's own estimates; None takes the refitted ones
    variances: AnyArray | None  # (M, N)

    def __call__(self, batch: Batch) -> Output:
        values = batch.refitted if self.values is None else self.values
        units = values.shape[-1]
        chosen = batch.backend.unit_indices(batch.key, batch.draws, units, units)
        variances = None if self.variances is None else take_units(self.variances, chosen)
        return Output({"stochastic": self.second_step(take_units(values, chosen), variances)})


@register_dataclass
@dataclass(frozen=True)
class _KeepUnits(BatchStep):
    second_step: SecondStep
    variances: AnyArray | None  # (M, N)

    def __call__(self, batch: Batch) -> Output:
        variances = None if self.variances is None else self.variances[None]
        return Output({"deterministic": self.second_step(batch.refitted, variances)})
