"""An observing night stays one night, and each exposure has the time that its file states."""

import pytest

from tests.formats.test_instruments import read
from tests.helpers import messages
from tests.survey.exposures import TOLERANCE_MAS, exposure, fitted, survey_of


def at_array(name, hdus):
    for hdu in hdus[1:]:
        hdu.header["ARRNAME"] = name
    return hdus


@pytest.mark.parametrize("midnight", [0.0, 0.25, 0.5, 0.75])
def test_an_unknown_array_at_any_longitude(tmp_path, midnight):
    """Each night's only calibrator comes four hours before its star."""
    visits = [
        (s, 60000 + n + midnight + t) for n in (0, 1) for s, t in (("Cal", -0.1), ("Star", 0.07))
    ]
    files = [
        at_array("NEW", exposure(*visit, level=0.9 - 0.3 * (k // 2)))
        for k, visit in enumerate(visits)
    ]
    for hdus in files:
        hdus["OI_TARGET"].data["RAEP0"] = hdus["OI_TARGET"].data["DECEP0"] = 0
    run = survey_of(tmp_path, files).run()
    assert fitted(run)["n_points"] == 36
    assert fitted(run)["diameter_mas"] == pytest.approx(1.5, abs=TOLERANCE_MAS)
    assert "local noon" not in messages(run.warnings)
    assert ("its site is not known" in messages(run.notes)) == (midnight == 0.5)


def test_a_reduced_jd_that_no_header_reveals(tmp_path):
    """Paranal's noon is at 0.696 of a day, which JD − 2400000 puts in the middle of the night."""
    run = survey_of(tmp_path, [exposure("Cal", 60000.68), exposure("Star", 60000.71)]).run()
    assert fitted(run)["diameter_mas"] == pytest.approx(1.5, abs=TOLERANCE_MAS)
    assert "either side of local noon, so its nights are taken to" in messages(run.warnings)


def with_mjd(hdus, mjd):
    for name in ("OI_VIS2", "OI_T3"):
        hdus[name].data["MJD"] = mjd
    return hdus


@pytest.mark.parametrize(
    ("column", "header"),
    [
        (0, {"MJD-OBS": 60000.2}),
        (0, {"DATE-OBS": "2023-02-25T04:48:00"}),
        (60000, {"MJD-OBS": 60000.2}),
        (60000.7, {"MJD-OBS": 60000.2}),
        (10000.7, {"MJD-OBS": 60000.2}),
        (2460000.7, {}),
        (60000.2, {"MJD-OBS": 59999.7}),
    ],
)
def test_the_time_is_taken_from_wherever_the_file_states_it(column, header):
    found = read(with_mjd(exposure("Star", header=header), column))
    assert found.observations[0].info.mjd == pytest.approx(60000.2, abs=1e-6)
    assert not found.warnings


def test_a_whole_mjd_in_the_header_is_no_time_of_day():
    found = read(with_mjd(exposure("Star", header={"MJD-OBS": 60000.0}), 0))
    assert "gives the time of each exposure" in found.warnings[0]
    found = read(at_array("NEW", exposure("Star", 60000.5, header={"MJD-OBS": 60000.0})))
    assert found.observations[0].info.mjd == 60000.5


def test_the_nearest_calibrator_weighs_most_when_only_headers_have_times(tmp_path):
    visits = [("Cal", 60000.05, 0.4), ("Cal", 60000.3, 0.7), ("Star", 60000.31, 0.7)]
    files = [
        with_mjd(exposure(star, mjd, header={"MJD-OBS": mjd}, level=level), 0)
        for star, mjd, level in visits
    ]
    run = survey_of(tmp_path, files).run()
    assert fitted(run)["diameter_mas"] == pytest.approx(1.5, abs=TOLERANCE_MAS)
