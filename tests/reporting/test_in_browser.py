import base64
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from browser import CHROMIUM, DRIVER, chromium, requests, visit
from helpers import allowing
from matplotlib import colormaps, colors
from pages import HOSTILE, IDS, NAMES, SHAPES, panel
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

import carpm
from carpm.reporting import explorer

pytestmark = pytest.mark.skipif(
    not ((CHROMIUM and DRIVER) or os.environ.get("CARPM_REQUIRE_BROWSER")), reason="needs chromium and chromedriver"
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    target = tmp_path_factory.mktemp("report") / "r.html"
    return carpm.report(*panel()[1:], target, SHAPES, title=HOSTILE[0], map_area="GEOID")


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


def box(page, selector):
    return page.execute_script("return document.querySelector(arguments[0]).getBoundingClientRect().toJSON()", selector)


def tap(page, selector):
    page.execute_script("document.querySelector(arguments[0]).scrollIntoView({block: 'nearest'})", selector)
    at = box(page, selector)
    point = {"x": at["x"] + at["width"] / 2, "y": at["y"] + at["height"] / 2}
    page.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [point]})
    page.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def keys(page, *pressed):
    ActionChains(page).send_keys(*pressed).perform()


def outlined(page, name):
    return find(page, f"#{name}").get_attribute("d")


def course(page):
    rows = "[...document.querySelectorAll('#course tbody tr')]"
    return page.execute_script(f"return {rows}.map(row => [...row.cells].map(cell => cell.textContent))")


def fills(page):
    return page.execute_script("return [...document.querySelectorAll('#shapes path')].map(p => p.getAttribute('fill'))")


def column(page, number):
    cells = f"[...document.querySelectorAll('#table td:nth-child({number})')]"
    return page.execute_script(f"return {cells}.map(cell => cell.textContent)")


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
    for button in ("Crude rate ratio", "Estimate", "Uncertainty", "Probability above 1"):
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
    find(page, "#table td button").click()
    assert find(page, "#pinned-title").text.startswith(HOSTILE[0])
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
    find(driver, f"#shapes [data-area='{counts.argmin()}']").click()
    assert [row.count("masked") for row in course(driver)[:2]] == [3, 3]
    requests(driver)  # the next test counts its own


def test_the_finding_and_the_map_come_first(page):
    assert box(page, "#finding")["bottom"] < box(page, "#shapes")["top"] < 500
    assert box(page, "#model")["top"] > box(page, "#table")["bottom"]


def test_after_back_the_controls_agree_with_the_map(page, path):
    page.execute_script("addEventListener('unload', () => {})")  # so that the page is loaded again, and not thawed
    find(page, "#step").send_keys("2021")
    find(page, "#search").send_keys("wake")
    page.get("about:blank")
    page.back()
    step = page.execute_script("return document.getElementById('step').value")
    assert find(page, "#legend-title").text == f"Relative risk: {step}"
    assert len(column(page, 1)) == (1 if find(page, "#search").get_property("value") else 20)
    visit(page, path)  # going back fetched the file a second time


def test_a_pinned_area_shows_its_course(page):
    _, model, fit = panel()
    risks = carpm.relative_risk(model, fit, by="year").loc[IDS[9]]
    rates = 1e5 * carpm.relative_risk(model, fit, baseline=1, by="year").loc[IDS[9]]
    find(page, "#shapes [data-area='9']").click()
    pinned = outlined(page, "pin")
    hover(page, 3)
    find(page, "#later").click()
    assert find(page, "#pinned-title").text == f"County 9 ({IDS[9]}): 2020" and outlined(page, "pin") == pinned != ""
    for row, risk, rate in zip(course(page)[1:], risks.itertuples(), rates.itertuples(), strict=True):
        assert row[0].startswith(str(risk.Index))
        assert row[1:3] == [f"{risk.median:.2f}", f"{risk.lower:.2f} to {risk.upper:.2f}"]
        assert (row[4], row[-1]) == (f"{risk.upper / risk.lower:.2f}", f"{rate.lower:.1f} to {rate.upper:.1f}")
    heights = [float(dot.get_attribute("cy")) for dot in page.find_elements("css selector", "#charts circle")]
    assert np.corrcoef(heights, risks["median"])[0, 1] < -0.999
    assert f"Uncertainty (upper ÷ lower) {course(page)[1][4]}" in hover(page, 9)


