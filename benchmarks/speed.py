"""The main job's speed: float64, warm, 99 quantiles, both designs. Run it on a quiet machine."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import jaxhq as hq
from benchmarks.common import (
    PERCENTILES,
    choose,
    noisy_regression,
    regression,
    show,
    side_by_side,
)

SHAPES = [(188, 228, 8, 1000), (160, 80, 10, 1000), (10_000, 40, 3, 500)]  # N, T, K, B
QUICK = [(60, 40, 3, 200)]


def job(y: Any, x: Any, draws: int, **options: Any) -> Any:
    return hq.quantiles(hq.Panel.from_arrays(y, x), tau=PERCENTILES, draws=draws, **options)


def baselines(quick: bool) -> None:
    from benchmarks.baselines import BASELINES

    rows = []
    for units, periods, terms, draws in QUICK if quick else SHAPES:
        y, x = regression(units, periods, terms)
        jobs = {"jaxhq": partial(job, y, x, draws)}
        jobs["on JAX"] = partial(job, y, x, draws, compute=hq.Compute(backend="jax"))
        jobs["on JAX"]()
        jobs |= {
            name: partial(other, y, x, PERCENTILES, draws) for name, other in BASELINES.items()
        }
        ours = jobs["jaxhq"]().tidy()
        for name in BASELINES:  # this warms them up, and shows that they do the same job
            estimate, *replicates = jobs[name]()
            np.testing.assert_allclose(estimate.ravel(), ours["estimate"][::2], atol=1e-9)
            spread = np.stack(replicates, axis=-1).std(0).reshape(-1, 2).mean(0)
            own = ours["std_error"].to_numpy().reshape(-1, 2).mean(0)
            np.testing.assert_allclose(spread, own, rtol=0.05)
        seconds = side_by_side(jobs, 1 if quick else 5)
        shape = {"N": units, "T": periods, "K": terms, "B": draws}
        rows.append(shape | {name: 1e9 * s / (units * draws) for name, s in seconds.items()})
    show("Nanoseconds a fit", rows, 0)
    times = pd.DataFrame(rows)
    ratios = [
        {"": ours} | {name: gmean(times[name] / times[ours]) for name in BASELINES}
        for ours in ("jaxhq", "on JAX")
    ]
    show("Times as fast as each, geometric mean", ratios, 1)


def avx2(quick: bool) -> None:
    """The same in a process in which no library uses AVX-512. It is left out of a quick run."""
    settings = {
        "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
        "OPENBLAS_CORETYPE": "Haswell",
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "",
        "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    }
    script = """
from benchmarks import speed
from jaxhq.native import library
narrow = library.usable()[:2]
assert narrow[-1].instructions == "avx2"
library.usable = lambda: narrow
speed.baselines(quick=False)
"""
    if not quick:
        command = [sys.executable, "-W", "ignore", "-c", script]
        subprocess.run(command, env=os.environ | settings, check=True)


def _compare(title: str, jobs: dict[str, Any], quick: bool, rounds: int = 5) -> None:
    """Warm seconds, and their ratio to the first job's."""
    jobs = dict(list(jobs.items())[: 1 if quick else None])
    side_by_side(jobs, 1)
    seconds = side_by_side(jobs, 1 if quick else rounds)
    first = next(iter(seconds.values()))
    show(title, [{"job": name, "seconds": s, "ratio": s / first} for name, s in seconds.items()])


def many_draws(quick: bool) -> None:
    """The paper's own job, with `tidy()`. Each time is set beside that of deciles, 4,000 draws."""
    *sizes, _ = QUICK[0] if quick else SHAPES[0]
    panel, rows = hq.Panel.from_arrays(*regression(*sizes)), []

    def call(draws: int, **options: Any) -> None:
        hq.quantiles(panel, draws=draws, **options).tidy()

    for draws in (300,) if quick else (1000, 4000, 8000, 16_000, 32_000, 100_000):
        jobs = {"base": partial(call, 4000), "ours": partial(call, draws, tau=PERCENTILES)}
        jobs["base"]()
        seconds = side_by_side(jobs, 1 if quick else 3 if draws > 10_000 else 11)
        base, ours = (1e9 * seconds[n] / sizes[0] / b for n, b in (("base", 4000), ("ours", draws)))
        rows.append({"B": draws, "deciles": base, "99 quantiles": ours, "ratio": ours / base})
    show(f"Nanoseconds a fit at N, T, K = {sizes}", rows, 2)


def automatic(quick: bool) -> None:
    """With common shocks and correlation over time, beside the plain deciles with 999 draws."""
    rows = []
    for sizes in [(200, 40, 2)] if quick else [(20_000, 40, 3), (200_000, 40, 3), (2000, 60, 12)]:
        panel = hq.Panel.from_arrays(*noisy_regression(*sizes))
        plain, auto = (partial(hq.quantiles, panel, auto=choice) for choice in (False, True))
        chosen = auto().diagnostics
        assert quick or (chosen["common"] and chosen["serial"])
        assert chosen["correction"] == "deconvolution"
        jobs = {"plain": lambda call=plain: call().tidy(), "auto": lambda call=auto: call().tidy()}
        seconds = side_by_side(jobs, 1 if quick else 5)
        ratio = seconds["auto"] / seconds["plain"]
        rows.append(dict(zip("NTK", sizes, strict=True)) | seconds | {"ratio": ratio})
    show("Seconds", rows)


def growth(quick: bool) -> None:
    base = dict(zip("NTKB", QUICK[0] if quick else (1000, 100, 4, 500), strict=True))
    jobs = {"as it is": base} | {
        f"{n} x {k}": base | {n: k * base[n]} for n in base for k in (2, 8)
    }
    jobs = {name: partial(job, *regression(*[*s.values()][:3]), s["B"]) for name, s in jobs.items()}
    _compare(f"Growth from {base}", jobs, quick)


