"""Binder's configuration agrees with the project's."""

import json
import os
import re
import runpy
import tomllib
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from wdnlab.ui.server_settings import MAX_MESSAGE_BYTES

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def environment(path):
    """The conda packages, and the pip section."""
    spec = yaml.safe_load((ROOT / path).read_text(encoding="utf-8"))
    assert spec["channels"] == ["conda-forge"]
    *conda, pip = spec["dependencies"]
    return conda, pip["pip"]


def script(name):
    return runpy.run_path(str(ROOT / "binder" / name))


def test_both_environments_have_the_same_python():
    conda, pip = environment("environment.yml")
    assert conda == environment("binder/environment.yml")[0]
    assert conda[0].removeprefix("python=") in SpecifierSet(PYPROJECT["project"]["requires-python"])
    assert pip == ["--editable ."]  # so that pyproject.toml is its only list


def test_binder_pins_every_dependency_at_a_version_that_the_project_allows():
    lines = environment("binder/environment.yml")[1]
    assert all(re.fullmatch(r"[a-z0-9-]+==[\w.]+", line) for line in lines)
    pins = dict(line.split("==") for line in lines)
    for wanted in map(Requirement, PYPROJECT["project"]["dependencies"]):
        pin = pins.get(canonicalize_name(wanted.name))
        assert pin and pin in wanted.specifier, f"{wanted}: run python binder/pin.py"


@pytest.mark.skipif(os.name == "nt", reason="Windows has no executable bit")
@pytest.mark.parametrize("name", ["postBuild", "start"])
def test_the_scripts_can_run(name):
    path = ROOT / "binder" / name
    assert os.access(path, os.X_OK)
    assert path.read_bytes().startswith(b"#!/usr/bin/env bash\n")


def test_the_server_is_configured_and_keeps_its_other_settings(tmp_path):
    path = tmp_path / "etc/jupyter/jupyter_server_config.json"
    path.parent.mkdir(parents=True)
    path.write_text(json.dumps({"ServerApp": {"port": 1, "tornado_settings": {"gzip": True}}}))
    script("configure.py")["configure"](tmp_path)
    server = json.loads(path.read_text())["ServerApp"]
    assert server["port"] == 1
    assert server["tornado_settings"] == {
        "gzip": True,
        "websocket_max_message_size": MAX_MESSAGE_BYTES,
        "mathjax_url": None,
        "mathjax_config": None,
    }


def test_one_command_sets_every_link_and_each_opens_a_notebook(tmp_path):
    (tmp_path / "docs").mkdir()
    pages = [tmp_path / "README.md", tmp_path / "docs/binder.md"]
    for page in pages:
        page.write_bytes((ROOT / page.relative_to(tmp_path)).read_bytes())
    point = script("links.py")["point"]
    point(tmp_path, "first/try")
    count = point(tmp_path, "https://github.com/school/water.git", "term/1")
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    links = [urlsplit(link) for link in re.findall(r"https://mybinder.org/v2/[^\s)]+", text)]
    assert len(links) == count >= 2
    for link in links:
        assert link.path == "/v2/gh/school/water/term%2F1"
        [target] = parse_qs(link.query)["urlpath"]
        assert (ROOT / re.fullmatch("(?:lab/tree|voila/render)/(.+)", unquote(target))[1]).is_file()
    with pytest.raises(SystemExit, match="OWNER/REPOSITORY"):
        point(tmp_path, "water")


def test_the_wheel_carries_the_lessons_and_not_their_solutions():
    wheel = PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert wheel["force-include"]["notebooks"] == "wdnlab/notebooks"
    assert "instructors" not in [*wheel["packages"], *wheel["force-include"]]
