"""Imports run one way, as docs/architecture.md describes."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxhq

PACKAGE = Path(jaxhq.__file__).parent
# For each folder: the folders that it may import, and the libraries that it may not.
RULES = {
    "data": (set(), {"jax"}),
    "kernels": (set(), {"pandas"}),
    "engine": ({"kernels"}, {"pandas"}),
    "results": (set(), {"jax"}),
    "estimators": ({"data", "kernels", "engine", "results"}, set()),
    "cli": ({"data", "engine", "results"}, set()),
}


def imports(files):
    """The dotted names that `files` import, in functions too, each as a list of its parts."""
    found = []
    for node in (n for file in files for n in ast.walk(ast.parse(file.read_text("utf-8")))):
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
