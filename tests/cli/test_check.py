"""What `jaxhq check` reports, with stand-ins for a card and for the clock."""

from importlib import import_module
from types import SimpleNamespace

import jax
import pytest
from click.testing import CliRunner

check = import_module("jaxhq.cli.check")  # `jaxhq.cli.check` itself is the command


@pytest.fixture
def report(monkeypatch):
    """Run the command where JAX finds one `device`, whose answers lie `gap` from the CPU's."""

    def timed(job, compute):  # each device and precision has its own reading
        seconds = 0.004 if compute.devices == "cpu" else 0.001
        return None, seconds * (1 if compute.dtype == "float32" else 2)

    def run(device, gap=0.0):
        cpu = jax.devices("cpu")
        monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpu if backend else [device])
        monkeypatch.setattr(check, "_timed", timed)
        monkeypatch.setattr(check, "difference", lambda fit, expected: gap)
        return CliRunner().invoke(check.check, ["--quick"], catch_exceptions=False)

    return run


def stand_in(platform, name):
    return SimpleNamespace(platform=platform, device_kind=name, id=0, memory_stats=dict)


def is_the_cpus(row):
    return row.startswith("| CPU") and row.endswith("| 60 | 40 | 3 | 256 | 3.84 | 1.92 |")


def test_the_benchmark_reports_each_precision_on_the_card_and_the_cpu(report):
    result = report(stand_in("gpu", "Tesla T4"))
    versions, *_, on_card, on_cpu = result.stdout.partition("from here on:\n\n")[2].splitlines()
    assert result.exit_code == 0 and f"jax {jax.__version__}" in versions
    assert on_card == "| Tesla T4 | 60 | 40 | 3 | 8,192 | 491.52 | 245.76 |"
    assert is_the_cpus(on_cpu)


@pytest.mark.parametrize("platform", ["cpu", "tpu"])
def test_without_a_card_it_reports_the_cpu_alone(platform, report):
    result = report(stand_in(platform, "Chip"))
    *_, rule, row = result.stdout.splitlines()
    assert result.exit_code == 0 and rule.startswith("|---") and is_the_cpus(row)
    assert ("Chip has no full float64" in result.stdout) == (platform == "tpu")


@pytest.mark.parametrize("gap", [0.01, float("nan")])
def test_a_card_that_differs_fails_the_check(gap, report):
    result = report(stand_in("gpu", "Tesla T4"), gap)
    assert result.exit_code == 1 and "DIFFERS" in result.stdout and "| Tesla T4" in result.stdout
