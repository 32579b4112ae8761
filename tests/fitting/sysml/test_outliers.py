"""Wild points and lost exposures are named, with rules that work, before all else is blamed."""

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import corrpipe
from corrpipe.fitting.sysml.outliers import find_outliers, offset_scores
from corrpipe.fitting.sysml.solution import solve
from tests.fitting.sysml.stars import model_of, star
from tests.fitting.sysml.test_algebra import NOISES, estimate_at
from tests.helpers import Survey, messages, oifits, result
from tests.reference.dense_sysml import MEDIANS, DenseStar
from tests.reference.direct import disc

OURS = {"error_models": ["SYS/ML"], "bootstraps": 100}
WAVELENGTHS_M = np.linspace(1.55e-6, 1.75e-6, 3)
LENGTHS_M = np.array([40.0, 60, 130, 50, 100, 85])
PAIRS = [("A0", "B2"), ("A0", "D0"), ("A0", "G1"), ("B2", "D0"), ("B2", "G1"), ("D0", "G1")]


def outliers_of(data):
    solution = solve(model_of(data))
    return find_outliers(solution.reference, solution.squared_mas2, solution.covariance[0, 0])


def follow_advice(survey, notices):
    rules = [r for n in notices for r in yaml.safe_load(n.advice.split("\n", 1)[1])["exclude"]]
    return survey.edit(exclude=survey.settings.get("exclude", []) + rules).run()


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), noise=st.sampled_from(NOISES), lost=st.sampled_from([0, 0.2]))
def test_scores_equal_the_dense_ones(seed, noise, lost):
    data = star(seed, noise=noise, lost=lost)
    dense, estimate = DenseStar(data, 1.44), estimate_at(data, 1.44, MEDIANS)
    inverse = np.linalg.inv(dense.covariance(MEDIANS))
    weighted = inverse @ dense.gradient
    projection = inverse - np.outer(weighted, weighted) / (weighted @ dense.gradient)
    sharing = estimate.linear.model.structure.sharing
    for code in (sharing.point, sharing.pair, sharing.observation, sharing.baseline):
        group = np.unique(code, return_inverse=True)[1]
        z = (group == np.arange(group.max() + 1)[:, None]) * estimate.linear.v2
        expected = (z @ projection @ dense.residual) ** 2 / (z @ projection * z).sum(axis=1)
        np.testing.assert_allclose(offset_scores(estimate, group), expected, rtol=1e-3, atol=1e-5)


def test_each_kind_is_told_apart_and_none_hides_another():
    data = star(nights=3, observations=4)
    points, v2 = data.points, data.noise.v2
    assert outliers_of(data).found == []
    v2[7] *= 0.3
    v2[(points.observation == 5) & (points.stations == "B2-C1")] *= 0.6
    v2[points.observation == 10] *= 0.2
    found = outliers_of(data)
    assert {(o.kind, *o.observations) for o in found.found} == {
        ("point", 0),
        ("pair", 5),
        ("observation", 10),
    }
    assert found.matter


@pytest.mark.parametrize("channels", [3, 12])
def test_a_wild_point_is_named_and_its_rule_restores_the_star(tmp_path, channels):
    survey = Survey.create(tmp_path, data=[{"files": "*.fits", "kind": "calibrated"}], **OURS)
    nights = [oifits(diameter=0.8, mjd=60000.1 + k, seed=k, channels=channels) for k in range(3)]
    for k, hdus in enumerate(nights):
        hdus.writeto(tmp_path / f"{k}.fits")
    clean = result(survey.run().store)
    nights[1]["OI_VIS2"].data["VIS2DATA"][8, 0] = 0.02
    nights[1].writeto(tmp_path / "1.fits", overwrite=True)
    (warning,) = survey.run().warnings
    assert "outliers: V² on A0-D0 at 1.5 µm of 2023-02-26T02:38:24 is off by -0." in warning.message
    assert not survey.store.table("jackknife")["flagged"].any()

    assert follow_advice(survey, [warning]).warnings == []
    row = result(survey.store_path)
    assert row["n_points"] == clean["n_points"] - min(channels, 6)
    assert row["diameter_mas"] == pytest.approx(
        clean["diameter_mas"], abs=0.3 * clean["diameter_err_mas"]
    )


