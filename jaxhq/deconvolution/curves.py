"""Estimates along a curve, their errors in both designs, and normal draws of those errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from jaxhq.errors import check_choice
from jaxhq.kernels.normal import symmetric_root

DESIGNS = ("stochastic", "deterministic")
# Longer curves are computed at this many knots, and interpolated.
MOST_KNOTS = 200
CLUSTERS_AT_ONCE = 2**14


class ClusterSums(NamedTuple):
    """Each cluster's part (G, M) in the errors at M knots, which is `loadings` times `blocks`."""

    codes: np.ndarray  # (G,)
    clustered: bool  # False where each unit stands alone, and `codes` count within a group
    loadings: "scipy.sparse.csr_array"  # (G, J)
    blocks: np.ndarray  # (J, M)

    def covariance(self, other: "ClusterSums") -> np.ndarray:
        """The sum of the products of their parts, over the clusters that both have."""
        _, own, theirs = np.intersect1d(self.codes, other.codes, True, return_indices=True)
        total = np.zeros((self.blocks.shape[1], other.blocks.shape[1]))
        for start in range(0, len(own), CLUSTERS_AT_ONCE):
            some = slice(start, start + CLUSTERS_AT_ONCE)
            left = self.loadings[own[some]] @ self.blocks
            total += left.T @ (other.loadings[theirs[some]] @ other.blocks)
        return total

    def variances(self) -> np.ndarray:
        return np.diag(self.covariance(self))


class Sources(NamedTuple):
    """The parts of the errors at M knots that another group's curve may share."""

    bins: np.ndarray  # (N,) each unit's
    by_bin: np.ndarray  # (B, M) the centred influence psi of one unit of a bin
    by_period: np.ndarray  # (M, T) from each period's common shock; (M, 0) if none is allowed for
    # By design, where units have weights or clusters. These then stand in for `by_bin`.
    by_cluster: dict[str, ClusterSums] | None = None


@dataclass(frozen=True)
class Deconvolved:
    """Q estimates. The 95% interval is the estimate ± 1.96 standard errors.

    The stochastic design's target is the population's distribution. The deterministic design's is
    the true coefficients of the units at hand.
    """

    estimate: np.ndarray  # (Q,)
    std_errors: dict[str, np.ndarray]  # (Q,) by design
    freedom: dict[str, np.ndarray]  # (Q,) by design, of Student's t for levels other than 95%
    # (Q,) by design: True where the interval is not to be trusted
    unresolved: dict[str, np.ndarray]
    # (M, M) by design, at the knots; only their correlation is used
    covariances: dict[str, np.ndarray]
    places: np.ndarray  # (Q,) among the knots: 2.5 is halfway from the third to the fourth
    sources: Sources  # on the scale of `covariances`

    def knot_errors(self, design: str) -> np.ndarray:
        """(M,) standard errors at the knots, on the scale of `covariances`."""
        return np.sqrt(np.diag(self.covariances[design]).clip(1e-300))

    def correlation(self, design: str) -> np.ndarray:
        """(M, M) of the errors at the knots."""
        bounds = np.outer(self.knot_errors(design), self.knot_errors(design))
        correlation = self.covariances[design].clip(-bounds, bounds) / bounds
        np.fill_diagonal(correlation, 1)
        return correlation

    def deviations(self, design: str, draws: int, rng: np.random.Generator) -> np.ndarray:
        """(draws, Q) normal replicates of the error, correlated along the curve."""
        check_choice("design", design, DESIGNS)
        root = symmetric_root(self.correlation(design))
        return self.from_normals(design, rng.standard_normal((draws, len(root))), root)

    def from_normals(self, design: str, normals: np.ndarray, root: np.ndarray) -> np.ndarray:
        """(draws, Q) replicates, where `normals` (draws, J) times `root` (J, M) are the knots'."""
        at_knots = normals @ root
        left = self.places.astype(int)
        right, share = np.minimum(left + 1, root.shape[1] - 1), self.places - left
        products = root.T @ root
        variances = (
            (1 - share) ** 2 * products[left, left]
            + 2 * share * (1 - share) * products[left, right]
            + share**2 * products[right, right]
        )
        scale = self.std_errors[design] / np.sqrt(variances.clip(1e-12))
        replicates = at_knots[:, left] * ((1 - share) * scale)
        replicates += at_knots[:, right] * (share * scale)
        return replicates

    def in_units(self, centre: np.ndarray | float, scale: np.ndarray | float) -> "Deconvolved":
        std_errors = {design: scale * errors for design, errors in self.std_errors.items()}
        return replace(self, estimate=centre + scale * self.estimate, std_errors=std_errors)

    def between_knots(self, places: np.ndarray) -> "Deconvolved":
        """This curve, whose entries are knots, interpolated at `places` (Q,)."""
        knots = np.arange(len(self.estimate))

        def along(values: np.ndarray) -> np.ndarray:
            return np.interp(places, knots, values)

        return Deconvolved(
            estimate=along(self.estimate),
            std_errors={design: along(errors) for design, errors in self.std_errors.items()},
            freedom={design: along(own) for design, own in self.freedom.items()},
            unresolved={design: along(flags) > 0 for design, flags in self.unresolved.items()},
            covariances=self.covariances,
            places=places,
            sources=self.sources,
        )


