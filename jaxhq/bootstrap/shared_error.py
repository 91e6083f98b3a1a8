"""Carry the error in the time effects, which moves all units together, into the draws.

The effects come from the units' residuals, and each unit's own noise from the rest of its errors,
so the two are drawn independently. The effects' error is a sum over units, and so near normal.
Under common shocks, `TimeEffects.under_common_shocks` has added what that leaves out.
"""

import numpy as np

from jaxhq.bootstrap.job import Job
from jaxhq.engine.run import Engine

UNITS_A_BIN, MOST_BINS = 30, 20
_STREAM = 1  # of NumPy's generator, beside the seed


def shifts(engine: Engine, moves: np.ndarray, draws: int) -> np.ndarray:
    """(B, ...) what to add to the replicates of results that have these `moves` (..., P)."""
    rng = np.random.default_rng([engine.seed, _STREAM, engine.group])
    return np.tensordot(rng.standard_normal((draws, moves.shape[-1])), moves, (1, -1))


def widened(std_errors: np.ndarray, moves: np.ndarray) -> np.ndarray:
    return np.asarray(np.hypot(std_errors, np.linalg.norm(moves, axis=-1)))


def moves_near(job: Job, term: int, points: np.ndarray) -> np.ndarray:
    """(Q, P) the mean moves of the units whose estimates lie near each of `points` (Q,)."""
    assert job.fits.time_effects is not None
    values = job.fits.values[term]
    count = int(np.clip(len(values) // UNITS_A_BIN, 1, MOST_BINS))
    bins = np.argsort(np.argsort(values)) * count // len(values)
    means = job.fits.time_effects.moves(term, bins) / np.bincount(bins)[:, None]
    middles = np.quantile(values, (np.arange(count) + 0.5) / count)
    return np.column_stack([np.interp(points, middles, column) for column in means.T])
