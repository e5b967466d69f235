import re

import pytest

from tests.manual.pages import PAGES, ROOT, made_afresh
from tests.manual.tutorial import comparable


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_a_page_shows_what_bignet_does(path):
    stored = path.read_text(encoding="utf-8")
    assert comparable(made_afresh(path)) == comparable(stored), "python -m tests.manual brings it up to date"


def test_the_tutorial_output_bears_out_its_words():
    blocks = re.findall(r"^\$ bignet (.*?)```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.M | re.S)
    first, clean, *_, between = blocks
    assert "Global test   FAILED" in first
    assert re.search(r"Worst residuals\n.*\n  sights.csv:9:slope_distance", first)
    assert re.search(r"Global test   passed.*0 left, 1 set aside.*sights.csv:9:slope_distance", clean, re.S)
    assert "relative ellipse" in between
    assert "what was added fits the network" in (ROOT / "docs" / "tutorial.md").read_text("utf-8")


def test_every_page_is_listed_and_every_link_leads_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = {
        (page.parent / target).resolve()
        for page in pages
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    }
    assert [link for link in links if not link.exists()] == []
    assert [page.name for page in pages[1:] if f"docs/{page.name}" not in pages[0].read_text("utf-8")] == []
