"""Quantile regression with unit fixed effects: its rows and its fit.

At each level tau, with rho_tau(u) = u (tau - 1{u < 0}) and row weights w_it, it minimises

    sum_it  w_it rho_tau(y_it - alpha_i - x_it' beta).

The solver takes the rows centred within units, and of order one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxhq import threads
from jaxhq.advice import argument, command
from jaxhq.data.contents import PanelData
from jaxhq.data.layout import Bucket
from jaxhq.engine.passes import HOST_CELLS
from jaxhq.engine.run import Engine
from jaxhq.errors import InputError, some
from jaxhq.first_step.fits import BARRED, leave_out, panel_sizes
from jaxhq.kernels.arrays import AnyArray
from jaxhq.kernels.backend import Backend
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.kernels.least_squares import gram_schmidt
from jaxhq.limits import require_memory
from jaxhq.quantreg import solver

_TIED = 1e-5  # of a typical residual, which is well above the solver's tolerance

Value = TypeVar("Value")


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
    r_inverse: np.ndarray  # (K, K) takes the solver's slopes to the user's
    mean_weight: float | None  # what the rows' weights were divided by; None if they have none

    def slopes(self, solutions: AnyArray) -> np.ndarray:
        """(..., K, Q) from the solver's (..., Q, K)."""
        return np.asarray(solutions @ self.r_inverse.T).swapaxes(-1, -2)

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
        solution = engine.call(
            _estimate, engine.backend.on_threads(threads.cores()), self.parts, levels
        )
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
        effects = self.rows.y_centres - self.rows.x_centres @ self.slopes()
        for members, own in zip(self.rows.members, self.solution.effects, strict=True):
            effects[members.units] += self.rows.scale * own.T
        return effects

    def residuals(self, q: int) -> np.ndarray:
        """(R,) at one level, on the solver's scale and in the order of `Within.long`."""
        return np.concatenate([part.y[part.weights > 0] for part in self.less_fit(q)])

    def less_fit(self, q: int) -> list[Part]:
        """The parts, with one level's residuals for outcomes."""
        slopes, found = self.solution.slopes[q], []
        for part, effects in zip(self.rows.parts, self.solution.effects, strict=True):
            fitted = np.tensordot(slopes, part.x, 1)
            fitted += effects[q]
            found.append(part._replace(y=np.subtract(part.y, fitted, out=fitted)))
        return found

    def tied_shares(self) -> np.ndarray:
        """(Q,) of the rows that lie on the fit, beyond one for each effect and slope."""
        shares = []
        for q in range(len(self.levels)):
            sizes = np.abs(self.residuals(q))
            on_the_fit = (sizes <= _TIED * max(float(np.median(sizes)), _TIED**0.5)).sum()
            shares.append((on_the_fit - len(self.rows.units) - len(self.rows.terms)) / len(sizes))
        return np.array(shares)

    def objective(self) -> np.ndarray:
        """The check loss (Q,)."""
        losses = np.zeros(len(self.levels))
        for q, level in enumerate(self.levels):
            for y, _, weights in self.less_fit(q):
                losses[q] += np.vdot(weights, y * (level - (y < 0)))
        return self.rows.scale * (self.rows.mean_weight or 1) * losses

    def sandwich_errors(self) -> np.ndarray:
        """(K, Q)"""
        (x, unit), weights = self.rows.long(), self.rows.weights()
        errors = [
            solver.sandwich_errors(x, self.residuals(q), level, self.rows.r_inverse, unit, weights)
            for q, level in enumerate(self.levels)
        ]
        return np.stack(errors, axis=1)


def _estimate(backend: Backend, parts: list[Part], levels: AnyArray) -> Solution:
    return solver.at_each_level(backend, parts, levels, True, solver.ESTIMATE_TOLERANCE)


