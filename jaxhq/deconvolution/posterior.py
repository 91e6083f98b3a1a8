"""Each unit's true coefficient given its estimate, with the fitted law as the prior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhq.deconvolution.bumps import CENTRES, Likelihood, off_the_grid
from jaxhq.deconvolution.standard_sample import Sample

# A normal law has no mass to speak of beyond this many standard deviations.
REACH = 6.0
# A bump with less chance than this is not worth the cost of a normal CDF.
NEGLIGIBLE = 1e-7


class Posterior(NamedTuple):
    """For each of B bins, a mixture of normals: one for each bump, and the last for strays."""

    chances: np.ndarray  # (B, K + 1)
    means: np.ndarray  # (B, K + 1)
    spreads: np.ndarray  # (B, K + 1) standard deviations, above zero

    def below(self, point: float) -> np.ndarray:
        """(B, K + 1) the chance of lying at or below `point`, given each bump."""
        from scipy.special import ndtr

        gaps = point - self.means
        chance = (gaps >= 0).astype(np.float64)
        near = np.flatnonzero(
            (np.abs(gaps) < REACH * self.spreads) & (self.chances > NEGLIGIBLE) & (self.spreads > 0)
        )
        chance.ravel()[near] = ndtr(gaps.ravel()[near] / self.spreads.ravel()[near])
        return np.asarray(chance)

    def power(self, order: int, centre: float) -> np.ndarray:
        """(B, K + 1) the moment of `order` 1 to 4 about `centre`, given each bump."""
        gaps, variances = self.means - centre, self.spreads**2
        lower, moment = np.ones_like(gaps), gaps
        for reached in range(1, order):
            lower, moment = moment, gaps * moment + reached * variances * lower
        return np.asarray(moment)

    def average(self, given_bump: np.ndarray) -> np.ndarray:
        """(B,) the expectation of something that is known (B, K + 1) given the bump."""
        return np.asarray(np.einsum("bk,bk->b", self.chances, given_bump))


# A function of a unit's coefficient, as its expectation (B, K + 1) given each bump.
Feature = Callable[[Posterior], np.ndarray]


def bump_chances(under: Likelihood, weights: np.ndarray) -> np.ndarray:
    """(B, K + 1) Bayes' rule for the bump that a unit came from."""
    joint = np.column_stack([under.densities * weights, under.stray])
    joint /= joint.sum(1, keepdims=True)
    return joint


def posterior(sample: Sample, under: Likelihood, weights: np.ndarray) -> Posterior:
    """Given a bump, the mean and variance follow from the likelihood's slope and curvature.

    That is Tweedie's formula (Efron, 2011). For normal noise it is the usual shrinkage.
    """
    variances = sample.variances[:, None]
    surprise = under.tails * under.gaps**2
    inflated = under.totals + surprise
    # The share of the gap that is put down to noise, written to be exactly zero without noise.
    noise = (variances + surprise - under.tails * under.widths) / inflated
    kept = under.widths * (1 + under.tails) / inflated  # the rest of it
    spreads = under.widths * noise + kept**2 * (
        2 * surprise / (1 + under.tails) + sample.blur[:, None]
    )
    # A stray's prior is as wide as the grid, unless its estimate lies plainly beyond that.
    trust = np.where(off_the_grid(sample), 1, 1 / (1 + sample.variances / CENTRES[-1] ** 2))
    # These are equal but for rounding, which would swamp the first for a unit that says nothing.
    means = np.where(
        noise < kept, sample.values[:, None] - noise * under.gaps, under.centres + kept * under.gaps
    )
    return Posterior(
        chances=bump_chances(under, weights),
        means=np.column_stack([means, trust * sample.values]),
        spreads=np.sqrt(
            np.column_stack([spreads, trust * (sample.variances + trust * sample.blur)])
        ),
    )
