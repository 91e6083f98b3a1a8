"""What each file of native kernels gains: whole calls with it, and with its reference instead.

A kernel stays only if it makes a call 1.5 times as fast, or spares a first call its compiling.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import jax

import jaxhq as hq
from benchmarks import fixed_effects
from benchmarks.common import PERCENTILES, choose, regression, show, side_by_side
from jaxhq.engine import host
from jaxhq.kernels.backend import Backend
from jaxhq.native.native_backend import NativeBackend

Call = Callable[[], Any]


def _without(names: tuple[str, ...], call: Call) -> None:
    """Run the `call` with these methods of the native back end replaced by the reference's."""
    with ExitStack() as patches:
        for name in names:
            patches.enter_context(mock.patch.object(NativeBackend, name, getattr(Backend, name)))
        call()


def _on_jax_refits(call: Call) -> None:
    with mock.patch.object(host, "_NativeRefits", lambda own, _: host._JaxRefits(own, None)):
        call()


def _cases(scale: int) -> dict[str, tuple[Call, Callable[[Call], None]]]:
    long, short, shorter, means = (
        hq.Panel.from_arrays(*regression(units // scale, *rest))
        for units, *rest in [(1000, 228, 8), (10_000, 40, 3), (2197, 17, 2), (500, 20, 1)]
    )
    effects = partial(fixed_effects.job, *fixed_effects.data(2000 // scale, 40, 5), 200)

    def on_jax(call: Any) -> None:
        panel = hq.Panel.from_arrays(*call.args[:2])
        hq.fe_quantreg(panel, tau=0.5, draws=call.args[2], compute=hq.Compute(backend="jax"))

    order = partial(_without, ("resampled_quantiles", "count_total"))
    percentiles = partial(hq.quantiles, tau=PERCENTILES)
    return {
        "refit": (partial(hq.quantiles, long), _on_jax_refits),
        "signs": (partial(hq.luck, long), _on_jax_refits),
        "order, T = 40": (partial(percentiles, short), order),
        "order, T = 17": (partial(percentiles, shorter, draws=9999), order),
        "weights": (partial(hq.rank_coefficients, short), partial(_without, ("unit_indices",))),
        "smoothing": (
            partial(hq.distribution, means, correction="analytic"),
            partial(_without, ("cdf_bias",)),
        ),
        "interior_point and residuals": (effects, on_jax),
    }


def gains(quick: bool) -> None:
    rows = []
    for name, (call, replaced) in _cases(10 if quick else 1).items():
        call()
        jax.clear_caches()
        start = time.perf_counter()
        replaced(call)
        first = time.perf_counter() - start
        seconds = side_by_side({"with": call, "without": partial(replaced, call)}, 7)
        gain, compiling = seconds["without"] / seconds["with"], first - seconds["without"]
        rows.append({"kernels": name, **seconds, "gain": gain, "compiling": max(compiling, 0)})
    show("Seconds", rows, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hq.InferenceWarning)
    choose({"gains": gains}, __doc__)