def test_lost_exposures_are_named_and_no_calibrator_is_blamed(tmp_path):
    design = {"stars": 1, "nights": 3, "scans": 40, "calibrator_error": 0.05}
    sound = Survey.simulate(tmp_path / "sound", **design)
    survey = Survey.simulate(tmp_path / "lost", **design, lost_exposures=0.1).edit(**OURS)
    pairs = zip(sound.files(), survey.files(), strict=True)
    n_lost = sum(one.read_bytes()[2880:] != other.read_bytes()[2880:] for one, other in pairs)
    named = [w for w in survey.run().warnings if "time: {from" in w.advice]
    assert {w.subject[:3] for w in named} == {"CAL", "SCI"}
    assert sum(w.advice.count("time: {from") for w in named) == n_lost
    assert not survey.store.table("calibrators")["flagged"].any()
    assert {"outliers", "doubtful_calibration"} <= set(
        result(survey.store_path)["cautions"].split()
    )

    assert follow_advice(survey, named).warnings == []
    row = result(survey.store_path)
    truth = survey.truth()["SCI 01"]["diameter_mas"]
    assert row["diameter_mas"] == pytest.approx(truth, abs=3 * row["diameter_err_mas"])
    assert not row["cautions"]


def night_of(tmp_path, sequence, calibrators, pairs=slice(None)):
    """A file for each (name, diameter, gain) of the sequence, a quarter of an hour apart."""
    rng = np.random.default_rng(0)
    for k, (name, diameter, gain) in enumerate(sequence):
        v2 = 0.7 * gain * disc(np.divide.outer(LENGTHS_M[pairs], WAVELENGTHS_M), diameter)
        scans = corrpipe.Scans(
            target=name,
            mjd=60310.1 + 0.01 * k + np.arange(50) / 86400,
            pairs=PAIRS[pairs],
            u_m=0.8 * LENGTHS_M[pairs],
            v_m=0.6 * LENGTHS_M[pairs],
            wavelength_m=WAVELENGTHS_M,
            v2=v2 + 0.005 * rng.normal(size=(50, *v2.shape)),
            array="VLTI",
        )
        corrpipe.write_scans(tmp_path / f"{k:02}.fits", scans)
    listed = {name: {"diameter_mas": d, "error_mas": 0.01 * d} for name, d in calibrators.items()}
    return Survey.create(tmp_path, data=[{"files": "*.fits"}], calibrators=listed, **OURS)


def test_a_calibrator_near_its_null_is_named_with_those_baselines(tmp_path):
    sequence = [("SCI", 1.5, 1) if k % 2 else ("CAL", 3.13, 1) for k in range(5)]
    survey = night_of(tmp_path, sequence, {"CAL": 3.1})
    (warning,) = [w for w in survey.run().warnings if w.subject == "CAL"]
    assert "near or past its first null on A0-G1, B2-G1, where" in warning.message
    assert "doubtful_calibration" in result(survey.store_path)["cautions"]
    follow_advice(survey, [warning])
    row = result(survey.store_path)
    assert row["diameter_mas"] == pytest.approx(1.5, abs=row["diameter_err_mas"])
    assert not row["cautions"]


def test_a_negative_transfer_function_is_named(tmp_path):
    gain = np.ones((6, 3))
    gain[3] = -0.05, 1.4, 1.4
    sequence = [("SCI", 1.5, 1) if k % 2 else ("CAL", 0.5, 1) for k in range(5)]
    sequence[2] = ("CAL", 0.5, gain)
    warnings = night_of(tmp_path, sequence, {"CAL": 0.5}).run().warnings
    assert "V² ≤ 0 at 2024-01-01T02:53:12 (B2-D0); that weighs on SCI" in messages(
        w for w in warnings if w.subject == "CAL"
    )


def test_a_calibrator_too_strong_for_any_disc_is_said_to_be(tmp_path):
    turn = [("A", 0.3, 1), ("SCI", 1, 1), ("B", 0.3, 1), ("HIGH", 0.3, 1.7), ("C", 0.3, 1)]
    run = night_of(
        tmp_path, 3 * turn, dict.fromkeys(["A", "B", "C", "HIGH"], 0.3), slice(2, 3)
    ).run()
    (warning,) = [w for w in run.warnings if "disagrees" in w.message or "were lost" in w.message]
    assert warning.subject == "HIGH"
    assert "its fringes are stronger than theirs allow for any disc" in warning.message


def test_the_real_npoi_nights_lost_exposures_are_named(npoi):
    said = {w.subject: w for w in npoi.store.warnings() if "fringes were lost" in w.message}
    assert said.keys() == {"FKV0501", "FKV0655", "FKV0685"}
    assert "at 2013-04-27T08:07:56 (0.02 times the usual)" in said["FKV0501"].message
    assert sum(w.message.count("2013-04-27T") for w in said.values()) == 5
    calibrators = npoi.store.table("calibrators")
    assert not calibrators["flagged"].any()
    (row,) = calibrators[calibrators["calibrator"] == "FKV0501"]
    assert abs(row["deviation_sigma"]) < 2
