"""Run a page of the manual, its blocks in order and in an empty folder.

    python tests/slow/manual.py docs/tutorial.md    # rewrites the page's output and figures

A `text` block straight after a Python block is what that block prints. A Python block whose first
line is a comment with a file's name is saved under that name, for the shell blocks to run. The
README's `pip install` lines are those with which `.ci/run` begins.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(
    r"^```(?P<language>\w*)\n(?P<code>.*?)^```$(?:\n\n```text\n(?P<output>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"(-?\d+\.\d+)")
END = "=== the end of a block ==="

# What Slurm tells the tasks of a job, for two tasks on this machine.
SRUN = """#!/usr/bin/env bash
export SLURM_JOB_ID=$$ SLURM_STEP_NODELIST=127.0.0.1 SLURM_NTASKS=2 SLURM_STEP_NUM_NODES=1
export JAX_COORDINATOR_BIND_ADDRESS=127.0.0.1:$((SLURM_JOB_ID % 4096 + 61440))
SLURM_PROCID=1 SLURM_LOCALID=1 "$@" &
SLURM_PROCID=0 SLURM_LOCALID=0 "$@" && wait $!
"""


def blocks(page):
    return [b for b in BLOCK.finditer(page.read_text("utf-8")) if b["language"] != "text"]


def run(page, folder):
    """Each Python block that shows its output, with what it prints now."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "srun").write_text(SRUN)
    (folder / "srun").chmod(0o755)
    python, shell = [], []
    for block in blocks(page):
        code = block["code"]
        assert block["language"] in ("python", "sh")
        if named := re.match(r"# (\w+\.py)\n", code):
            (folder / named[1]).write_text(code, "utf-8")
        elif code.startswith("pip install"):
            assert set(code.splitlines()) <= set((ROOT / ".ci/run").read_text().splitlines())
        elif block["language"] == "python":
            python.append(block)
        else:
            assert block["output"] is None, "only Python's output is compared"
            shell.append(code)
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    options = {"cwd": folder, "env": environment | {"PATH": path, "PYTHONUTF8": "1"}}
    options |= {"timeout": 400, "check": True, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    script = f"\nprint({END!r})\n".join(block["code"] for block in python)
    printed = subprocess.run([sys.executable, "-c", script], **options).stdout.split(f"{END}\n")
    subprocess.run(["bash", "-ec", "\n".join(shell)], **options)
    return [(b, text) for b, text in zip(python, printed, strict=False) if b["output"] is not None]


def agrees(shown, printed):
    """Word for word. On another processor, a decimal may be rounded the other way."""
    one, other = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    return one[::2] == other[::2] and all(
        len(a.partition(".")[2]) == len(b.partition(".")[2])
        and abs(int(a.replace(".", "")) - int(b.replace(".", ""))) <= 1
        for a, b in zip(one[1::2], other[1::2], strict=True)
    )


def refresh(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for block, printed in reversed(run(page, Path(folder))):
            text = text[: block.start("output")] + printed + text[block.end("output") :]
        for figure in re.findall(r"^!\[.*\]\((.*)\)$", text, re.MULTILINE):
            if (made := Path(folder, Path(figure).name)).exists():
                shutil.copy(made, page.parent / figure)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name))
