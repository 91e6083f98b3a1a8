"""Random panels and calls, and a way to run one on each back end and instruction set."""

from typing import NamedTuple
from unittest import mock

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxhq as hq
from jaxhq.native import library

TAU = [0.1, 0.37, 0.5, 0.9]


def examples(count):
    slow = [HealthCheck.too_slow]
    return settings(max_examples=count, deadline=None, derandomize=True, suppress_health_check=slow)


class Case(NamedTuple):
    units: int
    periods: int
    terms: int
    gaps: bool
    ties: bool
    shared: bool  # whether all units have the same regressors
    block: int
    common: bool
    jackknife: bool
    method: str
    draws: int
    seed: int

    def panel(self):
        rng = np.random.default_rng(self.seed)
        x = rng.normal(size=(1 if self.shared else self.units, self.periods, self.terms))
        x[..., 0] = 1
        if self.ties and self.terms > 1:  # a rare dummy, which many resamples miss
            x[..., 1] = np.isin(np.arange(self.periods), [1, 2, self.periods - 2, self.periods - 3])
        y = (x * rng.normal(size=(self.units, 1, self.terms))).sum(2)
        y += rng.normal(size=y.shape)
        if self.ties:
            y = y.round()
            y[0] = 1  # a perfect fit
        if self.gaps:
            y[:, 3:-3][
                rng.random((self.units, self.periods - 6)) < rng.random((self.units, 1)) / 3
            ] = np.nan
        return hq.Panel.from_arrays(y, x[0] if self.shared else x)

    def quantiles(self, compute):
        return hq.quantiles(
            self.panel(),
            tau=TAU,
            method=self.method,
            correction="jackknife" if self.jackknife else None,
            resampling=hq.Resampling(block=self.block, common=self.common),
            draws=self.draws,
            seed=self.seed,
            compute=compute,
        )

    def moments(self, compute):
        """Unlike quantiles, these depend on every unit's replicates."""
        scheme = hq.Resampling(block=self.block, common=self.common)
        return hq.moments(
            self.panel(), resampling=scheme, draws=self.draws, seed=self.seed, compute=compute
        )


@st.composite
def cases(draw):
    terms = draw(st.sampled_from([1, 2, 3, 4, 5, 7, 10, 16]))
    return Case(
        units=draw(st.integers(3, 70)),
        periods=8 * terms + draw(st.integers(8, 40) | st.sampled_from([300, 1100])),
        terms=terms,
        gaps=draw(st.booleans()),
        ties=draw(st.booleans()),
        shared=draw(st.booleans()),
        block=draw(st.sampled_from([1, 1, 2, 5])),
        common=draw(st.booleans()),
        jackknife=draw(st.booleans()),
        method=draw(st.sampled_from(["inverted_cdf", "hazen", "linear"])),
        draws=draw(st.integers(2, 70)),
        seed=draw(st.integers(0, 2**32)),
    )


def on_each_instruction_set(call):
    """`call(compute)` with each library that this processor can run."""
    fits = []
    for one in library.usable():
        with mock.patch.object(library, "usable", lambda one=one: (one,)):
            fits.append(call(hq.Compute(backend="native")))
    return fits


def assert_agree(fits, expected):
    assert fits
    for fit in fits:
        assert fit.diagnostics["backend"] == "native"
        assert_allclose(fit.replicates, expected.replicates, rtol=1e-10, atol=1e-10)
        assert_allclose(fit.params, expected.params, rtol=1e-10, atol=1e-10)
        for count in ("redrawn_resamples", "failed_resamples"):
            assert fit.diagnostics[count] == expected.diagnostics[count]


def assert_back_ends_agree(case):
    for call in (case.quantiles, case.moments):
        assert_agree(on_each_instruction_set(call), call(hq.Compute(backend="jax")))
