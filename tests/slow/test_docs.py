"""The manual's code runs and prints what the manual shows, and its links lead somewhere."""

import re

import pytest
from slow.manual import ROOT, agrees, blocks, run

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p)], ids=lambda page: str(page.relative_to(ROOT))
)
def test_a_pages_code_runs_and_prints_what_is_shown(page, tmp_path):
    compared = run(page, tmp_path)
    assert compared or page not in (ROOT / "README.md", ROOT / "docs/tutorial.md")
    for block, printed in compared:
        assert agrees(block["output"], printed), f"Run tests/slow/manual.py on it:\n{printed}"


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("x  0.142  545", True),
        ("x 0.143 545", False),
        ("x -0.141 545", False),
        ("x 0.141 546", False),
        ("y 0.141 545", False),
        ("x 0.141 545\nWarning", False),
    ],
)
def test_drift_is_seen(printed, same):
    assert agrees("x 0.141 545", printed) == same


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
