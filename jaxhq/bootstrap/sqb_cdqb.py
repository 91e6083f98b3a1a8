"""SQB and CDQB, the two quantile bootstraps of Galvao, Hounyo and Lin. They share their refits.

SQB (stochastic design) refits the units, draws units, and takes their quantiles. CDQB
(deterministic design) refits them and takes the p*-quantile, where p* is the share of all the
refits that lie at or below the estimate.

So CDQB's rank is known only after the last draw. If memory allows, each draw keeps all its sorted
values, or a window of them around each rank as it stands so far. With more draws than that, a pilot
of the first few finds the ranks, and each draw keeps its values at those and at the nearest others.
Draws that lack a final rank are made again, so the replicates are the same either way.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq import threads
from jaxhq.bootstrap.job import Job
from jaxhq.engine.task import STATIC, Batch, BatchStep, Named, Output, Task
from jaxhq.kernels import order
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.order import Ranks

# Of the draws. After a shorter pilot every draw keeps more values: 50,000 draws of the deciles at
# N = 2,000 peak at 570 MiB with no lower limit, 90 with 0.5%, 64 with 2% and 50 with 10%.
PILOT_SHARE = 0.02
_BLOCK = 2**16  # replicates that are picked together, and stay in cache


def bootstrap_quantiles(
    job: Job, at: Ranks, estimate: np.ndarray, method: str
) -> dict[str, np.ndarray]:
    """Replicates (B, M, Q) by design, of the quantiles `estimate` (M, Q) at the ranks `at`."""
    engine, fits = job.engine, job.fits
    terms, units = fits.values.shape
    stochastic = "stochastic" in job.designs
    scratch = 8 * units * (2 * terms + 2) + 32 * estimate.size
    kept = 8 * estimate.size if stochastic else 0
    if "deterministic" not in job.designs:
        sqb = Task(steps=[_Sqb(at)], scratch=scratch, kept=kept, refitting=job.refitting)
        return engine.run(sqb, job.draws).each

    count = _CountBelow(
        edges=np.maximum.accumulate(estimate + fits.tie_width(estimate, engine.dtype), axis=1),
        at=at if stochastic else None,
        exact=bool((fits.std_errors == 0).any()),  # such a unit's replicates equal its estimate
    )
    if engine.backend.sorts_in_place and not count.exact:
        scratch -= 8 * units * (terms + 1)  # no copy is made of the drawn units
    counting = Task(
        steps=[count],
        scratch=scratch,
        kept=kept,
        refitting=job.refitting,
        totals={"below": np.zeros(estimate.shape, np.int64), "draws": np.zeros((), np.int64)},
    )

    points, room = estimate.shape[1], engine.spare // (8 * job.draws * terms)  # values a term
    wanted = 8 + math.isqrt(units) // 4
    width = min(max(min(wanted, room // points - 1), 2), units)
    if units <= min(room, points * width):
        both = _by_windows(job, counting, method, width=0)
    elif width < wanted and engine.follows("a pilot finds the ranks of many draws"):
        both = _by_pilot(job, counting, count, method)
    else:
        both = _by_windows(job, counting, method, width)
    designs = ("stochastic", "deterministic")[-both.shape[-1] :]
    return {design: both[..., place] for place, design in enumerate(designs)}


def _by_windows(job: Job, counting: Task, method: str, width: int) -> np.ndarray:
    """Replicates (B, M, Q, designs). A draw keeps `width` values a quantile, or all for 0."""
    (terms, units), shape = job.fits.values.shape, counting.totals["below"].shape
    window_bytes = 8 * math.prod(shape) * (width + 1) if width else 8 * terms * units

    def task(known: AnyArray) -> Task:
        return replace(
            counting,
            steps=[*counting.steps, _KeepWindow(known.astype(np.int32), method, width)],
            scratch=counting.scratch + window_bytes,
            kept=counting.kept + window_bytes,
        )

    each, totals = job.engine.run(task(np.full(shape, -1)), job.draws)
    centred, windows = _centred_ranks(totals, units, method), each["windows"]
    if width:  # a draw whose window missed the final rank is made again
        place = np.asarray(centred.lower) - each["start"]
        last = width - 1 if centred.weight is None else width - 2  # to interpolate takes the next
        missed = np.flatnonzero(((place < 0) | (place > last)).any((1, 2)))
        if len(missed):
            again = job.engine.run(task(centred.lower), job.draws, only=missed).each
            windows[missed], place[missed] = again["windows"], centred.lower - again["start"]
    both = np.empty((job.draws, *shape, 1 + ("stochastic" in each)))

    def pick(rows: slice) -> None:
        if "stochastic" in each:
            both[rows, ..., 0] = each["stochastic"][rows]
        if width:
            weight = None if centred.weight is None else centred.weight[..., None]
            at = Ranks(place[rows, ..., None], weight)
            both[rows, ..., -1] = order.pick(windows[rows], at)[..., 0]
        else:
            both[rows, ..., -1] = order.pick(windows[rows], centred)

    _in_blocks(job, pick, both)
    return both


def _by_pilot(job: Job, counting: Task, count: "_CountBelow", method: str) -> np.ndarray:
    """The same, with no more than a few other values kept beside the replicates."""
    engine, draws, (terms, units) = job.engine, job.draws, job.fits.values.shape

    def task(at: Ranks, others: np.ndarray) -> Task:
        added = 8 * (at.lower.size + others.size)
        return replace(
            counting,
            steps=[_KeepRanks(count, at, others)],
            scratch=counting.scratch + counting.kept + 2 * added,
            kept=counting.kept + added,
            surplus=8 * others.size,
            copied=job.grouped or job.fits.pooled is not None,
        )

    pilot, extra = _plan_pilot(job, counting, method)
    others = np.zeros((terms, extra), np.int32)
    engine.require_room(task(Ranks(np.zeros(count.edges.shape, np.int32), None), others), draws)
    only_counting = replace(counting, steps=[replace(count, at=None)], kept=0)
    totals = engine.run(only_counting, draws, only=np.arange(pilot)).totals
    if pilot < draws:
        guess = np.asarray(_centred_ranks(totals, units, method).lower)
        others = _nearest_ranks(totals, guess, units, method)[:, :extra]
        each, totals = engine.run(task(Ranks(guess, None), others), draws)
        if _move_to(job, _centred_ranks(totals, units, method), each, np.hstack([guess, others])):
            return each["replicates"]
        del each
    exact = task(_centred_ranks(totals, units, method), others[:, :0])
    return engine.run(exact, draws).each["replicates"]


def _plan_pilot(job: Job, counting: Task, method: str) -> tuple[int, int]:
    """The pilot's draws, and how many other ranks a term keeps. All the draws, if none would do.

    C other ranks reach about d = C / 2Q to either side of Q quantiles. A count sums N independent
    units, so by Hoeffding's inequality the mean of n draws is that far off in a share of at most
    2 exp(-2 n d² / N) of the M Q cells. The pilot brings that down to one cell. The bound is wide,
    as most units lie far from any one quantile.
    """
    (terms, points), units = counting.totals["below"].shape, len(job.fits.units)
    assert job.refitting is not None
    spare = job.engine.spare
    if max(counting.scratch, job.refitting.least_scratch) <= spare:
        spare *= 4  # half of the budget, as the other half then serves the batches
    squared = units * math.log(2 * terms * points) / 2  # n d²
    interpolation = 0 if method == "inverted_cdf" else points  # which needs each next rank too
    enough = math.ceil(2 * points * math.sqrt(squared / (PILOT_SHARE * job.draws)))
    extra = min(spare // (8 * job.draws * terms), enough + interpolation, units)
    if extra <= interpolation:
        return job.draws, 0
    pilot = math.ceil(squared / ((extra - interpolation) / (2 * points)) ** 2)
    return (pilot, extra) if 2 * pilot <= job.draws else (job.draws, 0)


def _nearest_ranks(totals: Named, taken: np.ndarray, units: int, method: str) -> np.ndarray:
    """(M, N) all ranks, from the nearest to a p*-quantile on. Those that are `taken` come last."""
    shares = np.asarray(totals["below"] / (totals["draws"] * units))
    places = (units - 1) * shares if method == "linear" else units * shares - 0.5
    ranks, distances = np.arange(units), np.empty((len(places), units))
    for own, rising, known in zip(distances, np.sort(places), taken, strict=True):
        after = rising.searchsorted(ranks)
        own[:] = np.abs(rising.take([after - 1, after], mode="clip") - ranks).min(0)
        own[known] = np.inf
    return distances.argsort(axis=1, kind="stable").astype(np.int32)


def _move_to(job: Job, final: Ranks, each: dict[str, np.ndarray], held: np.ndarray) -> bool:
    """Put CDQB's replicates at the `final` ranks, if all are among those `held` (M, Q + C)."""
    (terms, points), lower = final.lower.shape, np.asarray(final.lower)
    columns = np.full((terms, max(held.max(), lower.max()) + 2), -1)
    np.put_along_axis(columns, held, np.arange(held.shape[1]), axis=1)
    low = np.take_along_axis(columns, lower, axis=1)
    high = low if final.weight is None else np.take_along_axis(columns, lower + 1, axis=1)
    if min(low.min(), high.min()) < 0:
        return False
    replicates = each["replicates"][..., -1]

    def move(rows: slice) -> None:
        values = np.concatenate([replicates[rows], each["others"][rows]], axis=2)
        picked = order.pick(values, Ranks(low, None))
        if final.weight is not None:
            picked = picked + final.weight * (order.pick(values, Ranks(high, None)) - picked)
        replicates[rows] = picked

    if final.weight is not None or (lower != held[:, :points]).any():
        _in_blocks(job, move, replicates)
    return True


