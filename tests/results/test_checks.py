"""Splits, statuses and cautions, in one run on stars that each have one fault."""

from dataclasses import replace

import numpy as np
import pytest
import yaml

import corrpipe
from corrpipe.calibration.closure import asymmetry
from corrpipe.core.cautions import MEANINGS
from corrpipe.core.notice import RULES_HEADING
from corrpipe.data.points import Points
from corrpipe.fitting.result import Fit
from tests.helpers import ROOT, Survey, messages, oifits
from tests.results.test_stellar import darkened, linear


def uniform(name, diameter, **options):
    return darkened(diameter, linear(0), error=0.01, stars=[name], **options)


def partly_larger(name, where, **options):
    """2.5 mas, but 2.9 mas at some (row, channel) places."""
    hdus, larger = (uniform(name, diameter, **options) for diameter in (2.5, 2.9))
    hdus["OI_VIS2"].data["VIS2DATA"][where] = larger["OI_VIS2"].data["VIS2DATA"][where]
    return hdus


def level(name, v2):
    """The same V² on every baseline."""
    hdus = oifits([name], 1e-6, times=1)
    hdus["OI_VIS2"].data["VIS2DATA"] += v2 - 1
    return hdus


def stars():
    lopsided = oifits(["Lopsided"], times=1)
    lopsided["OI_T3"].data["T3PHI"] += 8
    high = uniform("High", 0.6, times=1)
    high["OI_VIS2"].data["VIS2DATA"] *= 1.09
    return {
        "Sound": uniform("Sound", 2.5, channels=4),
        "Visit": partly_larger("Visit", np.s_[12:18], times=4),
        "Band": partly_larger("Band", np.s_[:, :2], times=1, channels=4),
        "Darkened": darkened(6.0, lambda mu: mu**0.6, error=0.02, stars=["Darkened"], times=1),
        "Known": darkened(6.0, lambda mu: mu**0.6, error=0.02, stars=["Known"], times=1),
        "Dark": level("Dark", 0.0),
        "Halo": level("Halo", 0.3),
        "Point": level("Point", 1.0),
        "Barely": uniform("Barely", 0.295, times=1),
        "Lopsided": lopsided,
        "High": high,
    }


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    """The survey and its run."""
    folder = tmp_path_factory.mktemp("checked")
    for name, hdus in stars().items():
        hdus.writeto(folder / f"{name}.fits")
    targets = {
        "Sound": {"expected_diameter_mas": {"value": 2.48, "error": 0.03}},
        "High": {"expected_diameter_mas": 1.2, "parallax_mas": {"value": 1.0, "error": 0.3}},
        "Point": {"expected_diameter_mas": {"value": 0.9, "error": 0.02}},
        "Known": {"limb_darkening": "power:0.6", "parallax_mas": {"value": 10, "error": 0.1}},
    }
    survey = Survey.create(
        folder,
        data=[{"files": "*.fits", "kind": "calibrated"}],
        targets=targets,
        bootstraps=20,
        error_models=["VAR/PROP", "SYS/ML"],
        jackknives=["baseline"],
        shape_checks=[],
    )
    return survey, survey.run()


def rows(checked, table, star, **cells):
    found = checked[0].store.table(table)
    for column, value in {"target": star, **cells}.items():
        found = found[found[column] == value]
    return found


def warnings(checked, star):
    return [warning for warning in checked[1].warnings if warning.subject == star]


def cautions(checked, star):
    return rows(checked, "stars", star)["cautions"][0].split()


def test_a_sound_star_is_split_and_passes(checked):
    splits = rows(checked, "splits", "Sound")
    assert splits["split"].tolist() == ["visit"] * 3 + ["band"] * 2
    assert splits["part"][[0, 3]].tolist() == ["2023-02-25T02:24", "1.500-1.600 um"]
    assert splits["n_points"].tolist() == [24] * 3 + [36] * 2
    assert (np.abs(splits["diameter_mas"] - 2.5) < 2 * splits["diameter_err_mas"]).all()
    assert not splits["flagged"].any()
    assert cautions(checked, "Sound") == warnings(checked, "Sound") == []


def test_a_bad_visit_is_named_with_its_pull_and_its_rule_removes_it(checked, tmp_path):
    visits = rows(checked, "splits", "Visit", split="visit")
    assert visits["flagged"].tolist() == [False, False, True, False]
    assert visits["diameter_mas"].tolist() == pytest.approx([2.5, 2.5, 2.9, 2.5], abs=0.03)
    assert "visits_disagree" in cautions(checked, "Visit")
    (warning,) = (own for own in warnings(checked, "Visit") if "visits disagree" in own.message)
    assert warning.message.endswith(f"2023-02-25T02:52 ({visits['pull'][2]:+.1f}σ)")
    data = [{"files": str(checked[0].folder / "Visit.fits"), "kind": "calibrated"}]
    exclude = yaml.safe_load(warning.advice.partition(RULES_HEADING)[2])
    mended = Survey.create(tmp_path, **checked[0].settings)
    mended.edit(data=data, targets={}, exclude=exclude, jackknives=[]).run()
    assert mended.store.table("nights")["n_points"].tolist() == [54]
    assert not mended.store.table("stars")["cautions"][0]


