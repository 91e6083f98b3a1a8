"""Clusters, containers, network drives, forks and Windows."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxhq as hq
from jaxhq import limits, threads
from jaxhq.engine import devices
from jaxhq.engine.precision import HOST
from jaxhq.io import writing

TOP = "/sys/fs/cgroup"
GB = 10**9
LAYOUTS = {
    "a container, version 2": {
        "/proc/self/cgroup": "0::/",
        f"{TOP}/memory.max": 2 * GB,
        f"{TOP}/memory.current": GB,
        f"{TOP}/cpu.max": "350000 100000",
    },
    "Slurm, version 2, with the tighter caps further up": {
        "/proc/self/cgroup": "0::/slurm/job/step/task",
        f"{TOP}/slurm/job/step/task/memory.max": "max",
        f"{TOP}/slurm/job/step/task/cpu.max": "max 100000",
        f"{TOP}/slurm/job/step/memory.max": 50 * GB,
        f"{TOP}/slurm/job/step/cpu.max": "1600000 100000",
        f"{TOP}/slurm/job/memory.max": 4 * GB,
        f"{TOP}/slurm/job/memory.current": 4 * GB,
        f"{TOP}/slurm/job/memory.stat": f"anon 5\nactive_file {GB // 2}\ninactive_file {GB // 2}",
        f"{TOP}/slurm/cpu.max": "30000 10000",
    },
    "Slurm, version 1": {
        "/proc/self/cgroup": "5:memory:/slurm/job/step\n3:cpu,cpuacct:/slurm/job\n1:name=systemd:/",
        f"{TOP}/memory/slurm/job/step/memory.limit_in_bytes": 2**63 - 4096,
        f"{TOP}/memory/slurm/job/memory.limit_in_bytes": 3 * GB,
        f"{TOP}/memory/slurm/job/memory.usage_in_bytes": 2 * GB,
        f"{TOP}/cpu,cpuacct/slurm/job/cpu.cfs_quota_us": -1,
        f"{TOP}/cpu,cpuacct/slurm/job/cpu.cfs_period_us": 100000,
        f"{TOP}/cpu,cpuacct/slurm/cpu.cfs_quota_us": 300000,
        f"{TOP}/cpu,cpuacct/slurm/cpu.cfs_period_us": 100000,
    },
    "version 1, with the container's group mounted elsewhere": {
        "/proc/self/cgroup": "5:memory:/docker/abc/inner\n3:cpu:/docker/abc",
        "/proc/self/mountinfo": "1 2 0:3 /docker/abc /cg/m rw - cgroup cgroup rw,memory\n"
        "1 2 0:4 /docker/abc /cg/c rw shared:1 - cgroup cgroup rw,cpu",
        "/cg/m/inner/memory.limit_in_bytes": 2 * GB,
        "/cg/m/inner/memory.usage_in_bytes": GB,
        "/cg/c/cpu.cfs_quota_us": 300000,
        "/cg/c/cpu.cfs_period_us": 100000,
    },
}


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_memory_and_threads_keep_within_a_control_groups_caps(layout, monkeypatch):
    files = LAYOUTS[layout]
    monkeypatch.setattr(limits, "_read", lambda path: str(files.get(str(path), "")))
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(128)))
    assert threads.cores() == 3
    assert limits.memory_room(0) == GB
    assert limits.memory_at_hand() <= GB and devices.free_memory([HOST]) <= GB / 2
    files = {}
    assert threads.cores() == 128 and limits.memory_room(0) == float("inf")


def write(path, text):
    with writing.written_whole(path) as file:
        file.write(text)


def failing(error, times, function):
    calls = iter(range(10**6))

    def call(*arguments, **options):
        if next(calls) < times:
            raise OSError(error, os.strerror(error))
        return function(*arguments, **options)

    return call


@pytest.mark.parametrize(
    ("name", "error", "times"),
    [("chmod", errno.EPERM, 99), ("fsync", errno.EINVAL, 99), ("replace", errno.EACCES, 2)],
)
def test_a_network_drive_or_a_scanner_does_not_stop_a_write(
    name, error, times, tmp_path, monkeypatch
):
    write(tmp_path / "a", b"old")
    monkeypatch.setattr(os, name, failing(error, times, getattr(os, name)))
    write(tmp_path / "a", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]


def test_a_file_that_stays_open_elsewhere_is_kept(tmp_path, monkeypatch):
    write(tmp_path / "a", b"old")
    monkeypatch.setattr(writing, "PAUSES", (0, 0))
    monkeypatch.setattr(os, "replace", failing(errno.EACCES, 99, os.replace))
    with pytest.raises(hq.InputError, match="Close any program"):
        write(tmp_path / "a", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_another_process_may_clear_away_a_trial_file(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "touch", lambda path: None)
    assert writing.check_destination(tmp_path / "a") == tmp_path / "a"


FORK = """
import os, signal, sys, warnings
import numpy as np, jaxhq as hq
warnings.simplefilter("ignore")

def fit(units, backend):
    panel = hq.Panel.from_arrays(np.random.default_rng(0).normal(size=(units, 20)))
    return hq.quantiles(panel, draws=50, compute=hq.Compute(backend=backend))

exec(sys.argv[1])
for backend in (None, "jax"):
    if os.fork() == 0:
        signal.alarm(60)
        try:
            print(fit(40, backend).diagnostics["backend"], flush=True)
        except hq.InputError as error:
            print("refused" if "spawn" in str(error) else error, flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely at all")
@pytest.mark.parametrize("parent", ["fit(30, 'jax')", "import jax; jax.numpy.ones(3).sum()"])
@pytest.mark.slow
def test_a_forked_child_runs_natively_or_refuses_and_never_hangs(parent):
    run = subprocess.run([sys.executable, "-c", FORK, parent], capture_output=True, text=True)
    assert run.stdout.split() in (["native", "refused"], ["refused", "refused"]), run.stderr
