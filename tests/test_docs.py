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
RECIPES = ROOT / "docs" / "recipes.md"
TUTORIALS = sorted(ROOT.glob("tutorials/[0-9]*.md"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def with_output(page):
    """Return each example that is followed by what it prints, as a pair of the two."""
    return re.findall(r"```python\n([^`]*)```\n\n```text\n([^`]*)```", page.read_text())


@pytest.mark.tutorial
@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_tutorial(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # The kernel must draw into the notebook.
    notebook = jupytext.read(path)
    client = nbclient.NotebookClient(notebook, timeout=400)
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = sys.executable  # Not another environment's kernel.
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert [output.evalue for output in outputs if output.output_type == "error"] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_checks_come_last_and_hidden(path):
    *shown, checks = jupytext.read(path).cells
    assert "assert" in checks.source and checks.metadata["jupyter"]["source_hidden"]
    assert not any("assert" in cell.source for cell in shown)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p != RECIPES], ids=lambda page: page.stem
)
def test_examples(page, capsys):
    names = {}
    exec("\n".join(examples(page)), names)
    result = names["result"]
    assert result.history.J[0] < result.J or (result.constraints and result.converged)
    printed = capsys.readouterr().out
    assert [text for _, text in with_output(page) if text not in printed] == []


@pytest.mark.parametrize("number", range(1, len(examples(RECIPES))))
def test_recipe_stands_alone(number, capsys):
    code, text = with_output(RECIPES)[number - 1]
    names = {}
    exec(examples(RECIPES)[0] + code, names)
    assert names["result"].converged and capsys.readouterr().out.endswith(text)


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.stem)
def test_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text()
    listed = re.findall(r"^\.\. auto\w+:: (?:qutip_tdoct\.)?(\w+)", text, re.MULTILINE)
    in_table = re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)
    assert sorted([*listed, "__version__"]) == sorted(in_table) == sorted(tdoct.__all__)


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[[^!].*?\]\((.*?)\)", PAGES[0].read_text(), re.MULTILINE)
    assert sorted(ROOT / link for link in listed) == sorted(PAGES[1:] + TUTORIALS)


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.stem)
def test_code_fits_the_width_of_the_site(page):
    assert [line for code in examples(page) for line in code.splitlines() if len(line) > 80] == []
