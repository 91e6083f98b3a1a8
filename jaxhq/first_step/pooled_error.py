"""The error in the pooled coefficients γ, and what it does to the units' own estimates.

With s_g = Σ Z_i′ e_i over a unit, or over a cluster of them, and G of those,

    Cov(γ) = G / (G - 1) A⁻¹ (Σ_g s_g s_g′) A⁻¹′.

An error d in γ moves unit i's estimate by -g_i′d, where g_i = Z_i′ W_i′. That moves the units
together, and so widens every interval. Where few units share an effect it also spreads them, and
has taken some of the noise out of their residuals: see `noise_factors`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxhq import threads
from jaxhq.advice import BIAS
from jaxhq.data.contents import PanelData, evenly_spaced
from jaxhq.first_step.pooled import (
    STAGE,
    Solved,
    column_names,
    columns_of,
    dual_of,
    response,
    tiling,
)
from jaxhq.first_step.rows import UnitRows
from jaxhq.first_step.step import SPLIT_UNITS
from jaxhq.kernels.arrays import Entries, namespace
from jaxhq.kernels.least_squares import Influence
from jaxhq.kernels.normal import symmetric_root, tamed
from jaxhq.kernels.pooled import Columns, Shape

RIDGE = 1e-11  # of each variance, which lets a singular covariance be factored despite rounding


@dataclass(frozen=True, kw_only=True)
class PooledFit:
    """J pooled coefficients, whose error is `root` times P normal numbers that all units share."""

    tables: dict[str, pd.DataFrame]  # "time_effects" and "pooled", as far as the model has them
    solved: Solved
    root: np.ndarray  # (J, J), for errors that are independent across units or clusters
    informing: UnitRows  # of all the units that γ rests on
    rows: UnitRows  # of the units and terms that are reported
    shown: np.ndarray  # the columns that are the rows of the table "pooled"
    biased: tuple[str, ...] = ()  # those of them whose standard errors count a bias
    unlinked_sets: int  # of units, whose intercepts no effect ties to each other
    # (K, J) for each of the model's terms, one more part of the error under common shocks
    from_shocks: np.ndarray | None = None

    def moves(self, term: int, bins: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """(G, P) how each normal number moves a term's estimates, summed within `bins` (N,)."""
        return -self._summed_weights(term, bins, weights) @ self._root_for(term)

    def total_move(self, term: int, weights: np.ndarray) -> np.ndarray:
        """(P,) the same for one sum of the estimates, with these `weights` (N,)."""
        return -self._total_weights(term, weights) @ self._root_for(term)

    def unit_moves(self, term: int, numbers: np.ndarray) -> np.ndarray:
        """(N,) how far each unit's estimate moves when the normal numbers (P,) are these."""
        error = self._root_for(term) @ numbers
        return -self.rows.by_unit(STAGE, response, error, shape=self.solved.shape)[:, term]

    def with_bias(self, in_basis: np.ndarray, endogenous: int) -> "PooledFit":
        """Each unit's two-stage bias b_i leaves -A⁻¹ Σ_i Z_i′ X_i b_i in γ, however many there are.

        `in_basis` (N, K) is R b_i, of which only the last, `endogenous`, columns count. Where the
        bias is over `BIAS` of a pooled term's standard error, the two are added in squares.
        """
        if "pooled" not in self.tables:
            return self
        shape, table = self.solved.shape, self.tables["pooled"]
        in_basis = np.column_stack([*map(tamed, in_basis.T)])
        in_basis[:, :-endogenous] = 0
        (total,) = self.rows.total(
            STAGE, _of_fitted, [in_basis], shapes=[(shape.size,)], shape=shape
        )
        bias = -(self.solved.inverse @ total)[self.shown]
        errors = np.hypot(table["std_error"], bias * (np.abs(bias) > BIAS * table["std_error"]))
        widened = tuple(table.index[errors > table["std_error"]])
        return replace(
            self, tables=self.tables | {"pooled": table.assign(std_error=errors)}, biased=widened
        )

    def under_common_shocks(self, weights: np.ndarray) -> "PooledFit":
        """Widened, so that each term's mean with `weights` (M, N) has its variance by period.

        Shocks that hit some units more than others pass into γ, and into the units' own noise too.
        What the variance by unit lacks of that by period becomes one more normal part.
        """
        own, inverse, shape = (
            self.rows.period_scores(weights),
            self.solved.inverse,
            self.solved.shape,
        )
        from_shocks = np.zeros((self.rows.inverses[0].shape[1], len(self.root)))
        for term, place in enumerate(self.rows.terms):
            total = self._total_weights(term, weights[term])
            pattern = total @ inverse  # the likeliest error in γ to move that mean
            (through_pooled,) = self.informing.total(
                STAGE, _by_period, (), pattern, shapes=[(self.rows.calendar,)], shape=shape
            )
            whole = np.sum((own[term] - through_pooled) ** 2)
            counted = np.sum(own[term] ** 2) + np.sum((total @ self.root) ** 2)
            if whole > counted and total @ pattern > 0:
                from_shocks[place] = pattern * np.sqrt(whole - counted) / (total @ pattern)
        return replace(self, from_shocks=from_shocks)

    def apparent_correlation(self, std_errors: np.ndarray) -> np.ndarray:
        """(M,) the correlation across units that the error in γ gives to their scores.

        That error is in every unit's residuals, where it looks like a common shock.
        """
        weights = 1 / np.where(std_errors > 0, std_errors, np.inf) / std_errors.shape[1]
        totals = [self._total_weights(term, own) for term, own in enumerate(weights)]
        periods = self.solved.shape.periods  # the scores are compared within each of them
        together, apart = np.split(np.array(totals), [periods], axis=1)
        of_periods = together**2 @ (self.root[:periods] ** 2).sum(1)
        return of_periods + ((apart @ self.root[periods:]) ** 2).sum(1)

    def _root_for(self, term: int) -> np.ndarray:
        """(J, P), of the same width for all terms."""
        if self.from_shocks is None:
            return self.root
        own = np.arange(len(self.from_shocks)) == self.rows.terms[term]
        return np.hstack([self.root, self.from_shocks.T * own])

    def _total_weights(self, term: int, weights: np.ndarray) -> np.ndarray:
        return self._summed_weights(term, np.zeros(len(weights), int), weights)[0]

    def _summed_weights(
        self, term: int, bins: np.ndarray, weights: np.ndarray | float
    ) -> np.ndarray:
        """(G, J) the units' g, times `weights` and summed within `bins`."""
        rows = replace(self.rows, terms=self.rows.terms[[term]])
        return _summed(rows, self.solved.shape, bins, np.broadcast_to(weights, bins.shape))


