"""SQB and CDQB, the two quantile bootstraps of Galvao, Hounyo and Lin. They share their refits.

SQB (stochastic design) refits the units, draws units, and takes their quantiles. CDQB
(deterministic design) refits them and takes the p*-quantile, where p* is the share of all the
refits that lie at or below the estimate.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.bootstrap.job import Job
from jaxhq.engine.task import STATIC, Batch, BatchStep, Named, Output, Task
from jaxhq.kernels import order
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.order import Ranks


def bootstrap_quantiles(
    job: Job, at: Ranks, estimate: np.ndarray, method: str
) -> dict[str, np.ndarray]:
    """Replicates (B, M, Q) by design, of the quantiles `estimate` (M, Q) at the ranks `at`."""
    engine, fits, draws = job.engine, job.fits, job.draws
    terms, units = fits.values.shape
    stochastic = "stochastic" in job.designs
    scratch = 8 * units * (2 * terms + 2) + 32 * estimate.size
    kept = 8 * estimate.size if stochastic else 0
    if "deterministic" not in job.designs:
        sqb = Task(steps=[_Sqb(at)], scratch=scratch, kept=kept, refitting=job.refitting)
        return engine.run(sqb, draws).each

    width = _window_width(job, points=estimate.shape[1])
    window_bytes = 8 * estimate.size * (width + 1) if width else 8 * terms * units
    count = _CountBelow(
        edges=np.maximum.accumulate(estimate + fits.tie_width(estimate, engine.dtype), axis=1),
        at=at if stochastic else None,
        exact=bool((fits.std_errors == 0).any()),  # such a unit's replicates equal its estimate
    )

    if engine.backend.sorts_in_place and not count.exact:
        scratch -= 8 * units * (terms + 1)  # no copy is made of the drawn units

    def task(known: AnyArray) -> Task:
        return Task(
            steps=[count, _KeepWindow(known.astype(np.int32), method, width)],
            scratch=scratch + window_bytes,
            kept=kept + window_bytes,
            refitting=job.refitting,
            totals={"below": np.zeros(estimate.shape, np.int64), "draws": np.zeros((), np.int64)},
        )

    each, totals = engine.run(task(np.full(estimate.shape, -1)), draws)
    centred = _centred_ranks(totals, units, method)
    windows = each.pop("windows")
    if not width:
        return each | {"deterministic": np.asarray(order.pick(windows, centred))}

    # A draw whose window missed the final rank is made again.
    place = np.asarray(centred.lower) - each.pop("start")
    last = width - 1 if at.weight is None else width - 2  # an interpolation needs the next too
    missed = np.flatnonzero(((place < 0) | (place > last)).any((1, 2)))
    if len(missed):
        again = engine.run(task(centred.lower), draws, only=missed).each
        windows[missed], place[missed] = again["windows"], centred.lower - again["start"]
    weight = None if centred.weight is None else centred.weight[..., None]
    picked = order.pick(windows, Ranks(place[..., None], weight))
    return each | {"deterministic": np.asarray(picked[..., 0])}


def _window_width(job: Job, points: int) -> int:
    """How many sorted values a draw keeps for each quantile; 0 keeps them all.

    CDQB's rank is known only after the last draw. So each draw keeps all its sorted values or,
    where they are many, a window around each rank as it stands so far.
    """
    terms, units = job.fits.values.shape
    room = job.engine.spare // (8 * job.draws * terms)
    width = min(8 + math.isqrt(units) // 4, room // points - 1)
    width = min(max(width, 2), units)
    return 0 if units <= min(room, points * width) else int(width)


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
