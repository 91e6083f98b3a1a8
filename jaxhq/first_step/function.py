"""Any JAX function of (y, x, weights) as the first step, and the two that are built in.

It has no residuals. A row's influence is found by leaving it out, the halves by giving the other
rows no weight, and the standard errors by a bootstrap.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhq.advice import argument, spell
from jaxhq.data.contents import PanelData, evenly_spaced
from jaxhq.data.layout import Bucket
from jaxhq.data.pairs import successive_pairs
from jaxhq.data.panel import term_names
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Refitting
from jaxhq.engine.tiles import even_split
from jaxhq.errors import InputError
from jaxhq.first_step.step import (
    SPLIT_UNITS,
    FirstStep,
    HalfEstimates,
    Record,
    Scores,
    SplitSample,
    UnitEstimates,
)
from jaxhq.kernels.least_squares import unit_length
from jaxhq.kernels.refit import Refit, UnitFunction, each_weighting
from jaxhq.kernels.units import UnitBucket, Units
from jaxhq.limits import MAX_TERMS

CHUNK = 2**21  # regressor values times weightings, in one call
MOST_LEFT_OUT = 512  # a unit's scores are found for this many of its rows at most
SIGNED = 16  # units in a function's signature


@dataclass(frozen=True)
class FunctionStep(FirstStep):
    function: UnitFunction
    name: str = "a function"
    biased: bool = False  # True of those that are built in, which describe the outcome alone
    least_rows: int = 2
    of_pairs: bool = False  # whether the regressor is the outcome's previous value

    def read(self, panel: PanelData, engine: Engine) -> "FunctionRecord":
        if panel.has_pooled or panel.has_weights or panel.instruments:
            raise InputError(
                "Fixed effects, pooled terms, instruments and row weights require "
                f"{spell({'first_step': 'ols'})}, the default. For another first step, leave them "
                "out."
            )
        if self.biased and not panel.of_means:
            raise InputError(
                f"{spell({'first_step': self.name})} describes the outcome alone, and would "
                'ignore the regressors. Use a model such as "y ~ 1", or write a function of '
                "(y, x, weights)."
            )
        names = [self.name] if self.biased else getattr(self.function, "names", None)
        panel = successive_pairs(panel) if self.of_pairs else panel
        return FunctionRecord(self.function, names, self.least_rows, panel, engine)


def _centred(values: Array, weights: Array) -> Array:
    """Less the mean. A constant gives exact zeros."""
    values = values - values[jnp.argmax(weights)]
    return values - weights @ values / weights.sum()


def _standard_deviation(y: Array, x: Array, weights: Array) -> Array:
    return jnp.sqrt(weights @ _centred(y, weights) ** 2 / jnp.maximum(weights.sum() - 1, 0))


def _correlation(y: Array, x: Array, weights: Array) -> Array:
    """Pearson's, of y with the one regressor."""
    first, second = _centred(y, weights), _centred(x[:, 0], weights)
    return weights @ (first * second) / jnp.sqrt((weights @ first**2) * (weights @ second**2))


BUILT_IN = (
    FunctionStep(_standard_deviation, "sd", biased=True, least_rows=3),
    FunctionStep(_correlation, "autocorrelation", biased=True, least_rows=4, of_pairs=True),
)


@partial(jax.jit, static_argnums=0)
def _evaluate(function: UnitFunction, y: Array, x: Array, weights: Array) -> Array:
    """Estimates (n, M, W) for weightings (n, T, W)."""
    return jax.vmap(partial(each_weighting, function))(y, x, weights)


