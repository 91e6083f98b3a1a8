"""A panel as the fixed-effects solver takes it: centred within units, and of order one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhq.data.contents import PanelData
from jaxhq.data.layout import Group
from jaxhq.engine.run import Engine
from jaxhq.errors import InputError, some
from jaxhq.first_step.left_out import BARRED, leave_out, panel_sizes
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.backend import Backend
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.limits import require_memory
from jaxhq.quantreg import solver

TIED = 1e-5  # of a typical residual, which is well above the solver's tolerance


class Members(NamedTuple):
    """The n units of one part."""

    units: AnyArray  # (n,) places among the fitted units
    lengths: AnyArray  # (n,)
    periods: AnyArray | None  # (T, n) places in the calendar; None where they are 0 to T - 1


@dataclass(frozen=True, kw_only=True)
class Within:
    subject: str
    units: pd.Index  # (N,)
    kept: np.ndarray  # which of the panel's units these are
    terms: list[str]  # (K,)
    dropped: pd.DataFrame
    sizes: dict[str, Any]
    parts: list[Part]
    members: list[Members]  # of each part
    y_centres: np.ndarray  # (N, 1) what was taken off the outcome
    x_centres: np.ndarray  # (N, K) and off the regressors
    scale: float  # what the outcome was divided by
    back: np.ndarray  # (K, K) takes the solver's slopes to the user's
    mean_weight: float | None  # what the rows' weights were divided by; None if they have none

    def slopes(self, solutions: AnyArray) -> np.ndarray:
        """(..., K, Q) from the solver's (..., Q, K)."""
        return np.asarray(solutions @ self.back.T).swapaxes(-1, -2)

    def long(self) -> tuple[np.ndarray, np.ndarray]:
        """The solver's regressors (R, K), and each row's unit (R,)."""
        x, units = [], []
        for part, members in zip(self.parts, self.members, strict=True):
            x.append(part.x[:, part.weights > 0].T)
            units.append(members.units[np.nonzero(part.weights)[1]])
        return np.concatenate(x), np.concatenate(units)

    def weights(self) -> np.ndarray:
        """(R,) in the order of `long`."""
        return np.concatenate([part.weights[part.weights > 0] for part in self.parts])

    def fit(self, engine: Engine, levels: np.ndarray) -> "WithinFit":
        solution = engine.call(_estimate, engine.backend, self.parts, levels)
        solver.require_convergence(solution.converged, levels)
        return WithinFit(self, levels, solution)


class WithinFit(NamedTuple):
    rows: Within
    levels: np.ndarray  # (Q,)
    solution: Solution  # (Q, ...) on the solver's scale

    def slopes(self) -> np.ndarray:
        """(K, Q)"""
        return self.rows.slopes(self.solution.slopes)

    def effects(self) -> np.ndarray:
        """(N, Q)"""
        effects: np.ndarray = self.rows.y_centres - self.rows.x_centres @ self.slopes()
        for members, own in zip(self.rows.members, self.solution.effects, strict=True):
            effects[members.units] += self.rows.scale * own.T
        return effects

    def residuals(self, q: int) -> np.ndarray:
        """(R,) at one level, on the solver's scale and in the order of `Within.long`."""
        slopes = self.solution.slopes[q]
        return np.concatenate(
            [
                (part.y - effects[q] - np.tensordot(slopes, part.x, 1))[part.weights > 0]
                for part, effects in zip(self.rows.parts, self.solution.effects, strict=True)
            ]
        )

    def tied_shares(self) -> np.ndarray:
        """(Q,) of the rows that lie on the fit, beyond one for each effect and slope."""
        shares = []
        for q in range(len(self.levels)):
            sizes = np.abs(self.residuals(q))
            on_the_fit = (sizes <= TIED * max(float(np.median(sizes)), TIED**0.5)).sum()
            shares.append((on_the_fit - len(self.rows.units) - len(self.rows.terms)) / len(sizes))
        return np.array(shares)

    def objective(self) -> np.ndarray:
        """The check loss (Q,)."""
        losses, weights = [], self.rows.weights()
        for q, level in enumerate(self.levels):
            residuals = self.residuals(q)
            losses.append(weights @ np.maximum(level * residuals, (level - 1) * residuals))
        return np.asarray(self.rows.scale * (self.rows.mean_weight or 1) * np.array(losses))

    def sandwich_errors(self) -> np.ndarray:
        """(K, Q)"""
        (x, unit), weights = self.rows.long(), self.rows.weights()
        errors = [
            solver.sandwich_errors(x, self.residuals(q), level, self.rows.back, unit, weights)
            for q, level in enumerate(self.levels)
        ]
        return np.stack(errors, axis=1)


def _estimate(backend: Backend, parts: list[Part], levels: AnyArray) -> Solution:
    return solver.at_each_level(backend, parts, levels, True, solver.ESTIMATE_TOLERANCE)


