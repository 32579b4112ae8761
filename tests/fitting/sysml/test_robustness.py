"""What must not change a result: missing stations, telescopes' gains, and rounding."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import corrpipe
from corrpipe.fitting.sysml.proposal import Proposal
from corrpipe.fitting.sysml.solution import solve
from corrpipe.fitting.sysml.tracks import with_tracks
from tests.fitting.sysml.stars import model_of, star
from tests.helpers import Survey, messages, result
from tests.reference.direct import disc

OURS = {"error_models": ["SYS/ML"], "jackknives": [], "bootstraps": 20}


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), observations=st.integers(1, 4))
def test_tracks_are_the_baselines(seed, observations):
    points = star(seed, observations=observations).points
    row = np.unique(10 * points.observation + points.baselines() % 6, return_inverse=True)[1]
    shuffled = np.random.default_rng(seed).permutation(row.max() + 1)[row]
    bare = replace(points, stations=np.full(len(points), "?-?"), observation=shuffled)
    pairs = set(zip(with_tracks(bare).baselines(), points.baselines(), strict=True))
    assert len(pairs) == len(set(points.baselines())) == 12


def test_a_table_without_stations_keeps_its_error_and_without_times_is_cautioned(tmp_path):
    design = {"stars": 1, "nights": 1, "observations": 6, "scans": 40, "baseline_systematic": 0.03}
    rows = []
    for form in (1, 2):
        survey = Survey.simulate(tmp_path / str(form), **design, calibrated=form).edit(**OURS)
        rows.append(result(survey.run().store))
    named, bare = rows
    assert bare["diameter_err_mas"] == pytest.approx(named["diameter_err_mas"], rel=0.15)
    assert bare["diameter_mas"] == pytest.approx(
        named["diameter_mas"], abs=0.3 * named["diameter_err_mas"]
    )
    assert not bare["cautions"]

    (path,) = survey.folder.glob("nights/*/*.ecsv")
    path.write_text(path.read_text().replace("MJD", "unknown"))
    assert "does not tell its baselines apart" in messages(survey.run().warnings)
    assert "no_baselines" in result(survey.store_path)["cautions"]


def test_gains_of_telescopes_and_observations_leave_a_disc_a_disc(tmp_path):
    places = {"S1": 0, "S2": -6 + 34j, "E1": 125 + 306j, "E2": 70 + 270j, "W1": -175 + 216j}
    rng, rows = np.random.default_rng(2), ["target,MJD,stations,B (m),wavelength (um),V2,V2_err"]
    for name, night in itertools.product("ABCD", range(2)):
        gain = dict(zip(places, rng.normal(0, 0.09, 5), strict=True))
        for visit, level in enumerate(rng.normal(1, 0.06, 2)):
            for (a, b), microns in itertools.product(itertools.combinations(places, 2), (2.0, 2.3)):
                length = abs(places[a] - places[b]) * (1 - 0.03 * visit)
                model = disc(np.array([1e6 * length / microns]), 1.07)[0]
                v2 = model * (level + gain[a] + gain[b] + rng.normal(0, 0.02))
                place = f"{58000.2 + night + 0.02 * visit},{a}-{b},{length},{microns}"
                rows.append(f"{name},{place},{v2},{0.02 * model}")
    (tmp_path / "v2.csv").write_text("\n".join(rows))
    run = corrpipe.fit(tmp_path / "v2.csv", tmp_path / "store", bootstraps=20, workers=0)
    assert "not_a_disc" not in " ".join(corrpipe.Store(run.store).table()["cautions"])


@pytest.mark.parametrize(
    "shape", [{"nights": 1, "observations": 4}, {"nights": 3, "observations": 1}]
)
@pytest.mark.parametrize("seed", range(3))
def test_rounding_does_not_move_the_error_on_one_baseline(seed, shape):
    data, rng, errors = (
        star(seed, 3, telescopes=2, channels=8, **shape),
        np.random.default_rng(0),
        [],
    )
    for _ in range(5):
        data.noise.v2[:] *= 1 + 1e-9 * rng.normal(size=len(data.points))
        errors.append(solve(model_of(data)).fit().squared_err_mas2)
    assert np.ptp(errors) < 1e-3 * errors[0]


def test_a_proposal_adapts_to_a_single_lucky_draw():
    posterior = solve(model_of(star(nights=1))).posterior
    shares = np.zeros(len(posterior.peak.estimate.variances))
    proposal = Proposal(
        posterior.peak, posterior.components, posterior.reduced.information(), shares
    )
    proposal.adapt(np.eye(len(proposal.draw()[0]))[0])
    assert np.isfinite(proposal.draw()[0]).all()
