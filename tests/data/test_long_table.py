"""Long tables give the rows that a slow loop finds, however they are stored."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxhq as hq
from jaxhq.data.long_table import rows_from_frame, unit_characteristics

quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)
MODEL = "y ~ x + d + g + lag(x)"


def clean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat([1, 2, 10, 33], 6), "t": np.tile(range(2001, 2007), 4)})
    data["y"], data["x"] = rng.integers(1, 99, (2, 24)) / 4  # exact in float32
    return data.assign(d=rng.integers(0, 2, 24), g=list("cab") * 8)


def build(formula, data, unit="id", time="t"):
    return rows_from_frame(formula, data, unit, time)


def assert_same(a, b, labels=True):
    assert (a.terms, a.outcome) == (b.terms, b.outcome)
    for field in ("unit", "period", "y", "x"):
        np.testing.assert_array_equal(getattr(a, field), getattr(b, field))
    if labels:
        pd.testing.assert_index_equal(a.units, b.units, exact="equiv")
        pd.testing.assert_index_equal(a.periods, b.periods, exact="equiv")


def test_rows_match_a_loop():
    data = clean().drop([2, 9])
    x = {(r.id, r.t): r.x for r in data.itertuples()}
    expected = [
        [r.y, 1, r.x, r.d, r.g == "b", r.g == "c", x[r.id, r.t - 1]]
        for r in data.itertuples()
        if (r.id, r.t - 1) in x
    ]
    rows = build(MODEL, data)
    assert rows.terms == ("Intercept", "x", "d", "g[T.b]", "g[T.c]", "lag(x)")
    np.testing.assert_array_equal(np.c_[rows.y, rows.x], expected)
    assert rows.left_out == len(data) - len(expected)


STORAGE = {
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "MultiIndex": lambda d: d.set_index(["id", "t"]),
    "index and column": lambda d: d.set_index("id", drop=False),
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype(object),
    "narrow": lambda d: d.astype({"x": "f4", "y": "f4", "d": bool, "id": "i1", "t": "f4"}),
    "text keys": lambda d: d.astype({"t": str}),
    "categorical": lambda d: d.assign(
        id=pd.Categorical(d.id, [33, 7, 2, 10, 1], ordered=True),
        t=pd.Categorical(d.t, range(2009, 1999, -1)),
        g=pd.Categorical(d.g, list("zcba")),
    ),
}


@pytest.mark.parametrize("kind", STORAGE)
def test_storage_does_not_matter(kind):
    data = STORAGE[kind](clean().sample(frac=1, random_state=1))
    before = data.copy(deep=True)
    assert_same(build(MODEL, data), build(MODEL, clean()))
    pd.testing.assert_frame_equal(data, before)


def test_polars_and_arrow():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    data = clean()[::-1].convert_dtypes()
    data.loc[3, "x"] = data.loc[8, "g"] = data.loc[14, "d"] = None
    polars = pl.from_pandas(data).with_columns(
        pl.col("g").cast(pl.Categorical), pl.col("d").cast(pl.Boolean)
    )
    arrow = pa.Table.from_pandas(data)
    for table in (polars, polars.lazy(), arrow, polars.to_pandas(use_pyarrow_extension_array=True)):
        assert_same(build(MODEL, table), build(MODEL, data))


def test_the_panel_shares_no_memory_with_the_table():
    data = clean()
    assert not np.shares_memory(build("y ~ x", data).y, data["y"].to_numpy())


@quick
@given(st.permutations(range(24)))
def test_row_order(order):
    model = MODEL + " + scale(x):d"
    assert_same(build(model, clean().iloc[order]), build(model, clean()))


@quick
@given(
    st.lists(st.integers(-(2**62), 2**62), min_size=4, max_size=4, unique=True).map(sorted),
    st.sampled_from([int, str]),
)
def test_relabelled_units(labels, kind):
    data = clean().assign(id=np.repeat([kind(label) for label in labels], 6))
    assert_same(build(MODEL, data[::-1]), build(MODEL, clean()), labels=False)


@quick
@given(st.lists(st.tuples(st.sampled_from([0, 1, 7, 8, 14, 21]), st.sampled_from("yxdg"))))
def test_missing_values_are_as_if_the_rows_were_absent(holes):
    data = clean().astype({"d": float}).assign(other=np.nan)
    for row, column in holes:
        data.loc[row, column] = None
    model = "y ~ center(x) + poly(x, 2) + scale(d) + g + I(x > 9)"
    rows, complete = build(model, data), data.dropna(subset=list("yxdg"))
    assert_same(rows, build(model, complete))
    assert rows.left_out == 24 - len(complete)
    np.testing.assert_allclose(rows.x[:, 1], complete.x - complete.x.mean())


def test_units_are_ordered_by_label():
    data = clean().assign(id=np.repeat(np.array(["b", 10, "01", 2.5], object), 6))
    assert list(build("y ~ x", data).units) == ["01", 2.5, 10, "b"]
    data = clean().assign(id=np.repeat(["1", "NA", "01", "b"], 6))
    assert list(build("y ~ x", data).units) == ["01", "1", "NA", "b"]
    data = clean().astype({"id": object})
    data.loc[0, "id"] = "1"
    with pytest.warns(hq.DataWarning, match="both as numbers and as text"):
        assert_same(build(MODEL, data), build(MODEL, clean()), labels=False)


def test_several_unit_columns():
    data = clean().assign(a=np.repeat(list("uuvv"), 6), b=np.repeat([2, 10, 2, 10], 6))
    rows = build(MODEL, data[::-1], ["a", "b"])
    assert list(rows.units) == [("u", 2), ("u", 10), ("v", 2), ("v", 10)]
    assert rows.units.names == ["a", "b"]
    assert_same(rows, build(MODEL, data), labels=False)


def test_without_time_row_order_is_time():
    data = clean().sort_values(["t", "id"])
    assert_same(build(MODEL, data, time=None), build(MODEL, data), labels=False)


@pytest.mark.parametrize("key", ["id", "t"])
def test_missing_keys(key):
    data = clean().astype({key: float})
    data.loc[[3, 7], key] = np.nan
    with pytest.warns(hq.DataWarning, match=f"2 rows with a missing '{key}'"):
        assert_same(build(MODEL, data), build(MODEL, clean().drop([3, 7])))


def test_a_unit_with_no_complete_row_stays_and_its_level_goes():
    data = clean()
    data.loc[data.id == 2, ["y", "g"]] = [np.nan, "z"]
    rows = build("y ~ g", data)
    assert (list(rows.units), rows.terms) == ([1, 2, 10, 33], ("Intercept", "g[T.b]", "g[T.c]"))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_numbers_as_text(dtype):
    text = clean().x.astype(str)
    text[[1, 2, 3, 4, 5]] = [".", "..", "NA", "#N/A", " "]
    with pytest.warns(hq.DataWarning, match="read as numbers"):
        rows = build("y ~ x", clean().assign(x=text.astype(dtype)))
    assert_same(rows, build("y ~ x", clean().drop([1, 2, 3, 4, 5])))
    text[7] = "see note"
    with pytest.raises(hq.InputError, match=r"row 7 .* 'see note'"):
        build("y ~ x", clean().assign(x=text.astype(dtype)))
    assert "C(x)[T.see note]" in build("y ~ C(x)", clean().assign(x=text.astype(dtype))).terms


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (None, {}, "not None"),
        (clean()[:0], {}, "no rows"),
        (clean(), {"unit": None}, "unit must name"),
        (clean(), {"unit": "idd"}, "Did you mean 'id'"),
        (clean(), {"unit": "t"}, "both the unit and the time"),
        (clean().assign(id=range(24)), {}, "row identifier"),
        (clean().iloc[[0, 1, 8, 1]], {}, r"repeated, such as \(1, 2002\)"),
        (clean().rename(columns={"d": "x"}), {}, "2 columns named 'x'"),
        (clean().assign(x=np.nan), {}, "No row is complete.*'x' in 24"),
        (clean().assign(x=["1,5", "2,5"] * 12), {}, "'1,5'"),
        (clean().assign(x=["-"] * 18 + list("123456")), {}, "row 0 .* '-'"),
        (clean().assign(x=pd.Timestamp("2001-01-01")), {}, "real numbers"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(hq.InputError, match=message):
        build("y ~ x", data, **options)


def test_too_many_terms():
    n = np.arange(40_000)
    data = pd.DataFrame({"id": n // 10, "t": n % 10, "y": n, "a": n // 2, "b": n % 20, "c": n % 23})
    with pytest.raises(hq.InputError, match=r"'C\(a\)' is categorical, with 20,000 levels"):
        build("y ~ C(a)", data)
    with pytest.raises(hq.InputError, match="460 terms"):
        build("y ~ C(b) * C(c)", data)


def test_characteristics():
    table = pd.DataFrame({"size": [4, np.nan, 2, 8], "kind": list("uwvu")}, [10, 2, 3, 1])
    long = table.rename_axis("id").reset_index().iloc[[0, 1, 2, 3] * 2].reset_index(drop=True)
    long.loc[4, "size"] = np.nan
    expected = [[1, 3, 0], [np.nan] * 3, [1, 1, 1], [1, 2, 0]]
    for source in (table, table.rename_axis("id"), long):
        found = unit_characteristics("log2(size) + kind", source, "id")
        assert list(found.index) == [1, 2, 3, 10]
        assert list(found) == ["Intercept", "log2(size)", "kind[T.v]"]
        np.testing.assert_array_equal(found, expected)
    long.loc[4, "size"] = 5
    with pytest.raises(hq.InputError, match="'size' varies within 1 of the units, such as 10"):
        unit_characteristics("size", long, "id")


def test_a_column_after_the_bar_is_never_taken_as_time_in_silence():
    school, grade = np.indices((4, 5)).reshape(2, -1)
    data = pd.DataFrame({"school": school, "grade": 5 - grade, "z": np.sin(range(20))})
    data = data.assign(cohort=2005 - grade, subject=[*"vwxyz"] * 4)

    def rows(column, time=None):
        return rows_from_frame(f"z ~ 1 | {column}", data, "school", time)

    with pytest.warns(hq.DataWarning, match="'grade', after the ., is taken as time"):
        assert "grade, after the |, is taken as time" in rows("grade").reading
    assert rows("grade", "grade").reading == "1 to 5, in steps of 1"
    assert "cohort, after the |, is taken as time" in rows("cohort").reading
    plain = rows("subject")
    assert plain.pooled.fixed_effects == ["subject"] and "order given" in plain.reading


@pytest.mark.parametrize(
    "cells",
    [["2.17%", "-1.25 %", "0", "NA"], ["2,17\u00a0%", "\u22121,25%", "0,0%", None]],
)
def test_percentages_in_a_frame_are_fractions(cells):
    data = pd.DataFrame({"id": [0] * 4 + [1] * 4, "y": cells * 2})
    with pytest.warns(hq.DataWarning, match=r"so that '2.17.*%' is 0\.0217"):
        assert list(rows_from_frame("y ~ 1", data, "id", None).y[:3]) == [0.0217, -0.0125, 0]
    data.loc[2, "y"] = "3"
    with pytest.raises(hq.InputError, match="should hold numbers"):
        rows_from_frame("y ~ 1", data, "id", None)
