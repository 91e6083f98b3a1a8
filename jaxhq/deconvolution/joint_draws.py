"""Normal draws of the errors in several groups' curves, which are correlated with each other."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jaxhq.deconvolution.deconvolved import Deconvolved
from jaxhq.kernels.roots import symmetric_root


def joint_deviations(
    answers: Sequence[Deconvolved],
    design: str,
    draws: int,
    rng: np.random.Generator,
    *,
    same_units: bool,
) -> list[np.ndarray]:
    """(draws, Q) for each group. Groups have the `same_units`, or else the same periods."""
    own = [answer.correlation(design) for answer in answers]
    blocks = [[np.zeros((len(row), len(column))) for column in own] for row in own]
    for place, correlation in enumerate(own):
        blocks[place][place] = correlation
    for first, second in combinations(range(len(answers)), 2):
        one, other = answers[first], answers[second]
        covariance = _by_units(one, other, design) if same_units else _by_periods(one, other)
        between = covariance / np.outer(one.spreads(design), other.spreads(design))
        blocks[first][second], blocks[second][first] = between, between.T
    root = symmetric_root(np.block(blocks))
    normals = rng.standard_normal((draws, len(root)))
    roots = np.split(root, np.cumsum([len(correlation) for correlation in own])[:-1], axis=1)
    return [
        answer.from_normals(design, normals, part)
        for answer, part in zip(answers, roots, strict=True)
    ]


def _by_periods(one: Deconvolved, other: Deconvolved) -> np.ndarray:
    """The covariance at the knots that common shocks give two groups of units."""
    return np.asarray(one.sources.by_period @ other.sources.by_period.T)


def _by_units(one: Deconvolved, other: Deconvolved, design: str) -> np.ndarray:
    """The covariance at the knots of two groups of periods, which have the same units."""
    from scipy.sparse import coo_array

    first, second = one.sources, other.sources
    units = len(first.bins)
    pairs = coo_array((np.ones(units), (first.bins, second.bins))).tocsr()
    sampled: np.ndarray = first.by_bin.T @ (pairs @ second.by_bin) * units / (units - 1)
    if design == "stochastic":
        return sampled
    if sampled.shape[0] != sampled.shape[1]:  # points beyond all data have merged in one group
        return np.zeros(sampled.shape)
    # Fixing the units takes away the part that comes from drawing them. That part is at most as
    # large as if the groups' true coefficients were the same, so what is left is a lower bound.
    drawing = [
        (a.spreads("stochastic") ** 2 - a.spreads(design) ** 2).clip(0) for a in (one, other)
    ]
    left = np.sqrt((np.diag(sampled) - np.sqrt(drawing[0] * drawing[1])).clip(0))
    along = (one.correlation(design) + other.correlation(design)) / 2
    return np.asarray(along * np.outer(left, left))
