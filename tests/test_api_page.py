"""docs/reference/api.md lists every public name, and no other."""

import inspect
import re
from pathlib import Path

import pytest

import jaxhq as hq
from jaxhq.cli import main
from jaxhq.results.against_luck import LuckResult
from jaxhq.results.paper_table import PaperTable
from jaxhq.results.ranks import RankResult
from jaxhq.results.result import Differences, FixedEffectsResult
from jaxhq.results.shrunk_units import ShrinkResult
from jaxhq.results.summary import Summary

DOCS = Path(__file__).parents[1] / "docs" / "reference"
PAGE = (DOCS / "api.md").read_text("utf-8")
WORDS = {word for code in re.findall(r"`([^`\n]+)`", PAGE) for word in re.findall(r"\w+", code)}
RETURNED = (
    *(Differences, FixedEffectsResult, LuckResult, RankResult, ShrinkResult),
    *(PaperTable, Summary),
)


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind is not p.VAR_KEYWORD} - {"self"}


def test_the_page_names_what_the_package_exports():
    assert set(re.findall(r"\bhq\.(\w+)", PAGE)) == set(hq.__all__)


@pytest.mark.parametrize("name", hq.__all__)
def test_it_lists_each_calls_arguments(name):
    call = getattr(hq, name)
    if name != "Panel" and not (isinstance(call, type) and issubclass(call, Exception)):
        assert arguments(call) <= WORDS


@pytest.mark.parametrize("kind", [hq.Panel, hq.Estimates, hq.Compute, hq.Resampling, *RETURNED])
def test_it_lists_each_member_and_its_arguments(kind):
    members = {name: getattr(kind, name) for name in dir(kind) if not name.startswith("_")}
    assert set(members) <= WORDS
    for method in filter(callable, members.values()):
        assert arguments(method) <= WORDS


def test_the_page_of_the_command_line_lists_each_command():
    page = (DOCS / "command-line.md").read_text("utf-8")
    assert {name for name in main.commands if f"`{name}`" not in page} == set()
