"""A comparison picks the same rows however its column is stored, in a condition or a formula."""

import io
import operator
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxhq as hq
from jaxhq.cli.conditions import evaluate
from jaxhq.data.columns import keep_value_labels
from jaxhq.data.long_table import LongTable, rows_from_frame, unit_characteristics

SIGNS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le}
SIGNS |= {">": operator.gt, ">=": operator.ge}


def table(column, **codes):
    """Two units, each with the whole column, which is called g."""
    one = pd.DataFrame({"g": column, "t": range(len(column))})
    both = pd.concat([one.assign(id=0), one.assign(id=1)], ignore_index=True)
    return keep_value_labels(both, {"g": codes} if codes else {})


def by_condition(condition, data, time="t"):
    met = evaluate("--where", condition, data, time)
    return met.to_numpy(float, na_value=np.nan)[: len(data) // 2]


def by_formula(condition, data, time="t"):
    """The rows are in time order, so a period's place is its row's."""
    long = LongTable(f"I({condition}) ~ 1", data, "id", time, None)
    rows, met = long.rows(long.keys), np.full(len(data) // 2, np.nan)
    met[rows.period] = rows.y
    return met


both_ways = pytest.mark.parametrize("pick", [by_condition, by_formula])


def outcome(pick, condition, data):
    """The rows that are picked, or None after an error; and whether there was a message."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return pick(condition, data), any(own.category is hq.DataWarning for own in caught)
        except hq.InputError:
            return None, True


def storages(numbers):
    """By name. The labels sort against their codes, and the categories lie in no order."""
    values = pd.Series(numbers, dtype="Int64")
    known = [int(number) for number in values.dropna().unique()]
    words = {f"kind {chr(122 - number)}": number for number in sorted(known)}

    def spelled(spell):
        return pd.Series([None if n is None else spell(n) for n in numbers], dtype=object)

    labels = pd.Categorical(spelled(lambda n: f"kind {chr(122 - n)}"), list(words), ordered=True)
    return {
        "numbers": table(values.astype(float)),
        "nullable": table(values),
        "labelled codes": table(labels, **words),
        "labels alone": table(labels),
        "zeros in front": table(spelled("{:04}".format)),
        "spaces": table(spelled("{:>4} ".format)),
        "text": table(spelled(str)),
        "categories": table(pd.Categorical(spelled(int), known)),
        "categories of text": table(spelled(str).astype("category")),
    }


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 12) | st.none(), min_size=4, max_size=9).filter(
        lambda numbers: len(set(numbers) - {None}) > 1
    ),
    st.sampled_from([*SIGNS, "in", "not in"]),
    st.lists(st.integers(0, 12), min_size=1, max_size=3),
    st.sampled_from([by_condition, by_formula]),
)
def test_every_storage_gives_the_same_rows_or_a_message(numbers, sign, values, pick):
    condition = f"g {sign} {values[0] if sign in SIGNS else values}"
    listed = {"in": lambda n, _: n in values, "not in": lambda n, _: n not in values}
    holds = (SIGNS | listed)[sign]
    expected = np.array([np.nan if n is None else holds(n, values[0]) for n in numbers], float)
    parts_the_rows = len(set(expected[~np.isnan(expected)])) == 2
    for name, data in storages(numbers).items():
        met, told = outcome(pick, condition, data)
        if name == "labels alone":
            assert met is None
        elif met is not None or np.nansum(expected):
            assert_array_equal(met, expected, name)
        if not parts_the_rows and None not in numbers:
            assert told, name
        if parts_the_rows and set(values) <= set(numbers) and name != "labels alone":
            assert not told, name


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """As Stata stores it. The codes of `job` are neither 0, 1, 2 nor in the labels' order."""
    data = table([9, 2, 5, 5, 2, 9]).rename(columns={"g": "job"})
    data = data.assign(member=[0, 1, 1, 0, 1, 0] * 2, x=np.tile([1.0, 2, 3, 4, 5, 6], 2))
    data = data.assign(share=np.float32([0.1, 0.2, 0.3] * 4), own=data["id"] + 7)
    labels = {"job": {2: "none", 5: "full", 9: "part"}, "member": {0: "no", 1: "yes"}}
    path = tmp_path_factory.mktemp("stata") / "survey.dta"
    data.to_stata(path, write_index=False, value_labels=labels | {"own": {7: "a", 8: "b"}})
    return hq.read(path)


@both_ways
@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("job == 5", "001100"),
        ("job == 'full'", "001100"),
        ("job >= 'full'", "101101"),
        ("5 < job", "100001"),
        ("2 < job <= 5", "001100"),
        ("job.isin([2, 9])", "110011"),
        ("job.between(2, 5)", "011110"),
        ("job.ne(2)", "101101"),
        ("job in [2, 'part']", "110011"),
        ("member == True", "011010"),
        ("job > x", "101101"),
        ("job - 3 * member > 2", "100101"),
        ("member & (x > 2)", "001010"),
        ("~member", "100101"),
        ("(job == 5) & (member == 'yes')", "001000"),
        ("abs(job) == 5", "001100"),
        ("job - member == 4", "001000"),
        ("(job > 2) + (x > 2) == 1", "100010"),
        ("abs(share) > 0.1", "011011"),
        ("share == 0.2", "010010"),
        ("share > 0.1", "011011"),
    ],
)
def test_a_stata_variable_answers_to_its_codes_and_its_labels(survey, pick, condition, expected):
    assert_array_equal(pick(condition, survey), list(map(int, expected)))


