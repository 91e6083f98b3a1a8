"""Weighted quantile regression with group effects, by a primal-dual interior-point method.

It is Mehrotra's predictor-corrector on the dual programme, as in Portnoy and Koenker (1997). Each
step is a weighted least-squares fit, in which the effects drop out by weighted demeaning: no
column is ever formed for a group. It always runs in float64.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhq.kernels.arrays import AnyArray

MOST_STEPS = 200
BOUNDARY = 0.9995  # the share of the way to the boundary that a step may go


class Part(NamedTuple):
    """n groups of up to T rows. The outcome's spread and the regressors are of order one."""

    y: AnyArray  # (T, n)
    x: AnyArray  # (K, T, n)
    weights: AnyArray  # (T, n), 0 for padding


class Solution(NamedTuple):
    slopes: AnyArray  # (K,)
    effects: list[AnyArray]  # (n,) for each part
    converged: AnyArray  # ()


class _Point(NamedTuple):
    """One part's variables (T, n), or a change in them. The residual is `over` - `under`."""

    share: Array  # the dual variable, in (0, 1)
    rest: Array  # 1 - share, kept apart so that it stays accurate near 0
    under: Array
    over: Array


class _Progress(NamedTuple):
    """The state of the solver's loop."""

    steps: ArrayLike  # ()
    points: list[_Point]
    slopes: Array  # (K,)
    effects: list[AnyArray]  # (n,) for each part
    gap: Array  # () the duality gap
    loss: Array  # ()


def identified(parts: Sequence[Part], effects: bool) -> Array:
    """Whether the rows with weight determine the slopes."""
    centred = [_centred(part.x, part.weights, effects)[0] for part in parts]
    gram = jnp.asarray(sum(_gram(x, part.weights) for x, part in zip(centred, parts, strict=True)))
    return (_factor(gram, 1e-11 * sum(part.weights.sum() for part in parts))[1] > 0).all()


def less_fit(parts: Sequence[Part], fit: Solution) -> list[Part]:
    """`parts` with the residuals from `fit` for outcomes."""
    return [
        part._replace(y=part.y - effects - sum(map(jnp.multiply, part.x, fit.slopes)))
        for part, effects in zip(parts, fit.effects, strict=True)
    ]


def losses(parts: Sequence[Part], fit: Solution, tau: AnyArray) -> tuple[Array, Array]:
    """The weighted check loss of `fit`, and the same with no row's above 1."""
    whole = capped = jnp.zeros(())
    for part in less_fit(parts, fit):
        rows = jnp.maximum(tau * part.y, (tau - 1) * part.y)
        whole += _total(part.weights * rows)
        capped += _total(part.weights * rows.clip(max=1))
    return whole, capped


def solve(parts: Sequence[Part], tau: AnyArray, effects: bool, tolerance: float) -> Solution:
    """Minimise the weighted check loss, starting from zero. Without `effects` groups have none."""
    total = sum(part.weights.sum() for part in parts)

    def start(part: Part) -> _Point:
        y, ones = jnp.asarray(part.y), jnp.ones_like(part.y)
        return _Point(ones * (1 - tau), ones * tau, (-y).clip(0) + 0.3, y.clip(0) + 0.3)

    def gap_and_loss(points: list[_Point]) -> tuple[Array, Array]:
        gap = loss = jnp.zeros(())
        for part, (share, rest, under, over) in zip(parts, points, strict=True):
            gap += _total(part.weights * (share * under + rest * over))
            # Capped, so that an outlier cannot loosen the tolerance.
            loss += _total(part.weights * (tau * over + (1 - tau) * under).clip(max=1))
        return gap, loss + 1e-6 * total

    def unfinished(now: _Progress) -> Array:
        return (now.gap > tolerance * now.loss) & jnp.less(now.steps, MOST_STEPS)

    def step(now: _Progress) -> _Progress:
        points, more, rises = _newton(parts, now.points, tau, now.gap, total, effects)
        levels = [level + rise for level, rise in zip(now.effects, rises, strict=True)]
        return _Progress(now.steps + 1, points, now.slopes + more, levels, *gap_and_loss(points))

    points = [start(part) for part in parts]
    no_slopes = jnp.zeros(len(parts[0].x))
    no_effects: list[AnyArray] = [jnp.zeros(part.y.shape[1]) for part in parts]
    first = _Progress(0, points, no_slopes, no_effects, *gap_and_loss(points))
    _, points, slopes, levels, gap, loss = lax.while_loop(unfinished, step, first)
    # A small gap proves the optimum only if the dual point is still feasible.
    excess = [part.weights * (p.share - (1 - tau)) for part, p in zip(parts, points, strict=True)]
    infeasible = jnp.abs(
        sum(_total(part.x * e) for part, e in zip(parts, excess, strict=True))
    ).sum()
    if effects:
        infeasible += sum(jnp.abs(_by_group(e)).sum() for e in excess)
    return Solution(slopes, levels, (gap <= tolerance * loss) & (infeasible <= 1e-6 * total))


