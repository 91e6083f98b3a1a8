"""An effect for each period, beside coefficients that are each unit's own.

For y = x′b_i + λ_t + e, let M_i = I - Q_i Q_i′ be unit i's residual maker, placed on the calendar.
By Frisch, Waugh and Lovell, least squares on all the dummies gives

    A λ = Σ_i M_i y_i,    A = Σ_i M_i,        Cov(λ) = N / (N - 1) A⁻¹ (Σ_i e_i e_i′) A⁻¹,

and each unit is then fitted to y - λ. Taking period means off y and x would be wrong, since the
slopes differ. With row weights w, M_i stands for √w M_i √w, and e_i for √w e_i.

The sums cost T² for each unit, however long the calendar is. The solve costs C³ for C periods.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhq.data.contents import PanelData
from jaxhq.engine import threads
from jaxhq.errors import InputError, some
from jaxhq.first_step.rows import UnitRows
from jaxhq.kernels.arrays import Entries, add, namespace
from jaxhq.kernels.least_squares import Influence
from jaxhq.kernels.normal import symmetric_root
from jaxhq.limits import require_memory

STAGE = "time effects"
# A pattern of effects is not identified if the units' own fits leave less than this share of it.
ABSORBED = 1e-10
# On a calendar this many times as long as a unit, its products are added cell by cell. On a
# shorter one, a matrix product over the whole calendar is faster.
SPARSE = 4


class Solved(NamedTuple):
    effects: np.ndarray  # (C,) λ
    inverse: np.ndarray  # (C, C) A⁻¹
    used: np.ndarray  # (C,) whether any unit has a row in the period


def estimate_effects(
    rows: UnitRows, panel: PanelData, kept: np.ndarray, terms: tuple[str, ...]
) -> Solved:
    """From the fits to y itself of the panel's units that are `kept` (N,)."""
    calendar = rows.calendar
    size = 8 * (8 * calendar**2 + (len(terms) + 3) * int(panel.lengths.sum()))
    require_memory(size, f"The effects of {calendar:,} periods", "Use period_mean(), or fewer.")
    shapes = [(calendar,), (calendar,), (calendar, calendar)]
    counts, side, absorbed = rows.total(STAGE, _normal_equations, shapes=shapes, **_tiling(rows))

    # A, scaled to a unit diagonal before the units' fits. Beside an intercept, λ averages zero.
    used = counts > 0
    scale = 1 / np.sqrt(counts[used])
    left = np.eye(len(scale)) - absorbed[np.ix_(used, used)] * np.outer(scale, scale)
    constant = 1 / scale / np.linalg.norm(1 / scale)
    if has_intercept := constant @ left @ constant < ABSORBED:
        left += np.outer(constant, constant)
    rows.passes.on_cpu.note("solving for time effects")
    ((sizes, axes),) = threads.parallel(np.linalg.eigh, [left])  # so that Ctrl-C is heard
    if sizes[0] < ABSORBED:
        pattern = np.zeros(calendar)
        pattern[used] = scale * axes[:, 0]
        raise _not_identified(pattern, counts, rows, panel, kept, terms)
    axes *= scale[:, None]
    if has_intercept:
        axes -= axes.mean(0)
    inverse = np.zeros((calendar, calendar))
    inverse[np.ix_(used, used)] = axes / sizes @ axes.T
    return Solved(inverse @ side, inverse, used)


def without_effects(panel: PanelData, effects: np.ndarray) -> PanelData:
    """With the `effects` (C,) taken off its weighted outcome."""
    buckets = [
        b._replace(y=b.y - _roots(b.observed, b.weights) * effects[b.places_in_calendar])
        for b in panel.buckets
    ]
    return replace(panel, buckets=tuple(buckets), as_given=panel.as_given or panel)