def test_codes_reach_lags_branches_and_characteristics(survey):
    def column(term):
        return rows_from_frame(f"x ~ 0 + {term}", survey, "id", "t").x[:, 0]

    assert_array_equal(column("I(lag(job) == 2)")[:5], [0, 1, 0, 0, 1])
    assert_array_equal(column("diff(job)")[:5], [-7, 3, 0, -3, 7])
    assert_array_equal(column("np.where(member, x, 0)")[:6], [0, 2, 3, 0, 5, 0])
    assert_array_equal(unit_characteristics("0 + I(own == 8)", survey, "id").squeeze(), [0, 1])
    assert rows_from_frame("x ~ member", survey, "id", "t").terms[1] == "member[T.yes]"
    saved = io.BytesIO()
    survey.to_parquet(saved)
    assert_array_equal(by_formula("job == 5", pd.read_parquet(saved)), [0, 0, 1, 1, 0, 0])


MONTH_ENDS = pd.date_range("2012-11-30", periods=16, freq="ME")
CALENDARS = {
    "dates": MONTH_ENDS,
    "with a zone": (MONTH_ENDS + pd.Timedelta(hours=23)).tz_localize("America/New_York"),
    "months": MONTH_ENDS.to_period("M"),
    "coded days": MONTH_ENDS.strftime("%Y%m%d").astype(int),
    "coded months": MONTH_ENDS.strftime("%Y%m").astype(int),
    "months as fractions": MONTH_ENDS.strftime("%Y.%m").astype(float),
    "day first": MONTH_ENDS.strftime("%d/%m/%Y"),
    "names of months": MONTH_ENDS.strftime("%b %Y"),
}


@both_ways
@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_period_stands_for_all_of_itself_on_any_calendar(pick, calendar):
    data, year, month = table(CALENDARS[calendar]), MONTH_ENDS.year, MONTH_ENDS.month
    for condition, expected in {
        "g >= 2013": year >= 2013,
        "g > 2013": year > 2013,
        "g <= '2013'": year <= 2013,
        "g in [2012, 2014]": year != 2013,
        "g >= '2013-01-01'": year >= 2013,
        "g <= '2013-12-31'": year <= 2013,
        "g <= 201301": MONTH_ENDS < "2013-02-01",
        "g < 20130201": MONTH_ENDS < "2013-02-01",
        "g != '2013-06'": (year != 2013) | (month != 6),
        "g == '2013Q2'": (year == 2013) & (MONTH_ENDS.quarter == 2),
    }.items():
        assert_array_equal(pick(condition, data, "g"), expected, condition)


