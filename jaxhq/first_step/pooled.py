"""Coefficients that all units share, beside those that are each unit's own.

For y = x′b_i + z′γ + e, where z holds controls and the dummies of fixed effects, let M_i be unit
i's residual maker. By Frisch, Waugh and Lovell, least squares on the whole dummy matrix gives

    A γ = Σ_i Z_i′ M_i y_i,        A = Σ_i Z_i′ M_i Z_i,

and each unit is then fitted to y - Z γ. Taking group means off y and x would be wrong, since the
slopes differ. Every unit has an M_i, whether or not its own coefficients are identified. With
instruments, M_i = I - X_i W_i for the two-stage weights W_i, and A is not symmetric.

Dummies are collinear with the intercepts and with each other. Of all the solutions, this takes the
shortest, in which each set of effects averages zero. The solve costs J³ for J columns.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxhq import threads
from jaxhq.advice import argument
from jaxhq.data.contents import PanelData
from jaxhq.engine.passes import Passes
from jaxhq.errors import InputError, some
from jaxhq.first_step.rows import UnitRows
from jaxhq.kernels.arrays import Entries, namespace
from jaxhq.kernels.least_squares import COLLINEAR, Influence
from jaxhq.kernels.pooled import Columns, PooledRows, Shape
from jaxhq.limits import require_memory

STAGE = "pooled terms"
# A mix of columns is not identified if the units' own fits leave less than this share of it.
ABSORBED = 1e-10
# Where they leave less than this, rounding would reach the ninth digit, so the solve is repeated.
ILL_CONDITIONED = 1e-5
ROUNDING = 1e-6  # of a mix that is not identified: a smaller part of it counts as zero


class Solved(NamedTuple):
    shape: Shape
    coefficients: np.ndarray  # (J,) γ
    inverse: np.ndarray  # (J, J) A⁻¹
    used: np.ndarray  # (J,) False for a base level, and for a dummy with no row
    information: np.ndarray  # (J,) A's diagonal
    # (J,) a random mix of all the directions that are not identified, if there are any
    free: np.ndarray | None
    ill_conditioned: bool


def shape_of(panel: PanelData) -> Shape:
    levels = tuple(own.size for own in panel.pooled.effects)
    return Shape(len(panel.periods) * panel.time_effects, levels, len(panel.pooled.controls))


def column_names(panel: PanelData) -> np.ndarray:
    """(J,) of the columns whose coefficients are reported as pooled terms; "" for the others."""
    names = [""] * shape_of(panel).periods
    for own in panel.pooled.effects:
        names += own.terms or [""] * own.size
    return np.array([*names, *panel.pooled.controls], object)


def columns_of(rows: Influence, shape: Shape) -> Columns:
    assert rows.pooled is not None
    return Columns.of(shape, rows.pooled, rows.observed, rows.periods)


def dual_of(rows: Influence) -> np.ndarray:
    """(n, K, T) such that M = I - dual′ Q′."""
    assert rows.pooled is not None
    return rows.basis if rows.pooled.dual is None else rows.pooled.dual


def tiling(rows: UnitRows, shape: Shape) -> dict[str, Any]:
    """For a pass that sums `products`. A matrix product pays when it has a row for each column."""
    columns, cells, least = rows.bases[0].shape[1], [], []
    for width in (own.shape[1] for own in rows.residuals):
        touched, sparse = shape.touched(width), shape.is_sparse(width)
        cells.append(touched**2 if sparse else columns * max(shape.size, touched))
        least.append(0 if sparse else shape.size // columns)
    return {"shape": shape, "cells": cells, "least": least}


def with_loadings(rows: UnitRows, shape: Shape) -> UnitRows:
    """With each unit's Q′w and w′w, for the controls w."""
    pairs = zip(rows.layouts, rows.by_part(STAGE, _loadings, shape=shape), strict=True)
    layouts = [
        own._replace(pooled=own.pooled and own.pooled._replace(loadings=loadings, squares=squares))
        for own, (loadings, squares) in pairs
    ]
    return replace(rows, layouts=layouts)


