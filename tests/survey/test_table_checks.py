"""Tables of stars against the data: the sky, the roles, and what the run says of them."""

import pytest

import corrpipe
from tests.catalog.helpers import grid_text
from tests.helpers import Survey, messages, oifits
from tests.survey.test_calibrated_with import plan_of

NU_PAV, OTHER = "* nu. Pav,120,-30,0.4,0.02\n", "V* NU Pav,131,-30,1.1,0.03\n"
TITLES = "Name,RAJ2000,DEJ2000,UDDH (mas),e_LDD\n"


def survey_of(folder, tables, stars=("nu Pav", "HD 300"), placed=True, **settings):
    """All the stars are observed at RA 120°, Dec −30°, or else with no coordinates."""
    hdus = oifits(stars, times=1)
    for column in ("RAEP0", "DECEP0"):
        hdus["OI_TARGET"].data[column] *= placed
    hdus.writeto(folder / "night.fits")
    for key, text in tables.items():
        (folder / f"{key}s.csv").write_text(text)
        settings[f"{key}_tables"] = [f"{key}s.csv"]
    return Survey.create(folder, data=[{"files": "night.fits", "kind": "averaged"}], **settings)


def diameters(plan):
    return {star: stated.diameter_mas for star, stated in plan.survey.roles.diameters.items()}


@pytest.mark.parametrize(
    ("name", "placed"), [("nu Pav", True), ("NU_PAV", True), ("nu Pav", False), ("nu. Pav", False)]
)
def test_of_two_rows_with_its_name_a_star_takes_its_own(tmp_path, name, placed):
    plan = plan_of(survey_of(tmp_path, {"calibrator": TITLES + OTHER + NU_PAV}, [name], placed))
    assert diameters(plan) == {"nupav": 0.4}
    assert "calibrators.csv" not in messages(plan.warnings)


@pytest.mark.parametrize(
    ("row", "placed", "said"),
    [
        (OTHER, True, "its V* NU Pav at line 2 lies 9.5° away"),
        (OTHER, False, "its V* NU Pav at line 2 is another star, by the case of its name"),
        ("nu Pav,08 00 00,-31 00 00,0.4,0.02", True, "its nu Pav at line 2 lies 1.0° away"),
    ],
)
def test_another_stars_row_gives_no_diameter(tmp_path, row, placed, said):
    plan = plan_of(survey_of(tmp_path, {"calibrator": TITLES + row}, placed=placed))
    assert diameters(plan) == {}
    assert f"nu Pav: takes nothing from calibrators.csv: {said}" in messages(plan.warnings)


@pytest.mark.parametrize("position", ["120.02,-30.02", "8,-30", "0,0", ","])
def test_proper_motion_hours_and_blanks_are_no_mismatch(tmp_path, position):
    plan = plan_of(survey_of(tmp_path, {"calibrator": f"{TITLES}nu Pav,{position},0.4,0.02"}))
    assert diameters(plan) == {"nupav": 0.4}


def test_another_stars_row_gives_no_parallax(tmp_path):
    table = "name,RA,Dec,Plx,e_Plx\nHD 300,131,-30,80,1\nNU Pav,131,-30,7,1\nnu Pav,120,-30,8,1"
    plan = plan_of(survey_of(tmp_path, {"target": table}, targets=["nu Pav"]))
    assert plan.survey.catalog.properties_of("hd300").parallax_mas is None
    assert plan.survey.catalog.properties_of("nupav").parallax_mas == (8, 1)
    assert "HD 300: takes nothing from targets.csv" in messages(plan.warnings)


STARS = ("HD 100", "HD 200", "HD 300")
JSDC = "Name,UDDH,e_LDD\nHD 100,0.5,0.02\nHD 200,1.38,0.05\n"


@pytest.mark.parametrize(
    ("table", "listed", "calibrators", "warned"),
    [
        ("name,Plx,e_Plx\nHD 200,100,1", {}, {"hd100"}, False),
        ("name,RA,Dec,Teff\nHD 100,120,-30,\nHD 200,120,-30,5000", {}, {"hd100"}, False),
        ("name,Teff\nHD 200,5000", {"HD 200": {"diameter_mas": 1, "error_mas": 1}}, None, False),
        ("name,RA,Dec\nHD 100,120,-30\nHD 200,120,-30", {}, None, False),
        ("name,RA,Dec\nHD 200,120,-30\nHD 300,120,-30", {}, None, True),
    ],
)
def test_a_star_that_a_table_of_targets_describes_is_fitted(
    tmp_path, table, listed, calibrators, warned
):
    tables = {"calibrator": JSDC, "target": table}
    plan = plan_of(survey_of(tmp_path, tables, STARS, calibrators=listed))
    assert set(diameters(plan)) == (calibrators or {"hd100", "hd200"})
    assert ("hd200" in plan.stars) == bool(calibrators)
    assert ("serve as calibrators: HD 200" in messages(plan.warnings)) == warned


def test_a_star_that_the_table_lacks_is_not_blamed_on_the_grid(tmp_path):
    tables = {"limb_darkening": grid_text(), "target": "name,Teff,logg,feh\nHIP 9,5000,4,0"}
    survey = survey_of(
        tmp_path, tables, ["HD 1"], limb_darkening={"law": "linear", "value": "grid"}
    )
    with pytest.raises(corrpipe.UsageError, match=r"no row of targets\.csv has its name.*aliases"):
        plan_of(survey)


def test_the_dry_run_lists_the_columns_and_the_assumptions(tmp_path):
    targets = "name,Plx,e_Plx,Teff,Teff_margin\nHD 300,80,1,5000,90"
    tables = {"calibrator": JSDC, "target": targets, "limb_darkening": grid_text()}
    run = survey_of(tmp_path, tables, STARS).run(dry_run=True)
    for phrase in (
        "diameters in H from 'UDDH' ± 'e_LDD'",
        "the parallax from 'Plx' (mas)",
        "error of the parallax from 'e_Plx'",
        "the linear law from 'u'",
        "method from 'Met', where it is L",
    ):
        assert phrase in run.explanation
    assert "targets.csv: Teff has no known column of errors" in messages(run.warnings)
    assert "calibrators.csv: UDDH states no unit" in messages(run.notes)


@pytest.mark.parametrize(
    ("title", "first"), [("JD", 60310.65), ("HJD", 310.65), ("MJD", 60310.65), ("MJD", 60310.7)]
)
def test_a_tables_night_stays_whole(tmp_path, title, first):
    """The last two are JD − 2400000 under the wrong title, or nights far east of CHARA."""
    rows = [f"{first + k / 20},E1-W1,{90 + k},1.65,0.5,0.01" for k in range(7)]
    (tmp_path / "a.csv").write_text("\n".join([f"{title},pair,B (m),wl (um),V2,e_V2", *rows]))
    plan = plan_of(Survey.create(tmp_path, data=[{"files": "a.csv", "kind": "table"}]))
    assert len(plan.stars["a"].job.setups) == 1
