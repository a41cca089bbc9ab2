"""Every example and every Python block of the docs runs. The examples check their own results."""

import inspect
import re
import runpy

import jax
import numpy as np
import pytest
from support import ROOT

pytestmark = pytest.mark.slow

EXAMPLES = sorted(set((ROOT / "examples").glob("*.py")) - {ROOT / "examples" / "several_hosts.py"})
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def as_a_new_user(tmp_path, monkeypatch, without_x64):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example(example, capsys):
    assert re.search(r"^ *assert ", example.read_text(), re.MULTILINE)
    if "dipy" in example.read_text():
        pytest.importorskip("dipy")  # which that example alone needs
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda path: path.stem
)
def test_page(page):
    """Each `print` is followed by a comment with the numbers that it shows, to their last digit."""
    code, checked = "\n".join(blocks(page)), []

    def check(*shown):
        line = code.splitlines()[inspect.currentframe().f_back.f_lineno - 1]
        stated = re.findall(r"-?\d+\.?\d*", line.partition("  # ")[2].partition(":")[0])
        numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(shown)])
        for number, text in zip(numbers, stated, strict=True):
            digits = len(text.partition(".")[2])
            assert number == pytest.approx(float(text), abs=0.6 * 10.0**-digits * bool(digits)), (
                line
            )
        checked.append(line)

    exec(compile(code, str(page), "exec"), {"print": check})
    assert len(checked) == code.count("print(") > 0