def within_units(panel: PanelData, backend: Backend, slopes: list[str] | None = None) -> Within:
    """`slopes` are the terms to fit: by default all but an intercept.

    The caller must `announce` the units in `dropped`.
    """
    if any(panel.pooled):
        raise InputError(
            "Here all slopes are common to the units, so write pooled terms in the formula, and "
            "fixed effects as dummies: + C(grade) in place of | grade."
        )
    if panel.time_effects:
        name = panel.periods.name
        raise InputError(
            f"Here all slopes are common to the units, so write time effects as dummies: "
            f"+ C({name}) in place of | {name}. Then {argument('terms', '`{}`')} picks out the "
            "slopes to report."
        )
    fault = np.where(panel.lengths >= panel.min_periods, -1, 0)
    if panel.barred is not None:
        fault[panel.barred] = 1
    too_short = f"it has fewer than {panel.min_periods:,} complete periods"
    kept, dropped = fault < 0, leave_out(panel.units, fault, [too_short, BARRED])
    groups = [g.select(kept[g.units]) for g in panel.buckets if kept[g.units].any()]
    size = 1.5 * backend.solver_bytes([(len(panel.terms), *g.y.T.shape) for g in groups])
    require_memory(size, "The quantile regression", "Use fewer rows or terms.")

    place = (np.cumsum(kept) - 1).astype(np.int32)
    members = [_members(group, place) for group in groups]
    columns = _slope_columns(panel, groups, slopes)
    terms, rows = [panel.terms[column] for column in columns], int(panel.lengths[kept].sum())
    mean_weight = None
    if panel.has_weights:
        mean_weight = float(sum(np.asarray(g.weights).sum() for g in groups) / rows)
    parts = [_empty_part(group, len(terms), mean_weight) for group in groups]
    y_centres, x_centres = np.empty((kept.sum(), 1)), np.empty((kept.sum(), len(terms)))

    def centre(number: int, block: slice) -> tuple[np.ndarray, np.ndarray]:
        """It gives R of the centred regressors' QR, and the raw ones' sums of squares."""
        own, part = groups[number].select(block), parts[number]
        units, observed = members[number].units[block], own.observed
        ordered = np.sort(np.where(observed, own.y, np.inf))
        # A value that the unit has, so that ties stay exact.
        y_centres[units, 0] = ordered[np.arange(len(ordered)), own.lengths // 2]
        np.asarray(part.y)[:, block] = ((own.y - y_centres[units]) * observed).T
        x = np.broadcast_to(panel.regressors(own), (*own.y.shape, len(panel.terms))).T[columns]
        x = np.multiply(x, observed.T, order="C")  # (K, T, n)
        means, squares = x.sum(1) / own.lengths, np.einsum("ktn,ktn->k", x, x)
        x -= means[:, None]
        x *= observed.T
        x_centres[units], np.asarray(part.x)[..., block] = means.T, x
        return np.asarray(np.linalg.qr(x.reshape(len(x), -1).T, mode="r")), squares

    triangles, squares = zip(*in_blocks(centre, parts), strict=True)
    r_inverse = rows**0.5 * _r_inverse(np.vstack(triangles), np.sqrt(np.sum(squares, 0)), terms)
    scale = solver.typical_size(np.concatenate([part.y.ravel() for part in parts]))

    def whiten(number: int, block: slice) -> None:
        y, x = (np.asarray(own)[..., block] for own in parts[number][:2])
        y /= scale
        x[:] = np.tensordot(r_inverse, x, (0, 0))

    in_blocks(whiten, parts)
    return Within(
        subject=panel.describe(terms),
        units=panel.units[kept],
        kept=kept,
        terms=terms,
        dropped=dropped,
        sizes=panel_sizes(panel, kept),
        parts=parts,
        members=members,
        y_centres=y_centres,
        x_centres=x_centres,
        scale=scale,
        r_inverse=scale * r_inverse,
        mean_weight=mean_weight,
    )


def in_blocks(work: Callable[[int, slice], Value], parts: list[Part]) -> list[Value]:
    """`work` on each part's number and a block of its units, which stays in cache."""
    blocks = []
    for number, part in enumerate(parts):
        terms, width, units = part.x.shape
        size = max(1, HOST_CELLS // (terms * width))
        blocks += [(number, slice(start, start + size)) for start in range(0, units, size)]
    return threads.parallel(lambda block: work(*block), blocks)


def _slope_columns(panel: PanelData, groups: list[Bucket], slopes: list[str] | None) -> np.ndarray:
    """The places of the regressors among the terms. The effects stand for an intercept."""

    def is_slope(column: int) -> bool:
        if slopes is not None:
            return panel.terms[column] in slopes
        own = ((panel.regressors(g)[..., column], g.observed) for g in groups)
        return any(x.flat[0] != 1 or ((x != 1) & observed).any() for x, observed in own)

    if not (columns := list(filter(is_slope, range(len(panel.terms))))):
        raise InputError('The unit effects leave no slope to fit. Add a regressor, as in "y ~ x".')
    return np.array(columns)


def _r_inverse(centred: np.ndarray, sizes: np.ndarray, terms: list[str]) -> np.ndarray:
    """R⁻¹ (K, K) of any rows with the same cross products as the `centred` regressors.

    `sizes` (K,) are the regressors' lengths before they were centred.
    """
    if (absorbed := np.linalg.norm(centred, axis=0) <= 1e-12 * sizes).any():
        raise InputError(
            f"The unit effects absorb {some(np.array(terms, object)[absorbed])}, which never "
            "changes within a unit. Take it out of the model, or see "
            f"{command('conditional_quantiles')}."
        )
    factors = gram_schmidt(centred[None])
    if factors.fault[0] >= 0:
        raise InputError(
            f"{terms[factors.fault[0]]!r} is collinear with the unit effects and the terms before "
            "it. Take it out of the model."
        )
    return factors.inverse[0]


def _empty_part(group: Bucket, terms: int, mean_weight: float | None) -> Part:
    """With the group's weights, and room for its rows."""
    weights = group.observed if group.weights is None else group.weights / mean_weight
    shape = group.y.T.shape
    return Part(np.empty(shape), np.empty((terms, *shape)), np.array(weights.T, float, order="C"))


def _members(group: Bucket, place: np.ndarray) -> Members:
    periods = None if group.periods is None else np.ascontiguousarray(group.periods.T)
    return Members(place[group.units], group.lengths.astype(np.int32), periods)


def half_panels(panel: PanelData, whole: Within, backend: Backend) -> list[Within]:
    """Each unit's first T // 2 rows, and its others, for the units of the `whole`."""
    rows = panel.rows()
    place = np.arange(len(rows.unit)) - (np.cumsum(panel.lengths) - panel.lengths)[rows.unit]
    first = place < panel.lengths[rows.unit] // 2
    halves = []
    for name, wanted in (("first", first), ("second", ~first)):
        half = replace(PanelData.from_rows(rows.select(wanted), 1), barred=~whole.kept)
        try:
            halves.append(within_units(half, backend, whole.terms))
        except InputError as error:
            raise InputError(
                f"The jackknife fits each half of a unit's periods apart, and the {name} half "
                f"fails. {error} Or leave out the correction."
            ) from None
    return halves
