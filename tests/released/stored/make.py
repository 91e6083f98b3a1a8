"""Write a result and a half-done checkpoint for each job, under the current format versions.

Run it from `tests/` when a version rises: `python -m released.stored.make`. It replaces no file,
since later releases must open those of earlier ones.
"""

import contextlib
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import jobs
import reference
from released.calls import DECONVOLVED

import jaxhq as hq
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


def store_result(name, call):
    if not (path := FOLDER / f"{name}.v{saving.VERSION}.result").exists():
        (fit := call()).save(path)
        fit.tidy().to_csv(path.with_suffix(".csv"), index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in ("quantiles, deconvolution, common", "moments, deconvolution", "shrink"):
        store_result(name.replace(", ", "_"), DECONVOLVED[name])
    if not (path := FOLDER / f"small_budget.v{checkpoint.VERSION}.run").exists():
        panel = hq.Panel.from_arrays(*reference.regression(120, 6, 1))
        with stopping_after(6):  # too many draws to keep all their sorted values
            compute = hq.Compute(memory=60_000, checkpoint=path)
            hq.quantiles(panel, tau=[0.1, 0.5, 0.7], draws=60, seed=3, compute=compute)
    for name in (*jobs.JOBS, *jobs.AUTOMATIC):
        store_result(name, partial(jobs.run, name))
        if not (path := FOLDER / f"{name}.v{checkpoint.VERSION}.checkpoint").exists():
            with stopping_after(18 if name == "function" else 1):  # past the standard errors
                jobs.run(name, checkpoint=path)