def covariance_root(rows: UnitRows, solved: Solved, clusters: np.ndarray | None) -> np.ndarray:
    """(J, J) from the fits to y - Z γ, of units that are in these `clusters` (N,).

    Ours: the scores of a column sum to zero, so a group that holds the share h of it hides that
    share of its own noise. G / (G - 1) makes up for equal shares. Where few groups hold a column,
    as when one unit alone has a period, the rest is added as if errors were independent.
    """
    shape = solved.shape
    if clusters is None:
        shapes, groups = [(shape.size, shape.size)] * 2, rows.units
        scores, masses = rows.total(STAGE, _unit_products, shapes=shapes, **tiling(rows, shape))
    else:
        scores, masses = _cluster_products(rows, shape, clusters)
        groups = len(np.unique(clusters))
    vectors = [(shape.size,)] * 2
    mass, noise = rows.total(STAGE, _mass_and_noise, shapes=vectors, shape=shape)
    concentration = np.diag(masses) / np.where(mass > 0, mass, np.inf) ** 2  # Σ_g h²
    hidden = ((groups * concentration - 1) / (groups - 1)).clip(0, 1)
    hidden *= hidden > BIAS**2 * (1 - hidden)  # enough to take a 95% interval to 90%
    unseen = hidden * np.abs(solved.information) * noise / mass.clip(1e-300)

    def root() -> np.ndarray:
        middle = scores * groups / (groups - 1) + np.diag(unseen)
        if shape.size == shape.periods:  # the draws of time effects alone are fixed by this root
            return symmetric_root(solved.inverse @ middle @ solved.inverse.T)
        # Cholesky's is several times as quick, and no control's units of measure affect it.
        middle[np.diag_indices(shape.size)] += RIDGE * np.diag(middle) + 1e-300
        return solved.inverse @ np.linalg.cholesky(middle)

    return threads.factorise(root, shape.size)


