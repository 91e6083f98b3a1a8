"""An effect for each period, beside coefficients that are each unit's own.

For y = x'b_i + λ_t + e, let M_i be unit i's residual maker, placed on the calendar. Least squares
on all the dummies then gives (Σ M_i) λ = Σ M_i y_i, and each unit is fitted to y - λ. Taking
period means off y and x would be wrong, since the slopes differ.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.data.contents import PanelData
from jaxhq.data.layout import Group
from jaxhq.engine import threads
from jaxhq.errors import InputError, some
from jaxhq.first_step.effects_error import Chunk, TimeEffects
from jaxhq.kernels.least_squares import factor
from jaxhq.kernels.roots import symmetric_root
from jaxhq.limits import require_memory

CHUNK = 2**18  # values of the units' bases on the calendar
# A pattern of effects is not identified if the units' own fits leave less than this share of it.
ABSORBED = 1e-10


def for_least_squares(panel: PanelData, least_rows: int) -> tuple[PanelData, TimeEffects | None]:
    """The panel with its weights in its rows, and any time effects taken off its outcome.

    The effects rest on the units that have `least_rows` and can be fitted. If there are not two,
    none are found, and fitting the units will say why.
    """
    panel = panel.weighted()
    if not panel.time_effects:
        return panel, None
    usable = panel.lengths >= max(least_rows, panel.min_periods)
    if panel.barred is not None:
        usable &= ~panel.barred
    calendar, terms = len(panel.periods), len(panel.terms)
    size = 8 * (8 * calendar**2 + (terms + 3) * int(panel.lengths.sum()))
    require_memory(size, f"The effects of {calendar:,} periods", "Use period_mean(), or fewer.")
    system = _System(calendar)
    parts = list(_parts(panel, usable))
    for start in range(0, len(parts), threads.cores()):
        batch = parts[start : start + threads.cores()]
        for found in threads.parallel(lambda part: _Factored.of(panel, part), batch):
            system.add(found)
    units = sum(len(chunk.units) for chunk in system.chunks)
    if units < 2:
        return panel, None
    inverse = _inverse(system, panel)
    effects = inverse @ system.side
    groups = [g._replace(y=g.y - _roots(g) * effects[g.places_in_calendar]) for g in panel.groups]

    # A unit's score is its residuals, so this allows for any errors that are independent by unit.
    by_unit, by_period = sums = np.zeros((2, calendar, calendar))
    for found in system.factored:
        sums += found.score_sums(effects)
    covariance = inverse @ by_unit @ inverse * units / (units - 1)
    columns = {"estimate": effects, "std_error": np.sqrt(np.diag(covariance).clip(0))}
    table = pd.DataFrame(columns, panel.periods)
    table[system.mass == 0] = np.nan
    root = symmetric_root(covariance)
    adjusted = replace(panel, groups=tuple(groups), as_given=panel.as_given or panel)
    return adjusted, TimeEffects(
        table, root, inverse, inverse @ by_period, system.chunks, usable, np.arange(terms)
    )


class _Factored(NamedTuple):
    """n units' own fits to the outcome with its time effects still in it."""

    chunk: Chunk
    roots: np.ndarray  # (n, T) of the weights; 0 for padding
    basis: np.ndarray  # (n, K, T)
    residuals: np.ndarray  # (n, T)
    calendar: int
    absorbed: np.ndarray  # (C, C) the sum of the units' projections, on the calendar

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, panel: PanelData, part: Group) -> "_Factored":
        fit = factor(part.y, panel.regressors(part), part.lengths)
        good = (fit.fault < 0) & np.isfinite(fit.residuals.sum(1) + fit.coefficients.sum(1))
        shape, calendar = (len(good), *fit.basis.shape[1:]), len(panel.periods)
        rows = slice(None) if good.all() else good
        basis, pulls = (
            np.broadcast_to(a, shape)[rows] for a in (fit.basis, fit.inverse @ fit.basis)
        )
        roots, periods = _roots(part)[rows], part.places_in_calendar[rows]
        placed = _on_calendar(basis * roots[:, None], periods, roots > 0, calendar)
        placed = placed.reshape(-1, calendar)
        chunk = Chunk(part.units[rows], periods, pulls * roots[:, None])
        return cls(chunk, roots, basis, fit.residuals[rows], calendar, placed.T @ placed)

    def score_sums(self, effects: np.ndarray) -> np.ndarray:
        """(2, C, C) from the residuals e that the `effects` (C,) leave.

        The first is Σ e_i e_i'. Column t of the second is period t's part in Σ M_i e_i.
        """
        taken = self.roots * effects[self.chunk.periods]
        taken -= np.einsum("nkt,nk->nt", self.basis, np.einsum("nkt,nt->nk", self.basis, taken))
        residuals, observed = (self.residuals - taken)[:, None], self.roots > 0
        lengths = observed.sum(1)[:, None, None]
        restored = residuals * np.sqrt(lengths / (lengths - self.basis.shape[1]).clip(1))

        def placed(rows: np.ndarray) -> np.ndarray:
            rows = _on_calendar(rows, self.chunk.periods, observed, self.calendar)
            return rows.reshape(-1, self.calendar)

        roots = self.roots[:, None]
        scores = placed(roots * residuals)
        projected = placed(roots * self.basis).T @ placed(restored * self.basis)
        return np.stack([scores.T @ scores, np.diag(placed(roots * restored).sum(0)) - projected])


