import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
