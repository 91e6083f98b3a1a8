"""Damage the input of each of our parsers at random. Only a result or an InputError may come.

`test_fuzzing.py` tries a few seeds of each. For a long run under a memory cap, which prints the
seed of each new fault:

    python tests/fuzzing/targets.py SECONDS [TARGET ...]
"""

import io
import json
import random
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from contextlib import suppress
from datetime import date
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.worksheet.cell_range import CellRange

import jaxhq as hq
from jaxhq.cli.conditions import evaluate
from jaxhq.data.columns import keep_value_labels
from jaxhq.data.wide_columns import indexed_by_period

LONG = "id,t,y,x\n" + "".join(
    f"u{i // 6},{2001 + i % 6},{i * 7 % 11}.5,{i % 5}\n" for i in range(18)
)
WIDE = "Returns\n\n,A,B\n" + "".join(f"2001{m:02},{m % 3}.25,-{m % 4}\n" for m in range(1, 9))
DESIGNS = ["y ~ 1 + [x ~ z] | t", "y ~ 1 | h^t | x ~ z", "y ~ x | t + h^t"]
FILES = [LONG, LONG.replace(",", ";").replace(".", ","), LONG.replace(",", "  "), WIDE, WIDE * 2]
FILES += [LONG.replace(".5", ".5%"), WIDE.replace(",-", ",-$").replace(".25", ".25 €")]
PIECES = [*',;\t |"\n\r#%.-+:/()eE\0\x1a', '""', "\n\n", "NA", "1e999", "9" * 25, "sep=;\n", "2 e"]
PIECES += [
    "\ufeff",
    "\xa0",
    "\uff11",
    "\u0663",
    "\u00b2",
    "Total",
    "Source: x",
    "TRUE",
    "-99",
    "inf",
    "$",
    "€",
    "NA%",
]
PERIODS = ["2001", "200101", "20010131", "2001Q3", "2001h2", "2001-01", "Jan 2001", "2001/02"]
PERIODS += [
    "2001-01-31",
    "31/01/2001",
    "1/2/2001",
    "2001-03-25 01:30:00+01:00",
    "2001w53",
    "FY2001",
]
PERIODS += ["wave 3", "31jan2001 9:30 pm", "0000-01-01", "9999-12-31", "1990 [YR1990]", "2001.10"]
FORMULAS = ["y ~ lag(x, 2) + diff(lag(x))", "diff(y) ~ lag(x, k=-1):x | t", "y ~ C(lag(x > 1)) * x"]
WORDS = [
    "lag(",
    "diff(",
    "I(",
    "log(",
    "C(",
    "L2.",
    "period_mean(",
    "x",
    "y",
    "t",
    "id",
    "`x`",
    "0",
]
WORDS += [*"()+-*/:~|,=.^&!#'[]{} ", "k=", "fill=", "1.5", "9" * 20, "True", "None", "()", "%in%"]
VALUES = [None, True, -1, 0, 3, 10**30, 1.5, "", "x", [], {}, [[]], ["tuple"], {"$array": "0.npy"}]


def mutated(rng, text, pieces):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(text) + 1)
        end = start + rng.choice([0, 0, 1, 1, 3, 20, len(text)])
        middle = rng.choice(["", text[start:end] * 2, *rng.choices(pieces, k=4)])
        text = text[:start] + middle + text[end:]
    return text


def read_and_use(rng, path, **options):
    table = hq.read(path, **options)
    if rng.random() < 0.5:
        return hq.Panel.from_frame("y ~ lag(x)", table, unit="id", time="t")
    wide = table.set_index(table.columns[0])
    return hq.Panel.from_wide(wide, wide.iloc[1:, :1])


def delimited(rng, folder):
    text = mutated(rng, rng.choice(FILES), PIECES)
    data = text.encode(rng.choice(["utf-8"] * 4 + ["utf-16", "cp1252"]), "replace")
    (folder / "a").write_bytes(data[: rng.choice([None, None, rng.randrange(len(data) + 1)])])
    options = [{}, {}, {"sep": rng.choice(",; ")}, {"decimal": ","}, {"na_values": ["-99", "A"]}]
    read_and_use(rng, folder / "a", **rng.choice(options))


