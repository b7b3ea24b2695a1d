from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@each_notebook
def test_it_is_committed_without_outputs(path):
    assert outputs(nbformat.read(path, as_version=4)) == []


@each_notebook
def test_it_runs_without_warnings_and_shows_tables_and_plots(path, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    shown = outputs(notebook)
    assert [output.text for output in shown if "Warning:" in output.get("text", "")] == []
    assert {"text/html", "image/png"} <= {kind for output in shown for kind in output.get("data", {})}
