"""Any JAX function of (y, x, weights) as the first step."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.data.layout import Group
from jaxhq.data.panel import term_names
from jaxhq.engine.run import Engine
from jaxhq.engine.tiles import even_split
from jaxhq.errors import InputError
from jaxhq.first_step.effects_error import TimeEffects
from jaxhq.first_step.unit_model import GroupFit, half_masks
from jaxhq.kernels.refit import Refit, UnitFunction, each_weighting
from jaxhq.kernels.units import UnitGroup
from jaxhq.limits import MAX_TERMS

CHUNK = 2**21  # regressor values times weightings, in one call
SEGMENTS = 512  # a unit's scores are found for this many of its rows at most
SIGNED = 16  # units in a function's signature


@partial(jax.jit, static_argnums=0)
def _evaluate(function: UnitFunction, y: jax.Array, x: jax.Array, weights: jax.Array) -> jax.Array:
    """Estimates (n, M, W) for weightings (n, T, W)."""
    return jax.vmap(partial(each_weighting, function))(y, x, weights)


class FunctionModel:
    reasons = ("its first step gives a value that is not finite",)
    time_effects: TimeEffects | None = None
    most_skipped = 1000
    score_cells = 50_000

    def __init__(
        self,
        panel: PanelData,
        engine: Engine,
        function: UnitFunction,
        *,
        names: Sequence[str] | None,
        least_rows: int,
    ) -> None:
        self.panel, self.engine, self.least_rows = panel, engine, least_rows
        try:
            hash(function)
        except TypeError:  # compiled programs are looked up by their function
            function = partial(function)
        self.function = function
        group = panel.groups[0].select(slice(1))
        arguments = (group.y, panel.regressors(group), group.observed[..., None].astype(float))
        try:
            with engine.settings():
                lowered = _evaluate.lower(function, *arguments)
                traced = jax.make_jaxpr(function)(group.y[0], arguments[1][0], group.y[0]).jaxpr
        except Exception as error:
            raise InputError(
                "first_step must be a JAX function f(y, x, weights) that returns a vector: written "
                "with jax.numpy, and with no `if` on its arguments' values. Tracing it gave "
                f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            ) from error
        _, _, weights = traced.invars
        used = [*traced.outvars, *(value for step in traced.eqns for value in step.invars)]
        if not any(value is weights for value in used):
            raise InputError(
                "first_step ignores its weights, which say how often each row is drawn, so every "
                "draw would be the same. Use them, as in jnp.average(y, weights=weights)."
            )
        outputs = lowered.out_info.shape[1]
        if not 0 < outputs <= MAX_TERMS:
            raise InputError(f"first_step returns {outputs:,} values. Return 1 to {MAX_TERMS}.")
        numbered = [f"value{j}" for j in range(outputs)]
        self.terms = term_names(
            names, list(panel.terms) if outputs == len(panel.terms) else numbered
        )
        self.kernel = Refit(function, serial="custom_call" in lowered.as_text())

    def fit(self, group: Group, halves: bool) -> GroupFit:
        x = self.panel.regressors(group)
        masks = np.stack([group.observed, *(half_masks(group) if halves else ())], axis=-1)
        # Padding repeats a real row, so that a function such as log stays finite on it.
        y = np.where(group.observed, group.y, group.y[:, :1])
        own_regressors = len(x) == len(y)
        if own_regressors:
            x = np.where(group.observed[..., None], x, x[:, :1])
        values = self._estimates(y, x, masks).transpose(0, 2, 1)
        return GroupFit(
            values=values,
            std_errors=np.full_like(values[:, 0], np.nan),  # they come from a bootstrap
            fault=np.where(np.isfinite(values).all((1, 2)), -1, 0),
            live=np.ones(len(y), bool),
            y=y,
            scale=None,
            regressors=x if own_regressors else None,
            shared=None if own_regressors else x[0],
        )

    def scores(self, group: UnitGroup) -> np.ndarray:
        """By leaving out one row at a time, which needs no derivative."""
        width = group.units.y.shape[1]
        rows = min(width, SEGMENTS)
        observed = np.arange(width) < np.asarray(group.units.length)[:, None]
        masks = observed[..., None] & ~np.eye(width, rows, dtype=bool)
        without = self._estimates_of(group, masks)
        known = np.isfinite(without) & observed[:, None, :rows]
        without = np.where(known, without, 0)
        mean = without.sum(2, keepdims=True) / known.sum(2, keepdims=True).clip(1)
        scores = np.where(known, mean - without, 0)
        sizes = np.linalg.norm(scores, axis=2, keepdims=True)
        return np.asarray(scores / np.where(sizes > 0, sizes, 1))

    def signature(self, groups: list[UnitGroup]) -> np.ndarray:
        """What tells this function from another: the first units' estimates under odd weights."""
        found: dict[int, np.ndarray] = {}
        for group in groups:
            first = group.select(np.flatnonzero(group.units.place < SIGNED))
            if first.size:
                row = np.arange(first.units.y.shape[1])
                weights = np.where(row < first.units.length[:, None], 1 + row**2 % 7, 0)
                values = self._estimates_of(first, weights[..., None])
                found |= dict(zip(first.units.place.tolist(), values, strict=True))
        return np.array([found[unit] for unit in sorted(found)])

    def _estimates_of(self, group: UnitGroup, weights: np.ndarray) -> np.ndarray:
        x = np.asarray(group.regressors)
        return self._estimates(np.asarray(group.units.y), x.reshape(-1, *x.shape[-2:]), weights)

    def _estimates(self, y: np.ndarray, x: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """(n, M, W) under the weightings `masks` (n, T, W), in calls of one shape."""
        x = np.broadcast_to(x, (len(y), *x.shape[1:]))
        size = even_split(len(y), max(1, CHUNK // (x[0].size * masks.shape[2])))
        parts = []
        for start in range(0, len(y), size):
            rows = np.arange(start, start + size).clip(max=len(y) - 1)
            arrays = (array[rows].astype(np.float64) for array in (y, x, masks))
            with self.engine.settings():
                parts.append(np.asarray(_evaluate(self.function, *map(jnp.asarray, arrays))))
        return np.concatenate(parts)[: len(y)]
