"""Which calibrators serve a star, what it is told when none does, and what a failed file marks."""

import pytest

from tests.helpers import bintable, messages
from tests.survey.exposures import TOLERANCE_MAS, cautioned, exposure, fitted, survey_of

CAL = {"diameter_mas": 0.5, "error_mas": 0.01}


def test_a_change_of_pop_does_not_part_a_star_from_its_calibrator(tmp_path):
    files = [
        exposure(star, 60000.1 + k / 100, insname="MIRCX", header={"CHARA W1_POP": k, "W1_POP": k})
        for k, star in enumerate(("Cal", "Star"))
    ]
    run = survey_of(tmp_path, files).run()
    assert fitted(run)["diameter_mas"] == pytest.approx(1.5, abs=TOLERANCE_MAS)


@pytest.mark.parametrize(
    ("design", "settings", "cause"),
    [
        ({"header": {"GAIN": 40}}, {}, "it differs in GAIN (40, not absent)"),
        ({"channels": 4}, {}, "it differs in the wavelengths (4 at 1.5000–1.8000 µm, not 3 at"),
        ({}, {"targets": {"Star": {"calibrators": ["HD 1"]}}}, "the star's own 'calibrators'"),
        ({}, {"exclude": [{"star": "Star", "calibrator": "Cal"}]}, "an 'exclude' rule"),
    ],
)
def test_the_dry_run_says_what_keeps_the_calibrator_away(tmp_path, design, settings, cause):
    files = [
        exposure("Cal", insname="MIRCX", **design),
        exposure("Star", 60000.11, insname="MIRCX"),
    ]
    said = messages(survey_of(tmp_path, files, **settings).run(dry_run=True).warnings)
    assert f"its nearest calibrator, Cal in 0.fits, cannot serve it, as {cause}" in said
    assert "Star: it will fail: its V² are not calibrated, and it has no calibrator" in said


def test_a_targets_own_calibrators_are_its_only_ones(tmp_path):
    """Other is listed as a calibrator of 0.5 mas, a quarter of its true size."""
    stars = ("Cal", "Other", "Star", "Star")
    files = [exposure(star, 60000.1 + k / 100) for k, star in enumerate(stars)]
    files[3]["OI_TARGET"].data["TARGET"] = "Twin"
    targets = {"Star": {"calibrators": ["cal", "Otter"]}, "Twin": {}}
    run = survey_of(tmp_path, files, calibrators={"Cal": CAL, "Other": CAL}, targets=targets).run()
    assert fitted(run)["diameter_mas"] == pytest.approx(1.5, abs=TOLERANCE_MAS)
    assert fitted(run, "Twin")["diameter_mas"] < 1.5 - 3 * TOLERANCE_MAS
    said = messages(run.warnings)
    assert "name Otter, which is no calibrator in the data; did you mean 'Other'?" in said


def test_own_calibrators_of_calibrated_data_are_said_to_be_idle(tmp_path):
    targets = {"Star": {"calibrators": ["Cal"]}}
    survey = survey_of(tmp_path, [exposure("Star", level=1)], "calibrated", targets=targets)
    assert "its 'calibrators' have no effect" in messages(survey.run(dry_run=True).warnings)


def test_one_nights_table_does_not_overrule_anothers_in_silence(tmp_path):
    files = [exposure("Cal", 60000.1), exposure("Cal", 60001.1), exposure("Star", 60001.11)]
    for hdus, is_calibrator in zip(files, (1, 0), strict=False):
        row = {"TARGET": ["Cal"], "DIAM": [0.5], "DIAMERR": [0.01], "ISCAL": [is_calibrator]}
        hdus.append(bintable("OIU_DIAM", **row))
    said = messages(survey_of(tmp_path, files, calibrators={}).run(dry_run=True).warnings)
    assert "by OIU_DIAM of 0.fits, though 1.fits says that it is none" in said


@pytest.mark.parametrize("fault", ["cut short", "too few scans"])
def test_a_failed_calibrator_file_marks_only_the_stars_of_its_night(tmp_path, fault):
    """The second night begins 14 hours after the first has ended."""
    visits = [("Cal", 60000.38), ("Star", 60000.39), ("Cal", 60000.98), ("Other", 60000.99)]
    survey = survey_of(tmp_path, [exposure(*visit) for visit in visits])
    failed = tmp_path / "failed.oifits"
    exposure("Cal", 60000.4, header={"MJD-OBS": 60000.4, "OBJECT": "Cal"}).writeto(failed)
    if fault == "cut short":
        failed.write_bytes(failed.read_bytes()[:-4000])
    run = survey.edit(
        data=[*survey.settings["data"], {"files": failed.name, "kind": "scans"}]
    ).run()
    assert [failure.subject for failure in run.failures] == [failed.name]
    assert cautioned(run, "incomplete") == {"Star"}


def test_a_failed_table_marks_only_the_star_of_its_entry(tmp_path):
    files = [exposure(star, level=1) for star in ("Star", "Other")]
    survey = survey_of(tmp_path, files, "calibrated", calibrators={})
    (tmp_path / "empty.csv").touch()
    table = {"files": "empty.csv", "kind": "table", "target": "Other"}
    run = survey.edit(data=[*survey.settings["data"], table]).run()
    assert cautioned(run, "incomplete") == {"Other"}
