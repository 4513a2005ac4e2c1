"""Each kind of report in a real browser, on a desktop, on a phone and on paper."""

import numpy as np
import pandas as pd
import pytest

import earl_spark
from tests.manual.browser import SCREENS, chromium, saved_report
from tests.report.runs import RUNS
from tests.support import PARAMETRIC

# What reaches past the page or past its own box, or is cut off.
OVERFLOWING = """() => [...document.querySelectorAll('body *')].filter(element => {
    const box = element.getBoundingClientRect();
    const isBlock = getComputedStyle(element).display !== 'inline' && !element.closest('.loss');
    const isOutside = box.right > document.documentElement.clientWidth + 1 || box.left < -1;
    return box.width > 0 && (isOutside || (isBlock && element.scrollWidth > element.clientWidth + 1));
}).map(element => element.tagName + ': ' + element.textContent.slice(0, 60))"""
# An A4 page with its margins, in pixels.
PAPER = {"width": 680, "height": 1000}


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def assert_fits_and_stands_alone(browser, report):
    for medium, size in [*(("screen", size) for size in SCREENS.values()), ("print", PAPER)]:
        page = browser.new_page(viewport=size)
        complaints, requests = [], []
        page.on("console", lambda message, to=complaints: to.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda request, to=requests: to.append(request.url))
        page.emulate_media(media=medium)
        page.goto(report.as_uri())
        if medium == "screen":
            page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.evaluate(OVERFLOWING) == [], size
        assert complaints == [] and [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0 && image.alt)")
        assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
        assert page.evaluate("[...document.querySelectorAll('td')].every(cell => cell.checkVisibility())")
        assert page.locator(".verdict").count() == 1
        page.close()


@pytest.mark.parametrize("name", RUNS)
def test_a_report_fits_and_fetches_nothing(browser, name, tmp_path):
    report = saved_report(name, tmp_path)
    assert_fits_and_stands_alone(browser, report)
    page = browser.new_page(viewport=SCREENS["desktop"])
    page.goto(report.as_uri())
    assert page.locator("nav").bounding_box()["y"] <= SCREENS["desktop"]["height"] + 20


@pytest.mark.parametrize("count", [2, 5, 8])
def test_many_arms_long_names_and_huge_costs_fit_too(browser, count, tmp_path):
    rng = np.random.default_rng(0)
    arms = [f"<b>acetylsalicylic{'x' * 25}{number}</b> 100 MG Oral Tablet" for number in range(count)]
    name, arm, x = "W" * 70, rng.integers(count, size=4000), rng.normal(size=4000)
    frame = pd.DataFrame(
        {name: 1e7 * x, "drug": np.array(arms)[arm], "kind": rng.choice(["$x^$ <i>", "語" * 40], 4000)}
    )
    frame["cost"] = 1e8 * (x * (arm % 2) + rng.normal(size=4000))
    settings = PARAMETRIC | {"treatment": "drug", "arms": arms, "outcome": "cost", "better": "lower"}
    result = earl_spark.fit(frame, **settings, covariates=[name, "kind"], report_by=["kind", name], by="kind")
    report = tmp_path / "report.html"
    report.write_text(result.to_html(), encoding="utf-8")
    assert_fits_and_stands_alone(browser, report)
    for figure in result.figures.values():
        figure.savefig(tmp_path / "figure.pdf")