def test_halves_of_the_band_that_disagree_are_both_flagged(checked):
    halves = rows(checked, "splits", "Band")
    assert halves["diameter_mas"].tolist() == pytest.approx([2.9, 2.5], abs=0.03)
    assert halves["flagged"].all()
    assert "bands_disagree" in cautions(checked, "Band")
    assert f"1.500-1.600 um ({halves['pull'][0]:+.1f}σ)" in messages(warnings(checked, "Band"))


def test_a_darkened_star_is_told_so_and_nothing_else_is_blamed(checked):
    assert cautions(checked, "Darkened") == ["limb_darkened"]
    (warning,) = warnings(checked, "Darkened")
    assert "fitted as a uniform disc" in warning.message
    power, diameter = (
        float(warning.message.split(words)[1].split()[0]) for words in ("law of ", "gives ")
    )
    assert (power, diameter) == pytest.approx((0.6, 6.0), abs=0.06)
    assert not rows(checked, "jackknife", "Darkened")["flagged"].any()
    assert cautions(checked, "Known") == warnings(checked, "Known") == []
    assert "darkening" not in messages(warnings(checked, "High"))


def test_the_uniform_disc_stands_beside_the_darkened_one(checked):
    known, plain = (rows(checked, "stars", name)[0] for name in ("Known", "Darkened"))
    assert known["diameter_mas"] == pytest.approx(6.0, abs=0.03)
    assert plain["uniform_disc_mas"] == plain["diameter_mas"]
    assert known["uniform_disc_mas"] == pytest.approx(plain["diameter_mas"], abs=0.01)


@pytest.mark.parametrize(("star", "status"), [("Dark", "no fringes"), ("Halo", "no disc fits")])
def test_only_a_small_star_is_unresolved(checked, star, status):
    (row,) = rows(checked, "stars", star)
    assert row["status"] == status
    assert np.isnan([row["diameter_mas"], row["upper_limit_mas"]]).all()
    for table in ("results", "jackknife", "nights", "splits"):
        assert "unresolved" not in rows(checked, table, star)["status"].tolist()
    assert warnings(checked, star)
    (point,) = rows(checked, "stars", "Point")
    assert point["status"] == "unresolved"
    assert 0.1 < point["upper_limit_mas"] < 0.4


def test_no_model_gives_a_diameter_without_fringes(checked):
    for table in ("results", "jackknife"):
        assert np.isnan(rows(checked, table, "Dark")["diameter_mas"]).all()
    assert "no fringes" in messages(warnings(checked, "Dark"))
    with pytest.raises(corrpipe.UsageError, match="no fringes"):
        corrpipe.fit_star(checked[0].folder / "Dark.fits")


def test_a_barely_resolved_star_is_given_its_limit(checked):
    (row,) = rows(checked, "results", "Barely", error_model="SYS/ML")
    assert 2 < row["squared_mas2"] / row["squared_err_mas2"] < 3
    assert cautions(checked, "Barely") == ["barely_resolved"]
    limit = np.sqrt(row["squared_mas2"] + 2 * row["squared_err_mas2"])
    assert f"{limit:.3f} mas" in warnings(checked, "Barely")[0].advice
    assert [Fit(sigmas, 1.0).is_barely_resolved for sigmas in (1.9, 2.1, 3.1)] == [0, 1, 0]


def test_closure_phases_are_a_caution_in_every_table(checked):
    for table in ("results", "stars", "jackknife", "nights", "splits"):
        assert set(rows(checked, table, "Lopsided")["cautions"]) == {"asymmetric"}


def test_understated_closure_errors_are_no_asymmetry():
    row, channel = np.indices((20, 8)).reshape(2, -1)
    noise = 9 * np.random.default_rng(0).normal(size=160)
    points = Points.build(160, stations=row.astype(str), channel=channel, value=noise, error=5.0)
    assert asymmetry(points)[1] > 0.01
    assert asymmetry(replace(points, value=noise + 20))[1] < 1e-4


def test_an_expected_diameter_is_shown_and_compared(checked):
    (row,) = rows(checked, "stars", "Sound")
    assert (row["expected_diameter_mas"], row["expected_diameter_err_mas"]) == (2.48, 0.03)
    pull = (row["diameter_mas"] - 2.48) / np.hypot(row["diameter_err_mas"], 0.03)
    assert row["expected_pull"] == pytest.approx(pull)
    assert "from the expected 1.2 mas" in messages(warnings(checked, "High"))
    assert "from the expected 0.9 ± 0.02 mas" in messages(warnings(checked, "Point"))


def test_a_radius_from_a_poor_parallax_says_so(checked):
    assert "poor_parallax" in cautions(checked, "High")
    assert "parallax is uncertain by 30%" in messages(warnings(checked, "High"))


@pytest.mark.parametrize("star", ["Visit", "Band", "Darkened", "Halo", "Barely", "Lopsided"])
def test_fit_star_gives_the_status_and_cautions_of_a_run(checked, star):
    fit = corrpipe.fit_star(checked[0].folder / f"{star}.fits", shape_checks=[])
    (row,) = rows(checked, "results", star, error_model="SYS/ML")
    assert (fit.status, " ".join(fit.cautions)) == (row["status"], row["cautions"])
    assert fit.squared_mas2 == pytest.approx(row["squared_mas2"], rel=1e-6)


def test_the_manual_explains_every_caution():
    page = (ROOT / "docs/checks.md").read_text()
    assert [word for word in MEANINGS if f"| `{word}` |" not in page] == []
