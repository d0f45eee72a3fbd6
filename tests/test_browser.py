"""TensorBoard in Chromium, with its default settings, while commands run.

The screenshots stay in the test's folder, which `--basetemp` chooses.
"""

import contextlib
import re
import shutil
import subprocess
import sys
import time

import pytest
from support import free_port

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def running(folder, module, words):
    with subprocess.Popen([sys.executable, "-m", module, *words.split()], cwd=folder) as process:
        try:
            yield process
        finally:
            process.terminate()


def eventually(check, seconds=120):
    deadline = time.monotonic() + seconds
    while True:
        try:
            return check()
        except Exception:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.5)


@pytest.fixture
def visit(tmp_path):
    """Opens a tab of a TensorBoard that watches runs/."""
    from playwright.sync_api import sync_playwright

    chromium = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    port = free_port()
    (tmp_path / "runs").mkdir()
    server = running(tmp_path, "tensorboard.main", f"--logdir runs --host 127.0.0.1 --port {port}")
    with server, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1600, "height": 1000})
        page.set_default_timeout(2000)

        def open_tab(tab=""):
            page.goto("about:blank")
            page.goto(f"http://127.0.0.1:{port}/{tab}", timeout=20_000)
            return page

        eventually(open_tab)
        yield open_tab


def test_a_running_sweep_shows_its_picture_and_counts(tmp_path, visit):
    def picture():
        image = visit().locator("image-card img").first
        assert image.evaluate("image => image.decode().then(() => image.naturalWidth)") == 870
        return image.get_attribute("src")

    def refreshed():
        assert picture() != first

    with running(tmp_path, "twrc_torch", "ber --ebn0 12.5:15:0.25 --threads 1") as sweep:
        first = eventually(picture)
        eventually(refreshed)
        page = visit()
        page.wait_for_timeout(2000)
        page.screenshot(path=tmp_path / "sweep.png")
        assert page.locator("scalar-card").count() == 0
        text = eventually(lambda: visit("#text").locator("tf-markdown-view pre").first.inner_text())
        page.screenshot(path=tmp_path / "sweep-text.png")
        assert (
            sweep.poll() is None and "running: point" in text and re.search(r"12\.50 +128 ", text)
        )


def test_the_first_screen_of_training_has_the_loss_and_the_baselines(tmp_path, visit):
    """The README's example, beside a narrower network."""

    def runs_in(page, title):
        rows = page.locator("scalar-card", has_text=title).locator("tb-data-table-content-row")
        return {text.split()[0] for text in rows.all_inner_texts()}

    def filled():
        page = visit()
        page.wait_for_timeout(4000)
        assert len(runs_in(page, "of_the_demapper")) == 6
        return page

    # Threads that wait for each other stall while another process has a core.
    words = "train burst-m4 --threads 1 --out runs/"
    with (
        running(tmp_path, "twrc_torch", f"{words}burst") as first,
        running(tmp_path, "twrc_torch", f"{words}narrow --hidden 16") as second,
    ):
        assert first.wait(900) == second.wait(900) == 0
    page = eventually(filled, 60)
    for title in ("EbN0_dB_for_FER", "dB_ahead_of_oracle", "of_the_demapper", "training_loss"):
        assert any(run.endswith("learned") for run in runs_in(page, title))
        top = page.locator("scalar-card", has_text=title).bounding_box()["y"]
        assert top + 200 < page.viewport_size["height"], "most of its chart is in view"
    assert "Infinity" not in page.inner_text("body")
    page.set_viewport_size({"width": 1600, "height": 1230})
    page.wait_for_timeout(1500)
    page.screenshot(path=tmp_path / "training.png")
