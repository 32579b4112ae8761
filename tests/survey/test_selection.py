"""Exclusions, the wavelength scale and calibrators by band, through whole runs."""

import numpy as np
import pytest

import corrpipe
from corrpipe import UsageError
from tests.helpers import Survey, messages, oifits, result

QUICK = {"bootstraps": 100, "error_models": ["VAR/PROP"], "jackknives": []}


def reduced_with(folder, entry=(), **settings):
    """Three observations of six pairs in three channels, at MJD 60000.10, .11 and .12."""
    survey = Survey.create(
        folder,
        data=[{"files": "star.fits", "kind": "calibrated", **dict(entry)}],
        **QUICK,
        **settings,
    )
    oifits().writeto(folder / "star.fits", overwrite=True)
    return survey.run(), survey.store.star("Vega")


@pytest.mark.parametrize(
    ("rule", "kept"),
    [
        (
            {"time": {"from": "2023-02-25T02:30", "to": 60000.115}},
            lambda p: abs(p["mjd"] - 60000.11) > 0.005,
        ),
        ({"time": {"from": "2023-02-24 23:30-03:00"}}, lambda p: p["mjd"] < 60000.105),
        (
            {"time": [{"to": 2460000.605}, {"from": 60000.115}]},
            lambda p: abs(p["mjd"] - 60000.11) < 0.005,
        ),
        ({"telescope": "b2"}, lambda p: np.array(["B2" not in pair for pair in p["stations"]])),
        ({"v2_error_above": 0.012}, lambda p: p["v2_err"] <= 0.012),
        (
            {"v2_error_above": 0.012, "time": {"to": 60000.105}},
            lambda p: (p["v2_err"] <= 0.012) | (p["mjd"] > 60000.105),
        ),
    ],
)
def test_an_exclusion_leaves_exactly_the_other_points(tmp_path, rule, kept):
    whole = reduced_with(tmp_path)[1].points()
    run, star = reduced_with(tmp_path, exclude=[rule])
    assert 0 < kept(whole).sum() < len(whole)
    assert star.points()["v2"].tolist() == whole["v2"][kept(whole)].tolist()
    assert "matches no data" not in messages(run.warnings)
    assert not run.stages["bootstrap"]["computed"]
    if "v2_error_above" in rule:
        assert f"{(~kept(whole)).sum()} V² of it or its calibrators" in messages(run.notes)
    if "telescope" in rule:
        assert set(star.closure_phases()["stations"]) == {"A0-C1-D0"}


def test_exclusions_that_match_nothing_or_are_malformed(tmp_path):
    idle = [{"telescope": "UT1"}, {"time": {"to": 59000}}, {"v2_error_above": 0.9}]
    run, _ = reduced_with(tmp_path, exclude=idle)
    assert messages(run.warnings).count("matches no data") == 3
    for rule, problem in (
        ({"time": {"from": "2023-02-25"}}, r"exclude\[0\].time.from: .* is not a time"),
        ({"time": {"from": 60001, "to": 60000}}, "'from' is after 'to'"),
        ({"telescope": "A0-B2"}, "expected one station"),
        ({"v2_error_above": 0}, "must be above 0"),
        ({"v2_error_above": 0.1, "baseline": "A0-B2"}, "do not combine"),
    ):
        with pytest.raises(UsageError, match=problem):
            reduced_with(tmp_path, exclude=[rule])


def test_a_wavelength_scale_multiplies_wavelengths_and_the_diameter(tmp_path):
    before = reduced_with(tmp_path)[1].points(), result(tmp_path / "store", "VAR/PROP")
    run, star = reduced_with(tmp_path, {"wavelength_scale": 1.02})
    assert not run.stages["bootstrap"]["computed"]
    np.testing.assert_allclose(star.points()["wavelength_m"], 1.02 * before[0]["wavelength_m"])
    diameter = result(tmp_path / "store", "VAR/PROP")["diameter_mas"]
    assert diameter == pytest.approx(1.02 * before[1]["diameter_mas"], rel=1e-6)
    # A range is in corrected wavelengths: the last channel moves from 1.8 to 1.836 µm.
    _, star = reduced_with(
        tmp_path, {"wavelength_scale": 1.02}, exclude=[{"wavelength_um": [1.82, 2]}]
    )
    assert len(star.points()) == 36
    with pytest.raises(UsageError, match=r"data\[0\].wavelength_scale: must be at least 0.9"):
        reduced_with(tmp_path, {"wavelength_scale": 0.48})