def solve(rows: UnitRows, panel: PanelData) -> Solved:
    """From the units' fits to y itself."""
    shape = shape_of(panel)
    size, split = shape.size, shape.dummies
    needed = 8 * (8 * size**2 + (len(panel.terms) + 3) * int(panel.lengths.sum()))
    if any(panel.pooled):
        require_memory(needed, f"The solve for {size:,} pooled columns", "Use fewer.")
    else:
        require_memory(needed, f"The effects of {size:,} periods", "Use period_mean(), or fewer.")
    square, tall = (size, size), (size, shape.controls)
    shapes = [square, square, tall, tall, (size,), (size,)]
    normal, absorbed, right, below, squares, side = rows.total(
        STAGE, _normal_equations, shapes=shapes, **tiling(rows, shape)
    )
    normal -= absorbed
    normal[split:], normal[:, split:] = below.T, right
    information = np.diag(normal).copy()

    used = _used_columns(panel, squares)
    _refuse_absorbed(panel, used, np.abs(information) / squares.clip(1e-300))
    # A dummy is scaled by its length before the units' fits, and a control by that after them.
    scale = 1 / np.sqrt(np.append(squares[:split], np.abs(information[split:]))[used])
    rows.passes.on_cpu.note("solving for pooled terms")
    scaled = normal[np.ix_(used, used)] * np.outer(scale, scale)
    del normal, absorbed
    decompose = _svd if panel.instruments else _eigh
    left, sizes, axes = threads.factorise(lambda: decompose(scaled), len(scaled))
    known = sizes >= ABSORBED
    names = column_names(panel)[used]
    _refuse_collinear(names, np.linalg.norm(axes[:, ~known], axis=1))

    null = np.linalg.qr((scale * (names == ""))[:, None] * axes[:, ~known])[0]
    axes, left = (scale[:, None] * own[:, known] for own in (axes, left))
    axes -= null @ (null.T @ axes)
    inverse, free = np.zeros(square), np.zeros(size)
    inverse[np.ix_(used, used)] = threads.factorise(
        lambda: axes / sizes[known] @ (left if panel.instruments else axes).T, len(axes)
    )
    free[used] = null @ np.random.default_rng(0).standard_normal(null.shape[1])
    ill_conditioned = bool(sizes[known].min(initial=1) < ILL_CONDITIONED)
    found = inverse @ side, inverse, used, information
    return Solved(shape, *found, free if null.size else None, ill_conditioned)


def remainder(rows: UnitRows, solved: Solved) -> np.ndarray:
    """(J,) what rounding left of γ in the units' fits to y - Z γ."""
    shapes = [(solved.shape.size,)]
    return solved.inverse @ rows.total(STAGE, _side, shapes=shapes, shape=solved.shape)[0]


def without_pooled(panel: PanelData, coefficients: np.ndarray, passes: Passes) -> PanelData:
    """With Z times the `coefficients` (J,) taken off its weighted outcome."""
    parts = [
        (own.y, own.lengths, own.periods, PooledRows(own.weights, own.controls, own.levels))
        for own in panel.buckets
    ]
    left = passes.on_cpu.each(STAGE, _less_pooled, parts, coefficients, shape=shape_of(panel))
    buckets = [own._replace(y=y) for own, y in zip(panel.buckets, left, strict=True)]
    return replace(panel, buckets=tuple(buckets), as_given=panel.as_given or panel)


