"""How much of the automatic call is spent outside compiled programs, on the path that a card takes.

    python -m benchmarks.device_share [--units N] [--independent] [--compile]

Without a card, XLA's CPU stands in for one. So this shows what work is left on the host, and says
nothing of a card's speed. The errors have common shocks and are correlated over time.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jaxhq as hq
from benchmarks.absent_cards import CARDS, as_on_a_card, compile_pass, passes_of
from benchmarks.common import noisy_regression
from jaxhq.engine import passes

PERIODS, TERMS = 40, 3


def panel_of(units: int, *, dependent: bool = True) -> hq.Panel:
    return hq.Panel.from_arrays(*noisy_regression(units, PERIODS, TERMS, dependent=dependent))


def profiled(call: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the call's seconds, and those of them in compiled programs."""
    inside, run = [0.0], passes._run

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        found = run(*arguments)
        inside[0] += time.perf_counter() - start
        return found

    with mock.patch.object(passes, "_run", timed):
        start = time.perf_counter()
        fit = call()
        return fit, time.perf_counter() - start, inside[0]


def compile_for_cards(panel: hq.Panel) -> None:
    """It needs JAX's CUDA plugin and NVIDIA's compiler: see `.ci/run`."""
    options = {"auto": True, "compute": hq.Compute(memory="8GB")}
    programs = passes_of(lambda: (hq.quantiles(panel, **options), hq.shrink(panel, **options)))
    for card in CARDS:
        start = time.perf_counter()
        uses = [compile_pass(*program, card).memory_analysis() for program in programs]
        most = max(
            u.temp_size_in_bytes + u.argument_size_in_bytes + u.output_size_in_bytes for u in uses
        )
        seconds = time.perf_counter() - start
        print(f"{card}: {len(uses)} programs in {seconds:.0f} s, up to {most / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="for a T4 and an A100 instead")
    parser.add_argument("--units", type=int, default=1_000_000)
    parser.add_argument("--independent", action="store_true", help="errors with no dependence")
    options = parser.parse_args()
    warnings.simplefilter("ignore", hq.InferenceWarning)
    panel = panel_of(options.units, dependent=not options.independent)
    if options.compile:
        return compile_for_cards(panel)
    print("| Call | Memory | Default path | First call | Second call | Outside | Largest gap |")
    print("|---|---|---|---|---|---|---|")
    for estimator in (hq.quantiles, hq.shrink):

        def call(memory: str | None = None, estimator: Any = estimator) -> Any:
            return estimator(panel, auto=True, compute=hq.Compute(memory=memory))

        expected, default, _ = profiled(call)
        # The first holds the factored rows on the device, and the second streams them.
        for memory in ("8GB", "1GB"):
            with as_on_a_card():
                first = profiled(lambda memory=memory: call(memory))[1]
                fit, seconds, inside = profiled(lambda memory=memory: call(memory))
            ours, theirs = (own.tidy()[["estimate", "std_error"]] for own in (fit, expected))
            gap = (ours - theirs).abs().div(theirs["std_error"], axis=0).max().max()
            print(
                f"| {estimator.__name__} | {memory} | {default:.1f} s | {first:.1f} s | "
                f"{seconds:.1f} s | {seconds - inside:.1f} s, {1 - inside / seconds:.0%} | "
                f"{gap:.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
