"""Open a report in headless Chromium."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright


@contextmanager
def opened_page(path, width=1280, height=800, **context):
    """The page with all its charts drawn. It must raise no error, and make no request."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(
            viewport={"width": width, "height": height}, **context
        )
        problems = []
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on("request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or problems.append(r.url))
        page.goto(path.as_uri())
        page.wait_for_function("[...document.querySelectorAll('.chart')].every(c => c.querySelector('.main-svg'))")
        yield page
        assert not problems


def check_page(path):
    """Every chart draws, and one downloads as SVG. Returns the page's text."""
    with opened_page(path) as page:
        with page.expect_download() as download:
            page.locator("section > button").last.click()
        assert Path(download.value.path()).read_text().startswith("<svg")
        return page.inner_text("body")
