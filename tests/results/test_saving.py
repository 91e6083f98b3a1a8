import datetime
import decimal
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from released.stored.make import FOLDER

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def assert_whole(loaded, fit):
    assert type(loaded) is type(fit) and str(loaded) == str(fit)
    assert loaded.diagnostics == fit.diagnostics
    for name in ("params", "replicates", "unit_estimates", "unit_std_errors", "dropped"):
        assert_frame_equal(getattr(loaded, name), getattr(fit, name), check_exact=True)
    assert_frame_equal(loaded.tidy(), fit.tidy(), check_exact=True)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.result")), ids=lambda path: path.name)
def test_a_stored_result_opens_whole(path, tmp_path):
    fit = hq.load(path)
    table = pd.read_csv(path.with_suffix(".csv"))
    assert_frame_equal(fit.tidy(), table, check_dtype=False, rtol=1e-12)
    assert len(fit.unit_estimates) == fit.diagnostics["units"] in (40, 134, 150, 200)
    if "rank" in path.name:
        assert len(fit.confidence_sets()) == 120
    if "fixed_effects" in path.name:
        assert fit.effects.shape == (40, 1) and fit.objective[0.43] > 0
    fit.save(tmp_path / "again")
    assert_whole(hq.load(tmp_path / "again"), fit)


LABELS = {
    "text": list("aé$dNf"),
    "numbers": np.arange(6) * 2**60,
    "nullable": pd.array(range(6), "Int64"),
    "mixed": [1, "b", 2.5, "d", 5, "f"],
    "categories": pd.Categorical(list("fedcba"), list("gfedcba"), ordered=True),
    "intervals": pd.cut(np.arange(6), 6),
    "days": pd.date_range("2001-01-01", periods=6),
    "zoned": pd.date_range("2001-03-23", periods=6, tz="Europe/Paris"),
    "quarters": pd.period_range("2001Q1", periods=6, freq="Q"),
    "dates": [datetime.date(2001, 1, day + 1) for day in range(6)],
    "decimals": [decimal.Decimal(n) / 4 for n in range(6)],
}


@pytest.mark.parametrize("unit", [*LABELS, ["text", "days"]], ids=str)
def test_labels_of_every_type_come_back(unit, tmp_path):
    data = pd.DataFrame(LABELS).iloc[[0, *np.repeat(range(1, 6), 4)]]
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    with pytest.warns(hq.DataWarning, match="Left out 1 of 6"):
        fit = hq.moments("y ~ 1", data, unit=unit, draws=0)
    fit.save(tmp_path / "fit")
    assert_whole(hq.load(tmp_path / "fit"), fit)


def test_a_pickle_inside_is_refused(tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], object))
    with (
        zipfile.ZipFile(FOLDER / "moments.v1.result") as whole,
        zipfile.ZipFile(tmp_path / "fit", "w") as changed,
    ):
        for name in whole.namelist():
            changed.writestr(name, pickled.getvalue() if name == "0.npy" else whole.read(name))
    with pytest.raises(hq.InputError, match="allow_pickle=False"):
        hq.load(tmp_path / "fit")


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        (FOLDER / "absent", "Check the path"),
        (FOLDER, "Check the path"),
        (FOLDER / "moments.v1.csv", "hq.read"),
        (FOLDER / "moments.v1.checkpoint", "is a jaxhq checkpoint"),
        (3, "path of a file"),
    ],
)
def test_other_files_are_refused(path, cause):
    with pytest.raises(hq.InputError, match=cause):
        hq.load(path)
