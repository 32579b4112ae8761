"""`fit_model` against the disc's fit, simulated binaries and a real one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import corrpipe
from tests.helpers import Survey, oifits
from validation import binaries
from validation.binaries import MAS_RAD, binary, disc

TRUTH = {"size": 1.2, "flux": 0.05, "east": 9.0, "north": -14.0}
START = {"size": 1.0, "flux": 0.03, "east": 8.7, "north": -13.6}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return binaries.observe(tmp_path_factory.mktemp("pair"), TRUTH, np.random.default_rng(0))


@pytest.fixture(scope="module")
def fitted(pair):
    return corrpipe.fit_model(pair, binary, START)


def assert_as_the_disc(data):
    star = corrpipe.fit_star(data)
    fit = corrpipe.fit_model(data, disc, {"size": 0.95 * star.diameter_mas})
    assert fit.values["size"] == pytest.approx(star.diameter_mas, abs=0.2 * star.diameter_err_mas)
    assert fit.errors["size"] == pytest.approx(star.diameter_err_mas, rel=0.15)
    assert "unsettled" not in fit.cautions


@pytest.mark.parametrize("files", ["alpha-cen-b/*", "ax-cir/*", "chara/PAVOoutput*"])
def test_a_users_disc_is_the_discs_fit_on_real_files(real_data, files):
    assert_as_the_disc(corrpipe.read(sorted(real_data.glob(files))))


def test_a_users_disc_is_the_discs_fit_in_a_store_and_its_export(reduced, tmp_path):
    assert_as_the_disc(reduced.store.star("SCI 01"))
    assert_as_the_disc(corrpipe.export(reduced.store_path, "SCI 01", tmp_path / "a.fits"))


def test_a_stores_closure_phases_measure_a_companion(tmp_path):
    design = {"stars": 1, "nights": 2, "scans": 50, "binary_calibrator": 0.1}
    survey = Survey.simulate(tmp_path, **design, calibrator_error=0.05)
    calibrators = survey.settings["calibrators"]
    del calibrators["CAL 01"]
    survey.edit(calibrators=calibrators, error_models=["SYS/ML"], jackknives=[]).run()
    size = float(survey.truth()["CAL 01"]["diameter_mas"])
    start = {"size": size, "flux": 0.07, "east": 3.7, "north": 3.3}
    fit = corrpipe.fit_model(survey.store.star("CAL 01"), binary, start, hold="size")
    for name, true in {"flux": 0.1, "east": 4, "north": 3}.items():
        assert fit.values[name] == pytest.approx(true, abs=3 * fit.errors[name])
        assert fit.errors[name] < 0.1 * true


def test_smearing_recovers_a_wide_binary_from_data_without_noise(tmp_path):
    truth = TRUTH | {"east": 30.0, "north": -45.0}
    data = binaries.observe(tmp_path, truth, np.random.default_rng(0), noise=0)
    fit = corrpipe.fit_model(data, binary, truth | {"flux": 0.03, "east": 30.2})
    assert fit.values == pytest.approx(truth, rel=1e-3)
    np.testing.assert_allclose(fit.points()["model"], fit.points()["v2"], atol=1e-4)
    phases = fit.closure_phases()
    np.testing.assert_allclose(phases["model"], phases["closure_phase"], atol=0.02)
    # Neither the V² nor the closure phases can measure the wavelength scale that they share.
    assert fit.errors["north"] / 45 > 0.0035 * np.sqrt(1.5) * 0.999


def test_the_result_holds_the_truth_and_explains_itself(fitted):
    offset = np.array([fitted.values[name] - TRUTH[name] for name in fitted.names])
    assert offset @ np.linalg.solve(fitted.covariance, offset) < 13.3  # 99% for four
    assert fitted.cautions == ()
    for name in TRUTH:
        own = fitted.budget[fitted.budget["parameter"] == name]
        assert np.linalg.norm(own["error"]) == pytest.approx(fitted.errors[name], rel=1e-4)
    assert f"flux  = {fitted.values['flux']:.5g} ± " in str(fitted)
    assert len(fitted.plot().axes) == 4


def test_pulls_of_a_few_simulated_binaries(tmp_path):
    pulls = np.array([binaries.trial(tmp_path, [0, k])[0] for k in range(12)])
    assert 0.6 < np.sqrt(np.mean(pulls**2)) < 1.4


@settings(max_examples=4)
@given(exponents=st.lists(st.integers(-12, 12), min_size=4, max_size=4), shift=st.booleans())
def test_no_result_depends_on_a_parameters_unit_or_zero(pair, fitted, exponents, shift):
    unit = dict(zip(START, 10.0 ** np.array(exponents), strict=True))
    zero = dict.fromkeys(START, 0) | {"east": START["east"] * shift}

    def rescaled(u, v, wavelength_m, **values):
        return binary(u, v, wavelength_m, **{k: x * unit[k] + zero[k] for k, x in values.items()})

    fit = corrpipe.fit_model(pair, rescaled, {k: (x - zero[k]) / unit[k] for k, x in START.items()})
    for name, error in fitted.errors.items():
        value = fit.values[name] * unit[name] + zero[name]
        assert value == pytest.approx(fitted.values[name], abs=1e-3 * error)
        assert fit.errors[name] * unit[name] == pytest.approx(error, rel=1e-3)


def test_a_bound_that_binds_is_a_held_parameter_with_a_caution(pair, fitted):
    loose = corrpipe.fit_model(pair, binary, START, bounds={"flux": (0, None), "size": (0.5, 3)})
    assert loose.values == pytest.approx(fitted.values, rel=1e-4)
    limit = fitted.values["size"] - 2 * fitted.errors["size"]
    bound = corrpipe.fit_model(pair, binary, START, bounds={"size": (None, limit)})
    held = corrpipe.fit_model(pair, binary, START | {"size": limit}, hold=["size"])
    assert (bound.cautions, held.cautions) == (("at_bound",), ())
    assert "'size' is held back" in str(bound)
    assert (held.errors["size"], held.names) == (0, ("flux", "east", "north"))
    for name, value in held.values.items():
        assert bound.values[name] == pytest.approx(value, abs=0.2 * fitted.errors[name])


def test_a_wrong_model_is_cautioned(tmp_path):
    data = binaries.observe(tmp_path, TRUTH | {"flux": 0.4}, np.random.default_rng(0))
    assert "poor_fit" in corrpipe.fit_model(data, disc, {"size": 1.5}).cautions


def test_ax_cirs_companion(real_data):
    data = corrpipe.read(real_data / "ax-cir/AXCir.oifits")
    start = {"size": 0.9, "flux": 0.01, "east": 6.0, "north": -28.0}
    mirrored = start | {"east": -6.0, "north": 28.0}
    fit = corrpipe.fit_model(data, binary, start)
    assert np.hypot(fit.values["east"] - 6.2, fit.values["north"] + 28.5) < 0.4
    # Fits that take the points as independent give 0.85–1.04%.
    assert fit.values["flux"] == pytest.approx(0.0085, abs=4 * fit.errors["flux"])
    assert fit.values["flux"] > 10 * fit.errors["flux"]
    assert fit.log_posterior > corrpipe.fit_model(data, binary, mirrored).log_posterior + 30
    one, other = (
        corrpipe.fit_model(data, binary, s, closure_phases=False) for s in (start, mirrored)
    )
    assert one.log_posterior == pytest.approx(other.log_posterior, abs=0.01)


@pytest.mark.parametrize(
    ("function", "start", "options", "said"),
    [
        (lambda u, v, w, a: 1 / 0, {"a": 1}, {}, "raised ZeroDivisionError.* for a=1"),
        (lambda u, v, w, b: u, {"a": 1}, {}, "raised TypeError.*'a'"),
        (lambda u, v, w, a: np.sqrt(a - 2 + 0 * u), {"a": 1}, {}, "returned NaN.* for a=1"),
        (lambda u, v, w, a: u[:3], {"a": 1}, {}, r"returned the shape \(3,\)"),
        (lambda u, v, w, a: "V", {"a": 1}, {}, "returned a str"),
        (lambda u, v, w, a, b: disc(u, v, w, a), {"a": 1, "b": 1}, {}, "do not constrain 'b'"),
        (lambda u, v, w, a, b: disc(u, v, w, a * b), {"a": 1, "b": 1}, {}, "'a' and 'b' apart"),
        (binary, START | {"flux": 0}, {}, "do not constrain 'east'.*flux=0"),
        (disc, {"size": "1"}, {}, "the start of 'size' must be a number"),
        (disc, {"size": 1}, {"hold": "sise"}, "hold: 'sise' is not in start; did you mean"),
        (disc, {"size": 1}, {"hold": "size"}, "no parameter to fit"),
        (disc, {"size": 1}, {"bounds": {"size": (2, 3)}}, "'size' starts at 1"),
    ],
)
def test_a_faulty_function_or_call_says_what_is_wrong(pair, function, start, options, said):
    with pytest.raises(corrpipe.UsageError, match=said):
        corrpipe.fit_model(pair, function, start, **options)


def test_data_without_directions_take_only_round_sources(tmp_path):
    oifits().writeto(tmp_path / "a.fits")
    points = corrpipe.read(tmp_path / "a.fits").points()
    arrays = {
        "frequency_per_rad": np.array(points["frequency"]),
        "v2": points["v2"],
        "v2_error": 0.01,
    }
    size = corrpipe.fit_model(
        arrays, lambda u, v, w, rad: disc(u, v, w, rad / MAS_RAD), {"rad": 4e-9}
    )
    assert size.values["rad"] / MAS_RAD == pytest.approx(1, abs=0.05)
    with pytest.raises(corrpipe.UsageError, match="only a round source"):
        corrpipe.fit_model(arrays, binary, START)
