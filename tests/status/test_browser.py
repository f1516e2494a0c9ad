"""The page in headless Chromium, served by the real monitor."""

import re
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from sigmaspec import fit_model, save_model
from sigmaspec_daemon._status import StatusConfig, serve_status
from sigmaspec_plugins import MLPCR
from tests.support import mixtures
from tests.support.monitor import PATIENCE, Monitor, forked_monitor

from .history import write_history

playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
expect = playwright.expect
expect.set_options(timeout=1000 * PATIENCE)

HOSTILE = "<img src=x onerror=\"document.title='run'\"></p><script>alert(1)</script>"
ODD = "<i>line</i> 2/ü&#"
QUIET = "gpu quic background-networking component-update sync"


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        flags = [f"--disable-{feature}" for feature in QUIET.split()]
        yield driver.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def page(browser):
    """A page that must throw nothing, break no rule of its policy, and draw no NaN."""
    page, problems = browser.new_page(), []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("pageerror", lambda error: problems.append(error.message))
    page.on("console", lambda message: problems.append(message.text))
    yield page
    assert not re.search("NaN|undefined|Infinity", page.content())
    page.close()
    assert [text for text in problems if "net::ERR_" not in text] == []


@pytest.mark.study
def test_the_page_follows_the_monitor_until_it_stops(page, tmp_path, rng):
    pure = mixtures.bands(120)
    calibration = mixtures.dataset(*mixtures.mixtures(rng, 60, pure))
    save_model(fit_model(MLPCR(n_components=3), calibration, "nir"), tmp_path / "nir.model")
    instrument = {"model": "nir.model", "profile": "nir", "persistence": 2}
    spectrum = np.array([[1.25, 1, 1]]) @ pure
    with Monitor(tmp_path, {"nir1": instrument, ODD: instrument}, status={"port": 0}) as monitor:
        url = re.search(r"status page: (\S+)", monitor.log)[1]
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        page.goto(url)
        page.locator(".tile", has_text="nir1").click()
        article, alarms = page.locator("article"), page.locator(".active li")
        expect(article.locator("h2")).to_have_text("nir1")
        expect(article).to_contain_text("No results yet")

        gappy = spectrum.copy()
        gappy[0, 50:53] = np.nan
        monitor.deliver("nir1", gappy, samples=[HOSTILE])
        expect(article.locator(".last")).to_contain_text(HOSTILE)
        expect(article.locator(".marks .imputed")).to_have_count(3)
        c0 = article.locator("figure", has_text="c0")
        assert float(c0.locator("b").inner_text()) == pytest.approx(1.25, abs=0.005)
        c0.locator(".plot").hover()
        expect(page.locator("#readout")).to_contain_text(HOSTILE)
        expect(page.locator("body script, img[onerror], i")).to_have_count(0)
        expect(alarms).to_have_count(0)

        interferent = 0.1 * np.exp(-0.5 * ((np.arange(120) - 15) / 3) ** 2)
        monitor.deliver(ODD, np.repeat(spectrum + interferent, 2, axis=0))
        expect(alarms).to_contain_text(f"{ODD} outliers")
        expect(page.locator(".tile", has_text=ODD)).to_contain_text("Out of specification")
        expect(page).to_have_title("(1) sigmaspec")
        alarms.get_by_role("link").click()
        expect(c0.locator(".outlier")).to_have_count(2)
        expect(article).to_contain_text("most at 1030")

        with closing(sqlite3.connect(monitor.database, timeout=PATIENCE)) as other:
            other.execute("BEGIN IMMEDIATE")
            keys = monitor.send("nir1", spectrum)
            expect(page.locator(".summary")).to_have_text("2failure")
        monitor.wait(keys)
    expect(page.get_by_role("alert")).to_contain_text("The monitor is not answering")
    assert all(address.startswith(url) for address in requested)


@pytest.mark.study
def test_the_page_shows_each_product_and_strikes_out_what_is_not_current(page, tmp_path, rng):
    pure = mixtures.bands(120)
    calibration = mixtures.dataset(*mixtures.mixtures(rng, 60, pure))
    save_model(fit_model(MLPCR(n_components=3), calibration, "nir"), tmp_path / "nir.model")
    products = {name: {"model": "nir.model"} for name in ("lean", ODD)}
    with forked_monitor(tmp_path, {"nir": {"products": products}}, status={"port": 0}) as monitor:
        monitor.deliver("nir", [np.array([0.8, 1, 1]) @ pure], product="lean")
        monitor.deliver("nir", [rich := np.array([1.2, 1, 1]) @ pure], product=ODD)
        page.goto(re.search(r"status page: (\S+)", monitor.log)[1])
        c0 = page.locator("figure", has_text="c0").locator(".reading")
        expect(page.locator(".tile")).to_contain_text(ODD)
        assert float(c0.locator("b").inner_text()) == pytest.approx(1.2, abs=0.005)
        page.get_by_role("link", name="lean").click()
        expect(page.locator(".last")).to_contain_text("uncertain")
        assert float(c0.locator("b").inner_text()) == pytest.approx(0.8, abs=0.005)

        monitor.deliver("nir", [rich] * 6, product=ODD)
        expect(page.locator(".tile")).to_contain_text("not current")
        expect(c0).to_have_css("text-decoration-line", "line-through")


def test_a_hundred_instruments_and_tiny_values_fit_a_phone(page, tmp_path):
    write_history(path := tmp_path / "results.db", 2500, [f"nir{n}" for n in range(100)])
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript("""
            UPDATE results SET instrument = 'nir7';
            UPDATE estimates SET value = 1.2345e-7, sd = iif(position, 1e-9, NULL);
            UPDATE instruments SET health = 'failure' WHERE instrument = 'nir7';
        """)
    page.set_viewport_size({"width": 360, "height": 700})
    with serve_status(path, StatusConfig(port=0)) as server:
        page.goto(server.url)
        expect(page.locator(".tile")).to_have_count(100)
        expect(page.locator(".tile").first).to_have_accessible_name(re.compile("nir7, Failure"))
        reading = page.locator("figure", has_text="protein").locator(".reading")
        expect(reading).to_have_text(re.compile(r"1\.23[45]e−7 ± 0\.020e−7"))
        page.get_by_role("link", name="1 h").click()
        expect(page.locator("article")).to_contain_text("one in every 8 s")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
