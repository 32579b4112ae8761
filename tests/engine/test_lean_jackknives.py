"""A lean store's jackknives are some of a full store's rows, to the bit."""

import pytest

from corrpipe.calibration.star_data import StarCalibrator

OF_THE_FIGURE = {"VAR", "COV/BL", "SYS", "SYS/ML"}


def rows(survey):
    table = survey.store.table("jackknife")
    return {(row["kind"], row["error_model"], repr(tuple(row))) for row in table}


def test_lean_keeps_the_figures_models_and_calibrates_no_bootstrap(survey, monkeypatch):
    full = rows(survey)
    monkeypatch.setattr(StarCalibrator, "_cube_without", lambda *_: pytest.fail("a new cube"))
    assert survey.edit(outputs="lean").run().changes == []
    kept = {"baseline": OF_THE_FIGURE, "calibrator": {"SYS/ML"}}
    assert rows(survey) == {row for row in full if row[1] in kept[row[0]]}
    assert {row[0] for row in rows(survey)} == kept.keys()
    assert len({row[1] for row in full}) == 11


def test_lean_keeps_the_models_asked_for_if_it_would_keep_none(survey):
    survey.edit(outputs="lean", error_models=["COV"], shape_checks=[]).run()
    assert {row[:2] for row in rows(survey)} == {("baseline", "COV"), ("calibrator", "COV")}
