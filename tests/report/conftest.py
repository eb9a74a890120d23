import os
import shutil

import pytest

import droprobust as dr


@pytest.fixture(scope="package")
def browser():
    chromium = shutil.which("chromium")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not installed.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def opened(browser, tmp_path):
    """Write a report and open it offline. Any error, alert or request fails the test."""
    page, trouble = browser.new_page(offline=True, viewport={"width": 1366, "height": 768}), []
    for event in "pageerror", "dialog", "console":
        page.on(event, lambda what: trouble.append(what))
    page.on("request", lambda request: request.url.startswith(("file:", "blob:")) or trouble.append(request))

    def open_report(adata, **options):
        dr.report(adata, tmp_path / "report.html", **options)
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector("#genes form:visible")
        return page

    yield open_report
    page.close()
    assert not trouble