@both_ways
@pytest.mark.parametrize(
    ("column", "time", "condition", "expected"),
    [
        ([20121231, 20130131, 20130228], "g", "g > 20130000", "011"),  # a number, and no date
        ([20121231, 20130131, 20130228], "t", "g >= '2013-02'", "001"),
        (["31/12/2012", "31/01/2013", "01/02/2013"], "t", "g > '2013-01-15'", "011"),
        (["31/12/2012", "31/01/2013", "01/02/2013"], "g", "g >= '01/02/2013'", "001"),
        ([20124, 20131, 20132], "g", "g >= '2013-04-01'", "001"),
        ([2011, 2012, 2013], "g", "g >= '2012-01-01'", "011"),
        ([2011, 2012, 2013], "g", "g > 2011.5", "011"),
        (["wave 2", "wave 9", "wave 10"], "g", "g > 'wave 2'", "011"),
        (["wave 2", "wave 9", "wave 10"], "g", "g > 9", "001"),
        ([200101, 200102, 200203], "t", "g > 200101", "011"),  # identifiers stay numbers
        (["9", "10", "11"], "t", "g > '9'", "011"),
        (["01", "1", "2"], "t", "g == '1'", "010"),
        ([1, 2, 3], "t", "g == '002'", "010"),
        ([0.05, 0.1, 0.2], "t", "g == '10%'", "010"),
        ([str(10**19 + i) for i in range(3)], "t", f"g == {10**19 + 1}", "010"),
        ([2**62 + i for i in range(3)], "t", f"g == {2**62 + 1}", "010"),
        (pd.array([2**62 + i for i in range(3)], "Int64"), "t", f"g != {2**62 + 1}", "101"),
        (["31/12/2012", "31/01/2013", "05/02/2013"], "g", "g >= '01/02/2013'", "001"),
        (["2012-12-31", "2013-01-31", "2014-02-28"], "t", "g != 2013", "101"),
        (["0110", "0120", "0210"], "t", "g.str.slice(0, 2) == 1", "110"),
    ],
)
def test_a_value_is_read_as_the_column_is(pick, column, time, condition, expected):
    assert_array_equal(pick(condition, table(column), time), list(map(int, expected)))


@both_ways
@pytest.mark.parametrize(
    ("column", "condition", "words"),
    [
        ([20121231, 20130131, 20130228], "(g >= 2013) & (t > 0)", "g >= 2013 holds in every row"),
        ([1, 2, 3], "g >= 1", "holds in every row"),
        ([1, 2, 3], "(g > t) & (t > 0)", "g > t holds in every row"),
        (["a", "b", "c"], "g.str.contains('[a-c]') & (t > 0)", "holds in every row"),
        (["0041", "0042", "0043"], "g not in [41, 44]", "names 44, which no row has"),
        (["01", "1", "2"], "g == 1", "'01', '1' all equal 1"),
        (["AAA", "BB", "B"], "g >= 'BB'", "goes by the alphabet"),
        (["1", ".", "3"], "g > 2", "with '.' as missing"),
        (pd.date_range("2013-01-01", periods=3), "g > '01/02/2013'", "as 02 January 2013"),
    ],
)
def test_a_doubtful_comparison_warns(pick, column, condition, words):
    with pytest.warns(hq.DataWarning, match=words):
        pick(condition, table(column))