def layout(rng, folder):
    lines = rng.choice(FILES).splitlines()
    extra = ["", ",,,", "Title", "# a,b", "Date,,", "Total,1,2,3", "2001", "a,b,c,d,e", ",1,2", "%"]
    for _ in range(rng.randint(1, 6)):
        place = rng.choice([0, 1, 2, len(lines), rng.randrange(len(lines) + 1)])
        new = rng.choices([*extra, *lines], k=rng.randrange(3))
        lines[place : place + rng.choice([0, 0, 1, 30])] = new
    (folder / "a").write_text("\n".join(lines), "utf-8")
    options = [{}, {}, {"table": rng.randint(1, 2)}, {"names": ["id", "t", "y", "x"]}]
    read_and_use(rng, folder / "a", **rng.choice(options))


def workbooks(rng, folder):
    """Sheets with cells changed, and with any ranges merged."""
    cells = [
        None,
        None,
        "a",
        "y",
        "Notes: a b c d e",
        "5%",
        "2001Q1",
        2001,
        1,
        0.5,
        date(2001, 1, 1),
    ]
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("Notes"))[: rng.randint(1, 2)]:
        rows = [line.split(",") for line in rng.choice([LONG, WIDE]).splitlines()[:7]]
        for _ in range(rng.randrange(4)):
            rows.insert(rng.choice([0, 0, 1, 2, 7]), rng.choices(cells, k=rng.randrange(6)))
        for row in rows[: rng.choice([None, None, None, 2, 3])]:
            sheet.append([rng.choice(cells) if rng.random() < 0.1 else cell for cell in row])
        for _ in range(rng.randrange(6)):
            left, top = rng.randint(1, 5), rng.choice([1, 2, rng.randint(1, 12)])
            right, bottom = (start + rng.choice([0, 0, 1, 1, 2, 16_000]) for start in (left, top))
            sheet.merged_cells.ranges.add(CellRange(None, left, top, right, bottom))
    book.save(folder / "a")
    options = [{}, {}, {"table": rng.choice([2, "sheet", ""])}, {"names": ["id", "t", "y", "x"]}]
    hq.read(folder / "a", **rng.choice(options))


def units(rng, folder):
    """Whatever is read as a number has the size that its digits and its sign say."""
    forms = ["{}%", "{} %", "({}%)", "-{}%", "${}", "($ {})", "{}\xa0€", "{}"]
    form, sizes = rng.choice(forms), [rng.randrange(9999) / 100 for _ in range(5)]
    cells = [(form if rng.random() < 0.95 else rng.choice(forms)).format(size) for size in sizes]
    if damaged := rng.random() < 0.5:
        cells[rng.randrange(5)] = mutated(rng, cells[0], PIECES)
    rows = "".join(f"{2001 + place}\t{cell}\n" for place, cell in enumerate(cells))
    (folder / "a").write_text(f"t\ty\n{rows}", "utf-8")
    table = hq.read(folder / "a", na_values=rng.choice([None, "-99%", [-99, "$"]]))
    if not damaged and table["y"].dtype.kind == "f" and len(table) == 5:
        scales = [100 if "%" in cell else 1 for cell in cells]
        assert np.allclose(table["y"].abs() * scales, sizes)
    hq.Panel.from_wide(table.set_index(table.columns[0]))


def periods(rng, folder):
    def labels():
        if rng.random() < 0.3:
            start = rng.choice([0, 97, 2001, 20011, 200101, 20010129, -5, 2**62, 1e300, 2001.01])
            step = rng.choice([1, 3, 0.01, 0.25, 100, 10**4, -(2**59)])
            return [start + step * rng.randrange(14) for _ in range(8)]
        kinds, pieces = rng.choices(PERIODS, k=2), [*"0123456789" * 6, *PIECES]
        digits = [(rng.choice(kinds), rng.choice("0123"), rng.randrange(10)) for _ in range(8)]
        found = [label.replace(old, str(new), 1) for label, old, new in digits]
        return [mutated(rng, label, pieces) if rng.random() < 0.05 else label for label in found]

    own, other = (list(dict.fromkeys(labels())) for _ in range(2))
    if rng.random() < 0.5:
        rows = pd.DataFrame({"id": [0] * len(own) + [1] * len(other), "t": own + other, "y": 1.0})
        return hq.Panel.from_frame("y ~ lag(y)", rows, unit="id", time="t")
    outcomes = pd.DataFrame({"a": 1.0, "b": 2.0}, own)
    factors = pd.DataFrame({"x": 0.5}, rng.choice([other, own[1:] + other[:1]]))
    return hq.Panel.from_wide(outcomes, factors, formula="diff(x)")


