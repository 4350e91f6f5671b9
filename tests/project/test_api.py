"""The public interface is documented, and a student's controller needs nothing else."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import wdnlab

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", wdnlab.__all__)
def test_every_public_name_and_argument_is_documented(name):
    assert re.search(rf"`{name}\b", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    thing = getattr(wdnlab, name)
    assert inspect.getdoc(thing)
    if inspect.isfunction(thing):
        assert [
            p for p in inspect.signature(thing).parameters if f"{p}:" not in thing.__doc__
        ] == []
    elif issubclass(thing, wdnlab.Controller):
        assert all(spec.help for spec in thing.settings().values())
        assert dataclasses.is_dataclass(thing)


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_examples_run(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    assert blocks
    subprocess.run([sys.executable, "-c", "\n".join(blocks)], cwd=tmp_path, check=True)


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_slow_packages_are_imported_only_when_needed():
    slow = ("wntr", "cvxpy", "casadi", "plotly", "ipywidgets")
    code = (
        "import sys, wdnlab; s = wdnlab.load('net1').replace(hours=1);"
        "wdnlab.simulate(s, wdnlab.GPMPC());"
        f"print([m for m in {slow} if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
