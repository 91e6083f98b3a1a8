"""`jaxhq check`: what JAX can use here, and whether an accelerator gives the CPU's answers."""

import platform
import shutil
import subprocess
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

import click

import jaxhq as hq

PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "numpy", "pandas")
TOLERANCE = 1e-3  # of a standard error
PERIODS = 40
# NVIDIA's least driver for CUDA 13, and the least compute capability that it serves.
CUDA13_DRIVER, CUDA13_CAPABILITY = 580, 7.5


@click.command()
@click.option("--quick", is_flag=True, help="Smaller jobs: a proof of answers, not of speed.")
def check(quick: bool) -> None:
    """List devices and versions, and compare any accelerator with the CPU.

    It exits with 1 if their answers differ.
    """
    import jax

    from jaxhq.engine import devices, threads

    click.echo(f"jaxhq {hq.__version__}, Python {platform.python_version()}, {_versions()}")
    click.echo(f"CPU: {threads.cores()} cores")
    found = jax.local_devices()
    accelerated = not devices.on_host(found)
    for device in found if accelerated else ():
        free, dtype = devices.free_memory([device]) / 1e9, devices.quick_dtype(device)
        click.echo(
            f"Device {device.id}: {device.device_kind}, {free:.1f} GB to use, {dtype} refits"
        )
    if found[0].platform == "cpu":
        click.echo(cuda_advice())

    click.echo("\nSeconds for a second call, on simulated data:")
    differing = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hq.InferenceWarning)
        for name, job in list(_jobs(quick).items())[: None if accelerated else 1]:
            expected, seconds = _timed(job, hq.Compute(devices="cpu", progress=False))
            line = f"{name:48} CPU {seconds:7.2f}"
            if accelerated:
                fit, seconds = _timed(job, hq.Compute(devices=found, progress=False))
                gap = difference(fit, expected)
                verdict = "agrees" if gap <= TOLERANCE else "DIFFERS"
                line += f"   devices {seconds:7.2f}   {verdict} ({gap:.0e} standard errors)"
                differing += [name] * (verdict != "agrees")
            click.echo(line)
    if differing:
        click.echo("\nThe answers differ. Use --devices cpu, and report this output.", err=True)
        raise SystemExit(1)


def _versions() -> str:
    installed = {(d.name or "").replace("_", "-"): d.version for d in metadata.distributions()}
    return ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)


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
        new = int(driver.split(".")[0]) >= CUDA13_DRIVER and float(capability) >= CUDA13_CAPABILITY
    except ValueError:
        new = False
    return (
        f"{name} is present, but JAX does not use it. Install CUDA support (on Windows, in WSL):\n"
        f'    pip install --upgrade "jax[cuda{13 if new else 12}]"\n'
        "If it is installed, see that neither JAX_PLATFORMS nor CUDA_VISIBLE_DEVICES hides the GPU."
    )


def _jobs(quick: bool) -> dict[str, Callable[..., Any]]:
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    many, few, draws = (60, 30, 50) if quick else (20_000, 500, 499)
    x = rng.standard_normal((many, PERIODS, 3))
    x[..., 0], x[..., 1] = 1, 1980 + np.arange(PERIODS)  # a year trend is hard for float32
    y = (x * rng.normal(0, [1, 0.1, 1], (many, 1, 3))).sum(2) + rng.standard_normal(x.shape[:2])
    large, small = hq.Panel.from_arrays(y, x), hq.Panel.from_arrays(y[:few], x[:few])
    sizes = pd.DataFrame({"size": rng.standard_normal(few)})
    scheme = hq.Resampling(block=4, common=True)
    given = partial(hq.conditional_quantiles, given="size", characteristics=sizes, tau=0.4)
    jobs: list[tuple[str, Callable[..., Any], Any]] = [
        ("quantiles", hq.quantiles, large),
        ("quantiles, jackknife", partial(hq.quantiles, correction="jackknife"), large),
        ("moments, common blocks", partial(hq.moments, resampling=scheme), large),
        ("distribution, analytic", partial(hq.distribution, correction="analytic"), small),
        ("rank_coefficients", hq.rank_coefficients, large),
        ("conditional_quantiles", given, small),
        ("fe_quantreg", partial(hq.fe_quantreg, tau=0.43), small),
    ]
    return {
        f"{name} (N={len(panel._units):,}, B={draws})": partial(job, panel, draws=draws)
        for name, job, panel in jobs
    }


def _timed(job: Callable[..., Any], compute: Any) -> tuple[Any, float]:
    job(compute=compute)
    start = time.perf_counter()
    return job(compute=compute), time.perf_counter() - start


def difference(fit: Any, expected: Any) -> float:
    """The largest gap between two results' estimates or replicates, in standard errors."""
    import numpy as np

    ours, theirs = (np.vstack([f.tidy()["estimate"], f.replicates]) for f in (fit, expected))
    if ours.shape != theirs.shape:
        return np.inf
    return float((np.abs(ours - theirs) / theirs.std(0).clip(1e-9)).max())
