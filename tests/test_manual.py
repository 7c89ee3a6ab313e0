"""The README's and the manual's examples, and the notebooks, run as they are written."""

import os
import re
from pathlib import Path

import examples
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RELEASED = sorted(ROOT.glob("tests/samples/last-release/*.txt"))
BATTERY_DATA = Path(
    os.environ.get("LPVJAX_BATTERY_DATA", ROOT.parent / "shared" / "data")
).resolve()


def name(path):
    return path.stem


@pytest.mark.parametrize("page", [p for p in PAGES if examples.of(p)], ids=name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "lpv" in examples.run(page)


def is_in_the_manual(page):
    """Then it is run above: the same blocks open a page of today."""
    blocks = examples.of(page)
    return any(examples.of(other)[: len(blocks)] == blocks for other in PAGES)


@pytest.mark.parametrize("page", [p for p in RELEASED if not is_in_the_manual(p)], ids=name)
def test_the_examples_of_the_last_release_still_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "lpv" in examples.run(page)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_every_public_name_is_in_the_api_page():
    exported = re.findall(r"import \w+ as ([a-zA-Z]\w*)", (ROOT / "lpvjax/__init__.py").read_text())
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in exported if f"`{name}" not in page] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name)
def test_the_notebooks_run(path, tmp_path, monkeypatch):
    if "battery" in path.stem:
        files = [BATTERY_DATA / f"battery_{part}.csv" for part in ("train", "test")]
        if not all(file.exists() for file in files):
            pytest.skip("The battery data are missing. Set LPVJAX_BATTERY_DATA to their folder.")
        monkeypatch.setenv("LPVJAX_BATTERY_DATA", str(BATTERY_DATA))
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)
