"""Opens reports in Chromium. To look at them yourself: python -m tests.manual.browser FOLDER [RUN ...]"""

import os
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.report.runs import RUNS, run

SCREENS = {"desktop": {"width": 1280, "height": 800}, "phone": {"width": 390, "height": 844}}
_NAMES = ("chromium", "chromium-browser", "google-chrome")


@contextmanager
def chromium():
    """The one in CHROMIUM, or else on the PATH."""
    path = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, _NAMES)), None)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path)
        yield browser
        browser.close()


def saved_report(name, folder):
    path = Path(folder, f"{name}.html").absolute()
    path.write_text(run(name).to_html(), encoding="utf-8")
    return path


def main(folder, *names):
    Path(folder).mkdir(exist_ok=True)
    with chromium() as browser:
        for name in names or RUNS:
            report = saved_report(name, folder)
            for screen, size in SCREENS.items():
                page = browser.new_page(viewport=size)
                page.goto(report.as_uri())
                page.screenshot(path=report.with_suffix(f".{screen}.first.png"))
                page.screenshot(path=report.with_suffix(f".{screen}.png"), full_page=True)
            page.pdf(
                path=report.with_suffix(".pdf"),
                format="A4",
                margin=dict.fromkeys(("top", "bottom", "left", "right"), "15mm"),
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
