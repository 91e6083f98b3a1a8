"""Refit the units under a resampling scheme."""

from dataclasses import dataclass, replace

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap.resampling import Scheme
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Batch, BatchStep, Output, Refitting, Task
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.units import UnitGroup

ERROR_DRAWS = 256  # for the standard errors of a first step that has no formula for them


def under_scheme(refitting: Refitting, scheme: Scheme, calendar: int) -> Refitting:
    """`calendar` is the panel's number of periods."""
    if scheme.common:
        kernel = replace(refitting.kernel, calendar=calendar)
        return Refitting(kernel, refitting.groups, scheme.block_length)
    # Only common draws need a row's place in the calendar.
    groups = [UnitGroup(g.units._replace(periods=None), g.shared) for g in refitting.groups]
    return Refitting(refitting.kernel, groups, scheme.block_length)


def unit_std_errors(engine: Engine, refitting: Refitting, values: np.ndarray) -> np.ndarray:
    """The spread (M, N) of the refits of the unit estimates `values`."""
    task = Task(
        steps=[_SumDeviations(values)],
        scratch=56 * values.size,
        kept=0,
        refitting=replace(refitting, kernel=replace(refitting.kernel, halves=False)),
        totals={"sums": np.zeros((2, *values.shape))},
    )
    mean, square = engine.run(task, ERROR_DRAWS).totals["sums"] / ERROR_DRAWS
    return np.asarray(np.sqrt((square - mean**2).clip(0) * ERROR_DRAWS / (ERROR_DRAWS - 1)))


@register_dataclass
@dataclass(frozen=True)
class _SumDeviations(BatchStep):
    values: AnyArray  # (M, N)

    def __call__(self, batch: Batch) -> Output:
        deviations = (batch.refitted - self.values) * batch.live[:, None, None]
        sums = namespace(deviations).stack([deviations.sum(0), (deviations**2).sum(0)])
        return Output({}, {"sums": sums})
