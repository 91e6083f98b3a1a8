"""On the command line a message gives its cure as a flag that exists."""

import ast
import re
from pathlib import Path

import pytest

import jaxhq
from jaxhq.advice import for_the_reader, on_the_command_line
from jaxhq.cli import main

PACKAGE = Path(jaxhq.__file__).parent
PYTHON = re.compile(r"""\b[a-z_]+=(?!=)|\bhq\.|\bpd\.|\b(na_values|min_periods|first_step)\b""")
# The messages that only a Python call can meet, by a few of their words.
ONLY_IN_PYTHON = (
    "must be hq.Compute",
    'must be "auto" or hq.Resampling',
    "hq.read(path) makes one",
    "see hq.Panel.from_arrays",
    "Give them beside a formula",
    "Pass the function first",
    "has no option",
    "table takes fits by name",
    "jnp.average",
    "hq.load opens",
    "This process was forked",
    'kind="',
    "joint=False",
    "near tau=",
    "compares quantiles. Use",
)


def texts(file):
    """The sentences in a file's strings, but for docstrings and Python's side of `either`."""
    tree = ast.parse(file.read_text("utf-8"))
    skipped = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            skipped.add(node.value)
        elif isinstance(node, ast.JoinedStr):
            skipped |= set(node.values)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "either":
            skipped |= set(ast.walk(node.args[0])) if node.args else set()
    for node in set(ast.walk(tree)) - skipped:
        if isinstance(node, ast.JoinedStr):
            yield "".join(p.value if isinstance(p, ast.Constant) else "1" for p in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def test_no_message_names_python_or_a_flag_that_is_not_there():
    commands = [*main.commands.values(), *main.commands["coverage"].commands.values()]
    flags = {name for c in commands for p in c.params for name in (*p.opts, *p.secondary_opts)}
    flags |= {"--force-reinstall", "--no-deps", "--no-cache-dir", "--install", "--upgrade"}
    wrong = []
    for file in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "advice.py"}):
        for text in texts(file):
            if text.count(" ") < 2 or "<" in text or "\\" in text:  # no sentence, markup, a pattern
                continue
            with on_the_command_line():
                shown = re.sub(r"\b(np\.where|cr|bs)\(.*?\)", "", for_the_reader(text))
            unknown = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", shown)) - flags
            for_python = any(words in text for words in ONLY_IN_PYTHON) or "cli" in file.parts
            if unknown or (PYTHON.search(shown) and not for_python):
                wrong.append(f"{file.name}: {shown}")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("pass na_values=[-99.99, -999].", "pass --na-values=-99.99,-999."),
        ("with decimal='.' or decimal=','.", "with --decimal . or --decimal ,."),
        ("Use draws=999, say, or raise memory=.", "Use --draws 999, say, or raise --memory."),
        (
            "longer series (min_periods), or hq.moments",
            "longer series (--min-periods), or jaxhq moments",
        ),
        ("The unit's column 'min_periods' has 'draws=1'.",) * 2,
    ],
)
def test_pythons_names_are_respelled_and_the_users_data_are_not(python, shell):
    assert for_the_reader(python) == python
    with on_the_command_line():
        assert for_the_reader(python) == shell
