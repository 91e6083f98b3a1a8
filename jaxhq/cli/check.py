"""`jaxhq check`: what JAX can use here, whether it gives the CPU's answers, and how fast."""

import platform
import shutil
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import TYPE_CHECKING, TypeAlias

import click

import jaxhq as hq

if TYPE_CHECKING:
    from jaxhq.engine.precision import Device
    from jaxhq.results.result import Result

Estimator: TypeAlias = Callable[..., "Result"]

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "numpy", "pandas")
TOLERANCE = 1e-3  # of a standard error
_PERIODS = 40
# N, T and K of the benchmark: a GPU adds up a short unit's moments, and multiplies a long one's.
_SHAPES, _QUICK_SHAPES = [(10_000, 40, 3), (1000, 228, 8)], [(60, 40, 3)]
# A card gets more draws, or the units' own fits on the host would take most of its time.
_CPU_DRAWS, _CARD_DRAWS = 256, 8192
# NVIDIA's least driver for CUDA 13, and the least compute capability that it supports.
_CUDA13_DRIVER, _CUDA13_CAPABILITY = 580, 7.5


@click.command()
@click.option("--quick", is_flag=True, help="Smaller jobs: a proof of answers, not of speed.")
def check(quick: bool) -> None:
    """List devices and versions, compare any accelerator with the CPU, and time both.

    It ends with a short benchmark to paste into a report, and exits with 1 if the answers differ.
    """
    import jax

    from jaxhq import threads
    from jaxhq.engine import devices

    click.echo(_versions())
    click.echo(f"CPU: {threads.cores()} cores")
    click.echo(_cpu_backend())
    found = jax.local_devices()
    if found[0].platform not in devices.PLATFORMS:
        click.echo(f"{found[0].device_kind} has no full float64, so jaxhq does not use it.")
        found = devices.choose("cpu")
    accelerated = not devices.on_host(found)
    if accelerated:
        for device in found:
            free, dtype = devices.free_memory([device]) / 1e9, devices.quick_dtype(device)
            click.echo(
                f"Device {device.id}: {device.device_kind}, {free:.1f} GB to use, {dtype} refits"
            )
    card = found[0] if found[0].platform == "gpu" else None
    if card is None:
        click.echo(cuda_advice())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hq.InferenceWarning)
        all_agree = True
        for kind in dict.fromkeys(device.device_kind for device in found) if accelerated else ():
            # One job runs on cards of one model.
            all_agree &= _compare([own for own in found if own.device_kind == kind], quick)
        click.echo("\nFor a report, copy from here on:\n")
        for line in _benchmark(card, quick):
            click.echo(line)
    if not all_agree:
        click.echo("\nThe answers differ. Use --devices cpu, and report this output.", err=True)
        raise SystemExit(1)


def _versions() -> str:
    installed = {(d.name or "").replace("_", "-"): d.version for d in metadata.distributions()}
    packages = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    return f"jaxhq {hq.__version__}, Python {platform.python_version()}, {packages}"


def _cpu_backend() -> str:
    from jaxhq.native import library
    from jaxhq.native.native_backend import HOW_TO_BUILD

    if built := library.usable():
        return f"Back end on the CPU: native ({built[-1].instructions}); JAX for float32."
    return f"Back end on the CPU: JAX. The faster native kernels are not installed. {HOW_TO_BUILD}"


def _compare(found: list["Device"], quick: bool) -> bool:
    """Run each estimator on the devices and on the CPU, and say whether all answers agree."""
    click.echo(f"\nSeconds for a second call on {found[0].device_kind}, with simulated data:")
    gaps = []
    for name, job in _jobs(quick).items():
        expected, on_cpu = _timed(job, hq.Compute(devices="cpu", progress=False))
        fit, on_devices = _timed(job, hq.Compute(devices=found, progress=False))
        gaps.append(difference(fit, expected))
        verdict = "agrees" if gaps[-1] <= TOLERANCE else "DIFFERS"
        click.echo(
            f"{name:48} CPU {on_cpu:7.2f}   devices {on_devices:7.2f}   "
            f"{verdict} ({gaps[-1]:.0e} standard errors)"
        )
    return all(gap <= TOLERANCE for gap in gaps)


