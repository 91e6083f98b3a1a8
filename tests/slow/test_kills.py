import subprocess
import sys
import time

import jobs
import numpy as np
import pytest

SETUP = """
import sys, warnings, numpy as np, jaxhq as hq
warnings.simplefilter("ignore")
y = np.random.default_rng(0).normal(size=(1500, 30)) + np.arange(1500)[:, None] / 500
def fit(path):
    compute = hq.Compute(checkpoint=path)
    return hq.quantiles(hq.Panel.from_arrays(y), draws=20_000, compute=compute)
"""
CHILD = f"""{SETUP}
from jaxhq.engine import checkpoint
checkpoint.LATEST, checkpoint.WRITING_SHARE = 0, 10  # write after nearly every block
fit(sys.argv[1])
"""


def wait_for(condition, child):
    while not condition():
        assert child.poll() is None, "the run ended before it was killed"
        time.sleep(0.0002)


@pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
def test_twenty_kills_each_resume_to_the_uninterrupted_result(tmp_path):
    exec(SETUP, names := {})
    expected, rng, path = names["fit"](None), np.random.default_rng(0), tmp_path / "run"
    names["fit"](path)
    whole, resumed, during_a_write = path.stat().st_size, set(), 0
    for kill in range(20):
        path.unlink()
        size = rng.uniform(0.01, 0.7) * whole
        with subprocess.Popen([sys.executable, "-c", CHILD, path]) as child:
            try:
                wait_for(lambda size=size: path.exists() and path.stat().st_size > size, child)
                if kill % 2:
                    wait_for(lambda: any(tmp_path.glob(".*.partial")), child)
                time.sleep(rng.uniform(0, 0.002 if kill % 2 else 0.02))
            finally:
                child.kill()
        during_a_write += any(tmp_path.glob(".*.partial"))
        fit = names["fit"](path)
        jobs.assert_same(fit, expected, within=1e-12)
        resumed.add(fit.diagnostics["resumed_draws"])
        assert list(tmp_path.iterdir()) == [path]
    assert during_a_write >= 3 and len(resumed) >= 10 and min(resumed) > 0
