"""Which pages the report makes, where it writes them, and what they say."""

import html
import os
import re
import shutil

import pytest

import corrpipe
from corrpipe.results.site.disagreement import disagreement
from corrpipe.results.site.drawing import Drawing, Easel, Panel
from tests.helpers import Survey, oifits, result, snapshot

QUICK = {"bootstraps": 20, "error_models": ["VAR", "SYS/ML"], "shape_checks": []}


@pytest.fixture
def no_pixels(monkeypatch):
    """Every drawing is new, so a figure that is drawn again is written again."""

    def draw(_, panel):
        return Drawing({f"{panel.name}.png": os.urandom(8)}, 1, 1)

    monkeypatch.setattr(Easel, "draw", draw)


def calibrated(folder, hdus=None, name="a.fits", **settings):
    (hdus or oifits()).writeto(folder / name)
    data = [{"files": "a*.fits", "kind": "calibrated"}]
    survey = Survey.create(folder, data=data, **QUICK | settings)
    assert survey.run().ok
    return survey


def text_of(index, folder):
    page = next(index.parent.glob(f"{folder}/index.html")).read_text()
    return " ".join(html.unescape(re.sub("<[^>]+>", "", page)).split())


def test_a_new_night_redraws_itself_and_its_star(no_pixels, survey, tmp_path):
    last = max(survey.folder.glob("nights/*"))
    held = last.rename(tmp_path / "held")
    survey.run()
    site = corrpipe.report(survey.store_path).parent
    before = snapshot(site)
    assert corrpipe.report(survey.store_path).exists()
    assert {p for p, state in snapshot(site).items() if state != before[p]} <= {
        site / "figures.json"
    }

    held.rename(last)
    survey.run()
    assert "This report is out of date" in (site / "index.html").read_text()
    assert "This report is out of date" in (site / "style.css").read_text()
    corrpipe.report(survey.store_path)
    changed = {p.parent for p, state in snapshot(site).items() if state != before.get(p)}
    assert {folder.name[:-7] for folder in changed - {site}} == {"sci-02", last.name}
    assert not any(b"out of date" in content for content, _ in snapshot(site).values())
    survey.run()
    assert "out of date" not in (site / "index.html").read_text()


def test_a_revised_calibrator_redraws_its_nights(no_pixels, survey):
    site = corrpipe.report(survey.store_path).parent
    before, used = snapshot(site), survey.store.table("weights")
    name = str(used["calibrator"][0])
    calibrators = survey.settings["calibrators"]
    calibrators[name]["diameter_mas"] *= 1.1
    survey.edit(calibrators=calibrators).run()
    corrpipe.report(survey.store_path)
    changed = {p.parent.name[:-7] for p, s in snapshot(site / "nights").items() if s != before[p]}
    assert changed == set(used["night"][used["calibrator"] == name])


def test_workers_draw_the_same_report_elsewhere_and_only_read_the_store(tmp_path):
    survey = calibrated(tmp_path, error_models=["SYS/ML"], jackknives=[], outputs="lean")
    before = snapshot(survey.store_path), sorted(survey.store_path.rglob("*"))
    sites = [
        corrpipe.report(survey.store_path, tmp_path / "new" / str(count), workers=count).parent
        for count in (0, 2)
    ]
    assert (snapshot(survey.store_path), sorted(survey.store_path.rglob("*"))) == before
    here, there = ({p.relative_to(s): c for p, (c, _) in snapshot(s).items()} for s in sites)
    assert here == there
    names = {path.name for path in here}
    assert {"star_fit.png", "star_fit.pdf", "fit_correlations.png"} < names
    # Calibrated files have no transfer function, no bootstraps of their own and no self-test.
    empty = {"correlation_matrix", "bootstrap_distribution", "jackknife", "self_test"}
    assert not names & {f"{name}.png" for name in empty}
    assert not (sites[0] / "nights").exists()
    assert "nights/" not in "".join(page.read_text() for page in sites[0].rglob("*.html"))


def test_an_output_replaces_nothing_but_a_report(no_pixels, tmp_path):
    survey = calibrated(tmp_path)
    (tmp_path / "web").mkdir()
    (tmp_path / "web/index.html").write_text("my home page")
    (tmp_path / "copy").mkdir()
    shutil.copy(tmp_path / "a.fits", tmp_path / "copy/style.css")
    before = snapshot(tmp_path)
    for output, cause in {
        "a.fits": "is a file",
        "web": "index.html exists and is not part of a report",
        "copy": "holds the input a.fits",
        "store": "is part of the store",
        "store/fit": "is part of the store",
    }.items():
        with pytest.raises(corrpipe.UsageError, match=cause):
            corrpipe.report(survey.store_path, tmp_path / output)
    assert snapshot(tmp_path) == before

    for _ in range(2):  # beside other files, and over its own
        assert corrpipe.report(survey.store_path, tmp_path) == tmp_path / "index.html"
    assert before.items() <= snapshot(tmp_path).items()


def test_a_file_name_that_is_not_utf8_is_escaped(no_pixels, tmp_path):
    survey = calibrated(tmp_path, name=os.fsdecode(b"a_\xe9toile.fits"))
    assert r"a_\xe9toile.fits" in text_of(corrpipe.report(survey.store_path), "stars/*")


def test_the_page_says_why_other_models_lie_far_off(no_pixels, tmp_path):
    hdus = oifits()
    hdus["OI_VIS2"].data["VIS2DATA"] *= 0.9
    expected = {"Vega": {"expected_diameter_mas": {"value": 1.5, "error": 0.03}}}
    survey = calibrated(tmp_path, hdus, scale_error=0.1, targets=expected)
    plain, default = (result(survey.store_path, model) for model in ("VAR", "SYS/ML"))
    page = text_of(corrpipe.report(survey.store_path), "stars/*")
    assert "Expected: 1.5000 ± 0.0300 mas" in page
    assert f"1 lies {plain['offset_sigma']:.1f}σ above SYS/ML" in page
    first, last = map(float, re.findall(r"gives ([\d.]+) mas", page))
    assert first == pytest.approx(plain["diameter_mas"], rel=2e-3)
    assert last == pytest.approx(default["diameter_mas"], abs=default["diameter_err_mas"])
    assert float(re.search(r"offset by −([\d.]+)%", page)[1]) == pytest.approx(10, abs=3)

    survey.edit(error_models=["SYS/ML"]).run()
    assert disagreement(survey.store, "Vega") == []


def test_the_longest_labels_are_not_cut_off():
    def draw(figure, label):
        ax = figure.subplots()
        ax.set_yticks([0], [label], fontsize="small")

    short, long = (
        Easel().draw(Panel("a", "", lambda figure, label=label: draw(figure, label)))
        for label in ("N" * 18, "N" * 36)
    )
    none = Easel().draw(Panel("a", "", lambda figure: draw(figure, "")))
    assert long.width - short.width == pytest.approx(short.width - none.width, rel=0.1)