@dataclass(frozen=True)
class TimeEffects:
    """The effects on a calendar of C periods, and what their error does to the unit estimates.

    That error is a root of its covariance times P standard normal numbers, which all units share.
    An error d (C,) moves a unit's estimates by -W d.
    """

    table: pd.DataFrame  # (C, 2) each effect and its standard error; NaN where no unit has a row
    root: np.ndarray  # (C, C), for errors that are independent across units
    inverse: np.ndarray  # (C, C) A⁻¹
    by_period: np.ndarray  # (C, C) each period's part in the error, however units are correlated
    rows: UnitRows  # of the units and terms that are reported
    # (K, C) for each of the model's terms, one more part of the error under common shocks
    from_shocks: np.ndarray | None = None

    @classmethod
    def with_errors(cls, solved: Solved, rows: UnitRows, periods: pd.Index) -> "TimeEffects":
        """`rows` are the fits to y - λ."""
        (effects, inverse, used), square = solved, (rows.calendar, rows.calendar)
        shapes = [square, (rows.calendar,), square]
        by_unit, own, absorbed = rows.total(STAGE, _score_sums, shapes=shapes, **_tiling(rows))

        def errors(_: None) -> tuple[np.ndarray, ...]:
            covariance = inverse @ by_unit @ inverse * rows.units / (rows.units - 1)
            by_period = inverse @ (np.diag(own) - absorbed)
            return np.sqrt(np.diag(covariance).clip(0)), symmetric_root(covariance), by_period

        ((std_errors, root, by_period),) = threads.parallel(errors, [None])
        table = pd.DataFrame({"estimate": effects, "std_error": std_errors}, periods)
        table[~used] = np.nan
        return cls(table, root, inverse, by_period, rows)

    def moves(self, term: int, bins: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """(G, P) how each normal number moves a term's estimates, summed within `bins` (N,)."""
        return -self._summed_weights(term, bins, weights) @ self._root_for(term)

    def total_move(self, term: int, weights: np.ndarray) -> np.ndarray:
        """(P,) the same for one sum of the estimates, with these `weights` (N,)."""
        return -self._total_weights(term, weights) @ self._root_for(term)

    def unit_moves(self, term: int, numbers: np.ndarray) -> np.ndarray:
        """(N,) how far each unit's estimate moves when the normal numbers (P,) are these."""
        return -self.rows.by_unit(STAGE, _response, self._root_for(term) @ numbers)[:, term]

    def under_common_shocks(self, weights: np.ndarray) -> "TimeEffects":
        """Widened, so that each term's mean with `weights` (M, N) has its variance by period.

        Shocks that hit some units more than others pass into the effects, and into the units' own
        noise too. What the variance by unit lacks of that by period becomes one more normal part.
        """
        own = self.rows.period_scores(weights)
        from_shocks = np.zeros((self.rows.inverses[0].shape[1], len(self.root)))
        for term, place in enumerate(self.rows.terms):
            total = self._total_weights(term, weights[term])
            whole = np.sum((own[term] - total @ self.by_period) ** 2)
            counted = np.sum(own[term] ** 2) + np.sum((total @ self.root) ** 2)
            pattern = self.inverse @ total  # the likeliest error of the effects to move that mean
            if whole > counted and total @ pattern > 0:
                from_shocks[place] = pattern * np.sqrt(whole - counted) / (total @ pattern)
        return replace(self, from_shocks=from_shocks)

    def apparent_correlation(self, std_errors: np.ndarray) -> np.ndarray:
        """(M,) the correlation across units that the effects' error gives to their scores.

        That error is in every unit's residuals, where it looks like a common shock.
        """
        weights = 1 / np.where(std_errors > 0, std_errors, np.inf) / std_errors.shape[1]
        totals = [self._total_weights(term, own) for term, own in enumerate(weights)]
        return np.square(totals) @ (self.root**2).sum(1)

    def _root_for(self, term: int) -> np.ndarray:
        """(C, P), of the same width for all terms."""
        if self.from_shocks is None:
            return self.root
        own = np.arange(len(self.from_shocks)) == self.rows.terms[term]
        return np.hstack([self.root, self.from_shocks.T * own])

    def _total_weights(self, term: int, weights: np.ndarray) -> np.ndarray:
        return self._summed_weights(term, np.zeros(len(weights), int), weights)[0]

    def _summed_weights(
        self, term: int, bins: np.ndarray, weights: np.ndarray | float
    ) -> np.ndarray:
        """(G, C) the units' W on the calendar, times `weights` and summed within `bins`."""
        rows, calendar = replace(self.rows, terms=self.rows.terms[[term]]), self.rows.calendar
        each = [calendar * bins, np.broadcast_to(weights, bins.shape)]
        return rows.total(STAGE, _by_bin, each, shapes=[(int(bins.max()) + 1, calendar)])[0]


def _normal_equations(rows: Influence, *, calendar: int) -> tuple[np.ndarray | Entries, ...]:
    """Σ w (C,), Σ M y (C,) and Σ QQ′ (C, C), so that A is the first's diagonal less the last."""
    roots, periods = _roots(rows.observed, rows.row_weights), rows.places_in_calendar

    def by_period(values: np.ndarray) -> np.ndarray:
        return add(namespace(roots).zeros(calendar), Entries(periods, values))

    basis = rows.basis * roots[:, None]
    products = _products(rows, basis, basis, calendar)
    return by_period(roots**2), by_period(roots * rows.residuals), products


def _score_sums(rows: Influence, *, calendar: int) -> tuple[np.ndarray | Entries, ...]:
    """Σ e e′ (C, C); and Σ e (C,) and Σ QQ′ diag(e) (C, C), with e scaled as in HC1.

    The second's diagonal less the third is Σ M diag(e), whose column t is period t's part in Σ M e.
    """
    roots, residuals = _roots(rows.observed, rows.row_weights)[:, None], rows.residuals[:, None]
    inflation = namespace(roots).sqrt(rows.lengths / rows.freedom.clip(1))
    scores, restored = roots * residuals, residuals * inflation[:, None, None]
    return (
        _products(rows, scores, scores, calendar),
        Entries(rows.places_in_calendar, (roots * restored)[:, 0]),
        _products(rows, roots * rows.basis, restored * rows.basis, calendar),
    )


def _products(
    rows: Influence, left: np.ndarray, right: np.ndarray, calendar: int
) -> np.ndarray | Entries:
    """(C, C) the sum over units of left′ right, both (n, K, T), placed on the calendar."""
    periods = rows.places_in_calendar.astype(np.int64)
    if _is_sparse(calendar, periods.shape[1]):
        return Entries(calendar * periods[..., None] + periods[:, None], left.mT @ right)

    def placed(own: np.ndarray) -> np.ndarray:
        count = own.shape[0] * own.shape[1]
        if rows.periods is None:
            return own.reshape(count, calendar)
        xp = namespace(own)
        starts = calendar * xp.arange(count).reshape(*own.shape[:2], 1)
        return add(xp.zeros((count, calendar)), Entries(starts + periods[:, None], own))

    first = placed(left)
    return first.T @ (first if right is left else placed(right))


def _tiling(rows: UnitRows) -> dict[str, Any]:
    """For `_products`. A matrix product pays when it has as many rows as there are periods."""
    calendar, columns = rows.calendar, rows.bases[0].shape[1]
    widths = [own.shape[1] for own in rows.residuals]
    return {
        "calendar": calendar,
        "cells": [w**2 if _is_sparse(calendar, w) else calendar * columns for w in widths],
        "least": [0 if _is_sparse(calendar, w) else calendar // columns for w in widths],
    }


def _is_sparse(calendar: int, width: int) -> bool:
    return calendar > SPARSE * width


def _response(rows: Influence, effects: np.ndarray) -> np.ndarray:
    """(n, M) how far the estimates rise if these `effects` (C,) are added to the outcome."""
    added = _roots(rows.observed, rows.row_weights) * effects[rows.places_in_calendar]
    return namespace(added).einsum("...mt,...t->...m", rows.weights, added)


def _by_bin(rows: Influence, starts: np.ndarray, weights: np.ndarray) -> tuple[Entries]:
    values = weights[:, None] * rows.weights[:, 0] * _roots(rows.observed, rows.row_weights)
    return (Entries(starts[:, None] + rows.places_in_calendar, values),)


def _roots(observed: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """(n, T) of the rows' `weights`, and 0 for padding."""
    return observed.astype(float) if weights is None else namespace(weights).sqrt(weights)


def _not_identified(
    pattern: np.ndarray,
    counts: np.ndarray,
    rows: UnitRows,
    panel: PanelData,
    kept: np.ndarray,
    terms: tuple[str, ...],
) -> InputError:
    """Name the terms with which the units' own fits reproduce a `pattern` (C,) of effects."""
    variation = np.zeros((len(panel.units), len(panel.terms)))  # of each regressor, within a unit
    for bucket in panel.buckets:
        roots = _roots(bucket.observed, bucket.weights)
        x = np.broadcast_to(panel.regressors(bucket), (*roots.shape, len(panel.terms)))
        means = np.einsum("nt,ntk->nk", roots, x) / (roots**2).sum(1, keepdims=True)
        variation[bucket.units] = np.linalg.norm(x - roots[..., None] * means[:, None], axis=1)
    responses, whole = rows.by_unit(STAGE, _response, pattern).T, counts @ pattern**2
    if absorbed := [
        term
        for term, own in zip(panel.terms, variation[kept].T, strict=True)
        if term in terms and np.sum((responses[terms.index(term)] * own) ** 2) > 1e-6 * whole
    ]:
        return InputError(
            f"The time effects absorb {some(absorbed)}: all units share its path over time, or "
            "too few have a row in some period, so the level of its coefficients is not "
            "identified. Take it out of the model, or leave out the | part."
        )
    return InputError(
        "The time effects are not identified, because some periods have no unit in common with "
        "the others. Fit the two stretches apart, or leave out the | part."
    )