def _benchmark(card: "Device | None", quick: bool) -> Iterator[str]:
    """The lines of a Markdown table: fits a second in each precision, on a card and on the CPU."""
    import numpy as np

    from jaxhq import threads

    cpu = f"CPU ({platform.machine()}), {threads.cores()} cores"
    places: list[tuple[str, list[Device] | str, int]] = [(cpu, "cpu", _CPU_DRAWS)]
    if card is not None:
        places.insert(0, (card.device_kind, [card], _CARD_DRAWS))
    yield _versions()
    yield _cpu_backend()
    yield "Millions of fits a second, over a whole second call of `hq.quantiles`:"
    yield ""
    yield "| Device | N | T | K | B | float32 | float64 |"
    yield "|---|---|---|---|---|---|---|"
    rng = np.random.default_rng(0)
    for units, periods, terms in _QUICK_SHAPES if quick else _SHAPES:
        x = rng.standard_normal((units, periods, terms))
        x[..., 0] = 1
        y = (x * rng.standard_normal((units, 1, terms))).sum(2) + rng.standard_normal(x.shape[:2])
        panel = hq.Panel.from_arrays(y, x)
        for name, chosen, draws in places:
            cells = [name, f"{units:,}", str(periods), str(terms), f"{draws:,}"]
            for dtype in ("float32", "float64"):
                compute = hq.Compute(devices=chosen, dtype=dtype, progress=False)
                _, seconds = _timed(partial(hq.quantiles, panel, draws=draws), compute)
                cells.append(f"{units * draws / seconds / 1e6:,.2f}")
            yield f"| {' | '.join(cells)} |"


def cuda_advice() -> str:
    """What to say where JAX uses no GPU."""
    lines: list[str] = []
    if program := shutil.which("nvidia-smi"):
        query = [program, "--query-gpu=name,driver_version,compute_cap", "--format=csv,noheader"]
        try:
            lines = subprocess.check_output(query, text=True, timeout=20).splitlines()
        except (OSError, subprocess.SubprocessError):
            return "nvidia-smi is installed but fails. If there is a GPU, update its driver."
    if not lines:
        return "No NVIDIA GPU was found, so jaxhq runs on the CPU."
    name, driver, capability = (part.strip() for part in lines[0].rsplit(",", 2))
    try:
        new = (
            int(driver.split(".")[0]) >= _CUDA13_DRIVER and float(capability) >= _CUDA13_CAPABILITY
        )
    except ValueError:
        new = False
    return (
        f"{name} is present, but JAX does not use it. Install CUDA support (on Windows, in WSL):\n"
        f'    pip install --upgrade "jax[cuda{13 if new else 12}]"\n'
        "If it is installed, see that neither JAX_PLATFORMS nor CUDA_VISIBLE_DEVICES hides the GPU."
    )


def _jobs(quick: bool) -> dict[str, Estimator]:
    """Each estimator on a simulated panel, by its label. A job still takes `compute`."""
    import numpy as np
    import pandas as pd

    from jaxhq.data.panel import panel_data

    rng = np.random.default_rng(0)
    many, few, draws = (60, 30, 50) if quick else (20_000, 500, 499)
    x = rng.standard_normal((many, _PERIODS, 3))
    x[..., 0], x[..., 1] = 1, 1980 + np.arange(_PERIODS)  # a year trend is hard for float32
    y = (x * rng.normal(0, [1, 0.1, 1], (many, 1, 3))).sum(2) + rng.standard_normal(x.shape[:2])
    large, small = hq.Panel.from_arrays(y, x), hq.Panel.from_arrays(y[:few], x[:few])
    sizes = pd.DataFrame({"size": rng.standard_normal(few)})
    scheme = hq.Resampling(block=4, common=True)
    given = partial(hq.conditional_quantiles, given="size", characteristics=sizes, tau=0.4)
    jobs: list[tuple[str, Estimator, hq.Panel]] = [
        ("quantiles", hq.quantiles, large),
        ("quantiles, jackknife", partial(hq.quantiles, correction="jackknife"), large),
        ("moments, common blocks", partial(hq.moments, resampling=scheme), large),
        ("distribution, analytic", partial(hq.distribution, correction="analytic"), small),
        ("rank_coefficients", hq.rank_coefficients, large),
        ("conditional_quantiles", given, small),
        ("fe_quantreg", partial(hq.fe_quantreg, tau=0.43), small),
    ]
    return {
        f"{name} (N={len(panel_data(panel).units):,}, B={draws})": partial(job, panel, draws=draws)
        for name, job, panel in jobs
    }


def _timed(job: Estimator, compute: "hq.Compute") -> tuple["Result", float]:
    job(compute=compute)  # the first call compiles
    start = time.perf_counter()
    return job(compute=compute), time.perf_counter() - start


def difference(fit: "Result", expected: "Result") -> float:
    """The largest gap between two results' estimates or replicates, in standard errors."""
    import numpy as np

    ours, theirs = (np.vstack([f.tidy()["estimate"], f.replicates]) for f in (fit, expected))
    if ours.shape != theirs.shape:
        return np.inf
    return float((np.abs(ours - theirs) / theirs.std(0).clip(1e-9)).max())
