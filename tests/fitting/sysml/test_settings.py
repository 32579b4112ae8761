"""The catalogue's keys for SYS/ML, and `corrpipe systematics`."""

import numpy as np
import pytest
import yaml

import corrpipe
from corrpipe.simulation.design import Design
from corrpipe.simulation.observing import SimulatedSurvey
from tests.helpers import Survey, cli, messages, result
from validation import coverage

QUIET = {"drift": 0, "scatter": 0, "baseline_systematic": 0, "wavelength_error": 0}
TINY = {"nights": 2, "pointings": 1, "observations": 2, "scans": 40, "bootstraps": 60}
ONLY_OURS = {"error_models": ["SYS/ML"], "jackknives": []}


def test_smearing_and_binning_leave_a_resolved_star_unbiased(tmp_path):
    size = {"smallest_mas": 6, "largest_mas": 6, "channels": 12, "calibrator_error": 0.01}
    design = TINY | QUIET | size | {"stars": 1, "additive_noise": 1e-4, "scanning": 1}
    survey = Survey.simulate(tmp_path, **design).edit(**ONLY_OURS, wavelength_error=0)
    for limit, points in ((6000, 288), (48, 48)):
        row = result(survey.edit(bin_above_points=limit).run().store)
        assert row["n_points"] == points
        assert row["diameter_mas"] == pytest.approx(6, abs=3 * row["diameter_err_mas"])
        assert row["diameter_err_mas"] < 0.005

    def diameter(smearing):
        survey.edit(bin_above_points=6000, smearing=smearing).run()
        return result(survey.store_path)["diameter_mas"]

    assert diameter("auto") == diameter("power") != diameter("none")


def test_resolved_calibrators_are_smeared_too():
    design = Design(
        stars=1,
        nights=1,
        channels=1,
        scanning=1,
        scan_noise=1e-4,
        additive_noise=0,
        calibrator_error=1e-6,
        **QUIET,
    )
    survey = SimulatedSurvey(design)
    for star in survey.stars[:-1]:
        vars(star).update(true_mas=2.2, catalog_mas=2.2)
    solution = coverage.fit(data := coverage.observe(survey))
    assert solution.fit().diameter_mas == pytest.approx(survey.stars[-1].true_mas, rel=1e-3)
    np.testing.assert_allclose(data.noise.v2, solution.linear.v2, rtol=1e-3)


def test_the_common_wavelength_error_ties_stars_that_share_nothing_else(survey):
    survey.edit(**ONLY_OURS, wavelength_error_common=0).run()
    before = survey.store.diameter_covariance()[1]
    assert before[0, 1] == 0
    survey.edit(wavelength_error_common=0.02).run()
    assert survey.computed().keys() >= {"fit"} and "calibrate" not in survey.computed()
    diameters = np.array(survey.store.table()["diameter_mas"])
    added = survey.store.diameter_covariance()[1] - before
    np.testing.assert_allclose(added, 0.02**2 * np.outer(diameters, diameters), rtol=0.1)


def test_a_survey_is_told_to_learn_its_priors_and_does(tmp_path):
    design = TINY | {"stars": 6, "stars_per_night": 3, "band_shapes": 0.08}
    survey = Survey.simulate(tmp_path, **design).edit(**ONLY_OURS)
    assert "SIMULATED: the survey contradicts the priors" in messages(survey.run().warnings)
    done = cli("systematics", survey.store_path, "--output", tmp_path / "priors.yaml")
    assert done.returncode == 0
    learned = yaml.safe_load((tmp_path / "priors.yaml").read_text())
    assert list(learned) == ["systematics"]
    assert learned["systematics"]["SIMULATED"]["baseline_tilt"]["median"] == pytest.approx(
        0.08, rel=0.25
    )

    assert "contradicts" not in messages(survey.edit(**learned).run().warnings)
    assert survey.computed()["fit"] == 6
    assert "calibrate" not in survey.computed()
    survey.edit(systematics="priors.yaml").run()
    assert survey.computed() == {}

    other = learned["systematics"] | {"PIONEER": {"night": 0.05}}
    assert "systematics.PIONEER: matches no instrument" in messages(
        survey.edit(systematics=other).run().warnings
    )
    assert survey.computed() == {}


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (
            {"systematics": {"X": {"nigth": 0.01}}},
            "systematics.X: unknown key 'nigth'; did you mean 'night'",
        ),
        (
            {"systematics": {"X": {"night": 3}}},
            "systematics.X.night: must be above 0 and at most 0.5",
        ),
        ({"systematics": {"X": {"night": {"median": 0.01, "factor": 1}}}}, "must be at least 1.05"),
        ({"systematics": {"X": {}, "x": {}}}, "listed twice"),
        ({"systematics": "none.yaml"}, "there is no"),
        ({"smearing": "yes"}, "is not one of auto, power, amplitude, none"),
        (
            {"wavelength_error_common": 0.35},
            "wavelength_error_common: must be at least 0 and at most 0.1",
        ),
    ],
)
def test_wrong_settings_are_refused_with_their_place(reduced, tmp_path, settings, said):
    data = [{"files": str(reduced.files()[0])}]
    with pytest.raises(corrpipe.UsageError, match=said):
        Survey.create(tmp_path, data=data, **settings).run()


def test_the_coverage_study_measures_what_the_pipeline_gives(tmp_path):
    design = {"seed": 5, "stars": 1, "nights": 2, "observations": 2, "lost_fringes": 0.3}
    survey = Survey.simulate(tmp_path, bootstraps=3000, **design)
    row = result(survey.edit(**ONLY_OURS, **coverage.as_simulated("paper-like")).run().store)
    direct = coverage.fit(coverage.observe(SimulatedSurvey(Design(**design)))).fit()
    assert direct.diameter_mas == pytest.approx(
        row["diameter_mas"], abs=0.05 * row["diameter_err_mas"]
    )
    assert direct.diameter_err_mas == pytest.approx(row["diameter_err_mas"], rel=0.02)