def special(quick: bool) -> None:
    *sizes, draws = QUICK[0] if quick else (1000, 228, 8, 500)
    (y, x), common = regression(*sizes), hq.Resampling(common=True)
    jobs = {
        "own regressors": partial(job, y, x, draws),
        "common regressors": partial(job, y, x[0], draws),
        "common draws": partial(job, y, x, draws, resampling=common),
        "both common": partial(job, y, x[0], draws, resampling=common),
        "one regressor": partial(job, y, x[..., 1:2].copy(), draws),
        "unit means": partial(job, y, None, draws),
    }
    _compare(f"Special cases at N, T, K = {sizes}", jobs, quick)


def corrections(quick: bool) -> None:
    for *sizes, draws in QUICK if quick else SHAPES:
        plain = partial(job, *regression(*sizes))
        jobs = {
            "plain": partial(plain, draws),
            "jackknife": partial(plain, draws, correction="jackknife"),
            "draws=0: the fits and all the checks": partial(plain, 0),
        }
        _compare(f"N, T, K = {sizes}", jobs, quick)
    rng, jobs = np.random.default_rng(0), {}
    for units in (1000,) if quick else (10_000, 100_000, 1_000_000):
        given = hq.Estimates(rng.normal(0, 1.1, units), rng.uniform(0.3, 0.6, units))
        jobs[f"N = {units:,}"] = partial(hq.quantiles, given, correction="analytic", draws=0)
    precise = hq.Estimates(rng.normal(size=1000), rng.uniform(0.005, 0.015, 1000))
    jobs["N = 1,000, precise"] = partial(hq.quantiles, precise, correction="analytic", draws=0)
    _compare("The analytic correction at the deciles, with plug-in errors", jobs, quick)


def deconvolution(quick: bool) -> None:
    """One term's deciles, with the fits, the automatic choices and the checks."""
    jobs = {}
    for units in (200,) if quick else (2000, 10_000, 100_000, 1_000_000):
        panel = hq.Panel.from_arrays(*regression(units, 40, 2))
        call = partial(hq.quantiles, panel, terms="x1")
        jobs[f"N = {units:,}"] = partial(call, correction="deconvolution")
        if units <= 2000:
            both = hq.Resampling(block="auto", common=True)
            jobs["with dependence"] = partial(call, correction="deconvolution", resampling=both)
            jobs["automatic"] = partial(call, correction="auto", resampling="auto")
    _compare("Deconvolution at T = 40 and K = 2", jobs, quick)


def time_effects(quick: bool) -> None:
    """From a long table, with the peak memory that NumPy allocates in a call with no draws."""
    for units in (60,) if quick else (10_000, 100_000):
        (y, x), jobs = regression(units, 40, 3), {}
        data = pd.DataFrame(np.indices(y.shape).reshape(2, -1).T, columns=["unit", "year"])
        data["y"], data[["a", "b"]] = y.ravel(), x[..., 1:].reshape(-1, 2)
        for formula in ("y ~ a + b", "y ~ a + b | year"):
            call = partial(hq.quantiles, formula, data, unit="unit", time="year")
            tracemalloc.start()
            call(draws=0)
            jobs[f"{formula}, {tracemalloc.get_traced_memory()[1] / units:,.0f} bytes a unit"] = (
                call
            )
            tracemalloc.stop()
        _compare(f"Time effects at N = {units:,}: deciles, 999 draws", jobs, quick, rounds=3)


def long_unit(quick: bool) -> None:
    *sizes, draws = QUICK[0] if quick else (2000, 40, 3, 500)
    (y, x), jobs = regression(*sizes), {}
    for name, merged in (("balanced", 1), ("100 units made one", 100)):
        unit = np.repeat(np.arange(len(y)).clip(merged - 1), y.shape[1])
        data = pd.DataFrame({"unit": unit, "y": y.ravel()})
        data[["a", "b"]] = x[..., 1:].reshape(-1, 2)
        jobs[name] = partial(hq.quantiles, "y ~ a + b", data, unit="unit", draws=draws)
    _compare(f"One long unit at N, T, K = {sizes}", jobs, quick)


def startup(quick: bool) -> None:
    """On the file that JAXHQ_GROWTH_CSV names, or on a simulated one of about its size."""
    y, x = regression(180, 50, 3)
    country, year = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"countrycode": country, "year": year, "dlog_gdp": y.ravel()})
    data[["dlog_capital", "dlog_employment"]] = x[..., 1:].reshape(-1, 2)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := os.path.join(folder, "growth.csv"), index=False)
        model = [
            os.environ.get("JAXHQ_GROWTH_CSV", file),
            "dlog_gdp ~ dlog_capital + dlog_employment",
        ]
        main = ["-m", "jaxhq", "quantiles", *model, "--unit", "countrycode", "--time", "year"]
        commands = {
            "import jax, pandas": ["-c", "import jax, pandas"],
            "jaxhq quantiles": main,
            "with --plot": [*main, "--plot", os.path.join(folder, "growth.png")],
            "jaxhq --help": ["-m", "jaxhq", "--help"],
        }
        run = partial(subprocess.run, capture_output=True, check=True)
        jobs = {name: partial(run, [sys.executable, *words]) for name, words in commands.items()}
        _compare("Whole processes", jobs, quick)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hq.InferenceWarning)
    parts = (
        baselines,
        avx2,
        many_draws,
        automatic,
        growth,
        special,
        corrections,
        deconvolution,
        time_effects,
        long_unit,
        startup,
    )
    choose({part.__name__: part for part in parts}, __doc__)
