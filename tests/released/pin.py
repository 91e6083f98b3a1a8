"""Pin a release: its tables, its signatures and flags, and the files that it stored.

At the released commit, run `python -m released.pin COMMIT` from `tests/`. Add that release's new
calls to `calls.py` first. It replaces no file, since a pin holds for every later release.
"""

import hashlib
import json
import sys
import warnings
from pathlib import Path

from released import surface
from released.calls import CALLS

FOLDER = Path(__file__).parent


def checksums():
    files = [p for kind in ("result", "checkpoint", "run") for p in FOLDER.glob(f"stored/*.{kind}")]
    return {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in sorted(files)}


def outcome(fit):
    diagnostics = fit.diagnostics
    return {
        "table": fit.tidy().to_dict("list"),
        "diagnostics": list(diagnostics),
        "checks": list(diagnostics["checks"]),
    }


def write(path, entries):
    """JSON with a line for each entry."""
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    with path.open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (release := FOLDER / sys.argv[1]).mkdir()
    write(release / "results.json", {name: outcome(call()) for name, call in CALLS.items()})
    write(release / "signatures.json", surface.signatures())
    write(release / "flags.json", surface.flags())
    write(release / "stored.json", checksums())
