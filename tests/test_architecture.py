"""Imports run one way, as CONTRIBUTING.md describes."""

import ast
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import jaxhq
from jaxhq import corrections

PACKAGE = Path(jaxhq.__file__).parent
# For each folder: the folders that it may import, and the libraries that it may not.
RULES = {
    "data": (set(), {"jax"}),
    "io": ({"data"}, {"jax"}),
    "kernels": (set(), {"pandas"}),
    "results": ({"io"}, {"jax"}),
    "native": ({"kernels"}, {"pandas"}),
    "engine": ({"io", "kernels", "native"}, {"pandas"}),
    "first_step": ({"data", "kernels", "engine"}, set()),
    "dependence": ({"data", "kernels", "first_step"}, {"jax"}),
    "deconvolution": ({"kernels", "engine", "first_step", "dependence"}, {"pandas", "jax"}),
    "statistics": ({"kernels", "engine", "deconvolution"}, {"pandas"}),
    "bootstrap": ({"kernels", "engine", "first_step", "dependence", "statistics"}, {"pandas"}),
    "checks": ({"kernels", "dependence", "statistics", "bootstrap"}, {"pandas", "jax"}),
    "corrections": (
        {"kernels", "first_step", "deconvolution", "statistics", "bootstrap", "checks"},
        {"pandas"},
    ),
    "quantreg": ({"data", "kernels", "engine", "first_step", "bootstrap"}, set()),
    "simulation": ({"data", "kernels", "first_step", "dependence"}, {"jax"}),
    "cli": ({"io", "data", "engine", "results", "corrections", "native"}, set()),
}
RULES["api"] = (set(RULES) - {"cli"}, {"jax"})
FILES = sorted(PACKAGE.rglob("*.py"))


def nodes(file):
    return ast.walk(ast.parse(file.read_text("utf-8")))


def folder_of(file):
    return file.relative_to(PACKAGE).parts[0]


def imports(files):
    """The dotted names that `files` import, in functions too, each as a list of its parts."""
    found = []
    for node in (n for file in files for n in nodes(file)):
        if isinstance(node, ast.Import):
            found += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            found += [[*node.module.split("."), alias.name] for alias in node.names]
    assert found
    return found


@pytest.mark.parametrize("folder", [path.parent.name for path in PACKAGE.glob("*/__init__.py")])
def test_a_folder_imports_only_what_it_may(folder):
    allowed, barred = RULES[folder]
    names = imports((PACKAGE / folder).rglob("*.py"))
    assert {n[1] for n in names if n[0] == "jaxhq" and n[1:]} & set(RULES) <= {folder, *allowed}
    assert not {name[0] for name in names} & barred
    assert not [n for n in names if n[0] != "jaxhq" and any(part[0] == "_" for part in n)]


def test_the_shared_modules_import_no_folder():
    names = imports(PACKAGE.glob("[!_]*.py"))
    assert not {name[1] for name in names if name[0] == "jaxhq"} & set(RULES)


def test_estimators_holds_the_public_methods_and_three_more_files():
    names = {file.stem for file in (PACKAGE / "api").glob("[!_]*.py")}
    assert names - set(jaxhq.__all__) == {"arguments", "preparation", "report"}


def test_only_the_corrections_test_their_own_names():
    def is_a_name(node):
        return isinstance(node, ast.Constant) and node.value in corrections.NAMES

    testing = {
        file.name
        for file in FILES
        if folder_of(file) != "corrections"
        for node in nodes(file)
        if isinstance(node, ast.Compare | ast.MatchValue) and any(map(is_a_name, ast.walk(node)))
    }
    assert not testing


def test_no_folder_reads_the_private_names_of_another():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__")

    defined, read = defaultdict(set), defaultdict(set)
    for file in FILES:
        folder = folder_of(file)
        for node in nodes(file):
            if isinstance(node, ast.FunctionDef):
                defined[folder].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[folder].add(node.id)
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                (defined if isinstance(node.ctx, ast.Store) else read)[folder].add(node.attr)
    assert read
    named_tuples = {"_replace", "_make", "_asdict", "_fields"}
    for folder, names in read.items():
        assert names - defined[folder] - named_tuples <= {"_exit"}, folder  # os._exit is public
    assert not [name for name in imports(FILES) if any(map(is_private, name))]


def test_no_list_or_string_is_multiplied_by_a_condition():
    def is_sequence(node):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return is_text or isinstance(node, ast.List | ast.Tuple | ast.JoinedStr)

    def is_condition(node):
        is_bool = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "bool"
        is_not = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return is_bool or is_not or isinstance(node, ast.Compare | ast.BoolOp)

    products = [
        (file.name, node.lineno)
        for file in FILES
        for node in nodes(file)
        if isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.Mult)
        and any(map(is_sequence, (node.left, node.right)))
        and any(map(is_condition, (node.left, node.right)))
    ]
    assert not products


@pytest.mark.parametrize(
    "code",
    [
        "from jaxhq.cli import main; main(['quantiles', '--help'], standalone_mode=False)",
        "import jaxhq; jaxhq.load, jaxhq.read, jaxhq.Panel",
    ],
)
def test_help_data_and_results_need_no_jax(code):
    script = f"{code}; import sys; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
