"""Time effects once they are fitted, and how their error moves the units' estimates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd


class Chunk(NamedTuple):
    """n units that can be fitted."""

    units: np.ndarray  # (n,) places in the panel
    periods: np.ndarray  # (n, T) places in the calendar
    pulls: np.ndarray  # (n, K, T) the rise in each estimate when that row's outcome rises by one


@dataclass(frozen=True)
class TimeEffects:
    """The effects on a calendar of C periods, and what their error does to the unit estimates.

    That error is a root of its covariance times P standard normal numbers, which all units share.
    """

    table: pd.DataFrame  # (C, 2) each effect and its standard error; NaN where no unit has a row
    root: np.ndarray  # (C, C), for errors that are independent across units
    inverse: np.ndarray  # (C, C) of the normal equations
    by_period: np.ndarray  # (C, C) each period's part in the error, however units are correlated
    chunks: list[Chunk]
    kept: np.ndarray  # (N,) which of the panel's units are reported
    terms: np.ndarray  # (M,) the places of the terms that are
    # (K, C) for each of the model's terms, one more part of the error under common shocks
    from_shocks: np.ndarray | None = None

    def moves(self, term: int, bins: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """(G, P) how each normal number moves a term's estimates, summed within `bins`.

        `bins` and `weights` have an entry for each unit that is kept.
        """
        return np.asarray(-self._summed_pulls(term, bins, weights) @ self._root_for(term))

    def total_move(self, term: int, weights: np.ndarray) -> np.ndarray:
        """(P,) the same for one weighted sum of the estimates."""
        return np.asarray(self.moves(term, np.zeros(len(weights), int), weights)[0])

    def unit_moves(self, term: int, numbers: np.ndarray) -> np.ndarray:
        """(N,) how far each kept unit's estimate moves when the normal numbers (P,) are these."""
        error, moves = self._root_for(term) @ numbers, np.zeros(len(self.kept))
        for units, periods, pulls in self.chunks:
            moves[units] = -np.einsum("nt,nt->n", pulls[:, self.terms[term]], error[periods])
        return np.asarray(moves[self.kept])

    def under_common_shocks(self, weights: np.ndarray, own: np.ndarray) -> "TimeEffects":
        """Widened, so that each term's weighted mean has its variance clustered by period.

        Shocks that hit some units more than others pass into the effects, and into the units' own
        noise too. `weights` (M, N) give the means, and `own` (M, C) that noise in each period.
        """
        from_shocks = np.zeros((self.chunks[0].pulls.shape[1], len(self.root)))
        for term, place in enumerate(self.terms):
            pull = self._total_pull(term, weights[term])
            whole = np.sum((own[term] - pull @ self.by_period) ** 2)
            counted = np.sum(own[term] ** 2) + np.sum((pull @ self.root) ** 2)
            pattern = self.inverse @ pull  # the likeliest error of the effects to move that mean
            if whole > counted and pull @ pattern > 0:
                from_shocks[place] = pattern * np.sqrt(whole - counted) / (pull @ pattern)
        return replace(self, from_shocks=from_shocks)

    def apparent_correlation(self, std_errors: np.ndarray) -> np.ndarray:
        """(M,) the correlation across units that the effects' error gives to their scores.

        That error is in every unit's residuals, where it looks like a common shock.
        """
        together, variances = np.zeros(std_errors.shape[1], int), (self.root**2).sum(1)
        weights = 1 / np.where(std_errors > 0, std_errors, np.inf) / len(together)
        pulls = [self._summed_pulls(term, together, own)[0] for term, own in enumerate(weights)]
        return np.asarray(np.square(pulls) @ variances)

    def _root_for(self, term: int) -> np.ndarray:
        """(C, P), of the same width for all terms."""
        if self.from_shocks is None:
            return self.root
        own = np.arange(len(self.from_shocks)) == self.terms[term]
        return np.hstack([self.root, self.from_shocks.T * own])

    def _total_pull(self, term: int, weights: np.ndarray) -> np.ndarray:
        return np.asarray(self._summed_pulls(term, np.zeros(len(weights), int), weights)[0])

    def _summed_pulls(self, term: int, bins: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        calendar, count = len(self.root), int(bins.max()) + 1
        starts, factors = np.zeros(len(self.kept), int), np.zeros(len(self.kept))
        starts[self.kept], factors[self.kept] = calendar * bins, weights
        total = np.zeros(count * calendar)
        for units, periods, pulls in self.chunks:
            cells, pulled = starts[units, None] + periods, pulls[:, self.terms[term]]
            np.add.at(total, cells.ravel(), (factors[units, None] * pulled).ravel())
        return total.reshape(count, calendar)
