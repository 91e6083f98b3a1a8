"""What was released keeps working. `pin.py` says how to add a release."""

import json

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from released import pin, surface
from released.calls import CALLS, DECONVOLVED

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def pinned(kind):
    """(name, what was pinned) in every release."""
    files = sorted(pin.FOLDER.glob(f"*/{kind}.json"))
    assert files
    return [entry for file in files for entry in json.loads(file.read_text("utf-8")).items()]


RESULTS = pinned("results")


def tables(name):
    """The call's table now, with that of each release. It must still report all that it did."""
    now = pin.outcome(CALLS[name]())
    releases = [released for own, released in RESULTS if own == name]
    assert releases
    for released in releases:
        assert set(released["diagnostics"]) <= set(now["diagnostics"])
        assert set(released["checks"]) <= set(now["checks"])
    return [(pd.DataFrame(now["table"]), pd.DataFrame(own["table"])) for own in releases]


@pytest.mark.parametrize("name", [name for name in dict(RESULTS) if name not in DECONVOLVED])
@pytest.mark.slow_on_jax
def test_a_released_call_gives_its_table(name, backend):
    # The quantile regression's draws are solved to a looser tolerance than rounding.
    within = 1e-5 if name.startswith(("conditional", "fixed effects")) else 1e-8
    for table, expected in tables(name):
        assert_frame_equal(table, expected, rtol=within, atol=1e-12)


@pytest.mark.parametrize("name", DECONVOLVED)
def test_a_released_deconvolution_stays_near_its_table(name):
    """These panels obey every assumption, so no correction of a fault may move them far."""
    # With blocks the noise's size comes from the halves, which have sampling error of their own.
    most = 1 if name.endswith("blocks") else 0.5
    for table, expected in tables(name):
        assert list(table) == list(expected)
        keys = list(table)[: list(table).index("estimate")]
        assert_frame_equal(table[keys], expected[keys])
        moves = (table["estimate"] - expected["estimate"]).abs() / expected["std_error"]
        assert (moves < most).all()
        widths = [own["conf_high"] - own["conf_low"] for own in (table, expected)]
        assert 0.75 < (widths[0] / widths[1]).median() < 1.15


def test_released_signatures_still_take_the_same_calls():
    signatures = surface.signatures()
    for name, released in pinned("signatures"):
        now = signatures[name]
        if released is None:
            assert now is None, name
            continue
        positional = [p for p in released if p["kind"] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
        assert now[: len(positional)] == positional, name
        assert all(parameter in now for parameter in released), name
        assert all(p["default"] is not None for p in now if p not in released), name


def test_released_flags_still_take_the_same_values():
    flags = surface.flags()
    for name, released in pinned("flags"):
        now = flags[name]
        assert set(released["choices"]) <= set(now["choices"]), name
        assert now | {"choices": None} == released | {"choices": None}, name


def test_stored_files_are_those_that_the_release_wrote():
    assert set(pinned("stored")) <= set(pin.checksums().items())
