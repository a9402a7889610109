"""The example notebooks run in a real kernel, at smaller sizes."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

# The parameters of each, and how many pictures each cell that draws must show.
SHRUNK = {
    "paper": ('STEPS = 10; SIZES = "10"', [1, 6]),
    "banks": ("BANKS = 4; STEPS = 5; FINES = [1.0, 1.5]", [1, 1, 1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHRUNK)
def test_a_notebook_runs_and_draws_each_figure_once(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    parameters, pictures = SHRUNK[name]
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    (first,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    first.source = parameters
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()

    shown = [[each.get("data", {}) for each in cell.get("outputs", [])] for cell in notebook.cells]
    drawn = [sum("image/png" in each for each in cell) for cell in shown]
    assert [count for count in drawn if count] == pictures
    assert any("Solution: converged" in each.get("text/html", "") for c in shown for each in c)
