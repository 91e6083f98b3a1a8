"""The draws that a call has made so far, in one file from which the same call resumes.

A call runs one task after another, always in the same order, and each is a stage here. What the
estimators' steps keep and sum is thus part of the format, as the random streams are.
"""

import json
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhq.archive import read_archive, write_archive
from jaxhq.errors import InputError
from jaxhq.writing import FilePath, check_destination, remove_partial_files

VERSION = 1
# A write follows the last after a tenth of the time so far, within these bounds in seconds; but
# writing never takes more than a twentieth of the time.
SOONEST, LATEST, WRITING_SHARE = 1.0, 60.0, 0.05


@dataclass
class Stage:
    """One task's progress."""

    totals: dict[str, Any]
    done: int = 0
    each: dict[str, np.ndarray] = field(default_factory=dict)  # the first `done` rows count


def as_json(settings: dict[str, Any]) -> str:
    return json.dumps(settings, default=lambda array: array.tolist(), sort_keys=True)


class Checkpoint:
    def __init__(self, path: FilePath, identity: dict[str, Any], writer: bool) -> None:
        """Open `path` if it exists. Of several processes, one is the `writer`."""
        self.path, self.writer = path, writer
        self.identity = json.loads(as_json(identity))
        self.kept: dict[str, Any] = {}
        self.stages: list[Stage] = []
        self.begun = 0  # stages that this call has reached
        self.opened = self.due = time.monotonic()
        if check_destination(path).exists():
            stored = read_archive(path, "checkpoint", VERSION, "Delete it, or name another file.")
            for name, value in stored["identity"].items():
                if self.identity.get(name) != value:
                    raise self.refusal(name, value)
            self.kept, self.stages = stored["kept"], [Stage(**s) for s in stored["stages"]]
        if writer:
            remove_partial_files(path)

    def refusal(self, name: str, value: Any = None) -> InputError:
        cause = "other data" if name == "data" else f"another `{name}`"
        cause += f" ({value!r:.60})" * (value is not None and name not in ("data", "given"))
        return InputError(
            f"The checkpoint {self.path} is of a run with {cause}. Repeat that run's call to "
            "resume it, or name another file."
        )

    def keep(self, name: str, value: Any) -> Any:
        """`value`, or what the run's first start had for it."""
        return self.kept.setdefault(name, value)

    def next_stage(self, fresh: Stage) -> Stage:
        if self.begun == len(self.stages):
            self.stages.append(fresh)
        self.begun += 1
        return self.stages[self.begun - 1]

    def write(self, at_once: bool) -> None:
        start = time.monotonic()
        if not self.writer or (start < self.due and not at_once):
            return
        stages = [
            vars(stage) | {"each": {name: rows[: stage.done] for name, rows in stage.each.items()}}
            for stage in self.stages
        ]
        content = {"identity": self.identity, "kept": self.kept, "stages": stages}
        write_archive(self.path, "checkpoint", VERSION, content)
        end = time.monotonic()
        pause = min(max((end - self.opened) / 10, SOONEST), LATEST)
        self.due = end + max(pause, (end - start) / WRITING_SHARE)
