"""The manual's examples run, and it names everything."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

import xcg
import xcg_benchmarks
import xcg_problems
from tests.support import cuda
from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES
from xcg.algorithm.methods import METHODS

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix().removeprefix("docs/"): path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
}
EXAMPLES = {
    f"{name}-{number}{'-torch' * ('import torch' in code)}": code
    for name, path in PAGES.items()
    for number, code in enumerate(
        re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.S), 1
    )
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning:ase")
@pytest.mark.parametrize("example", [name for name in EXAMPLES if "deepxde" not in EXAMPLES[name]])
def test_an_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = EXAMPLES[example]
    if "import torch" in code:
        pytest.importorskip("torch").manual_seed(0)
    if "import cupy" in code:
        cuda.cupy()
    exec(compile(code, example, "exec"), {"__name__": __name__})


@pytest.mark.slow
def test_the_recipe_for_deepxde_and_torch(tmp_path):
    """In a process of its own, since DeepXDE changes PyTorch's defaults."""
    if importlib.util.find_spec("deepxde") is None:
        pytest.skip("DeepXDE is not installed")
    (code,) = (code for code in EXAMPLES.values() if "deepxde" in code)
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("algorithms/methods.md", [*METHODS, *LINE_SEARCHES]),
        ("reference/problems.md", xcg_problems.names()),
        ("how-to/tolerances.md", [status.name for status in xcg.Status]),
    ],
)
def test_every_name_is_documented(page, names):
    text = PAGES[page].read_text("utf-8")
    assert [name for name in names if not re.search(rf"`(xcg\.)?{re.escape(name)}[`(]", text)] == []


def test_the_reference_shows_every_public_name():
    modules = xcg, xcg.line_searches, xcg_problems, xcg_benchmarks
    shown = re.findall(r"\.\. auto\w+:: ([\w.]+)", PAGES["reference.md"].read_text("utf-8"))
    assert sorted(shown) == sorted(f"{m.__name__}.{name}" for m in modules for name in m.__all__)


def test_links_lead_somewhere():
    for path in PAGES.values():
        for target in re.findall(r"\]\(([^)#]+)", path.read_text("utf-8")):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"
