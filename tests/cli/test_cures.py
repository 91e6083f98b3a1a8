"""A message names an argument as its reader would type it, and a flag only if it exists."""

import ast
import re
from pathlib import Path

import pytest

import jaxhq
from jaxhq.advice import argument, command, on_the_command_line
from jaxhq.cli import main
from jaxhq.errors import InputError, check_choice, check_count

PACKAGE = Path(jaxhq.__file__).parent
TREES = {
    file.relative_to(PACKAGE).as_posix(): ast.parse(file.read_text("utf-8"))
    for file in sorted(PACKAGE.rglob("*.py"))
}
COMMANDS = [*main.commands.values(), *main.commands["coverage"].commands.values()]
FLAGS = {name for c in COMMANDS for p in c.params for name in (*p.opts, *p.secondary_opts)}
OTHERS_FLAGS = {"--force-reinstall", "--no-deps", "--no-cache-dir", "--install", "--upgrade"}
NAMES = {flag[2:].replace("-", "_") for flag in FLAGS if flag.startswith("--")}
HELPERS = ("argument", "command", "either", "spell")
# In a text, {} stands for what an f-string fills in.
PYTHON = re.compile(
    r"(\b[a-z_]+|\{\})=(?!=)|\bhq\.|\bpd\."
    rf"|`({'|'.join(NAMES)}|\{{\}})`"
    rf"|\b({'|'.join(name for name in NAMES if '_' in name)})\b"
)
# The messages that only a Python call can meet, by a few of their words.
ONLY_IN_PYTHON = (
    "must be hq.Compute",
    'must be "auto" or hq.Resampling',
    "hq.read(path) makes one",
    "see hq.Panel.from_arrays",
    "Give them beside a formula",
    "values and std_errors",
    "Pass the function first",
    "has no option",
    "table takes fits by name",
    "jnp.average",
    "hq.load opens",
    "This process was forked",
    "The processes differ",
    "joint=False",
    'Use kind="intervals"',
    'require kind="curves"',
    "hq.Resampling({})",
)
# Texts that look as if they named an argument, and do not.
LOOK_ALIKES = (
    "in backticks",
    "near tau=",
    "near {}=",
    "{}={} ({})",
    "np.where(",
    "cr(",
    "bs(",
    "--derived ",
)


def is_helper(node):
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in HELPERS


def texts(tree):
    """A file's strings with their lines, but for docstrings and what a helper keeps for Python."""
    skipped = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            skipped.add(node.value)
        elif isinstance(node, ast.JoinedStr):
            skipped |= set(node.values)
        elif is_helper(node):
            for given in node.args[:1] if node.func.id == "either" else node.args:
                skipped |= set(ast.walk(given))
    for node in ast.walk(tree):
        if node in skipped:
            continue
        if isinstance(node, ast.JoinedStr):
            parts = (p.value if isinstance(p, ast.Constant) else "{}" for p in node.values)
            yield node.lineno, "".join(parts)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.lineno, node.value


def messages():
    """The texts of several words that are neither markup nor a pattern, each with its place."""
    for file, tree in TREES.items():
        for line, text in texts(tree):
            if re.search(r" |hq\.\w", text) and not re.search(r"<[a-z/]|\\", text):
                yield f"{file}:{line}", text


def test_no_message_names_an_argument_without_a_helper():
    wrong = [
        f"{place}: {text}"
        for place, text in messages()
        if PYTHON.search(text)
        and not place.startswith("cli/")
        and not any(words in text for words in (*ONLY_IN_PYTHON, *LOOK_ALIKES))
    ]
    assert not wrong, "\n".join(wrong)


def test_every_flag_and_command_that_is_named_exists():
    named = [
        (place, flag)
        for place, text in messages()
        for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]+", text)
    ]
    with on_the_command_line():
        for file, tree in TREES.items():
            for call in filter(is_helper, ast.walk(tree)):
                helper = {"argument": argument, "command": command}.get(call.func.id)
                if helper and isinstance(call.args[0], ast.Constant):
                    named.append((f"{file}:{call.lineno}", helper(call.args[0].value)))
    known = FLAGS | OTHERS_FLAGS | {f"jaxhq {name}" for name in main.commands}
    assert not [(place, name) for place, name in named if name not in known]


def test_no_helper_is_called_at_import_when_the_reader_is_not_known():
    def at_import(node):
        yield node
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            yield from at_import(node.args)
        else:
            for child in ast.iter_child_nodes(node):
                yield from at_import(child)

    early = [(f, n.lineno) for f, tree in TREES.items() for n in at_import(tree) if is_helper(n)]
    assert not early


def refusal(check, *arguments):
    with pytest.raises(InputError) as caught:
        check(*arguments)
    return str(caught.value).partition(" is not")[0].partition(" must")[0]


@pytest.mark.parametrize(
    ("spelt", "python", "shell"),
    [
        (lambda: argument("min_periods"), "min_periods", "--min-periods"),
        (lambda: argument("memory", "{}="), "memory=", "--memory"),
        (lambda: argument("terms", "`{}`"), "`terms`", "--terms"),
        (lambda: argument("decimal", given=","), "decimal=','", "--decimal ,"),
        (lambda: argument("by", given="x > 1"), "by='x > 1'", "--by 'x > 1'"),
        (lambda: argument("by", given="min_periods"), "by='min_periods'", "--by min_periods"),
        (lambda: argument("na_values", given=[-9, -8]), "na_values=[-9, -8]", "--na-values=-9,-8"),
        (lambda: command("fe_quantreg"), "hq.fe_quantreg", "jaxhq fe-quantreg"),
        (lambda: refusal(check_choice, "kind", "a", ["b"]), "kind='a'", "--plot-kind a"),
        (lambda: refusal(check_count, "min_periods", 0, 1), "min_periods", "--min-periods"),
    ],
)
def test_each_reader_has_its_own_spelling(spelt, python, shell):
    assert spelt() == python
    with on_the_command_line():
        assert spelt() == shell
