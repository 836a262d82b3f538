import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@each_notebook
def test_it_is_committed_with_small_outputs(path):
    assert figures(nbformat.read(path, 4)) > 0
    assert path.stat().st_size < 400_000
    assert "Warning: " not in path.read_text(encoding="utf-8")


@pytest.mark.slow
@each_notebook
def test_it_runs(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    committed = figures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert figures(notebook) >= committed
    warnings = re.findall(r".*Warning: .*", "".join(o.get("text", "") for o in outputs(notebook)))
    # What one dependency says of another is not ours to mend.
    assert not [text for text in warnings if not re.search(r"-packages.*(Future|Deprec)", text)]
