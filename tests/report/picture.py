"""`python -m tests.report.picture` redraws docs/report.png: the top of a stream model's report."""

import shutil
from pathlib import Path

from playwright.sync_api import sync_playwright

from stream_mcdc import StreamMCDC
from stream_mcdc_connectors.demo.fleet import reports
from stream_mcdc_connectors.report import render_report

PICTURE = Path(__file__).parents[2] / "docs" / "report.png"
WIDTH, MARGIN = 1100, 12

if __name__ == "__main__":
    model = StreamMCDC(ignore=["node"])
    model.learn_many(list(reports(30_000)))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 900})
        page.set_content(render_report(model, title="Generated fleet"))
        page.locator(".cluster[open]").evaluate("cluster => cluster.open = false")
        box = page.locator("#clusters").bounding_box()
        top = {"x": 0, "y": 0, "width": WIDTH, "height": box["y"] + box["height"] + MARGIN}
        page.screenshot(path=PICTURE, clip=top, full_page=True)