class _System:
    """The normal equations of the effects: (diag(mass) - absorbed) λ = side."""

    def __init__(self, calendar: int) -> None:
        self.mass, self.side = np.zeros((2, calendar))
        self.absorbed = np.zeros((calendar, calendar))
        self.factored: list[_Factored] = []

    @property
    def chunks(self) -> list[Chunk]:
        return [found.chunk for found in self.factored]

    def add(self, found: _Factored) -> None:
        periods, calendar = found.chunk.periods.ravel(), found.calendar
        self.mass += np.bincount(periods, found.roots.ravel() ** 2, calendar)
        self.side += np.bincount(periods, (found.roots * found.residuals).ravel(), calendar)
        self.absorbed += found.absorbed
        self.factored.append(found._replace(absorbed=np.empty((0, 0))))  # to free its memory


def _inverse(system: _System, panel: PanelData) -> np.ndarray:
    """(C, C) takes the system's side to the effects. Beside an intercept, they average zero."""
    used = system.mass > 0
    scale = 1 / np.sqrt(system.mass[used])
    left = np.eye(len(scale)) - system.absorbed[np.ix_(used, used)] * np.outer(scale, scale)
    constant = 1 / scale / np.linalg.norm(1 / scale)
    has_intercept = constant @ left @ constant < ABSORBED
    if has_intercept:
        left += np.outer(constant, constant)
    sizes, axes = np.linalg.eigh(left)
    if sizes[0] < ABSORBED:
        pattern = np.zeros(len(used))
        pattern[used] = scale * axes[:, 0]
        raise _not_identified(pattern, system, panel)
    axes *= scale[:, None]
    if has_intercept:
        axes -= axes.mean(0)
    inverse = np.zeros((len(used), len(used)))
    inverse[np.ix_(used, used)] = axes / sizes @ axes.T
    return inverse


def _not_identified(pattern: np.ndarray, system: _System, panel: PanelData) -> InputError:
    """Name the terms with which the units' own fits reproduce a `pattern` (C,) of effects."""
    spreads = np.zeros((len(panel.units), len(panel.terms)))  # of each regressor, within a unit
    for group in panel.groups:
        roots = _roots(group)
        x = np.broadcast_to(panel.regressors(group), (*roots.shape, len(panel.terms)))
        means = np.einsum("nt,ntk->nk", roots, x) / (roots**2).sum(1, keepdims=True)
        spreads[group.units] = np.linalg.norm(x - roots[..., None] * means[:, None], axis=1)
    parts = np.zeros(len(panel.terms))
    for units, periods, pulls in system.chunks:
        parts += ((np.einsum("nkt,nt->nk", pulls, pattern[periods]) * spreads[units]) ** 2).sum(0)
    whole = system.mass @ pattern**2
    if absorbed := [
        term for term, part in zip(panel.terms, parts, strict=True) if part > 1e-6 * whole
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


def _parts(panel: PanelData, usable: np.ndarray) -> Iterator[Group]:
    # A chunk has as many rows on the calendar as there are periods, so that its product pays.
    calendar, terms = len(panel.periods), len(panel.terms)
    size = max(CHUNK // (calendar * terms), calendar // terms, 1)
    for group in panel.groups:
        chosen = np.flatnonzero(usable[group.units])
        for start in range(0, len(chosen), size):
            yield group.select(chosen[start : start + size])


def _roots(group: Group) -> np.ndarray:
    """(n, T) of the rows' weights, and 0 for padding."""
    return group.observed.astype(float) if group.weights is None else np.sqrt(group.weights)


def _on_calendar(
    rows: np.ndarray, periods: np.ndarray, observed: np.ndarray, calendar: int
) -> np.ndarray:
    """(n, K, C) from the units' own `rows` (n, K, T)."""
    if rows.shape[2] == calendar and observed.all():
        return rows
    placed = np.zeros((*rows.shape[:2], calendar))
    unit, row = np.nonzero(observed)
    placed[unit, :, periods[unit, row]] = rows[unit, :, row]
    return placed
