"""Write a result and a half-done checkpoint for each job, under the current format versions.

Run it from `tests/` when a version rises: `python -m released.stored.make`. It replaces no file,
since later releases must open those of earlier ones.
"""

import contextlib
import warnings
from pathlib import Path
from unittest import mock

import jobs

from jaxhq.engine import checkpoint, host
from jaxhq.results import saving

FOLDER = Path(__file__).parent


@contextlib.contextmanager
def stopping_after(writes):
    """Blocks are short and each is written; the run is cut off after so many."""
    write, count = checkpoint.Checkpoint.write, iter(range(1, 10**6))

    def write_and_stop(self, at_once):
        write(self, True)
        if next(count) == writes:
            raise KeyboardInterrupt

    with (
        mock.patch.object(checkpoint.Checkpoint, "write", write_and_stop),
        mock.patch.object(host, "LANES", 16),
        contextlib.suppress(KeyboardInterrupt),
    ):
        yield


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in jobs.JOBS:
        if not (path := FOLDER / f"{name}.v{saving.VERSION}.result").exists():
            (fit := jobs.run(name)).save(path)
            fit.tidy().to_csv(path.with_suffix(".csv"), index=False)
        if not (path := FOLDER / f"{name}.v{checkpoint.VERSION}.checkpoint").exists():
            with stopping_after(18 if name == "function" else 1):  # past the standard errors
                jobs.run(name, checkpoint=path)
