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
from support import free_port, logged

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


def test_training_shows_its_lead_and_overlays_the_receivers(tmp_path, visit):
    def cards():
        page = visit()
        page.locator("scalar-card", has_text="dB_ahead_of_oracle").locator(
            "tb-data-table-content-row"
        ).first.wait_for(timeout=10_000)
        page.wait_for_timeout(1500)
        return page

    def numbers(page, title):
        rows = page.locator("scalar-card", has_text=title).locator("tb-data-table-content-row")
        return {
            name: (float(smoothed), float(value))
            for row in rows.all_inner_texts()
            for name, smoothed, value in re.findall(r"(\w+)\s+(-?[\d.]+)\s+(-?[\d.]+)", row)[:1]
        }

    words = (
        "train --burst-probability 0.03 --burst-db 15 --ebn0-range 11,20 --validate-ebn0 13:16:1"
    )
    words += " --steps 3000 --decay-steps 3000 --validate-every 500 --out runs/bursts"
    words += " --threads 1"  # threads that wait for each other stall while the browser has a core
    with running(tmp_path, "twrc_torch", words) as training:
        eventually(cards).screenshot(path=tmp_path / "training-live.png")
        assert training.poll() is None and training.wait(600) == 0
    log = logged(tmp_path / "runs/bursts/tensorboard/learned")
    lead = log["advantage/dB_ahead_of_analytic"][-1][1]

    def settled():
        page = cards()
        assert numbers(page, "dB_ahead_of_analytic")["learned"] == pytest.approx(
            [lead] * 2, abs=0.005
        )
        return page

    page = eventually(settled, 30)
    page.screenshot(path=tmp_path / "training.png")
    assert numbers(page, "EbN0_dB_for_FER").keys() == {"learned", "analytic", "oracle"}
    dots = page.locator("scalar-card", has_text="EbN0_dB_for_FER").locator(".row-circle span")
    assert len(set(dots.evaluate_all("dots => dots.map(dot => dot.style.backgroundColor)"))) == 3
    card = page.locator("scalar-card", has_text="dB_ahead_of_analytic").bounding_box()
    assert lead > 0.5 and card["y"] + card["height"] < page.viewport_size["height"]
