"""A lesson under ``wdnlab lab``, and the app as Binder serves it, in Chromium with no internet."""

import json
import os
import secrets
import shutil

import pytest
from playwright.sync_api import expect

from browser import harness
from wdnlab.ui.launch import app_path
from wdnlab.ui.server_settings import server_config


@pytest.fixture
def tab():
    if not (path := harness.find_chromium()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium was not found.")
    with harness.offline_chromium(path) as browser:
        yield harness.Tab(browser)


def test_the_first_lesson_under_wdnlab_lab(tab, tmp_path, monkeypatch):
    monkeypatch.setenv("JUPYTER_TOKEN", token := secrets.token_hex())
    command = ["-m", "wdnlab", "lab", str(tmp_path / "new"), "--no-browser", "--port", "{port}"]
    with harness.serving(command) as server:
        page = tab.page
        page.set_viewport_size({"width": 1366, "height": 8000})  # cells out of view are not drawn
        page.goto(f"{server.url}lab/tree/01-a-water-network.ipynb?token={token}")
        expect(page.locator(".jp-StatusBar-Widget, #jp-main-statusbar").first).to_contain_text(
            "Idle"
        )
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.get_by_text("Run All Cells", exact=True).click()
        expect(page.get_by_text("To do.")).to_have_count(3)
        expect(page.locator("mjx-container[display=true]")).to_have_count(4)
        expect(page.locator(".wdn-plot[data-drawn]")).to_have_count(6)
        page.locator(".widget-slider [role=slider]").first.press("Home")
        expect(page.get_by_text("The pump delivers 0.0 L/s")).to_be_visible()
    assert len(list((tmp_path / "new").glob("*.ipynb"))) == 10


def test_the_app_as_a_server_extension(tab, tmp_path):
    shutil.copy(app_path("workbench"), tmp_path)
    (tmp_path / "settings.json").write_text(json.dumps(server_config()))
    with harness.jupyterlab(tmp_path, f"--config={tmp_path / 'settings.json'}") as server:
        tab.open(server.url.format("workbench.ipynb").replace("lab/tree", "voila/render"))
        before = tab.traces("Operation")
        tab.enter("Horizon", 2)
        assert tab.traces("Operation") != before
