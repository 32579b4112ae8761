"""A warning is something to act on; the rest are notes, which are kept too."""

import json

import pytest

import corrpipe
from corrpipe.catalog.catalog import SHAPE_CHECKS
from corrpipe.cli.display import show_run
from tests.helpers import Survey, messages, oifits


def test_twenty_clean_stars_draw_at_most_two_warnings(tmp_path):
    design = {"stars": 20, "nights": 2, "pointings": 1, "observations": 2, "scans": 40}
    run = Survey.simulate(tmp_path, 200, SHAPE_CHECKS, file_per_star=True, **design).run()
    assert run.ok
    assert len(run.warnings) <= 2, messages(run.warnings)


def test_a_bad_calibrator_gives_one_warning_however_many_stars_it_serves(tmp_path):
    design = {"stars": 3, "nights": 1, "observations": 2, "scans": 40, "binary_calibrator": 0.1}
    survey = Survey.simulate(tmp_path, 100, **design).edit(error_models=["SYS/ML"], jackknives=[])
    run = survey.run()
    served = [note.subject for note in run.notes if "CAL 01 is flagged" in note.message]
    assert served
    assert f"it calibrates {', '.join(served)}" in messages(run.warnings)
    assert "CAL 01" not in messages(w for w in run.warnings if w.subject != "CAL 01")


@pytest.fixture
def unnamed_station(tmp_path):
    hdus = oifits()
    hdus["OI_ARRAY"].data["STA_INDEX"][-1] = 9
    hdus.writeto(tmp_path / "a.fits")
    data = [{"files": "a.fits", "kind": "calibrated"}]
    return Survey.create(tmp_path, data=data, bootstraps=20, error_models=["SYS/ML"])


def test_notes_reach_every_output_and_outlast_a_rerun(unnamed_station, capsys, monkeypatch):
    survey, said = unnamed_station, "OI_ARRAY does not name all its stations"
    for run in (survey.run(dry_run=True), survey.run(), survey.run()):
        assert run.warnings == []
        show_run(run)
        assert f"note: a.fits: {said}" in capsys.readouterr().err
    assert survey.store.notes() == run.notes
    assert said in json.loads((run.store / "run.json").read_text())["notes"][-1]["message"]
    monkeypatch.setattr("corrpipe.results.site.build.star_panels", lambda *_: [])
    assert said in corrpipe.report(run.store).read_text()


def test_the_terminal_says_what_to_do(unnamed_station, capsys):
    show_run(unnamed_station.edit(exclude=[{"star": "Deneb"}]).run())
    assert (
        "warning: exclude[0]: matches no data\n    Check its spelling.\n" in capsys.readouterr().err
    )
