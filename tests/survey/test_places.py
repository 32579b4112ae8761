"""Names are checked against the sky."""

import pytest

import corrpipe
from tests.helpers import messages
from tests.survey.exposures import TOLERANCE_MAS, cautioned, exposure, fitted, survey_of


def night(*stars):
    """An exposure every quarter of an hour; a pair is a star and the name that it was given."""
    pairs = (star if isinstance(star, tuple) else (star, star) for star in stars)
    return [exposure(star, 60000.1 + k / 100, name) for k, (star, name) in enumerate(pairs)]


def test_exposures_that_kept_the_last_stars_name_are_left_out(tmp_path):
    files = night("Cal", ("Star", "Cal"), "Star", "Star", ("Cal", "Star"), "Cal")
    run = survey_of(tmp_path, files).run()
    assert fitted(run)["diameter_mas"] == pytest.approx(1.5, abs=TOLERANCE_MAS)
    assert fitted(run)["n_points"] == 2 * 18
    said = messages(run.warnings)
    assert "Cal: has 1 observation (1.fits) 6.5° from the rest, at the place of Star: left" in said
    assert "Star: has 1 observation (4.fits) 6.5° from the rest, at the place of Cal: left" in said
    assert not cautioned(run, "two_places")


def test_a_name_at_two_places_is_a_caution_until_one_is_excluded(tmp_path):
    survey = survey_of(tmp_path, night("Cal", "Star", "Star", ("Other", "Star")))
    run = survey.run()
    assert cautioned(run, "two_places") == {"Star"}
    assert "Star: has 1 observation (3.fits) 10.0° from the rest" in messages(run.warnings)
    run = survey.edit(exclude=[{"file": "3.fits", "night": "2023-02-24"}]).run()
    assert not cautioned(run, "two_places")
    assert fitted(run)["diameter_mas"] == pytest.approx(1.5, abs=TOLERANCE_MAS)


def test_a_calibrator_that_the_catalogue_puts_elsewhere_cautions_its_stars(tmp_path):
    listed = {"diameter_mas": 0.5, "error_mas": 0.01, "ra_deg": 120, "dec_deg": 30}
    run = survey_of(tmp_path, night("Cal", "Star"), calibrators={"Cal": listed}).run()
    assert "Cal: the catalogue puts it 60.0° from where 0.fits does" in messages(run.warnings)
    assert cautioned(run, "two_places") == {"Star"}


def test_fit_star_has_the_caution_too(tmp_path):
    files = [exposure(star, 60000.1 + k, "Star", level=1) for k, star in enumerate(["Star", "Cal"])]
    survey_of(tmp_path, files)
    data = corrpipe.read(sorted(tmp_path.glob("*.fits")))
    assert "two_places" in corrpipe.fit_star(data).cautions


@pytest.mark.parametrize(
    ("ra_deg", "dec_deg"), [(126.0, -34.0 + 1 / 60), (126 / 15, -34.0), (0.0, 0.0)]
)
def test_proper_motion_hours_and_zeros_are_no_other_place(tmp_path, ra_deg, dec_deg):
    files = night("Cal", "Star", "Star")
    files[2]["OI_TARGET"].data["RAEP0"], files[2]["OI_TARGET"].data["DECEP0"] = ra_deg, dec_deg
    assert not survey_of(tmp_path, files).run(dry_run=True).warnings


def test_names_that_differ_only_by_case_are_two_stars_at_two_places(tmp_path):
    files = night(
        "Cal", ("Star", "U Car"), ("Other", "u Car"), ("Other", "U_CAR"), ("Star", "U_CAR")
    )
    rows = corrpipe.Store(survey_of(tmp_path, files).run().store).table()
    rows.sort("diameter_mas")
    assert list(rows["diameter_mas"]) == pytest.approx([1.5, 2.0], abs=TOLERANCE_MAS)
    assert list(rows["n_points"]) == [36, 36]
    assert list(rows["target"]) == ["U Car", "u Car"]