def knots_for(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising knots (M,) among `positions` (Q,), and each position's place (Q,) among them."""
    knots = np.unique(positions)
    if len(knots) > MOST_KNOTS:
        # A curve bends most at its ends, so knots crowd there.
        shares = (1 - np.cos(np.linspace(0, np.pi, MOST_KNOTS))) / 2
        knots = np.unique(knots[np.rint(shares * (len(knots) - 1)).astype(int)])
    return knots, np.interp(positions, knots, np.arange(len(knots)))


def joint_deviations(
    answers: Sequence[Deconvolved],
    design: str,
    draws: int,
    rng: np.random.Generator,
    *,
    same_units: bool,
) -> list[np.ndarray]:
    """(draws, Q) for each group, correlated across groups.

    The groups have the `same_units`, or else the same periods.
    """
    own = [answer.correlation(design) for answer in answers]
    blocks = [[np.zeros((len(row), len(column))) for column in own] for row in own]
    for place, correlation in enumerate(own):
        blocks[place][place] = correlation
    for first, second in combinations(range(len(answers)), 2):
        one, other = answers[first], answers[second]
        covariance = (
            _by_units(one, other, design) if same_units else _by_periods(one, other, design)
        )
        between = covariance / np.outer(one.knot_errors(design), other.knot_errors(design))
        blocks[first][second], blocks[second][first] = between, between.T
    root = symmetric_root(np.block(blocks))
    normals = rng.standard_normal((draws, len(root)))
    roots = np.split(root, np.cumsum([len(correlation) for correlation in own])[:-1], axis=1)
    return [
        answer.from_normals(design, normals, part)
        for answer, part in zip(answers, roots, strict=True)
    ]


def _by_periods(one: Deconvolved, other: Deconvolved, design: str) -> np.ndarray:
    """The covariance at the knots that common shocks, and shared clusters, give groups of units."""
    first, second = one.sources, other.sources
    covariance = first.by_period @ second.by_period.T
    if first.by_cluster and second.by_cluster and first.by_cluster[design].clustered:
        covariance = covariance + first.by_cluster[design].covariance(second.by_cluster[design])
    return covariance


def _by_units(one: Deconvolved, other: Deconvolved, design: str) -> np.ndarray:
    """The covariance at the knots of two groups of periods, which have the same units.

    In the stochastic design it is N / (N - 1) sum_i psi_i psi_i', with one psi from each group.
    """
    first, second = one.sources, other.sources
    if first.by_cluster and second.by_cluster:
        sampled = first.by_cluster["stochastic"].covariance(second.by_cluster["stochastic"])
    else:
        units = len(first.bins)
        pairs = scipy.sparse.coo_array((np.ones(units), (first.bins, second.bins))).tocsr()
        sampled = first.by_bin.T @ (pairs @ second.by_bin) * units / (units - 1)
    if design == "stochastic":
        return sampled
    if sampled.shape[0] != sampled.shape[1]:  # points beyond all data have merged in one group
        return np.zeros(sampled.shape)
    # Fixing the units takes away the part that comes from drawing them. That part is at most as
    # large as if the groups' true coefficients were the same, so what is left is a lower bound.
    drawing = [
        (a.knot_errors("stochastic") ** 2 - a.knot_errors(design) ** 2).clip(0)
        for a in (one, other)
    ]
    left = np.sqrt((np.diag(sampled) - np.sqrt(drawing[0] * drawing[1])).clip(0))
    along = (one.correlation(design) + other.correlation(design)) / 2
    return along * np.outer(left, left)