def _newton(
    parts: Sequence[Part],
    points: list[_Point],
    tau: AnyArray,
    gap: Array,
    total: ArrayLike,
    effects: bool,
) -> tuple[list[_Point], Array, list[Array]]:
    """The next points, and the change in the slopes and in the effects."""
    each = range(len(parts))
    stiffness = [1 / (p.under * p.rest + p.over * p.share) for p in points]
    weights = [parts[i].weights * stiffness[i] * points[i].share * points[i].rest for i in each]
    x, means, mass = zip(*(_centred(parts[i].x, weights[i], effects) for i in each), strict=True)
    gram = jnp.asarray(sum(_gram(x[i], weights[i]) for i in each))
    factor = _factor(gram, 1e-14 * jnp.diag(gram))

    def direction(
        targets: list[tuple[ArrayLike, ArrayLike]],
    ) -> tuple[list[_Point], Array, list[Array]]:
        """Towards share * under = targets[0] and rest * over = targets[1]."""
        sides, scores = [], []
        for i, (low, high), p in zip(each, targets, points, strict=True):
            both = p.share * p.rest
            sides.append(stiffness[i] * (both * (p.over - p.under) + low * p.rest - high * p.share))
            scores.append(parts[i].weights * (sides[i] + p.share - (1 - tau)))
        slopes = _substitute(factor, jnp.asarray(sum(_total(x[i] * scores[i]) for i in each)))
        changes, rises = [], []
        for i, (low, high), p in zip(each, targets, points, strict=True):
            level = _by_group(scores[i]) / mass[i] if effects else jnp.zeros(p.share.shape[1])
            fitted = _combine(x[i], slopes) + level
            move = sides[i] - stiffness[i] * p.share * p.rest * fitted
            under = (low - p.under * move) / p.share - p.under
            change = (move, -move, under, (high + p.over * move) / p.rest - p.over)
            changes.append(_Point(*(jnp.where(parts[i].weights > 0, c, 0) for c in change)))
            rises.append(level - _combine(means[i], slopes))
        return changes, slopes, rises

    def advance(changes: list[_Point]) -> tuple[list[_Point], Array]:
        primal = dual = jnp.asarray(BOUNDARY)
        for p, c in zip(points, changes, strict=True):
            primal = jnp.maximum(primal, _most(jnp.maximum(-c.share / p.share, -c.rest / p.rest)))
            dual = jnp.maximum(dual, _most(jnp.maximum(-c.under / p.under, -c.over / p.over)))
        lengths = _Point(*(BOUNDARY / limit for limit in (primal, primal, dual, dual)))
        moved = [
            jax.tree.map(lambda a, b, s: a + s * b, p, c, lengths)
            for p, c in zip(points, changes, strict=True)
        ]
        return moved, lengths.over

    predicted, _, _ = direction([(0, 0) for _ in each])
    trial, _ = advance(predicted)
    left = sum(
        _total(parts[i].weights * (t.share * t.under + t.rest * t.over))
        for i, t in enumerate(trial)
    )
    barrier = (left / gap) ** 3 * gap / (2 * total)
    changes, slopes, rises = direction(
        [(barrier - c.share * c.under, barrier - c.rest * c.over) for c in predicted]
    )
    moved, length = advance(changes)
    return moved, length * slopes, [length * rise for rise in rises]


def _by_group(values: AnyArray) -> Array:
    return jnp.sum(values, -2)


def _total(values: AnyArray) -> Array:
    return _by_group(values).sum(-1)


def _most(values: Array) -> Array:
    return values.max(0).max()


def _combine(columns: Array, slopes: Array) -> Array:
    return jnp.asarray(sum(column * slope for column, slope in zip(columns, slopes, strict=True)))


def _centred(x: AnyArray, weights: AnyArray, effects: bool) -> tuple[Array, Array, Array]:
    """x less its groups' weighted means (K, n); and the groups' weights (n,), never zero."""
    mass = _by_group(weights)
    mass = jnp.where(mass > 0, mass, 1)
    means = _by_group(x * weights) / mass if effects else jnp.zeros((len(x), len(mass)))
    return jnp.subtract(x, means[:, None]), means, mass


def _gram(x: Array, weights: AnyArray) -> Array:
    flat = x.reshape(len(x), -1)
    return jnp.dot(flat * weights.ravel(), flat.T, precision="highest")


def _factor(gram: Array, least: ArrayLike) -> tuple[Array, Array]:
    """U' diag(d) U = `gram`: U less its unit diagonal (K, K), and 1 / d (K,).

    A direction whose pivot is not above `least` is left out, with 0 for 1 / d. The last steps to
    a flat optimum need that.
    """
    place = jnp.arange(len(gram))
    least = jnp.broadcast_to(least, place.shape)

    def eliminate(matrix: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        over = jnp.where(matrix[j, j] > least[j], 1 / matrix[j, j], 0)
        row = jnp.where(place > j, matrix[j], 0)
        return matrix - row[:, None] * row * over, (row * over, over)

    return lax.scan(eliminate, gram, place)[1]


def _substitute(factor: tuple[Array, Array], right: Array) -> Array:
    upper, over = factor
    place = jnp.arange(len(right))
    right, _ = lax.scan(lambda b, j: (b - upper[j] * b[j], None), right, place)
    return lax.scan(lambda b, j: (b - upper[:, j] * b[j], None), right * over, place[::-1])[0]