def _in_blocks(job: Job, work: Callable[[slice], None], replicates: np.ndarray) -> None:
    """`work` on the draws, whose temporaries take the room that the batches have left."""
    size = max(1, min(_BLOCK, job.engine.spare // (16 * threads.cores())) // replicates[0].size)
    threads.parallel(work, [slice(at, at + size) for at in range(0, len(replicates), size)])


def _centred_ranks(totals: Named, units: int, method: str) -> Ranks:
    """The ranks (M, Q) of the p*-quantile, where p* = below / (draws x units)."""
    below, draws = totals["below"], totals["draws"]
    if method != "inverted_cdf":
        return order.ranks(below / (draws * units), units, method)
    rank = -(-below // draws)  # N p*, rounded up in whole numbers
    return Ranks((rank - 1).clip(0, units - 1).astype(np.int32), None)


@register_dataclass
@dataclass(frozen=True)
class _Sqb(BatchStep):
    at: Ranks

    def __call__(self, batch: Batch) -> Output:
        units = batch.refitted.shape[-1]
        chosen = batch.backend.unit_indices(batch.key, batch.draws, units, units)
        drawn = order.take_units(batch.refitted, chosen)
        return Output({"stochastic": order.pick(order.sort(drawn), self.at)})


@register_dataclass
@dataclass(frozen=True)
class _CountBelow(BatchStep):
    """Sort and count for CDQB; and with ranks, take SQB's replicates on the way."""

    edges: AnyArray  # (M, Q) the estimates, lifted by what rounding may add to a tie
    at: Ranks | None
    exact: bool = field(metadata=STATIC)

    def __call__(self, batch: Batch) -> Output:
        values, each = batch.refitted, {}
        if self.at is None:
            ordered = order.sort(values)
        else:
            each["stochastic"], ordered = batch.backend.resampled_quantiles(
                values, batch.key, batch.draws, self.at, self.exact
            )
        below = batch.backend.count_total(ordered, self.edges, batch.live)
        return Output(each, {"below": below, "draws": batch.live.sum()}, ordered)


@register_dataclass
@dataclass(frozen=True)
class _KeepWindow(BatchStep):
    """Keep `width` sorted values, or all for 0, around the `known` or the running ranks."""

    known: AnyArray  # (M, Q) the final ranks, or -1
    method: str = field(metadata=STATIC)
    width: int = field(metadata=STATIC)

    def __call__(self, batch: Batch) -> Output:
        ordered = batch.refitted
        if not self.width:
            return Output({"windows": ordered})
        xp, units = namespace(ordered), ordered.shape[-1]
        running = _centred_ranks(batch.totals, units, self.method).lower
        centre = xp.where(self.known < 0, running, self.known)
        start = (centre - (self.width - 1) // 2).clip(0, units - self.width)
        starts = xp.broadcast_to(start, (len(batch.draws), *start.shape))
        return Output({"windows": order.windows(ordered, start, self.width), "start": starts})


@register_dataclass
@dataclass(frozen=True)
class _KeepRanks(BatchStep):
    """`count`, and keep the designs' replicates side by side, with the values at some `others`."""

    count: _CountBelow
    at: Ranks  # (M, Q) of CDQB
    others: AnyArray  # (M, C) ranks

    def __call__(self, batch: Batch) -> Output:
        each, totals, ordered = self.count(batch)
        assert ordered is not None
        replicates = namespace(ordered).stack([*each.values(), order.pick(ordered, self.at)], -1)
        others = order.pick(ordered, Ranks(self.others, None))
        return Output({"replicates": replicates, "others": others}, totals)
