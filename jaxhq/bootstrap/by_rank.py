"""The bootstraps of coefficients by rank (Liu). They draw or weight whole units, and refit none."""

from dataclasses import dataclass, field

import numpy as np
import scipy
from jax.tree_util import register_dataclass

from jaxhq.engine.run import Engine
from jaxhq.engine.task import STATIC, Batch, BatchStep, Output, Task
from jaxhq.kernels import order
from jaxhq.kernels.arrays import AnyArray, namespace


@dataclass(frozen=True)
class RankBootstrap:
    ranking: np.ndarray  # (N,) the units, from the lowest fitted outcome to the highest
    levels: np.ndarray  # (Q,)
    size: int  # units a draw
    exponential: bool  # whether units are weighted by Exp(1), and not drawn

    @property
    def _at(self) -> order.Ranks:
        return order.ranks(self.levels, self.size, "inverted_cdf")

    def draw(self, engine: Engine, draws: int) -> np.ndarray:
        """The rank in the sample (B, Q) of the unit that each draw puts at each level."""
        step: BatchStep
        if self.exponential:
            step = _WeightUnits(self.ranking, self.levels)
        else:
            step = _DrawUnits(np.argsort(self.ranking)[None].astype(float), self._at, self.size)
        task = Task(steps=[step], scratch=32 * len(self.ranking), kept=8 * len(self.levels))
        return engine.run(task, draws).each["rank"][:, 0].astype(int)

    def exact_quartile_range(self, ordered: np.ndarray) -> np.ndarray:
        """The interquartile range (K, Q) that endless draws would give; `ordered` is (K, N)."""
        units = ordered.shape[1]
        first, by_value = np.arange(1, units), np.argsort(ordered)
        ranges = np.empty((len(ordered), len(self.levels)))
        for q, (level, rank) in enumerate(zip(self.levels, self._at.lower + 1, strict=True)):
            # The chance that a draw picks one of the first so many units.
            if self.exponential:
                within = scipy.special.betainc(units - first, first, 1 - level)
            else:
                within = scipy.special.betainc(rank, self.size + 1 - rank, first / units)
            cdfs = np.diff(within, prepend=0, append=1)[by_value].cumsum(1)
            for term, (values, cdf) in enumerate(zip(ordered, cdfs, strict=True)):
                ranges[term, q] = np.ptp(values[by_value[term, cdf.searchsorted([0.25, 0.75])]])
        return ranges


@register_dataclass
@dataclass(frozen=True)
class _DrawUnits(BatchStep):
    ranks: AnyArray  # (1, N) each unit's
    at: order.Ranks
    size: int = field(metadata=STATIC)

    def __call__(self, batch: Batch) -> Output:
        chosen = batch.backend.unit_indices(batch.key, batch.draws, self.ranks.shape[1], self.size)
        drawn = order.take_units(self.ranks, chosen)
        return Output({"rank": order.pick(order.sort(drawn), self.at)})


@register_dataclass
@dataclass(frozen=True)
class _WeightUnits(BatchStep):
    ranking: AnyArray  # (N,)
    levels: AnyArray  # (Q,)

    def __call__(self, batch: Batch) -> Output:
        weights = batch.backend.exponentials(batch.key, batch.draws, self.ranking)
        running = namespace(self.ranking).asarray(weights).cumsum(1)
        shares = running / running[:, -1:]
        return Output({"rank": order.count_each(shares[:, None], self.levels[None])})
