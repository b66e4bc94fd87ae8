"""A reader in JupyterLab: change a parameter, run the cells, move a slider."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time

import nbformat
import pytest
from helpers import ROOT
from playwright.sync_api import expect, sync_playwright

import epinoise as en
from epinoise.report import notebooks

pytestmark = pytest.mark.browser
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
LAB_SETTINGS = {
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "notebook-extension/tracker": {"windowingMode": "none"},
}


@pytest.fixture
def lab(tmp_path):
    """The address of zhao2019 in a JupyterLab of its own. The copy is small, and writes here."""
    notebook = nbformat.read(ROOT / "notebooks" / "zhao2019.ipynb", as_version=4)
    small = {
        "n_paths": 32,
        "n_cases": 4,
        "dt": 0.05,
        "t_end": 20,
        "seed": 0,
        "out": "out",
        "overrides": {},
    }
    notebook.cells[1].source = "\n".join(f"{name} = {value!r}" for name, value in small.items())
    nbformat.write(notebook, tmp_path / "zhao2019.ipynb")
    for plugin, settings in LAB_SETTINGS.items():
        path = tmp_path / "config/lab/user-settings/@jupyterlab" / f"{plugin}.jupyterlab-settings"
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(settings))
    token = secrets.token_hex()
    command = [
        sys.executable, "-m", "jupyterlab", "--no-browser", "--ip=127.0.0.1", "--allow-root",
        f"--IdentityProvider.token={token}", "--LabApp.news_url=",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]  # fmt: skip
    folders = {
        f"JUPYTER_{kind.upper()}_DIR": str(tmp_path / kind)
        for kind in ("config", "data", "runtime")
    }
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | folders) as server:
        try:
            while not list(tmp_path.glob("runtime/jpserver-*-open.html")):
                assert server.poll() is None
                time.sleep(0.2)
            port = json.loads(next(tmp_path.glob("runtime/jpserver-*.json")).read_text())["port"]
            yield f"http://127.0.0.1:{port}/lab/tree/zhao2019.ipynb?token={token}"
        finally:
            server.terminate()


def find_chromium():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "Install Chromium, and put it on PATH."
    return chromium


def test_a_parameter_and_a_slider_change_the_results(lab, tmp_path):
    chromium = find_chromium()
    expect.set_options(timeout=240_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page()
        page.set_default_timeout(120_000)
        page.goto(lab)
        expect(page.locator("#jp-main-statusbar")).to_contain_text("Idle")
        page.locator(".jp-CodeCell .cm-content").first.click()
        page.keyboard.press("Control+End")
        page.keyboard.press("ArrowLeft")
        page.keyboard.insert_text("'beta': 0.9")
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.get_by_text("Run All Cells", exact=True).click()

        summary, picture = page.locator(".widget-html-content"), page.locator("img.widget-image")
        expect(summary).to_contain_text("R₀ = 3")
        picture.scroll_into_view_if_needed()
        before, address = picture.screenshot(), picture.get_attribute("src")
        slider = page.locator(".widget-slider", has=page.get_by_text("beta", exact=True))
        slider.locator(".noUi-handle").drag_to(slider.locator(".widget-label"))
        expect(summary).to_contain_text("R₀ = 0")
        expect(picture).not_to_have_attribute("src", address)
        assert picture.screenshot() != before
        page.screenshot(path=tmp_path / "lab.png")
    assert "beta,0.9,0.9,0.9,0.9" in (tmp_path / "out" / "parameters.csv").read_text()


def test_a_report_stands_alone_offline(tmp_path):
    made = notebooks.report("cholera", tmp_path / "report", {"n_paths": 32, "n_cases": 32})
    alone = shutil.copy(made, tmp_path / "alone.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=QUIET)
        page, asked = browser.new_context(offline=True).new_page(), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(alone.as_uri())
        assert asked == [alone.as_uri()] and not page.locator("a[href], script").count()
        assert page.title() == en.load("cholera").name
        assert page.locator("h2").first.inner_text().startswith("Summary")
        assert page.locator("h2 math").count() == 1
        assert page.locator("mfrac").first.bounding_box()["height"] > 0
        assert not re.search(r"[$\\]", page.inner_text("body"))
