"""The notebooks run, and are stored with clean outputs. Refresh one with `jupyter execute --inplace`."""

import os
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import emjax

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

#: What each must print: a published number, R's, or the truth of a simulation.
RESULTS = {
    "1-first-model": [r"-1989\.9459", r"2\.157 ± "],
    "2-papers": [
        r"observed 377\.5",
        r"73\.12499; .* 323",
        r"0\.3738 0\.068 +0\.7578",
        "SADDLE",
        r"0\.1985599",
    ],
    "3-mixed-models": [r"exact +-875\.970", r"quadrature +-875\.970", r"MCMC +-87(5\.9|6\.0)"],
    "4-regimes": [r"-206\.1684", r"quiet: 2\.5 ± 0\.2", r"busy: 5\.8 ± 0\.9"],
    "5-many-fits": [r"\(10000, 2\)", r"(?m)^1600 .* 0\.9[456]\d *$"],
    "6-through-a-fit": [r"step 120: .* (100|9[89])% "],
    "7-from-frame-to-paper": [r"-20609\.27", r"gate\[0,PARTY\] +0\.602", r"df=2", r"favours Bush & "],
    "8-latents-that-compose": [r"-1955\.4866", r"-248\.25", r"phi +0\.66"],
}


def check(notebook, name):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "\n".join(output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs)
    assert "Warning" not in text and not any(output.output_type == "error" for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for pattern in RESULTS[name]:
        assert re.search(pattern, text), (pattern, text)


def test_none_is_missing():
    assert [path.stem for path in NOTEBOOKS] == list(RESULTS)


@each_notebook
def test_it_is_stored_with_its_outputs(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    check(notebook, path.stem)
    for link in re.findall(r"\]\((\.\./[^)#]+)", "".join(cell.source for cell in notebook.cells)):
        assert (path.parent / link).exists()


@pytest.mark.notebooks
@each_notebook
def test_it_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(emjax.__file__).parent.parent), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    check(notebook, path.stem)