def unidentified(rows: UnitRows, solved: Solved, panel: PanelData) -> tuple[np.ndarray, int]:
    """Which of the units (N,) have a slope that the effects absorb. If most do, it is an error.

    Also the number of sets into which the others fall, where no effect links the intercepts of
    two sets. A direction of γ that is not identified is harmless if it is constant within units.
    """
    if solved.free is None:
        return np.zeros(rows.units, bool), 1
    means, sds = rows.by_unit(STAGE, _within_units, solved.free, shape=solved.shape)
    tolerance = ROUNDING * np.abs(solved.free).max()
    absorbed = sds > tolerance
    if absorbed.mean() > 0.5:
        raise _absorbed_slopes(
            rows.by_unit(STAGE, response, solved.free, shape=solved.shape), panel
        )
    sets = 1 + int((np.diff(np.sort(means[~absorbed])) > tolerance).sum())
    if sets > 1 and not panel.pooled.effects:
        raise InputError(
            "The time effects are not identified, because some periods have no unit in common with "
            "the others. Fit the two stretches apart, or leave out the | part."
        )
    return absorbed, sets


def response(rows: Influence, coefficients: np.ndarray, *, shape: Shape) -> np.ndarray:
    """(n, M) how far the estimates rise if Z times the `coefficients` is added to the outcome."""
    added = columns_of(rows, shape).times(coefficients)
    return namespace(added).einsum("...mt,...t->...m", rows.weights, added)


def _less_pooled(part: tuple[Any, ...], coefficients: np.ndarray, *, shape: Shape) -> np.ndarray:
    y, lengths, periods, rows = part
    observed = np.arange(y.shape[1]) < lengths[:, None]
    return y - Columns.of(shape, rows, observed, periods).times(coefficients)


