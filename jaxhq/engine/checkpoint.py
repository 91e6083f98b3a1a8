"""The draws that a call has made so far, in one file from which the same call resumes.

A call runs one task after another, always in the same order, and each is a stage here. What the
estimators' steps keep and sum is thus part of the format, as the random streams are.
"""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np

from jaxhq.advice import argument
from jaxhq.errors import InputError
from jaxhq.io.archive import read_archive, write_archive
from jaxhq.io.writing import FilePath, check_destination, remove_partial_files

VERSION = 2  # in which a pilot may come before the draws of quantiles; version 1 reads as it is
_NOT_ARGUMENTS = ("estimator", "choice")  # among the settings that identify a run
# A write follows the last after a tenth of the time so far, within these bounds in seconds; but
# writing never takes more than a twentieth of the time.
SOONEST, LATEST, WRITING_SHARE = 1.0, 60.0, 0.05

Kept = TypeVar("Kept")


@dataclass
class Stage:
    """One task's progress."""

    totals: dict[str, np.ndarray]
    done: int = 0
    each: dict[str, np.ndarray] = field(default_factory=dict)  # the first `done` rows count

    def checked(self) -> "Stage":
        """For one that comes from a file."""
        totals = all(isinstance(total, np.ndarray | int | float) for total in self.totals.values())
        each = all(isinstance(rows, np.ndarray) for rows in self.each.values())
        if type(self.done) is not int or not (totals and each):
            raise TypeError("a stage does not hold arrays")
        if self.done < 0 or any(len(rows) != self.done for rows in self.each.values()):
            raise ValueError("a stage's rows do not match its draws")
        return self


def as_json(settings: Mapping[str, object]) -> str:
    return json.dumps(settings, default=lambda array: array.tolist(), sort_keys=True)


class Checkpoint:
    def __init__(self, path: FilePath, identity: Mapping[str, object], writer: bool) -> None:
        """Open `path` if it exists. Of several processes, one is the `writer`."""
        self.path, self.writer = path, writer
        self.identity = json.loads(as_json(identity))
        self.kept: dict[str, object] = {}
        self.stages: list[Stage] = []
        self.begun = 0  # stages that this call has reached
        self.opened = self.due = time.monotonic()
        if check_destination(path).exists():
            cure = "Delete it, or name another file."
            stored = read_archive(path, "checkpoint", VERSION, cure)
            try:
                began, self.kept = dict(stored["identity"]), dict(stored["kept"])
                self.stages = [Stage(**stage).checked() for stage in stored["stages"]]
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                raise InputError(f"{path} is damaged ({error!r}). {cure}") from error
            for name in {**began, **self.identity}:
                if self.identity.get(name) != began.get(name):
                    raise self.refusal(name, began.get(name))
        if writer:
            remove_partial_files(path)

    def refusal(self, name: str, value: object = None) -> InputError:
        setting = f"`{name}`" if name in _NOT_ARGUMENTS else argument(name, "`{}`")
        cause = "other data" if name == "data" else f"another {setting}"
        if value is not None and name not in ("data", "given"):  # those two are digests
            cause += f" ({value!r:.60})"
        return InputError(
            f"The checkpoint {self.path} is of a run with {cause}. Repeat that run's call to "
            "resume it, or name another file."
        )

    def keep(self, name: str, value: Kept) -> Kept:
        """`value`, or what the run's first start had for it."""
        return cast(Kept, self.kept.setdefault(name, value))

    def require(self, name: str) -> None:
        """Refuse the draws of a run that began without this setting."""
        if self.stages and name not in self.kept:
            raise InputError(
                f"The checkpoint {self.path} was begun with another {name}, so its draws do not "
                "fit this call's. Name another file."
            )
        self.kept[name] = True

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
        write_archive(self.path, "checkpoint", VERSION, content, sealed=True)
        end = time.monotonic()
        pause = min(max((end - self.opened) / 10, SOONEST), LATEST)
        self.due = end + max(pause, (end - start) / WRITING_SHARE)