def tables(panel: PanelData, solved: Solved, root: np.ndarray) -> dict[str, pd.DataFrame]:
    """The coefficients that are reported, with their standard errors."""
    columns = {"estimate": solved.coefficients, "std_error": np.linalg.norm(root, axis=1)}
    table, found, names = pd.DataFrame(columns), {}, column_names(panel)
    table[~solved.used] = np.nan
    if panel.time_effects:
        found["time_effects"] = table.iloc[: len(panel.periods)].set_axis(panel.periods)
    if panel.pooled.regressors:
        shown = shown_columns(panel, solved)
        found["pooled"] = table.iloc[shown].set_axis(pd.Index(list(names[shown]), name="term"))
    return found


def shown_columns(panel: PanelData, solved: Solved) -> np.ndarray:
    """The places of the pooled terms that are reported, with the controls first."""
    places = np.roll(np.arange(solved.shape.size), solved.shape.controls)
    return places[(solved.used & (column_names(panel) != ""))[places]]


class NoiseFactors(NamedTuple):
    """Their product takes a unit's variance from what its residuals show to what it is."""

    of_residuals: np.ndarray  # (N,)
    of_terms: np.ndarray  # (N, M)


def noise_factors(rows: UnitRows, solved: Solved) -> NoiseFactors | None:
    """What the pooled terms add to each unit's noise, if its rows are as noisy as the others'.

    Fitting γ takes tr(Z_i′ M_i Z_i A⁻¹) of its degrees of freedom. And its estimate gains the
    variance (g_i - ḡ)′ A⁻¹ (g_i - ḡ) beside its own W_i W_i′, where ḡ is the units' mean.

    Where many units share each effect, both are slight. They count once they would bias the
    variance across units by `BIAS` of its least standard error, which is √(2 / N) of the noise.
    """
    some = _noise_factors(rows.sample(evenly_spaced(rows.units, SPLIT_UNITS)), solved)
    missed = np.mean(some.of_residuals[:, None] * some.of_terms - 1, axis=0)
    if missed.max() < BIAS * np.sqrt(2 / rows.units):
        return None
    return some if len(some.of_residuals) == rows.units else _noise_factors(rows, solved)


def _noise_factors(rows: UnitRows, solved: Solved) -> NoiseFactors:
    shape, inverse = solved.shape, (solved.inverse + solved.inverse.T) / 2
    own = rows.by_unit(STAGE, _own_variances)  # (N, M)
    means = []
    for term, variances in enumerate(own.T):
        weights = 1 / (variances + np.median(variances)).clip(1e-300)  # so no wild unit decides
        one, bins = replace(rows, terms=rows.terms[[term]]), np.zeros(rows.units, int)
        means.append(_summed(one, shape, bins, weights / weights.sum())[0])
    centres = np.array(means) @ inverse  # (M, J)
    cells = tiling(rows, shape)["cells"]
    left, added = rows.by_unit(STAGE, _thinness, inverse, centres, shape=shape, cells=cells)
    added += np.vecdot(centres, means)
    return NoiseFactors(1 / left, 1 + added.clip(0) / np.where(own > 0, own, np.inf))


def _own_variances(rows: Influence) -> np.ndarray:
    """(n, M) W W′."""
    return namespace(rows.inverse).vecdot(rows.inverse, rows.inverse)


