"""Every stage and published model against a dense computation from the paper's equations."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from scipy import special

import corrpipe
from corrpipe.calibration.resample import Resampling, draw_scans
from corrpipe.calibration.transfer import draw_diameters
from corrpipe.data.names import name_key
from corrpipe.data.setups import Calibrator
from corrpipe.data.sky import PARANAL, altitude_azimuth_deg
from corrpipe.formats.oifits.reader import read_oifits
from corrpipe.store.reader import star_internals
from corrpipe.store.stars import read_star
from tests.helpers import Survey, oifits, result
from tests.reference.direct import MAS, DirectStar, disc

BOOTSTRAPS = 500
OVERRIDE = {"time_scale_h": 0.3, "angle_scale_deg": 15, "error_floor": 0.03}
SINGLE_FITS = ["VAR/PROP", "VAR", "COV", "COV/BL", "SYS", "SYS/PPP"]


def observation(path):
    """Eq 1, with only the random draws taken from corrpipe."""
    stream = read_oifits(path.read_bytes(), "scans").observations[0].stream
    with fits.open(path) as hdus:
        rows, star = hdus["OI_VIS2"].data, hdus["OI_TARGET"].data[0]
        scans, t3 = rows["VIS2DATA"].reshape(-1, 18), hdus["OI_T3"].data
        draws = draw_scans(stream, len(scans), Resampling(0, BOOTSTRAPS))
        u, v = (rows[c].reshape(-1, 6).mean(axis=0) for c in ("UCOORD", "VCOORD"))
        bispectrum = (t3["T3AMP"] * np.exp(1j * np.radians(t3["T3PHI"]))).reshape(-1, 12)
        mjd = rows["MJD"].mean()
        return SimpleNamespace(
            name=star["TARGET"],
            night=path.parent.name,
            mjd=mjd,
            pointing=sum(altitude_azimuth_deg(mjd, star["RAEP0"], star["DECEP0"], PARANAL)),
            frequency=(np.hypot(u, v)[:, None] / hdus["OI_WAVELENGTH"].data["EFF_WAVE"]).ravel(),
            raw=scans[draws].mean(axis=1),
            phase=np.angle(bispectrum[draws].mean(axis=1)),
        )


def calibrate(survey, without=None):
    """Eqs 2 to 4, a point at a time."""
    everything = [observation(path) for path in survey.files()]
    calibrators = [o for o in everything if o.name.startswith("CAL") and o.name != without]
    for c in calibrators:
        given = survey.settings["calibrators"][c.name]
        diameters = draw_diameters(Calibrator(name_key(c.name), **given), 0, BOOTSTRAPS)
        model = disc(c.frequency, diameters[:, None])
        x = np.pi * MAS * c.frequency * diameters[0]
        slope = -8 * special.j1(x) * special.jv(2, x) / x**2
        c.transfer = c.raw / model
        c.relative = np.hypot(
            c.raw.std(axis=0) / c.raw[0], slope * x * given["error_mas"] / diameters[0] / model[0]
        )
    science = [o for o in everything if o.name.startswith("SCI")]
    for s in science:
        special_night = s.night == science[0].night
        scales = OVERRIDE.values() if special_night else (0.8, np.inf, 0.01)
        time_scale, angle_scale, floor = scales
        near = [c for c in calibrators if c.night == s.night]
        hours = np.array([24 * (c.mjd - s.mjd) for c in near])
        angle = (np.array([c.pointing - s.pointing for c in near]) + 180) % 360 - 180
        w = np.exp(-((hours / time_scale) ** 2) - (angle / angle_scale) ** 2)[:, None]
        relative = np.maximum(floor, [c.relative for c in near])
        measured = np.array([c.transfer for c in near])
        s.transfer = np.einsum("kp,kbp->bp", w / relative**2, measured) / (w / relative**2).sum(0)
        sigma = relative * measured[:, 0]
        chi2 = np.maximum(1, (w * ((measured[:, 0] - s.transfer[0]) / sigma) ** 2).sum(0) / w.sum())
        error = np.sqrt(chi2 / (w / sigma**2).sum(0) * w.sum() ** (1 - 1 / chi2**2))
        s.v2 = s.raw / s.transfer
        s.error = s.v2[0] * np.hypot(s.raw.std(axis=0) / s.raw[0], error / s.transfer[0])
        phases = np.array([c.phase for c in near])
        scatter = np.maximum(floor, np.angle(np.exp(1j * (phases - phases[:, :1]))).std(axis=1))
        offset = np.einsum("kp,kbp->bp", w / scatter**2, np.exp(1j * phases))
        s.closure = np.degrees(np.angle(np.exp(1j * s.phase) / offset))
    names = "raw", "transfer", "v2", "error", "frequency", "closure"
    return SimpleNamespace(**{n: np.hstack([getattr(s, n) for s in science]).T for n in names})


def as_direct_star(dense, points):
    return DirectStar(
        *(dense.frequency, dense.v2[:, 0], dense.error, dense.v2, np.cov(dense.v2, bias=True)),
        *(np.array(points["baseline"]), np.array(points["night"]), 0.8),
    )


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    design = {"stars": 1, "nights": 2, "observations": 2, "scans": 60, "seed": 5}
    survey = Survey.simulate(tmp_path_factory.mktemp("direct"), BOOTSTRAPS, **design)
    first = survey.files()[0].parent.name
    survey.edit(transfer_function={"overrides": [{"night": first, **OVERRIDE}]})
    assert survey.run().ok
    star, dense = survey.store.star("SCI 01"), calibrate(survey)
    return SimpleNamespace(
        survey=survey, star=star, dense=dense, direct=as_direct_star(dense, star.points())
    )


def assert_same_fit(row, expected):
    assert row["diameter_mas"] == pytest.approx(expected.diameter, abs=0.01 * expected.error)
    assert row["diameter_err_mas"] == pytest.approx(expected.error, rel=2e-3)


def test_cubes(case):
    for stage, name in (("raw", "raw"), ("transfer", "transfer"), ("calibrated", "v2")):
        np.testing.assert_allclose(case.star.cube(stage), getattr(case.dense, name), rtol=3e-6)


def test_points_and_propagated_errors(case):
    points = case.star.points()
    np.testing.assert_allclose(points["frequency"], case.dense.frequency, rtol=1e-9)
    np.testing.assert_allclose(points["v2"], case.dense.v2[:, 0], rtol=1e-7)
    np.testing.assert_allclose(points["v2_err"], case.dense.error, rtol=1e-5)


def test_covariance(case):
    np.testing.assert_allclose(case.star.covariance(), case.direct.sigma, atol=1e-8)


def test_closure_phases_use_the_same_draws(case):
    phases = case.star.closure_phases()["closure_phase"]
    np.testing.assert_allclose(phases, case.dense.closure[:, 0], atol=1e-4)
    expected = np.cov(case.dense.closure, bias=True)
    np.testing.assert_allclose(case.star.closure_covariance(), expected, atol=1e-3)


@pytest.mark.parametrize("model", SINGLE_FITS)
def test_fit(case, model):
    row, (expected, _) = result(case.survey.store_path, model), case.direct.fit(model)
    assert_same_fit(row, expected)
    assert row["chi2_r"] == pytest.approx(expected.chi2_r, rel=1e-3)
    assert row["sigma_sys"] == pytest.approx(expected.sigma_sys, abs=1e-5)
    assert (expected.sigma_sys > 0) == model.startswith("SYS")


@pytest.mark.parametrize("model", ["VAR/BS", "COV/BL+BS", "SYS/BS"])
@pytest.mark.parametrize("jackknife", [False, True])
def test_bootstrap_models(case, model, jackknife):
    direct, row = case.direct, result(case.survey.store_path, model)
    if jackknife:
        rows = case.survey.store.table("jackknife")
        row = rows[rows["error_model"] == model][3]
        direct = direct.without(row["left_out"])
    fit, sigma = direct.fit(model[:-3])
    diameters = direct.refit(sigma, fit)
    if not jackknife:
        stored = case.star.bootstrap_diameters()[model]
        np.testing.assert_allclose(stored, diameters, atol=0.01 * fit.error)

    low, median, high = np.percentile(diameters**2, [15.8655, 50, 84.1345])
    variance = ((high - low) / 2) ** 2
    if sigma.ndim == 2:
        gradient = (
            disc(direct.frequency, np.sqrt(fit.diameter**2 + 1e-6))
            - disc(direct.frequency, fit.diameter)
        ) / 1e-6
        gain = np.linalg.solve(sigma, gradient)
        variance += gain @ (sigma - direct.sigma) @ gain / (gain @ gradient) ** 2
    variance *= 1 if model == "SYS/BS" else fit.chi2_r
    assert_same_fit(
        row, fit._replace(diameter=np.sqrt(median), error=np.sqrt(variance / median) / 2)
    )


def test_noise_formula_against_explicit_noisy_matrices(case):
    plain, noisy = (result(case.survey.store_path, model) for model in ("VAR", "VAR/NOISE"))
    rng = np.random.default_rng(1)
    spread = np.std([case.direct.noisy_refit(rng) for _ in range(400)])
    added = np.sqrt(noisy["diameter_err_mas"] ** 2 - plain["diameter_err_mas"] ** 2)
    assert added == pytest.approx(spread, rel=0.12)
    assert noisy["diameter_mas"] == plain["diameter_mas"]


@pytest.mark.parametrize("model", SINGLE_FITS)
def test_baseline_jackknife(case, model):
    rows = case.survey.store.table("jackknife")
    rows = rows[(rows["error_model"] == model) & (rows["kind"] == "baseline")]
    assert sorted(rows["left_out"]) == sorted(set(case.direct.baseline))
    for row in rows[::3]:
        assert_same_fit(row, case.direct.without(row["left_out"]).fit(model)[0])


def test_calibrator_jackknife_calibrates_again(case, tmp_path):
    rows = case.survey.store.table("jackknife")
    rows = {row["error_model"]: row for row in rows[rows["left_out"] == "CAL 02"]}
    direct = as_direct_star(calibrate(case.survey, without="CAL 02"), case.star.points())
    for model in SINGLE_FITS:
        assert_same_fit(rows[model], direct.fit(model)[0])

    data = [{"files": str(case.survey.folder / "nights/*/*.fits")}]
    settings = case.survey.settings | {"data": data, "exclude": [{"calibrator": "CAL 02"}]}
    excluded = Survey.create(tmp_path, **settings)
    excluded.run()
    expected = result(excluded.store_path)
    # Scan errors are smoothed over all the calibrators, so the two differ a little.
    assert rows["SYS/ML"]["diameter_mas"] == pytest.approx(
        expected["diameter_mas"], abs=0.1 * expected["diameter_err_mas"]
    )


def test_default_noise_model_is_the_recipe_on_the_cubes(case):
    """δ = (raw − raw₀)/T₀ + μ(T₀/T − 1) has the covariance that SYS/ML builds analytically."""
    noise, dense = read_star(star_internals(case.star)[0]["calibrate"]).noise, case.dense
    scan = np.cov((dense.raw - dense.raw[:, :1]) / dense.transfer[:, :1])
    transfer = np.cov(dense.transfer[:, :1] / dense.transfer)
    built = noise.transfer.toarray() + noise.modes @ noise.modes.T
    for patterns in (
        np.eye(len(scan)),
        case.direct.baseline[:, None] == np.unique(case.direct.baseline),
        np.ones((len(scan), 1)),
    ):
        for ours, theirs in ((noise.scan.toarray(), scan), (built, transfer)):
            ratio = np.trace(patterns.T @ ours @ patterns) / np.trace(
                patterns.T @ theirs @ patterns
            )
            assert ratio == pytest.approx(1, abs=0.2)
    assert np.abs((noise.v2 - dense.v2[:, 0]) / dense.error).mean() < 0.2


def test_nights_that_share_only_a_calibrator(tmp_path):
    """cov(V²ᵢ, V²ⱼ) = V²ᵢ V²ⱼ (∂ln V²_disc/∂θ)ᵢ (∂ln V²_disc/∂θ)ⱼ σ²; without sharing it is 0."""
    for night, name in enumerate(("Shared", "Shared", "Other")):
        hdus = oifits(
            ("Star", name), (0.7, 1.0), times=1, mjd=60000.1 + night, level=0.6, seed=night
        )
        hdus.writeto(tmp_path / f"{night}.fits")
    known = {"diameter_mas": 1.0, "error_mas": 0.06}
    survey = Survey.create(
        tmp_path,
        data=[{"files": "*.fits", "kind": "averaged"}],
        calibrators={"Shared": known, "Other": dict(known)},
        bootstraps=20000,
        error_models=["VAR"],
    )
    survey.run()
    star = corrpipe.Store(survey.store_path).star("Star")
    points, covariance = star.points(), star.covariance()
    frequency = np.array(points["frequency"])
    shift = (
        np.array(points["v2"])
        * np.log(disc(frequency, 1.0001) / disc(frequency, 1.0))
        / 1e-4
        * 0.06
    )
    first, second, third = slice(0, 18), slice(18, 36), slice(36, 54)
    predicted = np.outer(shift[first], shift[second])
    assert covariance[first, second].sum() == pytest.approx(predicted.sum(), rel=0.04)
    np.testing.assert_allclose(covariance[first, second], predicted, atol=0.05 * predicted.max())
    assert np.abs(covariance[first, third]).max() < 0.05 * predicted.max()
