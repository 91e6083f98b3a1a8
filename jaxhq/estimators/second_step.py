"""A statistic of the unit estimates, plain or jackknifed, and its bootstrap in either design."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhq.engine.task import Block, Output, Step, Task
from jaxhq.estimators.job import Job
from jaxhq.kernels.order import AnyArray, take_units
from jaxhq.kernels.random import unit_indices


class Statistic(NamedTuple):
    """`function(values, variances, inputs, *static)` takes units (B, M, N) to (B, M, Q).

    It may reorder `values`. The variances are None unless the correction is analytic.
    """

    function: Callable[..., AnyArray]
    inputs: Any = None
    static: tuple[Any, ...] = ()


def jackknifed(job: Job, rows: np.ndarray) -> np.ndarray:
    """(..., M, Q) from `rows`, which under the jackknife are (..., 3 M, Q): whole, then halves."""
    if job.correction != "jackknife":
        return rows
    whole, first, second = np.split(rows, 3, axis=-2)
    return 2 * whole - job.fits.first_share * first - (1 - job.fits.first_share) * second


def estimate(job: Job, statistic: Statistic) -> np.ndarray:
    """(M, Q), corrected as the job asks."""
    variances = job.fits.std_errors[None] ** 2 if job.correction == "analytic" else None
    with job.engine.settings():
        rows = statistic.function(
            job.fits.stacked()[None], variances, statistic.inputs, *statistic.static
        )
    return jackknifed(job, np.asarray(rows)[0])


def bootstrap(job: Job, statistic: Statistic, centre: np.ndarray) -> dict[str, np.ndarray]:
    """Replicates (B, M, Q) by design, around the estimates `centre`.

    The stochastic design draws units alone, since their estimates already hold their noise; it
    draws periods too only where they are dependent. Whatever draws periods is centred on its mean.
    """
    fits, steps = job.fits, []
    refitted = [d for d in job.designs if d == "deterministic" or job.dependent]
    static = (statistic.function, statistic.static)
    if "stochastic" in job.designs:
        own = None if job.dependent else fits.stacked()
        variances = fits.std_errors**2 if job.correction == "analytic" else None
        steps.append(Step(_draw_units, (own, variances, statistic.inputs), static))
    if "deterministic" in job.designs:
        steps.append(Step(_keep_units, statistic.inputs, static))
    copies = {None: 1, "jackknife": 3, "analytic": 3}[job.correction]
    kept = 8 * copies * centre.size * len(steps)
    scratch = 8 * (2 * copies * fits.values.size + 2 * len(fits.units)) + 4 * kept
    task = Task(steps, scratch, kept, fits.refitting if refitted else None)
    replicates = {
        d: jackknifed(job, rows) for d, rows in job.engine.run(task, job.draws).each.items()
    }
    for design in refitted:
        replicates[design] += centre - replicates[design].mean(0)
    return replicates


def _draw_units(block: Block, given: Any, function: Callable[..., Any], static: Any) -> Output:
    own, variances, inputs = given
    values = block.values if own is None else own
    chosen = unit_indices(block.key, block.draws, values.shape[-1], values.shape[-1])
    variances = None if variances is None else take_units(variances, chosen)
    return Output({"stochastic": function(take_units(values, chosen), variances, inputs, *static)})


def _keep_units(block: Block, inputs: Any, function: Callable[..., Any], static: Any) -> Output:
    return Output({"deterministic": function(block.values, None, inputs, *static)})


def mean_errors(job: Job, terms: Callable[[int], np.ndarray], points: int) -> np.ndarray:
    """Standard errors (M, Q) of means over units; `terms(q)` gives the summands, as `stacked`."""
    spreads = [jackknifed(job, terms(point)).std(1, ddof=1) for point in range(points)]
    return np.stack(spreads, axis=1) / np.sqrt(len(job.fits.units))
