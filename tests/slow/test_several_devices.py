"""43 draws, which no number of devices here divides."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jobs
import numpy as np
import reference
from pandas.testing import assert_frame_equal
from released.stored.make import FOLDER

import jaxhq as hq

# The children import the same jaxhq as these tests do.
PATH = os.pathsep.join([str(Path(jobs.__file__).parent), str(Path(hq.__file__).parents[1])])
# The jobs are tiny, so compiling takes their time, and optimising the machine code much of that.
FLAGS = "--xla_backend_optimization_level=0"
ENVIRONMENT = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": PATH, "XLA_FLAGS": FLAGS}
FOUR = ENVIRONMENT | {"XLA_FLAGS": f"{FLAGS} --xla_force_host_platform_device_count=4"}
PYTHON = [sys.executable, "-W", "ignore"]

DISTRIBUTED = """
import sys, jax
address, process = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import jobs, pytest, jaxhq as hq
for name in ("quantiles", "analytic", "fixed_effects"):
    # The budgets differ, as they would between machines.
    jobs.run(name, devices="all", memory=10**6 + 10**8 * process).save(f"{name}{process}")
jobs.run("jackknife", devices="all", checkpoint="begun").save(f"jackknife{process}")
with pytest.raises(hq.InputError, match="different data or settings"):
    jobs.run("rank", 43 + process, devices="all")
with pytest.raises(hq.InputError, match="differ in `m`"):
    jobs.JOBS["rank"](m=20 + process, compute=hq.Compute(devices="all"))
with pytest.raises(hq.InputError, match="shared disk"):
    jobs.run("jackknife", devices="all", checkpoint="elsewhere" if process else "begun")
"""


def compare(path, name, count):
    fit = hq.load(path)
    assert fit.diagnostics["device_count"] == count
    jobs.assert_same(fit, hq.load(FOLDER / f"{name}.v1.result"))
    return fit


def test_four_virtual_devices_give_the_one_device_result(tmp_path):
    script = "import jobs\nfor name in jobs.JOBS: jobs.run(name, devices=4).save(name)"
    subprocess.run([*PYTHON, "-c", script], cwd=tmp_path, env=FOUR, check=True, timeout=600)
    for name in jobs.JOBS:
        compare(tmp_path / name, name, 4)


def test_four_virtual_devices_share_the_passes_of_deconvolution(tmp_path):
    script = "import jobs\njobs.deconvolved(devices=4, memory='100kB').save('fit')"
    subprocess.run([*PYTHON, "-c", script], cwd=tmp_path, env=FOUR, check=True, timeout=600)
    fit, expected = hq.load(tmp_path / "fit"), jobs.deconvolved()
    assert fit.diagnostics["stages"]["noise"] == "cpu, JAX, float64"
    # The fit of the prior magnifies rounding.
    assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-3, atol=1e-4)


def test_two_processes_give_the_one_device_result(tmp_path):
    (tmp_path / "begun").write_bytes((FOLDER / "jackknife.v1.checkpoint").read_bytes())
    with socket.create_server(("127.0.0.1", 0)) as free:
        command = [*PYTHON, "-c", DISTRIBUTED, f"127.0.0.1:{free.getsockname()[1]}"]
    direct = {name: value for name, value in ENVIRONMENT.items() if "proxy" not in name.lower()}
    children = [subprocess.Popen([*command, rank], cwd=tmp_path, env=direct) for rank in "01"]
    try:
        assert [child.wait(400) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()
    for process in "01":
        for name in ("quantiles", "analytic", "fixed_effects", "jackknife"):
            fit = compare(tmp_path / f"{name}{process}", name, 2)
        assert fit.diagnostics["resumed_draws"] > 0


def test_the_check_compares_every_estimator():
    command = [*PYTHON, "-m", "jaxhq", "check", "--quick"]
    printed = subprocess.check_output(command, env=FOUR, text=True)
    assert printed.count("agrees") == 7
    assert printed.partition("For a report")[2].count("| 60 | 40 | 3 | 256 |") == 1


def test_four_virtual_devices_share_each_part_and_its_redraws(tmp_path):
    script = """
import jax, numpy as np, reference, jaxhq as hq
from jaxhq.engine import accelerator
jax.set_mesh(jax.make_mesh((2,), ("data",)))
plan = accelerator.plan
accelerator.plan = lambda *job: plan(*job)._replace(lanes=6, part=2, tiles=[8], redraws=[5])
y, x = reference.regression()
x[::3, :, 2] = np.arange(24) == 5
four = hq.Compute(devices=4)
hq.quantiles(hq.Panel.from_arrays(y, x), tau=[0.3, 0.8], draws=43, compute=four).save("fit")
"""
    subprocess.run([*PYTHON, "-c", script], cwd=tmp_path, env=FOUR, check=True, timeout=600)
    y, x = reference.regression()
    x[::3, :, 2] = np.arange(24) == 5
    fit, expected = hq.load(tmp_path / "fit"), reference.quantile_job(y, x, [0.3, 0.8], 43)[1]
    np.testing.assert_allclose(fit.replicates, expected.reshape(43, -1), atol=1e-10)
    assert fit.diagnostics["redrawn_resamples"] == reference.refits(y, x, 43)[1] > 0
