import os
import re

import numpy as np
import pytest
from browser import CHROMIUM, DRIVER, chromium, requests, visit
from helpers import allowing
from matplotlib import colormaps, colors
from pages import HOSTILE, IDS, NAMES, SHAPES, panel
from selenium.webdriver import ActionChains

import carpm
from carpm.reporting import explorer

pytestmark = pytest.mark.skipif(
    not ((CHROMIUM and DRIVER) or os.environ.get("CARPM_REQUIRE_BROWSER")), reason="needs chromium and chromedriver"
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return carpm.report(*panel()[1:], tmp_path_factory.mktemp("report") / "r.html", SHAPES, title=HOSTILE[0])


@pytest.fixture(scope="module")
def driver():
    with chromium() as started:
        yield started


@pytest.fixture
def page(driver, path):
    """Every test ends with nothing in the console, and nothing fetched but the file."""
    visit(driver, path)
    yield driver
    assert driver.get_log("browser") == []
    assert requests(driver) == [driver.current_url]


def find(page, selector):
    return page.find_element("css selector", selector)


def press(page, text):
    page.find_element("xpath", f"//button[text()='{text}']").click()


def hover(page, area):
    shape = find(page, f"#shapes [data-area='{area}']")
    page.execute_script("arguments[0].scrollIntoView({block: 'center'})", shape)
    ActionChains(page, duration=0).move_to_element(shape).perform()
    return " ".join(find(page, "#tooltip").text.split())


def fills(page):
    return page.execute_script("return [...document.querySelectorAll('#shapes path')].map(p => p.getAttribute('fill'))")


def column(page, number):
    cells = f"[...document.querySelectorAll('#table td:nth-child({number})')]"
    return page.execute_script(f"return {cells}.map(cell => cell.textContent)")


@allowing("joined to the map's")
def test_hover_gives_the_name_the_estimate_and_the_interval_of_each_period(page):
    def expected(row):
        return f"Relative risk {row['median']:.2f} 95% interval {row.lower:.2f} to {row.upper:.2f}"

    _, model, fit = panel()
    text = hover(page, 9)
    assert text.startswith(f"County 9 ({IDS[9]})") and expected(carpm.relative_risk(model, fit).loc[IDS[9]]) in text
    find(page, "#later").click()
    high = (carpm.relative_risk(model, fit, by="year")["exceedance"].xs(2020, level="year") > 0.95).sum()
    assert re.match(f"2020: .* above 1 in {high} of", find(page, "#finding").text)
    text = hover(page, 5)
    assert (
        expected(carpm.relative_risk(model, fit, by="year").loc[IDS[5], 2020]) in text and "Deaths suppressed" in text
    )
    find(page, "#later").click()
    assert "2021 Relative risk –" in hover(page, 6) and fills(page)[6] == "#bdbdbd"


def test_the_switch_recolours_the_map(page):
    seen = {}
    for button in ("Raw rate", "Estimate", "Uncertainty", "Probability above 1"):
        press(page, button)
        seen[find(page, "#legend-title").text] = shades = tuple(fills(page))
        assert find(page, "#layers [aria-pressed='true']").text == button
    assert len(set(seen.values())) == 4
    expected = colormaps["PuOr_r"](carpm.relative_risk(*panel()[1:]).exceedance[IDS].to_numpy())
    assert colors.to_rgba_array(shades) == pytest.approx(expected, abs=0.03)


def test_the_table_sorts_pages_and_searches(page):
    risks = carpm.relative_risk(*panel()[1:])["median"][IDS].to_numpy()
    assert column(page, 2) == [f"{risk:.2f}" for risk in np.sort(risks)[::-1][:20]]
    find(page, "#next-page").click()
    assert column(page, 1)[-1] == NAMES[risks.argmin()]
    press(page, "Relative risk")
    assert column(page, 1)[0] == NAMES[risks.argmin()]
    find(page, "#search").send_keys("dona")
    assert column(page, 1) == ["Doña Ana"]


def test_users_text_stays_text(page):
    assert page.title == find(page, "h1").text == HOSTILE[0]
    for area, name in enumerate(HOSTILE):
        assert hover(page, area).startswith(name)
    press(page, "Id")
    assert column(page, 1)[:4] == HOSTILE
    assert page.execute_script("return [document.scripts.length, document.querySelector('img[onerror]')]") == [2, None]


def test_on_a_phone_nothing_runs_off_the_page_and_the_map_zooms(page, path):
    visit(page, path, 360, 700)
    assert hover(page, 23)
    assert page.execute_script("return document.documentElement.scrollWidth") == 360
    width = find(page, "#shapes [data-area='8']").rect["width"]
    find(page, "#zoom-in").click()
    assert find(page, "#shapes [data-area='8']").rect["width"] == pytest.approx(2 * width, abs=2)


@allowing("joined to the map's")
def test_a_large_map_switches_between_images(page, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_SHAPES", 10)
    visit(page, carpm.report(*panel()[1:], tmp_path / "large.html", SHAPES, cross_validate=False))
    before = find(page, "#map-image").get_attribute("src")
    press(page, "Uncertainty")
    assert find(page, "#map-image").get_attribute("src") != before and len(column(page, 1)) == 20


@allowing("joined to the map's")
def test_a_small_count_is_shown_as_masked(driver, tmp_path):
    data, model, fit = panel()
    counts = data.query("year == 2020").set_index("fips")["deaths"][IDS]
    visit(driver, carpm.report(model, fit, tmp_path / "r.html", SHAPES, mask_below=int(counts.min()) + 1))
    find(driver, "#later").click()
    assert "Deaths masked" in hover(driver, counts.argmin()) and "masked" not in hover(driver, counts.argmax())
    requests(driver)  # the next test counts its own