class FunctionRecord(Record):
    """The record of a function, which keeps the rows as they are."""

    reasons = ("its first step gives a value that is not finite",)
    cheap_scores, most_skipped = 50_000, 1000

    def __init__(
        self,
        function: UnitFunction,
        names: Sequence[str] | None,
        least_rows: int,
        panel: PanelData,
        engine: Engine,
    ) -> None:
        self.panel, self.engine, self.least_rows = panel, engine, least_rows
        self.regressors = len(panel.terms)
        try:
            hash(function)
        except TypeError:  # compiled programs are looked up by their function
            function = partial(function)
        self.function = function
        outputs, self.kernel = self._traced()
        numbered = [f"value{j}" for j in range(outputs)]
        self.terms = term_names(
            names, list(panel.terms) if outputs == self.regressors else numbered
        )

        usable = panel.lengths >= max(least_rows, panel.min_periods)
        chosen = (bucket.select(usable[bucket.units]) for bucket in panel.buckets)
        self.buckets = [self._filled(bucket) for bucket in chosen if len(bucket.units)]
        self.units, self.estimates = [bucket.units for bucket in self.buckets], []
        for bucket in self.buckets:
            values = self._estimates(bucket, bucket.observed[..., None])[..., 0]
            unknown, fault = np.full_like(values, np.nan), _faults(values)
            self.estimates.append(UnitEstimates(values, unknown, unknown, fault, fault < 0))

    def _traced(self) -> tuple[int, Refit]:
        """The number of the function's values, and how to refit it. It refuses a bad one."""
        one = self.panel.buckets[0].select(slice(1))
        y, x, function = one.y, self.panel.regressors(one), self.function
        try:
            with self.engine.settings():
                lowered = _evaluate.lower(function, y, x, one.observed[..., None].astype(float))
                traced = jax.make_jaxpr(function)(y[0], x[0], y[0]).jaxpr
        except Exception as error:
            raise InputError(
                f"{argument('first_step')} must be a JAX function f(y, x, weights) that returns a "
                "vector: written with jax.numpy, and with no `if` on its arguments' values. "
                f"Tracing it gave {type(error).__name__}: {str(error).partition(chr(10))[0]}"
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
            raise InputError(
                f"{argument('first_step')} returns {outputs:,} values. Return 1 to {MAX_TERMS}."
            )
        return outputs, Refit(function, serial="custom_call" in lowered.as_text())

    def _filled(self, bucket: Bucket) -> Bucket:
        """Padding repeats a real row, so that a function such as log stays finite on it."""
        y, x = np.where(bucket.observed, bucket.y, bucket.y[:, :1]), self.panel.regressors(bucket)
        if len(x) < len(y):  # all units have the same
            return bucket._replace(y=y)
        return bucket._replace(y=y, x=np.where(bucket.observed[..., None], x, x[:, :1]))

    def halves(self) -> list[HalfEstimates]:
        found = map(self._half_values, self.buckets)
        return [HalfEstimates(own, np.full_like(own, np.nan), _faults(own)) for own in found]

    def _half_values(self, bucket: Bucket) -> np.ndarray:
        """(n, 2, M)"""
        first = np.arange(bucket.y.shape[1]) < bucket.lengths[:, None] // 2
        return self._estimates(bucket, np.stack([first, bucket.observed & ~first], axis=-1)).mT

    def keep(self, kept: np.ndarray) -> Self:
        own, places = copy.copy(self), np.cumsum(kept) - 1
        chosen = (b if kept[b.units].all() else b.select(kept[b.units]) for b in self.buckets)
        own.buckets = [b._replace(units=places[b.units]) for b in chosen if len(b.units)]
        own.units, own.estimates = [], []
        return own

    def select_terms(self, terms: np.ndarray) -> Self:
        own = copy.copy(self)
        own.kernel = replace(self.kernel, outputs=tuple(terms.tolist()))
        return own

    def split(self, values: np.ndarray, lengths: np.ndarray) -> SplitSample:
        places = evenly_spaced(len(lengths), SPLIT_UNITS)
        every, factors = np.full((2, 3, len(values), len(places)), np.nan)
        every[0], lengths = values[:, places], lengths[places]
        factors[:] = 1 / np.array([lengths, lengths // 2, lengths - lengths // 2])[:, None]
        for bucket in self.buckets:
            long_enough = bucket.lengths >= 2 * (self.least_rows - 1)
            if len((some := bucket.select(np.isin(bucket.units, places) & long_enough)).units):
                halves = self._half_values(some).transpose(1, 2, 0)
                every[1:, :, places.searchsorted(some.units)] = halves
        return SplitSample(places, every, factors)

    def scores(self, stride: int) -> list[Scores]:
        """By leaving out one row at a time, which needs no derivative."""
        found = []
        for bucket in (own.select(slice(None, None, stride)) for own in self.buckets):
            observed, width = bucket.observed, bucket.y.shape[1]
            rows = min(width, MOST_LEFT_OUT)
            without = self._estimates(
                bucket, observed[..., None] & ~np.eye(width, rows, dtype=bool)
            )
            known = np.isfinite(without) & observed[:, None, :rows]
            without = np.where(known, without, 0)
            mean = without.sum(2, keepdims=True) / known.sum(2, keepdims=True).clip(1)
            periods = None if bucket.periods is None else bucket.periods[:, :rows]
            scores = unit_length(np.where(known, mean - without, 0))
            found.append(Scores(np.minimum(bucket.lengths, rows), periods, scores, bucket.units))
        return found

    def refitting(self, values: np.ndarray) -> Refitting:
        buckets = []
        for bucket in self.buckets:
            units = Units(
                place=bucket.units.astype(np.int32),
                length=bucket.lengths.astype(np.int32),
                estimate=values.T[bucket.units],
                live=np.ones(len(bucket.y), bool),
                y=bucket.y,
                scale=None,
                regressors=bucket.x,
                periods=bucket.periods,
            )
            buckets.append(UnitBucket(units, self.panel.common_x if bucket.x is None else None))
        return Refitting(self.kernel, buckets)

    def signature(self) -> np.ndarray:
        """What tells this function from another: the first units' estimates under odd weights."""
        found: dict[int, np.ndarray] = {}
        for bucket in self.buckets:
            if len((first := bucket.select(bucket.units < SIGNED)).units):
                weights = np.where(first.observed, 1 + np.arange(first.y.shape[1]) ** 2 % 7, 0)
                values = self._estimates(first, weights[..., None])
                found |= dict(zip(first.units.tolist(), values, strict=True))
        return np.array([found[unit] for unit in sorted(found)])

    def _estimates(self, bucket: Bucket, masks: np.ndarray) -> np.ndarray:
        """(n, M, W) under the weightings `masks` (n, T, W), in calls of one shape."""
        y, x = bucket.y, self.panel.regressors(bucket)
        x = np.broadcast_to(x, (len(y), *x.shape[1:]))
        most = min(CHUNK, self.engine.budget // 64) // (x[0].size * masks.shape[2])
        size, parts = even_split(len(y), max(1, most)), []
        with (
            self.engine.settings(),
            self.engine.passes.bar("first step", len(y), compiled=True) as show,
        ):
            for start in range(0, len(y), size):
                rows = np.arange(start, start + size).clip(max=len(y) - 1)
                arrays = (array[rows].astype(np.float64) for array in (y, x, masks))
                parts.append(np.asarray(_evaluate(self.function, *map(jnp.asarray, arrays))))
                show(start + size)
        return np.concatenate(parts)[: len(y)]


def _faults(values: np.ndarray) -> np.ndarray:
    """(n,) from `values` (n, ...)."""
    return np.where(np.isfinite(values).reshape(len(values), -1).all(1), -1, 0)
