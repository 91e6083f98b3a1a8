"""SQB and CDQB, the two bootstraps of Galvao, Hounyo and Lin. They share their refits."""

import math

import numpy as np

from jaxhq.engine.task import Block, Output, Step, Task
from jaxhq.estimators.job import Job
from jaxhq.kernels import order
from jaxhq.kernels.order import AnyArray, Ranks
from jaxhq.kernels.random import unit_indices


def bootstrap_quantiles(
    job: Job, at: Ranks, estimate: np.ndarray, method: str
) -> dict[str, np.ndarray]:
    """Replicates (B, M, Q) by design, of the quantiles `estimate` (M, Q) at the ranks `at`."""
    engine, fits, designs, draws = job.engine, job.fits, job.designs, job.draws
    terms, units = fits.values.shape
    stochastic = "stochastic" in designs
    scratch, kept = 8 * units * (2 * terms + 2) + 32 * estimate.size, 8 * estimate.size * stochastic
    if "deterministic" not in designs:
        return engine.run(Task([Step(_sqb, at)], scratch, kept, fits.refitting), draws).each

    # CDQB's rank is known only after the last draw. So each draw keeps all its sorted values or,
    # where they are many, a window around each rank as it stands so far.
    room = engine.spare // (8 * draws * terms)
    width = min(max(min(8 + math.isqrt(units) // 4, room // estimate.shape[1] - 1), 2), units)
    if units <= min(room, estimate.shape[1] * width):
        width = 0
    size = 8 * estimate.size * (width + 1) if width else 8 * terms * units
    edges = np.maximum.accumulate(estimate + fits.tie_width(estimate, engine.dtype), axis=1)
    exact = bool((fits.std_errors == 0).any())  # such a unit's replicates equal its estimate
    count = Step(_count_below, (edges, at if stochastic else None), (exact,))
    start = {"below": np.zeros(estimate.shape, np.int64), "draws": np.zeros((), np.int64)}

    def task(known: np.ndarray) -> Task:
        keep = Step(_keep_window, known.astype(np.int32), (method, width))
        return Task([count, keep], scratch + size, kept + size, fits.refitting, start)

    each, totals = engine.run(task(np.full(estimate.shape, -1)), draws)
    centred = _centred_ranks(totals["below"], totals["draws"], units, method)
    windows = each.pop("windows")
    if not width:
        return each | {"deterministic": order.pick(windows, centred)}
    place = centred.lower - each.pop("start")
    missed = np.flatnonzero(((place < 0) | (place >= width - (at.weight is not None))).any((1, 2)))
    if len(missed):
        again = engine.run(task(centred.lower), draws, only=missed).each
        windows[missed], place[missed] = again["windows"], centred.lower - again["start"]
    weight = None if centred.weight is None else centred.weight[..., None]
    return each | {"deterministic": order.pick(windows, Ranks(place[..., None], weight))[..., 0]}


def _sqb(block: Block, at: Ranks) -> Output:
    units = block.values.shape[-1]
    drawn = order.take_units(block.values, unit_indices(block.key, block.draws, units, units))
    return Output({"stochastic": order.pick(order.sort(drawn), at)})


def _count_below(block: Block, inputs: tuple[AnyArray, Ranks | None], exact: bool) -> Output:
    """Sort and count for CDQB; and with ranks, take SQB's replicates on the way."""
    (edges, at), units, each = inputs, block.values.shape[-1], {}
    if at is None:
        ordered = order.sort(block.values)
    else:
        chosen = unit_indices(block.key, block.draws, units, units)
        each["stochastic"], ordered = order.resampled_quantiles(block.values, chosen, at, exact)
    totals = {"below": order.count_total(ordered, edges, block.live), "draws": block.live.sum()}
    return Output(each, totals, ordered)


def _centred_ranks(below: AnyArray, draws: AnyArray, units: int, method: str) -> Ranks:
    """The ranks (M, Q) of the p*-quantile, where p* = `below` / (`draws` x `units`)."""
    if method != "inverted_cdf":
        return order.ranks(below / (draws * units), units, method)
    return Ranks((-(-below // draws) - 1).clip(0, units - 1).astype(np.int32), None)


def _keep_window(block: Block, known: AnyArray, method: str, width: int) -> Output:
    """Keep `width` sorted values, or all for 0, around the `known` or the running ranks."""
    if not width:
        return Output({"windows": block.values})
    xp, units = order.namespace(block.values), block.values.shape[-1]
    running = _centred_ranks(block.totals["below"], block.totals["draws"], units, method).lower
    start = (xp.where(known < 0, running, known) - (width - 1) // 2).clip(0, units - width)
    starts = xp.broadcast_to(start, (len(block.draws), *start.shape))
    return Output({"windows": order.windows(block.values, start, width), "start": starts})
