"""The report in a real browser, and its figures on their own."""

import os
import shutil
from pathlib import Path
from urllib.parse import unquote, urlparse

import pytest
from matplotlib.figure import Figure
from selenium import webdriver
from selenium.webdriver.common.by import By

import corrpipe
from corrpipe import figures
from corrpipe.catalog.catalog import SHAPE_CHECKS
from tests.helpers import Survey, cli, snapshot, unavailable

ODD_NAME = "<b>x $\\frac"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    driver, binary = (
        shutil.which("chromedriver"),
        shutil.which("chromium") or shutil.which("google-chrome"),
    )
    if not (driver and binary):
        unavailable("Chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync"
    )
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={tmp_path_factory.mktemp('browser')}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    design = {
        "stars": 3,
        "stars_per_night": 2,
        "nights": 1,
        "pointings": 1,
        "observations": 2,
        "scans": 40,
        "shape_checks": SHAPE_CHECKS,
    }
    survey = Survey.simulate(tmp_path_factory.mktemp("report"), **design, bad_baseline=0.4)
    survey.edit(targets={ODD_NAME: {"aliases": ["SCI 02"]}}).run()
    assert cli("report", survey.store_path).stdout == f"{survey.store_path}/report/index.html\n"
    return survey


def test_links_images_and_console_of_a_copied_site(browser, reported, tmp_path):
    site = shutil.copytree(reported.store_path / "report", tmp_path / "copied site")
    waiting, seen = [site / "index.html"], set()
    while waiting:
        seen.add(page := waiting.pop())
        browser.get(page.as_uri())
        links = browser.execute_script(
            "return [...document.querySelectorAll('a, img, script, "
            "link[rel=stylesheet]')].map(e => e.href || e.src)"
        )
        paths = {Path(unquote(urlparse(link).path)) for link in links}
        assert all(link.startswith(site.as_uri()) for link in links)
        assert all(path.is_file() for path in paths)
        assert browser.execute_script("return [...document.images].every(i => i.naturalWidth > 0)")
        assert not browser.find_elements(By.TAG_NAME, "b")
        waiting += {path for path in paths if path.suffix == ".html"} - seen - set(waiting)
    assert seen == set(site.rglob("*.html"))
    assert len(seen) == 6
    assert browser.get_log("browser") == []


def test_the_table_sorts_and_names_stay_text(browser, reported):
    def column(number):
        return [
            c.text
            for c in browser.find_elements(By.CSS_SELECTOR, f"#diameters td:nth-child({number})")
        ]

    browser.get((reported.store_path / "report/index.html").as_uri())
    heading = browser.find_elements(By.CSS_SELECTOR, "#diameters th")[1]
    expected = sorted(column(2), key=float)
    heading.click()
    assert column(2) == expected
    heading.click()
    assert column(2) == expected[::-1]

    browser.find_element(By.LINK_TEXT, ODD_NAME).click()
    assert browser.find_element(By.TAG_NAME, "h1").text == ODD_NAME
    pair = reported.truth()["SCI 02"]["bad_baseline"].split()[0]
    assert f'baseline: "{pair}"' in browser.find_element(By.CSS_SELECTOR, ".notices").text


def test_a_star_page_leads_with_its_number_and_nights(browser, survey, monkeypatch):
    monkeypatch.setattr("corrpipe.results.site.build.night_panels", lambda *_: [])
    monkeypatch.setattr("corrpipe.results.site.build.star_panels", lambda *_: [])
    survey.edit(targets={"SCI 01": {"parallax_mas": {"value": 100, "error": 1}}}).run()
    star, nights = survey.store.table("stars")[0], survey.store.table("nights")[:2]
    radius = f"{star['radius_rsun']:.4f} ± {star['radius_err_rsun']:.4f}"
    browser.get(corrpipe.report(survey.store_path).as_uri())
    assert radius in browser.find_element(By.ID, "diameters").text
    browser.find_element(By.LINK_TEXT, "SCI 01").click()
    lines = browser.find_element(By.TAG_NAME, "body").text.splitlines()
    assert lines[2] == f"{star['diameter_mas']:.4f} ± {star['diameter_err_mas']:.4f} mas"
    assert lines[3] == f"Radius: {radius} R☉"
    lines = browser.find_element(By.CSS_SELECTOR, "#nights tbody").text.splitlines()
    assert [line.split()[:2] for line in lines] == [
        [row["night"], f"{row['diameter_mas']:.4f}"] for row in nights
    ]
    browser.find_element(By.LINK_TEXT, nights["night"][1]).click()
    assert nights["night"][1] in browser.title


def test_only_changed_stars_are_redrawn(reported, tmp_path):
    survey = Survey(shutil.copytree(reported.folder, tmp_path / "survey"))
    site = survey.store_path / "report"
    before = snapshot(site)
    survey.edit(exclude=[{"star": "SCI 03", "baseline": "A0-G1"}]).run()
    corrpipe.report(survey.store_path)
    changed = {
        path.parent.name[:6]
        for path, state in snapshot(site / "stars").items()
        if state != before[path]
    }
    assert changed == {"sci-03"}

    survey.edit(exclude=[{"star": "SCI 03"}]).run()
    corrpipe.report(survey.store_path)
    assert not list(site.glob("stars/sci-03*"))


@pytest.mark.parametrize("name", [n for n in figures.__all__ if not hasattr(figures.raw, n)])
def test_every_figure_draws_on_given_axes_and_saves_as_pdf(reported, tmp_path, name):
    arguments = {"transfer_function": ("2024-01-01", "G1-A0")}.get(name, ("SCI 01",))
    across_stars = getattr(figures, name).__module__.endswith("survey")
    ax = Figure().subplots()
    assert getattr(figures, name)(reported.store, *arguments * (not across_stars), ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel() or name == "star_correlations"
    ax.figure.savefig(tmp_path / "figure.pdf")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


def test_tables_unresolved_and_failed_stars(real_data, tmp_path):
    (tmp_path / "point.csv").write_text("B/lambda,V2,V2_err\n5e7,1.01,0.02\n")
    raw = {"files": str(real_data / "matisse-pair/*science*"), "kind": "averaged"}
    tables = {"files": ["point.csv", str(real_data / "chara/PAVO*")], "kind": "table"}
    survey = Survey.create(tmp_path, data=[raw, tables], bootstraps=100)
    assert not survey.run().ok
    page = corrpipe.report(survey.store_path).read_text()
    assert "failed: no point has a usable calibrator" in page
    assert "unresolved" in page
