"""A panel as the fixed-effects solver takes it: centred within units, and of order one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.data.panel import Panel
from jaxhq.errors import InputError, some
from jaxhq.estimators.first_step import leave_out, panel_sizes
from jaxhq.estimators.quantile_regression import solver_bytes, typical_size, whiten
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.limits import require_memory


@dataclass(frozen=True)
class Within:
    subject: str
    units: pd.Index  # (N,)
    terms: list[str]  # (K,)
    dropped: pd.DataFrame
    sizes: dict[str, Any]
    parts: list[Any]  # of NumPy arrays
    members: list[tuple[Any, Any, Any]]  # each part's units (n,), lengths (n,) and periods (T, n)
    centres: np.ndarray  # (N, 1 + K) what was taken off the outcome and the regressors
    scale: float  # what the outcome was divided by
    back: np.ndarray  # (K, K) takes the solver's slopes to the user's

    def slopes(self, solutions: np.ndarray) -> np.ndarray:
        """(..., K, Q) from the solver's (..., Q, K)."""
        return (solutions @ self.back.T).swapaxes(-1, -2)

    def effects(self, fit: Solution) -> np.ndarray:
        """(N, Q)"""
        effects = self.centres[:, :1] - self.centres[:, 1:] @ self.slopes(np.asarray(fit.slopes))
        for (units, _, _), own in zip(self.members, fit.effects, strict=True):
            effects[units] += self.scale * own.T
        return effects

    def residuals(self, fit: Solution, q: int) -> np.ndarray:
        """(R,) on the solver's scale, in the order of `long`."""
        return np.concatenate(
            [
                (part.y - own[q] - np.tensordot(fit.slopes[q], part.x, 1))[part.weights > 0]
                for part, own in zip(self.parts, fit.effects, strict=True)
            ]
        )

    def long(self) -> tuple[np.ndarray, np.ndarray]:
        """The solver's regressors (R, K), and each row's unit (R,)."""
        x = [part.x[:, part.weights > 0].T for part in self.parts]
        units = [
            m[0][np.nonzero(p.weights)[1]] for p, m in zip(self.parts, self.members, strict=True)
        ]
        return np.concatenate(x), np.concatenate(units)


def within_units(panel: Panel) -> Within:
    kept = panel._lengths >= panel._min_periods
    reason = f"it has fewer than {panel._min_periods:,} complete periods"
    dropped = leave_out(panel._units, -kept.astype(int), [reason])
    groups = [g.select(kept[g.units]) for g in panel._groups if kept[g.units].any()]
    shapes = [(len(panel._terms), *g.y.shape) for g in groups]
    require_memory(
        1.5 * solver_bytes(shapes), "The quantile regression", "Use fewer rows or terms."
    )

    place = (np.cumsum(kept) - 1).astype(np.int32)
    unit = np.concatenate([place[g.units].repeat(g.lengths) for g in groups])
    y = np.concatenate([g.y[g.observed] for g in groups])
    x = np.concatenate(
        [
            np.broadcast_to(panel._regressors(g), (*g.y.shape, len(panel._terms)))[g.observed]
            for g in groups
        ]
    )
    slopes = ~(x == 1).all(0)  # the effects take the place of an intercept
    x, terms = (
        x[:, slopes],
        [term for term, slope in zip(panel._terms, slopes, strict=True) if slope],
    )
    if not terms:
        raise InputError('The unit effects leave no slope to fit. Add a regressor, as in "y ~ x".')

    centres = np.empty((kept.sum(), 1 + len(terms)))
    for g in groups:  # a value that the unit has, so that ties stay exact
        ordered = np.sort(np.where(g.observed, g.y, np.inf))
        centres[place[g.units], 0] = ordered[np.arange(len(ordered)), g.lengths // 2]
    centres[:, 1:] = (
        np.column_stack([np.bincount(unit, c) for c in x.T]) / np.bincount(unit)[:, None]
    )
    sizes = np.linalg.norm(x, axis=0)
    y, x = y - centres[unit, 0], x - centres[unit, 1:]
    if (absorbed := np.linalg.norm(x, axis=0) <= 1e-12 * sizes).any():
        raise InputError(
            f"The unit effects absorb {some(np.array(terms, object)[absorbed])}, which never "
            "changes within a unit. Take it out of the model, or see hq.conditional_quantiles."
        )
    x, back, fault = whiten(x)
    if fault >= 0:
        raise InputError(
            f"{terms[fault]!r} is collinear with the unit effects and the terms before it. "
            "Take it out of the model."
        )

    scale, start = typical_size(y), 0
    parts, members = [], []
    for g in groups:
        padded = np.zeros((1 + len(terms), *g.y.shape))
        rows = slice(start, start := start + int(g.lengths.sum()))
        padded[0, g.observed], padded[1:, g.observed] = y[rows] / scale, x[rows].T
        arrays: Any = (padded[0].T, padded[1:].swapaxes(1, 2), g.observed.T * 1.0)
        parts.append(Part._make(map(np.ascontiguousarray, arrays)))
        periods = None if g.periods is None else np.ascontiguousarray(g.periods.T)
        members.append((place[g.units], g.lengths.astype(np.int32), periods))
    subject = f"{panel._outcome} on {', '.join(terms)}"
    labels = subject, panel._units[kept], terms, dropped, panel_sizes(panel, kept)
    return Within(*labels, parts, members, centres, scale, scale * back)
