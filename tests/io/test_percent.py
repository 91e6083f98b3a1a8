"""Numbers with a percent or currency sign."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxhq as hq
from jaxhq.io.missing_codes import MissingCodes
from jaxhq.io.reader import read_with
from jaxhq.io.tables import ReadOptions


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(cells, sep="\t"):
    rows = (f"u{place}{sep}{cell}\n" for place, cell in enumerate(cells))
    Path("a.csv").write_text(f"A title\n\nid{sep}y\n{''.join(rows)}\nSource: none\n", "utf-8")
    return "a.csv"


def read(path, said, **options):
    with pytest.warns(hq.DataWarning) as caught:
        frame = hq.read(path, **options)
    assert len(caught) == len(said), [str(warning.message) for warning in caught]
    assert all(words in str(own.message) for words, own in zip(said, caught, strict=True))
    return frame


@pytest.mark.parametrize(
    ("cells", "numbers", "said"),
    [
        ("2.17%|-0.07%|0|NA|nan%|NA%", [0.0217, -0.0007, 0, *[np.nan] * 3], ["'2.17%' is 0.0217"]),
        ("-1,25 %|+3\u00a0%|−1\u202f200,5\u202f%", [-0.0125, 0.03, -12.005], ["as fractions"]),
        ("(3.1%)|(2.5)%|05\uff05|1e-3%", [-0.031, -0.025, 0.05, 1e-5], ["negative", "is -0.031"]),
        ("$1,234|-$5|$-6|$ (7)|($8)", [1234, -5, -6, -7, -8], ["negative", "'$1,234' is 1234"]),
        ("1.234,50 €|-2 €|..|NA€", [1234.5, -2, np.nan, np.nan], ["without their currency"]),
        ("R$ 1,5|R$ 2", [1.5, 2], ["'R$ 1,5' is 1.5"]),
    ],
)
def test_one_sign_in_every_cell(cells, numbers, said):
    np.testing.assert_array_equal(read(written(cells.split("|")), said)["y"], numbers)


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        ("2.5%|3.5%|0.045", "'2.5%' in row 4, but '0.045' in row 6. Their scale is in doubt"),
        ("$2.5|€3.5|$1", "'$2.5' in row 4, but '€3.5' in row 5"),
        ("2.5%|<1%|3.5%|4%", "'y' has '<1%' in row 5"),
        ("1,250%|2,500%", "decimal=','"),
    ],
)
def test_what_is_in_doubt_stays_text(cells, said):
    assert list(read(written(cells.split("|")), [said])["y"]) == cells.split("|")


@pytest.mark.parametrize("code", [-99.99, "-99.99%"])
def test_codes_are_on_the_scale_of_the_file(code):
    path = written(["1,5 %", "-99,99 %", "-100 %", "-99,990"], ";")
    found = read(path, ["as fractions"], na_values=[code, -1])
    np.testing.assert_array_equal(found["y"], [0.015, np.nan, -1, np.nan])
    read(written(["1.5%", "-99.99%", "2%"]), ["as fractions", "na_values=[-99.99]"])


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "parquet"])
def test_a_wide_file_gives_the_numbers_that_excel_stores_and_one_warning(suffix):
    points = np.random.default_rng(0).integers(-900, 900, (4, 30))
    text = pd.DataFrame(points).map(lambda point: f"{point / 100:.2f}%").add_prefix("f")
    writer = {"xlsx": "excel", "dta": "stata"}.get(suffix, suffix)
    getattr(text.set_axis(pd.Index([*"abcd"], name="id")), f"to_{writer}")(f"a.{suffix}")
    found = read(f"a.{suffix}", ["In column 'f0' and 29 others, percentages"])
    np.testing.assert_array_equal(found.set_index("id"), points / 10_000)


def test_percentages_that_are_labels_or_names_stay_so():
    groups = ["5%", "10%", "50%"] * 2
    assert list(read(written(groups), ["kept as labels"])["y"]) == groups
    options = ReadOptions(MissingCodes(None, keys=["Y"]), None, None, None, None)
    assert list(read_with(written(["2.5%", "5%"]), options, None)["y"]) == ["2.5%", "5%"]
    Path("a.csv").write_text("id,5%,95%\na,0.5,1.5\nb,2.5,3.5\n")
    assert list(hq.read("a.csv")) == ["id", "5%", "95%"]
    Path("a.csv").write_text("id,5%,95%\na,0.5%,1.5%\nb,2.5%,3.5%\n")
    assert list(read("a.csv", ["as fractions"])["95%"]) == [0.015, 0.035]