@pytest.mark.parametrize("size", [(390, 844), (844, 390)], ids=["upright", "landscape"])
def test_on_a_phone_the_box_covers_nothing_and_closes(page, path, size):
    visit(page, path, *size)
    wait = WebDriverWait(page, 30, 0.02)
    tap(page, "#shapes [data-area='20']")
    wait.until(lambda _: find(page, "#pinned-title").text.startswith("Wake"))
    at = box(page, "#box")
    assert min(at["top"], at["left"]) >= 0 and at["right"] <= size[0] and at["bottom"] <= size[1]
    assert at["top"] >= max(box(page, "#zoom")["bottom"], box(page, "#legend")["bottom"])
    assert not find(page, "#tooltip").is_displayed()
    assert page.execute_script("return document.documentElement.scrollWidth") == size[0]
    tap(page, "#unpin")
    wait.until(lambda _: not find(page, "#pinned").is_displayed())
    before = box(page, "#table td:first-child")["left"], box(page, "#table td:last-child")["left"]
    page.execute_script("document.getElementById('table').parentNode.scrollLeft = 300")
    assert box(page, "#table td:first-child")["left"] == pytest.approx(before[0], abs=1)
    assert box(page, "#table td:last-child")["left"] < before[1]


def test_the_keyboard_moves_the_map_and_keeps_its_place(page):
    def corner():
        return np.array(find(page, "#shapes").get_dom_attribute("viewBox").split()[:2], dtype=float)

    find(page, "#later").send_keys(*[Keys.ENTER] * 5)
    assert page.switch_to.active_element == find(page, "#later") and "2023" in find(page, "#legend-title").text
    keys(page, Keys.TAB, "+")
    before = corner()
    keys(page, Keys.RIGHT, Keys.UP)
    assert np.sign(corner() - before).tolist() == [1, -1]
    find(page, "#next-page").send_keys(Keys.ENTER, Keys.ENTER)
    assert page.switch_to.active_element == find(page, "#next-page") and len(column(page, 1)) == 4
    find(page, "#table td button").send_keys(Keys.ENTER)
    assert find(page, "#pinned").is_displayed()
    keys(page, Keys.ESCAPE)
    assert not find(page, "#pinned").is_displayed()
    assert page.switch_to.active_element == find(page, "#table td button")


def test_dragging_a_zoomed_map_pins_nothing(page):
    find(page, "#zoom-in").click()
    before, shapes = box(page, "#shapes [data-area='8']"), find(page, "#shapes")
    ActionChains(page, duration=0).click_and_hold(shapes).move_by_offset(40, 0).release().perform()
    assert box(page, "#shapes [data-area='8']")["x"] == pytest.approx(before["x"] + 40, abs=2)
    assert not find(page, "#pinned").is_displayed()


def test_search_forgives_spelling_and_its_outline_stays(page):
    wanted = {"Wake Parish": 20, "st bernard": 21, "Saint Bernard": 21, "tromso": 22, "george’s": 23, IDS[9]: 9}
    for query, area in {"nowhere": None, "StBernard": 21, "Wake, ty": 20, **wanted}.items():
        find(page, "#search").clear()
        find(page, "#search").send_keys(query)
        assert column(page, 1) == ([] if area is None else [NAMES[area]])
    hover(page, 2)
    find(page, "#zoom-in").click()
    assert outlined(page, "found") == find(page, "#shapes [data-area='9']").get_attribute("d")
    find(page, "#search").clear()
    find(page, "#search").send_keys("Wake County")
    assert "Wake" in column(page, 1) and "closest to" in find(page, "#count").text


def test_on_paper_the_table_is_whole_and_fits(page, path):
    visit(page, path, 680, 900)  # A4 less its margins
    page.execute_script(
        "addEventListener('beforeprint', () => window.printed = document.querySelectorAll('#table tr').length)"
    )
    page.execute_cdp_cmd("Page.printToPDF", {"pageRanges": "1"})
    assert page.execute_script("return window.printed") == 25 and len(column(page, 1)) == 20
    page.execute_script("dispatchEvent(new Event('beforeprint'))")
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    try:
        assert box(page, "#table")["right"] <= 680
        assert not find(page, "#table th button").is_displayed() and find(page, "#table th").text == "Area"
    finally:
        page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs Poppler's pdftotext")
def test_every_printed_sheet_of_the_table_has_its_header_and_its_last_column(page):
    pdf = base64.b64decode(page.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 5})["data"])
    text = subprocess.run(
        ["pdftotext", "-layout", "-", "-"], input=pdf, capture_output=True, check=True
    ).stdout.decode()
    last_cell = re.compile(r" (01\d{3})$", re.M)
    sheets = list(filter(last_cell.search, text.split("\f")))
    assert sorted(last_cell.findall("\n".join(sheets))) == IDS
    assert len(sheets) > 1 and all("Uncertainty" in sheet for sheet in sheets)
