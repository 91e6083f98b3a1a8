"""A shortcut for the fixed-effects bootstrap of units, after Portnoy and Koenker (1997).

A draw moves the slopes little, so only a unit's rows near its quantile can change sides. Those
above are pooled into their mean, and those below into theirs. Pooling never raises the loss, so a
solution at which it does not lower the loss either is a solution of the whole problem.
"""

import math

import numpy as np

from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.interior_point import Part
from jaxhq.quantreg.within import WithinFit

MOST_BYTES = 250_000_000


def rows_to_keep(fit: WithinFit) -> int:
    """For each unit; 0 where pooling cannot pay. Too few would only cost time."""
    rows, levels = fit.rows, fit.levels
    if rows.mean_weight is not None:  # the pools are plain means, around an unweighted quantile
        return 0
    x, unit = rows.long()
    units, spread = len(rows.units), float(len(rows.terms))
    for q, level in enumerate(levels):  # the variance of the scores, K if units are alike
        pulls = level - (fit.residuals(q) < 0)
        squares = sum((np.bincount(unit, pulls * column) ** 2).sum() for column in x.T)
        spread = max(spread, squares / (level * (1 - level) * len(x)))
    # A draw moves a row by some sqrt(spread T / N) ranks.
    kept = 2 * math.ceil(4 + 5 * math.sqrt(spread * len(x)) / units)
    cells = sum((min(kept, len(part.y)) + 2) * part.y.shape[1] for part in rows.parts)
    size = 8 * cells * (len(rows.terms) + 2) * len(levels)
    return kept if cells <= 0.7 * len(x) and size <= MOST_BYTES else 0


def pooled_parts(fit: WithinFit, kept: int) -> list[Part]:
    """The parts for each level (Q, ...), with residuals for outcomes."""
    pooled = []
    for part, effects in zip(fit.rows.parts, fit.solution.effects, strict=True):
        by_level = [
            _pool(part, part.y - own - np.tensordot(slopes, part.x, 1), level, kept)
            for level, slopes, own in zip(fit.levels, fit.solution.slopes, effects, strict=True)
        ]
        pooled.append(Part._make(map(np.stack, zip(*by_level, strict=True))))
    return pooled


def _pool(part: Part, residuals: AnyArray, level: float, kept: int) -> Part:
    """Each unit's `kept` rows nearest to its quantile, then the means of those below and above."""
    present, kept = np.asarray(part.weights) > 0, min(kept, len(residuals))
    lengths, rank = present.sum(0), np.arange(len(residuals))[:, None]
    start = np.minimum(np.round(level * lengths).astype(int) - kept // 2, lengths - kept).clip(0)
    by_rank = np.argsort(np.where(present, residuals, np.inf), axis=0, kind="stable")
    columns = np.take_along_axis(np.concatenate([residuals[None], part.x]), by_rank[None], axis=1)
    near = start + rank[:kept]
    sides = np.stack([rank < start, (rank >= start + kept) & (rank < lengths)]).astype(float)
    means = np.einsum("ctn,stn->csn", columns, sides) / sides.sum(1).clip(1)
    columns = np.concatenate([np.take_along_axis(columns, near[None], axis=1), means], axis=1)
    return Part(columns[0], columns[1:], np.concatenate([near < lengths, sides.sum(1)]))
