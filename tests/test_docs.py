"""The tutorials run in a real kernel, and the manual's examples run as written."""

import re
import sys
from pathlib import Path

import jupytext
import nbclient
import pytest

import qutip_tdoct as tdoct

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("tutorials/[0-9]*.md"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.tutorial
@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_tutorial(path):
    notebook = jupytext.read(path)
    assert "assert" in notebook.cells[-1].source
    client = nbclient.NotebookClient(notebook, timeout=400)
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = sys.executable  # Not another environment's kernel.
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert [output.evalue for output in outputs if output.output_type == "error"] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.stem)
def test_examples(page):
    names = {}
    exec("\n".join(examples(page)), names)
    result = names["result"]
    assert result.history.J[0] < result.J or (result.constraints and result.converged)


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.stem)
def test_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text()
    listed = re.findall(r"^\.\. auto\w+:: (?:qutip_tdoct\.)?(\w+)", text, re.MULTILINE)
    assert sorted([*listed, "__version__"]) == sorted(tdoct.__all__)


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.stem)
def test_code_fits_the_width_of_the_site(page):
    assert [line for code in examples(page) for line in code.splitlines() if len(line) > 80] == []
