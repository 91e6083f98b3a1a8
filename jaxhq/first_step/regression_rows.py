"""The fitted units' regressors and residuals in float64, a chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.first_step.omitted_shocks import shifts_under_period_means
from jaxhq.first_step.residual_tests import (
    ErrorPattern,
    error_pattern,
    measure_persistence,
    studied_units,
)
from jaxhq.kernels.least_squares import factor
from jaxhq.kernels.unit_rows import UnitRows, unseen_exposure

CHUNK = 2**18  # regressor values
MOST_KEPT = 2**21  # a panel with more regressor values than this is factored again on each pass


@dataclass(frozen=True)
class RegressionRows:
    panel: PanelData
    kept: np.ndarray  # (N,) which of the panel's units were fitted
    terms: np.ndarray  # (M,) the places of the terms that are reported

    def __call__(self) -> Iterator[UnitRows]:
        """One pass over the units."""
        small = self.panel.lengths.sum() * len(self.panel.terms) <= MOST_KEPT
        return iter(self._all_chunks) if small else self._chunks()

    @cached_property
    def pattern(self) -> ErrorPattern:
        """The dependence that the residuals show."""
        return error_pattern(self.panel, self.kept)

    @property
    def persistence(self) -> float:
        """That of the `pattern`, for less than the cost of it all."""
        if "pattern" in vars(self):
            return self.pattern.persistence
        return measure_persistence(studied_units(self.panel, self.kept), np.random.default_rng(0))

    def select_terms(self, places: np.ndarray) -> "RegressionRows":
        selected = RegressionRows(self.panel, self.kept, self.terms[places])
        if "pattern" in vars(self):  # which is of the whole model, and need not be found again
            vars(selected)["pattern"] = self.pattern
        return selected

    def shifts_under_period_means(self) -> np.ndarray:
        """(M,) z-statistics against slopes that common shocks leave unbiased."""
        panel = self.panel.as_given or self.panel
        if panel.time_effects or any("period_mean(" in term for term in panel.terms):
            return np.zeros(len(self.terms))
        return np.asarray(shifts_under_period_means(panel, self.kept)[self.terms])

    @cached_property
    def _all_chunks(self) -> list[UnitRows]:
        return list(self._chunks())

    def _chunks(self) -> Iterator[UnitRows]:
        place = np.cumsum(self.kept) - 1
        for group in self.panel.groups:
            fitted = np.flatnonzero(self.kept[group.units])
            size = max(1, CHUNK // (group.y.shape[1] * len(self.panel.terms)))
            for start in range(0, len(fitted), size):
                part = group.select(fitted[start : start + size])
                fit = factor(part.y, self.panel.regressors(part), part.lengths)
                yield UnitRows(
                    units=place[part.units],
                    lengths=part.lengths,
                    periods=part.periods,
                    basis=fit.basis,
                    pulls=fit.inverse[:, self.terms] @ fit.basis,
                    residuals=fit.residuals,
                )

    def period_scores(self, weights: np.ndarray) -> np.ndarray:
        """(M, C) each period's part in the error of each term's sum, with `weights` (M, N)."""
        total = np.zeros((len(self.panel.periods), len(self.terms)))
        for chunk in self():
            np.add.at(
                total, chunk.places_in_calendar, _scores(chunk) * weights.T[chunk.units, None]
            )
        return total.T

    def unshared_variances(self) -> np.ndarray:
        """HC1 variances (M, N) of each unit's error less the units' mean error.

        They are scaled by N / (N - 1), so that their mean is what noise adds to a sample variance.
        """
        units, terms = int(self.kept.sum()), len(self.terms)
        mean = self.period_scores(np.full((terms, units), 1 / units)).T
        variances = np.empty((units, terms))
        for chunk in self():
            scores = _scores(chunk)
            own = (scores * (scores - 2 * mean[chunk.places_in_calendar])).sum(1)
            residual = (chunk.residuals**2).sum(1) / (chunk.lengths - chunk.basis.shape[1])
            unseen = unseen_exposure(chunk.basis, chunk.pulls)
            variances[chunk.units] = own + unseen * residual[:, None]
        return np.asarray((variances + (mean**2).sum(0)).T.clip(0) * units / (units - 1))


def _scores(chunk: UnitRows) -> np.ndarray:
    """(n, T, M), whose squares sum to the HC1 variances."""
    inflation = np.sqrt(chunk.lengths / (chunk.lengths - chunk.basis.shape[1]))
    return np.asarray(chunk.pulls.mT * (inflation[:, None] * chunk.residuals)[..., None])