def _thinness(
    rows: Influence, inverse: np.ndarray, centres: np.ndarray, *, shape: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """The share (n,) of its degrees of freedom that a unit keeps, and g′A⁻¹g - 2 g′A⁻¹ḡ (n, M)."""
    z, xp, dual = columns_of(rows, shape), namespace(rows.residuals), dual_of(rows)
    g = z.entries_in_basis(rows.inverse, rows.basis)
    added = z.quadratic(g, inverse, g) - 2 * xp.vecdot(g, centres[:, z.places].swapaxes(0, 1))
    z = z._replace(controls=z.controls - dual.mT @ z.loadings)
    taken = z.leverage(inverse) - z.quadratic(z.entries(dual), inverse, z.entries(rows.basis)).sum(
        1
    )
    freedom = rows.freedom.clip(1)
    return (freedom - taken.clip(0)).clip(1) / freedom, added


def _summed(rows: UnitRows, shape: Shape, bins: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(G, J) the g of the one term in `rows`, times `weights` (N,) and summed within `bins`."""
    # The controls' loadings serve in their place, which lets the tiles be larger.
    layouts = [
        o._replace(pooled=o.pooled and o.pooled._replace(controls=None)) for o in rows.layouts
    ]
    rows = replace(rows, layouts=layouts)
    each, shapes = [shape.size * bins, weights], [(int(bins.max()) + 1, shape.size)]
    return rows.total(STAGE, _by_bin, each, shapes=shapes, shape=shape)[0]


def _by_bin(
    rows: Influence, starts: np.ndarray, weights: np.ndarray, *, shape: Shape
) -> tuple[Entries]:
    z = columns_of(rows, shape)
    g = z.entries_in_basis(rows.inverse, rows.basis)[:, 0]
    return (Entries(starts[:, None] + z.places, weights[:, None] * g),)


def _of_fitted(rows: Influence, in_basis: np.ndarray, *, shape: Shape) -> tuple[np.ndarray]:
    """(J,) Σ_i Z_i′ X_i b_i."""
    z = columns_of(rows, shape)
    return (z.total(z.entries(in_basis[:, None] @ dual_of(rows))[:, 0]),)


def _by_period(rows: Influence, mix: np.ndarray, *, shape: Shape) -> tuple[Entries]:
    """Each period's part in Σ_i `mix`′ Z_i′ M_i e_i, with the residuals scaled as in HC1."""
    xp, values = namespace(rows.residuals), columns_of(rows, shape).times(mix)
    loadings = xp.einsum("...kt,...t->...k", dual_of(rows), values)
    values = values - xp.einsum("...kt,...k->...t", rows.basis, loadings)
    inflation = xp.sqrt(rows.lengths / rows.freedom.clip(1))
    return (Entries(rows.places_in_calendar, values * rows.residuals * inflation[:, None]),)


def _scores_and_masses(rows: Influence, *, shape: Shape) -> tuple[np.ndarray, ...]:
    """The entries (n, 1, L) of Z′e and of the columns' squared lengths, and their places."""
    z = columns_of(rows, shape)
    return z.entries(rows.residuals[:, None]), _masses(z), z.places


def _masses(z: Columns) -> np.ndarray:
    """(n, 1, L) the columns' squared lengths; for a control, beside the unit's own terms."""
    left = z.squares - (z.loadings**2).sum(1)
    return z.joined(z.roots[:, None] ** 2, left.clip(0)[:, None])


def _unit_products(rows: Influence, *, shape: Shape) -> tuple[np.ndarray | Entries, ...]:
    z = columns_of(rows, shape)
    scores, masses = z.entries(rows.residuals[:, None]), _masses(z)
    return z.products(scores, scores), z.products(masses, masses)


def _cluster_products(rows: UnitRows, shape: Shape, clusters: np.ndarray) -> list[np.ndarray]:
    """The same two (J, J), once the entries are summed within `clusters` (N,)."""
    size = (int(clusters.max()) + 1, shape.size)
    sums = [scipy.sparse.csr_array(size), scipy.sparse.csr_array(size)]
    found = rows.by_part(STAGE, _scores_and_masses, shape=shape)
    for layout, (*both, places) in zip(rows.layouts, found, strict=True):
        kept = layout.places >= 0
        cells = clusters[layout.places[kept]].repeat(places.shape[1]), places[kept].ravel()
        for which, entries in enumerate(both):
            sums[which] += scipy.sparse.csr_array((entries[kept].ravel(), cells), size)
    return [(own.T @ own).toarray() for own in sums]


def _mass_and_noise(rows: Influence, *, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Each column's squared length (J,), and the same with each unit's part times its s²."""
    z = columns_of(rows, shape)
    masses = _masses(z)[:, 0]
    variances = namespace(masses).vecdot(rows.residuals, rows.residuals) / rows.freedom.clip(1)
    return z.total(masses), z.total(masses * variances[:, None])