def _loadings(rows: Influence, *, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    controls = columns_of(rows, shape).controls
    return rows.basis @ controls, namespace(controls).einsum("ntd,ntd->nd", controls, controls)


def _normal_equations(rows: Influence, *, shape: Shape) -> tuple[np.ndarray | Entries, ...]:
    """The parts of A, the columns' squared lengths, and Σ Z′ M y.

    A's block of dummies is the first part less the second. The next two are the controls' columns
    and rows. Those come from the controls' residuals, so a large mean costs no digits.
    """
    z, xp, basis, dual = columns_of(rows, shape), namespace(rows.basis), rows.basis, dual_of(rows)
    after = before = z.controls - dual.mT @ z.loadings  # M w, and M′ w
    of_dummies = of_dummies_before = z.dummies_times(after)
    if dual is not basis:
        before = z.controls - basis.mT @ (dual @ z.controls)
        of_dummies_before = z.dummies_times(before)
    flat = after.reshape(z.roots.size, shape.controls)
    own = (flat if before is after else before.reshape(flat.shape)).T @ flat

    absorbed: np.ndarray | Entries = xp.zeros((shape.size, shape.size))
    if shape.dummies:
        right = z.entries(basis)
        absorbed = z.products(right if dual is basis else z.entries(dual), right)
    return (
        z.dummy_products(),
        absorbed,
        xp.concatenate([of_dummies, own]),
        xp.concatenate([of_dummies_before, own.T]),
        z.total(z.joined(z.roots[:, None] ** 2, z.squares[:, None])[:, 0]),
        z.total(z._replace(controls=before).entries(rows.residuals[:, None])[:, 0]),
    )


def _side(rows: Influence, *, shape: Shape) -> tuple[np.ndarray]:
    z, dual = columns_of(rows, shape), dual_of(rows)
    z = z._replace(controls=z.controls - rows.basis.mT @ (dual @ z.controls))
    return (z.total(z.entries(rows.residuals[:, None])[:, 0]),)


def _within_units(rows: Influence, mix: np.ndarray, *, shape: Shape) -> tuple[np.ndarray, ...]:
    """The weighted mean and standard deviation (n,) of a `mix` (J,) of the columns."""
    z, xp = columns_of(rows, shape), namespace(rows.residuals)
    values, weight = z.times(mix), xp.vecdot(z.roots, z.roots).clip(1e-300)
    means = xp.vecdot(z.roots, values) / weight
    gaps = values - z.roots * means[:, None]
    return means, xp.sqrt(xp.vecdot(gaps, gaps) / weight)


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    """U, s and V, for a symmetric `matrix` = U diag(s) V′."""
    sizes, axes = np.linalg.eigh(matrix)
    return axes, sizes, axes


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    left, sizes, right = np.linalg.svd(matrix)
    return left, sizes, right.T


def _sets(panel: PanelData) -> list[slice]:
    """The columns of each set of effects but the periods'."""
    shape = shape_of(panel)
    ends = shape.periods + np.cumsum(shape.levels, dtype=int)
    return [slice(end - size, end) for end, size in zip(ends, shape.levels, strict=True)]


def _used_columns(panel: PanelData, squares: np.ndarray) -> np.ndarray:
    used = (squares > 0) | (np.arange(len(squares)) >= shape_of(panel).dummies)
    for own, columns in zip(panel.pooled.effects, _sets(panel), strict=True):
        if own.has_base:
            used[columns.start + np.argmax(used[columns])] = False
    return used


def _refuse_absorbed(panel: PanelData, used: np.ndarray, left: np.ndarray) -> None:
    """The units' own fits leave the share `left` (J,) of each column."""
    of_controls = left[shape_of(panel).dummies :] <= COLLINEAR**2
    names = [name for name, flag in zip(panel.pooled.controls, of_controls, strict=True) if flag]
    for own, columns in zip(panel.pooled.effects, _sets(panel), strict=True):
        if used[columns].any() and (left[columns][used[columns]] < ABSORBED).all():
            names.append(own.name)
    if names:
        raise InputError(
            f"The units' own terms absorb {some(names)}: it is constant within each unit, or a mix "
            "of the regressors that have a coefficient for each unit. So it can have no pooled "
            f"coefficient or fixed effect. Take it out of the pooled terms or fixed effects."
        )


def _refuse_collinear(names: np.ndarray, in_null: np.ndarray) -> None:
    """`in_null` is how much of each column lies in the directions that are not identified."""
    if len(collinear := names[(in_null > np.sqrt(ROUNDING)) & (names != "")]):
        raise InputError(
            f"The pooled coefficient of {some(collinear)} is not identified, as the units' own "
            "terms, the fixed effects and the other pooled terms absorb it. Take it out of "
            f"{argument('pooled', '{}=')}; a categorical may go after the | instead."
        )


def _absorbed_slopes(responses: np.ndarray, panel: PanelData) -> InputError:
    """Name the terms whose estimates have these `responses` (N, M) to a mix that is not known."""
    variation = np.zeros(len(panel.terms))  # of each regressor, within units
    for bucket in panel.buckets:
        roots = bucket.observed if bucket.weights is None else np.sqrt(bucket.weights)
        x = np.broadcast_to(panel.regressors(bucket), (*roots.shape, len(panel.terms)))
        means = np.einsum("nt,ntk->nk", roots, x) / (roots**2).sum(1, keepdims=True)
        variation += ((x - roots[..., None] * means[:, None]) ** 2).sum((0, 1))
    sizes = [own * np.mean(moves**2) for own, moves in zip(variation, responses.T, strict=False)]
    terms: Sequence[str] = [
        term
        for term, size in zip(panel.own_terms, sizes, strict=False)
        if size > ROUNDING * max(sizes)
    ]
    instruments = " or its instruments' path" if panel.instruments else ""
    names = panel.pooled.fixed_effects
    besides = (
        f" If {some(names)} is a regressor, put it in {argument('pooled', '{}=')}." if names else ""
    )
    return InputError(
        f"The {'fixed' if panel.pooled.fixed_effects else 'time'} effects absorb {some(terms)}: "
        f"all units share its path over time{instruments}, or too few have a row in some period, "
        "so the level of its coefficients is not identified. Take it out of the model, or leave "
        f"out the | part.{besides}"
    )