def two_bands(folder, **settings):
    """Raw V² in H and K, of a calibrator that is far larger in K."""
    survey = Survey.create(
        folder, data=[{"files": "*.fits", "kind": "averaged"}], **QUICK | settings
    )
    for band, stretch, calibrator in (("H", 1, 0.9), ("K", 4 / 3, 1.3)):
        sizes = np.array([1.2, calibrator]) / stretch
        hdus = oifits(("Vega", "Cal"), sizes, level=0.7, seed=ord(band), insname=band)
        hdus["OI_WAVELENGTH"].data["EFF_WAVE"] *= stretch
        hdus.writeto(folder / f"{band}.fits")
    return survey


def test_a_calibrator_has_a_diameter_for_each_band_and_one_error(tmp_path):
    given = {"diameter_mas": {"H": 0.9, "K": 1.3}, "error_mas": 0.1}
    survey = two_bands(tmp_path / "listed", calibrators={"Cal": given}, bootstraps=2000)
    assert "one diameter" not in messages(survey.run().warnings)
    assert result(survey.store_path, "VAR/PROP")["diameter_mas"] == pytest.approx(1.2, abs=0.02)
    transfer = survey.store.transfer_function("Cal")
    for setup in set(transfer["setup"]):
        own = transfer["transfer"][transfer["setup"] == setup]
        assert np.mean(own) == pytest.approx(0.7, abs=0.004)
    star = survey.store.star("Vega")
    in_k, cube = star.points()["wavelength_m"] > 1.9e-6, star.cube("transfer")
    assert np.corrcoef(cube[in_k].mean(axis=0), cube[~in_k].mean(axis=0))[0, 1] > 0.95

    tabled = two_bands(tmp_path / "tabled", calibrator_tables=["c.csv"], bootstraps=2000)
    (tabled.folder / "c.csv").write_text("name,UDDH,UDDK,e_LDD\nCal,0.9,1.3,0.1\n")
    assert not {"diameter,", "conflicting"} & set(messages(tabled.run().warnings).split())
    np.testing.assert_array_equal(tabled.store.star("Vega").cube(), star.cube())


def test_a_calibrator_that_lacks_a_band(tmp_path):
    survey = two_bands(tmp_path, calibrator_tables=["c.csv"])
    (tmp_path / "c.csv").write_text("name,UDDH,e_LDD\nCal,0.9,0.1\n")
    assert "serves the bands H, K" in messages(survey.run().warnings)
    survey.edit(calibrators={"Cal": {"diameter_mas": {"H": 0.9}, "error_mas": 0.1}})
    with pytest.raises(UsageError, match=r"calibrators\.Cal\.diameter_mas: .* in the K band"):
        survey.run()


def test_fit_takes_each_tables_columns_and_a_stars_aliases(tmp_path):
    hdus = oifits(["HR 7001"])
    hdus.writeto(tmp_path / "star.fits")
    (tmp_path / "a.csv").write_text("B,Vis,Vis_e\n200,0.8,0.02\n250,0.7,0.02\n")
    (tmp_path / "b.csv").write_text("length,V2,stat,lambda\n60,0.6,0.05,700\n90,0.3,0.05,720\n")
    columns = {"visibility": "Vis", "visibility_error": "Vis_e", "baseline_m": ["B", "length"]}
    columns |= {"v2_error": "stat", "wavelength_nm": "lambda"}
    options = {"target": "Vega", "aliases": "hr7001", "wavelength_um": 2.13, "bootstraps": 100}
    files = [tmp_path / name for name in ("star.fits", "a.csv", "b.csv")]
    assert corrpipe.fit(files, tmp_path / "store", columns=columns, workers=0, **options).ok
    store = corrpipe.Store(tmp_path / "store")
    assert store.targets == ["Vega"]
    points = store.star("HR 7001").points()
    from_tables = points[points["stations"] == "?-?"]
    from_tables.sort("v2")
    assert from_tables["v2"].tolist() == pytest.approx([0.3, 0.49, 0.6, 0.64])
    assert from_tables["frequency"].tolist() == pytest.approx(
        [90 / 720e-9, 250 / 2.13e-6, 60 / 700e-9, 200 / 2.13e-6]
    )
    for wrong, problem in (
        ({"columns": columns | {"mjd": "date"}}, "has a column 'date'"),
        ({"columns": {"baselin_m": "B"}}, "did you mean 'baseline_m'"),
        ({"target": None}, "no target is given"),
    ):
        with pytest.raises(UsageError, match=problem):
            corrpipe.fit(files, tmp_path / "other", **options | {"columns": columns} | wrong)
