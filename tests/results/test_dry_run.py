"""What the dry run foresees and lists."""

import pytest

from tests.helpers import messages
from tests.survey.exposures import exposure, survey_of


def test_a_survey_with_no_calibrator(tmp_path):
    run = survey_of(tmp_path, [exposure("Star")], calibrators={}).run(dry_run=True)
    (warning,) = run.warnings
    assert str(warning).startswith("Star: it will fail: its V² are not calibrated")
    assert "kind: calibrated" in warning.advice


@pytest.mark.parametrize("fails", [True, False])
def test_a_star_with_more_points_than_its_bootstraps_allow(tmp_path, fails):
    """At 100,000 bootstraps the limit is 10,000 points, and nine channels are too few to bin."""
    files = [exposure("Star", 60000.1 + k, level=1, times=15, channels=9) for k in range(12)]
    files += [exposure("Star", 60020.1, level=1, times=5 + fails, channels=9)]
    survey = survey_of(tmp_path, files, "calibrated", calibrators={}, bootstraps=100_000)
    said = messages(survey.run(dry_run=True).warnings)
    assert (
        "Star: it will fail: it has at least 10044 points, and the limit is 10000" in said
    ) == fails


def test_the_columns_taken_from_each_table_are_listed(tmp_path):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text(
            "star,B (m),wavelength (um),VIS2,VIS2ERR\nVega,90,2.1,0.6,0.02\n"
        )
    (tmp_path / "sizes.txt").write_text("name,UDDH,e_LDD\nCal,0.5,0.01\n")
    survey = survey_of(tmp_path, [exposure("Cal")], calibrators={}, calibrator_tables=["sizes.txt"])
    survey.edit(data=[*survey.settings["data"], {"files": "*.csv", "kind": "table"}])
    tables, sizes = survey.run(dry_run=True).explanation.split("index:")[0].split("columns of ")[1:]
    assert tables.startswith("a.csv, b.csv:")
    assert all(f"'{title}'" in tables for title in ("star", "VIS2", "VIS2ERR"))
    assert sizes.startswith("sizes.txt:")
    assert all(f"'{title}'" in sizes for title in ("UDDH", "e_LDD"))
