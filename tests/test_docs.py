"""The examples in the docs run. Each page's Python blocks share one namespace."""

import re

import pytest
from matplotlib import pyplot as plt

from tests.helpers import ROOT

BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Each of these takes half a minute or more.
LONG = ("crowds.md", "gallery.md", "mean-field.md", "planner.md", "tutorial.md")


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::dfp.ConvergenceWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in LONG))
        for page in PAGES
        if BLOCK.search(text(page))
    ],
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in BLOCK.findall(text(page)):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")
    assert namespace["solution"].status == "converged"


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text(page)):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_names_everything_public():
    import dataclasses

    import dfp

    options = [
        field.name for kind in (dfp.Play, dfp.Training) for field in dataclasses.fields(kind)
    ]
    reference = text(ROOT / "docs" / "api.md")
    names = (*dfp.__all__, *dfp.games.__all__, *dfp.layers.__all__, *options)
    assert [name for name in names if name not in reference] == []


def test_the_papers_page_shows_the_generated_table():
    assert text(ROOT / "figures" / "table.md") in text(ROOT / "docs" / "paper.md")