def within_units(panel: PanelData, backend: Backend, slopes: list[str] | None = None) -> Within:
    """`slopes` are the terms to fit: by default all but an intercept.

    The caller must `announce` the units in `dropped`.
    """
    if panel.time_effects:
        name = panel.periods.name
        raise InputError(
            f"Here all slopes are common to the units, so write time effects as dummies: "
            f"+ C({name}) in place of | {name}. Then `terms` picks out the slopes to report."
        )
    fault = np.where(panel.lengths >= panel.min_periods, -1, 0)
    if panel.barred is not None:
        fault[panel.barred] = 1
    too_short = f"it has fewer than {panel.min_periods:,} complete periods"
    kept, dropped = fault < 0, leave_out(panel.units, fault, [too_short, BARRED])
    groups = [g.select(kept[g.units]) for g in panel.groups if kept[g.units].any()]
    size = 1.5 * backend.solver_bytes([(len(panel.terms), *g.y.T.shape) for g in groups])
    require_memory(size, "The quantile regression", "Use fewer rows or terms.")

    place = (np.cumsum(kept) - 1).astype(np.int32)
    unit = np.concatenate([place[g.units].repeat(g.lengths) for g in groups])  # (R,)
    y_centres = np.empty((kept.sum(), 1))
    for g in groups:  # a value that the unit has, so that ties stay exact
        ordered = np.sort(np.where(g.observed, g.y, np.inf))
        y_centres[place[g.units], 0] = ordered[np.arange(len(ordered)), g.lengths // 2]
    y = np.concatenate([g.y[g.observed] for g in groups]) - y_centres[unit, 0]
    scale = solver.typical_size(y)

    x, terms = _regressors(panel, groups, slopes)
    x_centres = np.column_stack([np.bincount(unit, c) for c in x.T]) / np.bincount(unit)[:, None]
    x, back, _ = _whitened(x - x_centres[unit], np.linalg.norm(x, axis=0), terms)
    mean_weight = None
    if panel.has_weights:
        mean_weight = float(sum(np.asarray(g.weights).sum() for g in groups) / len(y))
    return Within(
        subject=panel.describe(terms),
        units=panel.units[kept],
        kept=kept,
        terms=terms,
        dropped=dropped,
        sizes=panel_sizes(panel, kept),
        parts=_parts(groups, y / scale, x, mean_weight),
        members=[_members(group, place) for group in groups],
        y_centres=y_centres,
        x_centres=x_centres,
        scale=scale,
        back=scale * back,
        mean_weight=mean_weight,
    )


def _regressors(
    panel: PanelData, groups: list[Group], slopes: list[str] | None
) -> tuple[np.ndarray, list[str]]:
    """The regressors (R, K) with their names. The effects take the place of an intercept."""
    padded = (np.broadcast_to(panel.regressors(g), (*g.y.shape, len(panel.terms))) for g in groups)
    x = np.concatenate([rows[g.observed] for rows, g in zip(padded, groups, strict=True)])
    is_slope = ~(x == 1).all(0) if slopes is None else np.isin(panel.terms, slopes)
    if not is_slope.any():
        raise InputError('The unit effects leave no slope to fit. Add a regressor, as in "y ~ x".')
    return x[:, is_slope], [panel.terms[j] for j in np.flatnonzero(is_slope)]


def _whitened(centred: np.ndarray, sizes: np.ndarray, terms: list[str]) -> solver.Whitened:
    """`sizes` (K,) are the regressors' lengths before they were centred."""
    if (absorbed := np.linalg.norm(centred, axis=0) <= 1e-12 * sizes).any():
        raise InputError(
            f"The unit effects absorb {some(np.array(terms, object)[absorbed])}, which never "
            "changes within a unit. Take it out of the model, or see hq.conditional_quantiles."
        )
    whitened = solver.whiten(centred)
    if whitened.fault >= 0:
        raise InputError(
            f"{terms[whitened.fault]!r} is collinear with the unit effects and the terms before "
            "it. Take it out of the model."
        )
    return whitened


def _parts(
    groups: list[Group], y: np.ndarray, x: np.ndarray, mean_weight: float | None
) -> list[Part]:
    """Long rows y (R,) and x (R, K), padded again group by group."""
    parts, start = [], 0
    for group in groups:
        rows = slice(start, start + int(group.lengths.sum()))
        start = rows.stop
        padded_y, padded_x = np.zeros(group.y.shape), np.zeros((x.shape[1], *group.y.shape))
        padded_y[group.observed], padded_x[:, group.observed] = y[rows], x[rows].T
        weights = group.observed * 1.0 if group.weights is None else group.weights / mean_weight
        part = Part(padded_y.T, padded_x.swapaxes(1, 2), weights.T)
        parts.append(Part._make(map(np.ascontiguousarray, part)))
    return parts


def _members(group: Group, place: np.ndarray) -> Members:
    periods = None if group.periods is None else np.ascontiguousarray(group.periods.T)
    return Members(place[group.units], group.lengths.astype(np.int32), periods)