@both_ways
@pytest.mark.parametrize("time", ["g", "t"])
@pytest.mark.parametrize("calendar", ["dates", "months", "day first", "names of months"])
def test_two_columns_of_periods_meet_on_the_calendar(pick, calendar, time):
    starts = {"01/06/2013": "2013-06", "2013Q3": "2013-07", 2014: "2014-01", 201302: "2013-02"}
    for start, month in starts.items():
        if calendar == "day first" or start != "01/06/2013":
            data = table(CALENDARS[calendar]).assign(start=start)
            assert_array_equal(pick("g >= start", data, time), month <= MONTH_ENDS, str(start))


@both_ways
def test_two_columns_of_labels(pick):
    data = table(["9", "10", "11"]).assign(h=["10", "9", "11"] * 2)
    assert_array_equal(pick("g > h", data), [0, 1, 0])
    data = table(pd.Categorical([*"abc"])).assign(h=pd.Categorical(["a", "z", None] * 2))
    assert_array_equal(pick("g == h", data), [1, 0, np.nan])


def test_asking_after_one_columns_blanks_hides_no_others():
    data = table([1, np.nan, 3, 4]).assign(x=[1, 1, np.nan, 1] * 2)
    assert_array_equal(by_condition("g.isna() | g > 3", data), [0, 1, 0, 1])
    with pytest.warns(hq.DataWarning, match="2 rows with a missing 'g' met the condition"):
        assert_array_equal(by_condition("g != 1 & x.notna()", data), [0, 1, 0, 1])


def test_codes_that_may_be_quarters_warn_beside_a_typed_period():
    data = table([100 * year + part for year in (2002, 2003) for part in range(1, 5)])
    with pytest.warns(hq.DataWarning, match="If they are quarters"):
        by_condition("g >= '2003Q2'", data, "g")


def test_value_labels_that_are_numbers_are_told_from_their_codes():
    data = table(pd.Categorical(["1", "2", "3"]), **{"1": 0, "2": 1, "3": 2})
    with pytest.warns(hq.DataWarning, match="in place of the codes"):
        assert_array_equal(by_condition("g == 1", data), [1, 0, 0])
    assert_array_equal(by_condition("g == '1'", data), [1, 0, 0])


@both_ways
@pytest.mark.parametrize(
    ("column", "condition", "words"),
    [
        (["no", "yes", "no"], "g != 1", "as in g == 'no'"),
        (["no", "yes", "no"], "g & (t > 0)", "used as a number"),
        (["no", "yes", "no"], "g == t", "used as a number"),
        ([1, 2, 3], "g > 'high'", "no place in the order"),
        (pd.Categorical([*"aba"], ordered=True), "g > 'c'", "no place in the order"),
        (pd.date_range("2013-01-01", periods=3), "g > 13", "as in g == '2013-01-01'"),
    ],
)
def test_a_comparison_with_no_meaning_is_refused(pick, column, condition, words):
    with pytest.raises(hq.InputError, match=words):
        pick(condition, table(column))


@pytest.mark.parametrize(
    "condition",
    [
        "x > 0 & g == 'a' | `n of it` == 1",
        "not (x > 0 or g in ['a', 'b&|`'])",
        "g == ['a', 'c'] and abs(x) < 1",
        "~flag & (x * 2 > x.mean())",
        "g + g == 'aa'",
        "index > 5 and -1 < x < `n of it`",
        "day.dt.month == 2",
        "gap > '20 days'",
        "g.str.upper() != 'B'",
        "0 <= t - 3 <= 5 and t % 2 == 0",
    ],
)
def test_other_conditions_are_as_in_pandas(condition):
    rng = np.random.default_rng(0)
    data = table(rng.choice(["a", "b&|`", "b", "c"], 20)).assign(x=rng.normal(size=40))
    data = data.assign(day=pd.date_range("2013-01-15", periods=40), flag=rng.random(40) < 0.5)
    data = data.assign(gap=data["day"] - data["day"][0], **{"n of it": rng.integers(0, 3, 40)})
    plain = condition.replace("b&|`", "z")
    expected = data.replace("b&|`", "z").eval(plain, engine="python")
    assert_array_equal(evaluate("--where", condition, data, "day"), expected)
