import doctest

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j1

import corrpipe
from corrpipe import peelle
from validation import peelle_2021


def test_two_point_example():
    fit = peelle_2021.two_points()
    assert fit.parameters[0] == pytest.approx(0.986, abs=5e-4)
    assert fit.errors[0] == pytest.approx(0.050, abs=5e-4)


@given(st.integers(2, 30), st.floats(0, 0.1), st.integers(0, 2**32))
def test_closed_form_is_the_least_squares_fit(n, systematic, seed):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.01, 0.03, n)
    data, shared = rng.normal(1, errors), np.full((n, n), systematic**2)
    fit = peelle.correlated_fit(
        lambda _, a: a,
        None,
        data,
        [1],
        measurement=errors,
        normalisation=shared,
        prescription="data",
    )
    assert peelle.biased_constant(data, errors, systematic) == pytest.approx(
        fit.parameters[0], abs=1e-6
    )


@pytest.mark.parametrize("correlation", [0, 1])
def test_expected_bias_matches_simulation(correlation):
    simulated, formula = peelle_2021.constant_bias(
        20, 0.03, correlation, 40000, np.random.default_rng(0)
    )
    assert simulated == pytest.approx(formula, rel=0.15)


@pytest.mark.parametrize("case", peelle_2021.CASES)
def test_figure_4(case):
    trials = 25
    found = peelle_2021.many_fits(case, trials, np.random.default_rng(4))
    for prescription, published in peelle_2021.CASES[case].published.items():
        for name, (median, spread, error) in published.items():
            values = found[prescription][name]
            assert np.median(values[:, 0]) == pytest.approx(
                median, abs=4 * (spread or 0.02) / np.sqrt(trials)
            )
            if error:
                assert np.median(values[:, 1]) == pytest.approx(error, rel=0.07, abs=5e-4)


@pytest.mark.parametrize(
    "wrong", [{"prescription": "naive"}, {"measurement": [1, 2]}, {"data": [1, np.nan, 1]}]
)
def test_bad_arguments(wrong):
    arguments = {"data": [1, 2, 3], "start": [1], "measurement": 0.1, "normalisation": 0.1} | wrong
    with pytest.raises(ValueError, match=next(iter(wrong))):
        peelle.correlated_fit(lambda _, a: a, None, **arguments)


def test_the_examples():
    failed, attempted = doctest.testmod(peelle)
    assert attempted and not failed


@pytest.mark.parametrize("prescription", peelle.PRESCRIPTIONS)
@pytest.mark.parametrize("units", [(4.85e-9, 1), (1, 1e-20), (1e12, 1e25), (1e-15, 1e15)])
def test_no_result_depends_on_a_unit(prescription, units):
    """A disc's diameter, and an offset that starts at zero."""

    def disc(frequency, diameter, offset):
        x = frequency * diameter
        return (2 * j1(x) / x) ** 2 + offset

    frequency = np.linspace(0.3, 1.2, 30)
    data = disc(frequency, 1.5, 0) + np.random.default_rng(0).normal(0, 0.01, 30)

    def fit_in(unit):
        fit = peelle.correlated_fit(
            lambda x, *parameters: disc(x, *(parameters / unit)),
            frequency,
            data,
            [1.3, 0] * unit,
            measurement=0.01,
            normalisation=np.full((30, 30), 0.02**2),
            prescription=prescription,
        )
        return fit.parameters / unit, fit.covariance / np.outer(unit, unit), fit.chi2_r

    parameters, covariance, chi2_r = fit_in(np.array(units))
    expected = fit_in(np.ones(2))
    assert parameters == pytest.approx(expected[0], abs=1e-7)
    assert covariance == pytest.approx(expected[1], rel=1e-5)
    assert chi2_r == pytest.approx(expected[2], rel=1e-6)


@pytest.mark.parametrize("start", [(0, 0), (1e-12, 1), (1e6, -1e6)])
@pytest.mark.parametrize("level", [0, 2.45e6])
def test_a_line_has_its_exact_errors_from_any_start(start, level):
    x = np.linspace(-1, 1, 21)
    fit = peelle.correlated_fit(
        lambda x, a, b: a + b * x, x, level + 0 * x, start, measurement=0.01, normalisation=0
    )
    assert fit.parameters == pytest.approx([level, 0], abs=1e-6)
    assert fit.errors == pytest.approx(0.01 / np.sqrt([21, x @ x]), rel=1e-3)


def test_a_parameter_may_start_without_any_effect():
    x = np.linspace(0, 3, 20)
    fit = peelle.correlated_fit(
        lambda x, a, k: a * np.exp(k * x),
        x,
        2 * np.exp(-x),
        [0, -0.5],
        measurement=0.01,
        normalisation=0,
    )
    assert fit.parameters == pytest.approx([2, -1])


MASKED_TYPES = [np.ma.array, MaskedColumn, Masked, lambda v, mask: list(np.ma.array(v, mask=mask))]


@pytest.mark.parametrize("masked", MASKED_TYPES)
def test_masked_values_are_refused(masked):
    plain = np.array([1.0, 1.1, 0.9])
    hidden, shown = masked(plain, mask=[True, False, False]), masked(plain, mask=[False] * 3)
    arguments = dict.fromkeys(("x", "data", "measurement", "normalisation"), shown)
    assert peelle.correlated_fit(lambda _, a: a, start=[1], **arguments).chi2_r > 0
    for name in arguments:
        with pytest.raises(ValueError, match=f"{name} has masked"):
            peelle.correlated_fit(lambda _, a: a, start=[1], **arguments | {name: hidden})
    with pytest.raises(ValueError, match="function has masked"):
        peelle.correlated_fit(lambda _, a: hidden, start=[1], **arguments)
    for data, errors in ((hidden, plain), (plain, hidden)):
        with pytest.raises(ValueError, match="has masked"):
            peelle.biased_constant(data, errors, 0.1)


@pytest.mark.parametrize("masked", [np.ma.array, Masked, MASKED_TYPES[-1]])
def test_write_scans_never_uncovers_masked_values(tmp_path, masked):
    mask = np.arange(20) < 5
    values = masked(np.full((20, 3, 1), 0.5), mask=np.repeat(mask, 3).reshape(20, 3, 1))
    mjd = 60000 + np.arange(20) / 86400
    fields = {"target": "SCI", "mjd": mjd, "pairs": [("A", "B"), ("B", "C"), ("A", "C")]}
    fields |= {
        "u_m": [10, 20, 30],
        "v_m": 0,
        "wavelength_m": [1.6e-6],
        "v2": values,
        "norm": values,
    }
    fields["triangles"] = [("A", "B", "C")]
    fields["bispectrum"] = masked(np.full((20, 1, 1), 1 + 1j), mask=mask.reshape(20, 1, 1))
    corrpipe.write_scans(tmp_path / "a.fits", corrpipe.Scans(**fields))
    rows = fits.getdata(tmp_path / "a.fits", "OI_VIS2")
    for hidden in (rows["FLAG"], np.isnan(rows["VIS2DATA"]), np.isnan(rows["NS_VIS2NORM"])):
        assert hidden.ravel().tolist() == np.repeat(mask, 3).tolist()
    assert fits.getdata(tmp_path / "a.fits", "OI_T3")["FLAG"].ravel().tolist() == mask.tolist()
    with pytest.raises(corrpipe.UsageError, match="mjd has masked"):
        scans = corrpipe.Scans(**fields | {"mjd": masked(mjd, mask=mask)})
        corrpipe.write_scans(tmp_path / "b.fits", scans)
