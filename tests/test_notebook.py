from pathlib import Path

import nbclient
import nbformat
import pytest


@pytest.mark.e2e
def test_the_tutorial_notebook(tmp_path):
    notebook = nbformat.read(Path(__file__).parent.parent / "examples" / "tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    training, agent, _, plot, history, _ = (cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    assert "\r" in "".join(output.text for output in training if output.name == "stderr")  # a bar, and not lines
    assert ">close</td>" in agent[0].data["text/html"]
    assert "image/png" in plot[0].data
    assert "cpu_seconds" in history[0].data["text/html"]