def formulas(rng, folder):
    formula = mutated(rng, rng.choice(FORMULAS), WORDS)
    if formula.count("**") < 2:  # a formula is code, and a tower of powers never ends
        hq.Panel.from_frame(formula, pd.read_csv(io.StringIO(LONG)), unit="id", time="t")


@cache
def stored_in_many_ways():
    days = pd.date_range("2012-11-30", periods=6, freq="ME")
    columns = {
        "x": [0.5, -1, np.nan, 2, 3, np.inf],
        "pad": ["01", "1", "002", ".", None, "9" * 20],
        "kind": pd.Categorical([*"aabbc", None], ordered=True),
        "name": ["a", "2013", "", "5%", "wave 3", None],
        "day": days,
        "zoned": days.tz_localize("Asia/Tokyo"),
        "month": days.to_period("M"),
        "coded": days.strftime("%Y%m%d").astype(int),
        "slashed": days.strftime("%d/%m/%Y"),
        "flag": pd.array([True, False, None] * 2),
        "blank": [None] * 6,
    }
    rows = pd.concat([pd.DataFrame(columns).assign(id=unit) for unit in (0, 1)])
    return keep_value_labels(rows, {"kind": {"a": 1, "b": 5, "c": 9}})


def conditions(rng, folder):
    """Any column meets any value, in --where and in a formula."""
    data = stored_in_many_ways()
    values = [*data.columns, *map(repr, PERIODS), "1", "2013", "-0.5", "9" * 400, "1e999", "'a'"]
    values += ["[1, 'a']", "[]", "True", "''", "20130131", "'01/02/2013'", "'5%'", "None"]
    forms = ["{} == {}", "{} >= {}", "{} < {}", "{} not in {}", "{}.isin({})", "~{} & (x > {})"]
    forms += ["{} + 1 != {}", "abs({}) <= {}", "lag({}) > {}", "{}.isna() | (x < {})"]
    text = rng.choice(forms).format(rng.choice(list(data.columns)), rng.choice(values))
    if rng.random() < 0.3:
        text = mutated(rng, text, [*WORDS[5:], *"<>`", " in ", "0:2", ".str.", " and "])
    time = rng.choice(["day", "zoned", "month", "coded", "slashed", None])
    if "**" in text:  # a condition is code too
        return
    if rng.random() < 0.5:
        evaluate("--where", text, data, time)
    else:
        hq.Panel.from_frame(f"I({text}) ~ 1", data, unit="id", time=time)


def wide(rng, folder):
    """Any columns, in any order, as a file of outcomes or of regressors."""
    data = stored_in_many_ways()[: rng.choice([1, 3, 6, 6, 6])].reset_index(drop=True)
    data = data.assign(t=data.index + 1, year=2013, a=np.sin(data.index), b=data.index % 4)
    own, other = (
        indexed_by_period(data[rng.sample(list(data), rng.randint(1, 5))], may_count=may_count)
        for may_count in (False, rng.random() < 0.5)
    )
    hq.Panel.from_wide(own, rng.choice([None, other]))


