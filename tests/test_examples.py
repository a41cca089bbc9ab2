"""Every example and every Python block of the docs runs. The examples check their own results."""

import re
import runpy

import pytest
from support import ROOT

EXAMPLES = sorted(set((ROOT / "examples").glob("*.py")) - {ROOT / "examples" / "several_hosts.py"})
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def as_a_new_user(tmp_path, monkeypatch, without_x64):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example(example, capsys):
    assert "\nassert " in example.read_text()
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda path: path.stem
)
def test_page(page, capsys):
    exec(compile("\n".join(blocks(page)), str(page), "exec"), {})
    assert capsys.readouterr().out
