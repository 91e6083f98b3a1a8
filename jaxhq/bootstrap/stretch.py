"""How much wider t statistics are spread than their wild bootstrap, under correlation over time.

Signs that change between blocks cut the correlation there, so the draws are too narrow by a share
of order 1 / block. A test on many units sees that at any block length that a panel can afford.
"""

import numpy as np

from jaxhq.bootstrap.job import Job
from jaxhq.first_step.stacked import stack_units
from jaxhq.kernels.autoregression import autoregress

# Simulated units for each real one, which keeps the simulation's error well below luck's own.
COPIES = 30
LEAST_UNITS, MOST_UNITS = 6_000, 200_000
MOST_ROWS = 10_000_000
STUDIED_ROWS = 200_000  # of the real units, whose regressors are used
LEVEL = 0.8  # the quantile of the sizes of t statistics that measures their spread


def stretch(job: Job, persistence: float) -> np.ndarray:
    """(M,) found by giving the units' own regressors AR(1) errors of this `persistence`.

    It does not depend on the call's seed.
    """
    rows = job.fits.rows
    assert rows is not None
    if not persistence:
        return np.ones(len(rows.terms))
    longest = int(job.fits.lengths.max())
    units = stack_units(rows.panel.thinned(rows.kept, max(STUDIED_ROWS // longest, 100)))
    wanted = np.clip(COPIES * len(job.fits.units), LEAST_UNITS, MOST_UNITS)
    rounds = max(int(min(wanted, MOST_ROWS / longest) / len(units.places)), 1)

    rng, basis = np.random.default_rng(0), units.fit.basis
    blocks = units.periods // job.scheme.block_length
    blocks = (blocks - blocks[:, :1]) * units.observed  # each unit counts from its own first
    pulls = np.stack([units.pulls(term) for term in rows.terms], axis=1)
    directions = pulls / np.linalg.norm(pulls, axis=2, keepdims=True)  # (n, M, T)
    real, drawn = [], []
    for _ in range(rounds):
        errors = autoregress(rng.standard_normal(blocks.shape), persistence) * units.observed
        t, under_null = _t_statistics(errors[:, None], basis, directions)
        signs = rng.choice([-1.0, 1.0], (len(blocks), blocks.max() + 1))
        flipped = under_null * np.take_along_axis(signs, blocks, axis=1)[:, None]
        real.append(t)
        drawn.append(_t_statistics(flipped, basis, directions)[0])
    spreads = np.quantile(np.abs([np.concatenate(real), np.concatenate(drawn)]), LEVEL, axis=1)
    return np.asarray(spreads[0] / spreads[1])


def _t_statistics(
    y: np.ndarray, basis: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n, M) against zero, and the residuals (n, M, T) under that null, for `y` (n, 1 or M, T)."""
    residuals = y - (y @ basis.mT) @ basis
    estimates = (directions * y).sum(2)
    errors = np.linalg.norm(directions * residuals, axis=2)
    return estimates / errors.clip(1e-300), residuals + estimates[..., None] * directions