def designs(rng, folder):
    """One of the formula, the pooled terms and a derived term is damaged."""
    texts = [rng.choice(DESIGNS), "b + C(g)", "x / (1 - `Intercept`) + exp(-x)"]
    which = rng.randrange(3)
    texts[which] = mutated(rng, texts[which], [*WORDS, *"[]^", "| t", "z", "g", "abs(", "1e99"])
    if texts[which].count("**") < 2:
        columns = np.random.default_rng(0).normal(size=(60, 4))
        data = pd.DataFrame(columns, columns=list("yxzb")).assign(id=np.arange(60) // 10)
        data = data.assign(t=data.index % 10, g=data.index % 3, h=data["id"] % 2)
        options = {"pooled": texts[1], "derived": {"new": texts[2]}, "draws": 0}
        hq.moments(texts[0], data, unit="id", time="t", **options)


def small_fit(estimator=hq.quantiles, **options):
    panel = hq.Panel.from_arrays(np.random.default_rng(0).normal(size=(12, 10)))
    return estimator(panel, draws=40, **options)


@cache
def stored(kind):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a")
        if kind == "checkpoint":
            small_fit(compute=hq.Compute(checkpoint=path))
        else:
            small_fit(getattr(hq, kind)).save(path)
        return path.read_bytes()


def changed(rng, node):
    """A JSON value with one part of it removed or replaced."""
    if not isinstance(node, dict | list) or not node or rng.random() < 0.1:
        return rng.choice(VALUES)
    key = rng.choice(list(node)) if isinstance(node, dict) else rng.randrange(len(node))
    if rng.random() < 0.15:
        del node[key]
    else:
        node[key] = changed(rng, node[key])
    return node


def write_damaged(rng, data, path):
    """With some bytes changed; or with one member changed, and the zip's checksums made good."""
    if rng.random() < 0.2:
        path.write_bytes(mutated(rng, data.decode("latin-1"), "\0\1\xff").encode("latin-1"))
        return
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(path, "w") as new:
        members = {name: old.read(name) for name in old.namelist()}
        if rng.random() < 0.7:
            manifest = json.loads(members["manifest.json"])
            manifest["content"] = changed(rng, manifest["content"])
            members["manifest.json"] = json.dumps(manifest)
        else:
            name = rng.choice([name for name in members if name.endswith(".npy")])
            pieces = [b"(99999999999,", b"(0,", b"(1,", b"(-1,", b"(2,2,"]
            swaps = [(b"(", rng.choice(pieces)), (b"<f8", rng.choice([b"<i8", b"<U1", b"|O8"]))]
            members[name] = members[name].replace(*rng.choice(swaps), 1)
        for name, member in members.items():
            new.writestr(name, member)


def results(rng, folder):
    kind = rng.choice(["quantiles", "rank_coefficients", "luck", "shrink"])
    write_damaged(rng, stored(kind), folder / "a")
    fit = hq.load(folder / "a")
    return str(fit), fit.tidy(), fit.params, fit.replicates


def checkpoints(rng, folder):
    write_damaged(rng, stored("checkpoint"), folder / "a")
    assert small_fit(compute=hq.Compute(checkpoint=folder / "a")).tidy().equals(small_fit().tidy())


TARGETS = {
    f.__name__: f
    for f in (
        delimited,
        layout,
        workbooks,
        units,
        periods,
        formulas,
        conditions,
        wide,
        designs,
        results,
        checkpoints,
    )
}


def attempt(name, seed, folder):
    """Whether the input was accepted."""
    with warnings.catch_warnings(), suppress(hq.InputError):
        warnings.simplefilter("ignore")
        TARGETS[name](random.Random(seed), folder)
        return True
    return False


def long_run(name, seconds, folder):
    import signal

    def too_slow(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, too_slow)
    faults, accepted, seed, end = set(), 0, 0, time.monotonic() + seconds
    while time.monotonic() < end:
        signal.alarm(5)
        try:
            accepted += attempt(name, seed, folder)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
            if (where := f"{Path(last.filename).name}:{last.lineno}") not in faults:
                print(f"{name}, seed {seed}, {where}: {error!r:.150}", flush=True)
            faults.add(where)
        seed += 1
    signal.alarm(0)
    print(f"{name}: {seed:,} inputs, {accepted:,} accepted, {len(faults)} faults", flush=True)
    return len(faults)


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9,) * 2)
    with tempfile.TemporaryDirectory() as scratch:
        names, seconds = sys.argv[2:] or TARGETS, float(sys.argv[1])
        sys.exit(sum(long_run(name, seconds, Path(scratch)) for name in names) > 0)
