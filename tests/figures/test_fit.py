"""The figure to publish shows what the fit did."""

import tarfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import sparse

import corrpipe
from corrpipe import figures
from corrpipe.figures.fit import draw_fit, series_of
from corrpipe.figures.intervals import Interval, draw_intervals
from corrpipe.fitting.sysml.offsets import FittedPoints
from corrpipe.fitting.sysml.solution import solve
from corrpipe.fitting.sysml.terms import HIDDEN, INDEX
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.store.stored_fit import fitted_points
from tests.fitting.sysml.stars import model_of, star
from tests.helpers import ROOT, result
from tests.reference.dense_sysml import DenseStar
from tests.reference.direct import disc


def fitted(visibilities):
    model = model_of(visibilities, LimbDarkening())
    solution = solve(model)
    return FittedPoints(
        model, solution.summary, solution.fit(), solution.values, solution.covariance
    )


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from(["independent", "observation", "night"]))
def test_offsets_and_covariance_match_dense_algebra(seed, noise):
    visibilities = star(seed, noise=noise, lost=0.2, observations=2)
    fit = fitted(visibilities)
    # The dense star is linearised with no errors of wavelength.
    about = fit.summary.about._replace(stretch_mas2=np.zeros(len(fit.points)))
    fit = replace(fit, summary=fit.summary._replace(about=about))
    dense = DenseStar(visibilities, fit.fit.squared_mas2)
    variances = fit.summary.variances[[INDEX[term.name] for term in HIDDEN]]
    whole = dense.covariance(np.sqrt(variances))
    is_noise = [term.name in ("noise_factor", "point", "point_additive") for term in HIDDEN]
    shared = whole - np.tensordot(variances * is_noise, dense.terms, 1)

    every_point = sparse.eye_array(len(whole), format="csr")
    assert fit.data_covariance(every_point) == pytest.approx(whole, abs=1e-9)
    assert fit.offsets == pytest.approx(shared @ np.linalg.solve(whole, dense.residual), abs=1e-6)


def test_offsets_find_the_errors_that_were_put_in():
    design = {"seed": 4, "nights": 3, "error": 0.004}
    clean, spoiled = star(**design, offsets=0), star(**design, offsets=0.04)
    fit, truth = fitted(spoiled), spoiled.noise.v2 - clean.noise.v2
    assert np.corrcoef(fit.offsets, truth)[0, 1] > 0.9
    left = (fit.v2 - fit.disc_v2 - fit.offsets) / 0.004
    assert 0.6 < left.std() < 1.1 < 3 < ((fit.v2 - fit.disc_v2) / 0.004).std()


def test_the_band_is_the_disc_at_one_sigma_of_its_diameter():
    fit, frequency = fitted(star()), np.linspace(1e7, 9e7, 5)
    diameter, error = fit.fit.diameter_mas, fit.fit.diameter_err_mas
    v2, half_width = fit.curve(0, frequency)
    assert v2 == pytest.approx(disc(frequency, diameter))
    apart = disc(frequency, diameter - error) - disc(frequency, diameter + error)
    assert half_width == pytest.approx(apart / 2, rel=0.01)


def test_many_points_are_binned_by_instrument():
    fit = fitted(star(nights=4, channels=8, instruments=("X", "Y")))
    top = draw_fit(Figure().subplots(), fit, "Vega")
    labels = [text.get_text() for text in top.get_legend().get_texts()]
    assert labels[:3] == ["X, binned", "Y, binned", "disc, ±1σ"]

    own = np.flatnonzero(fit.instrument == "Y")
    series = series_of(fit, own, 80)
    bins = np.ceil(80 * fit.points.frequency[own] / fit.points.frequency.max())
    members = [fit.v2[own][bins == number] for number in np.unique(bins)]
    assert len(series.v2) == len(members) < len(own) / 3
    for mean, values in zip(series.v2, members, strict=True):
        assert values.min() - 1e-12 <= mean <= values.max() + 1e-12
    assert (series.error > series.noise).all()
    squares = [line for ax in top.figure.axes for line in ax.lines if line.get_marker() == "s"]
    drawn = [line.get_ydata() for line in squares]
    expected = [series.v2, series.residual, series.residual - series.offset]
    assert np.array(drawn) == pytest.approx(np.array(expected))


def test_a_stored_fit_is_drawn_as_it_was_made(reduced):
    stored = reduced.store.star("SCI 01")
    in_memory = corrpipe.fit_star(stored)
    assert fitted_points(stored).offsets == pytest.approx(in_memory.points()["offset"], abs=1e-6)
    top = figures.star_fit(reduced.store, "SCI 01", Figure().add_axes((0.1, 0.1, 0.8, 0.8)))
    (points,) = (line for line in top.lines if line.get_marker() == "o")
    assert points.get_ydata() == pytest.approx(np.asarray(stored.points()["ml_v2"]))
    assert top.get_position().y0 > top.figure.axes[1].get_position().y1
    assert in_memory.plot().axes[0].get_title("right") == top.get_title("right")


@pytest.mark.parametrize("release", ["1.0.0", "1.1.0"])
def test_an_earlier_release_s_fit_keeps_its_disc(release, tmp_path):
    with tarfile.open(ROOT / f"tests/stores/release-{release}.tar.xz") as files:
        files.extractall(tmp_path, filter="data")
    store, row = corrpipe.Store(tmp_path / "store"), result(tmp_path / "store")
    top = figures.star_fit(store, row["target"], Figure().subplots())
    frequency, v2 = next(line for line in top.lines if line.get_label() == "disc").get_data()
    assert v2[1:] == pytest.approx(disc(1e6 * frequency[1:], row["diameter_mas"]), abs=1e-3)
    ax = figures.fit_correlations(store, row["target"], Figure().subplots())
    matrix = np.asarray(ax.images[0].get_array())
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert np.median(matrix) > 0


def test_an_upper_limit_does_not_stretch_the_axis():
    rows = [{"status": "ok", "diameter_mas": x, "diameter_err_mas": 0.01} for x in (1.0, 1.02)]
    rows.append({"status": "unresolved", "squared_mas2": 1.0, "squared_err_mas2": 12.0})
    ax = Figure().subplots()
    draw_intervals(ax, [Interval(row, y, "k") for y, row in enumerate(rows)], rows[0])
    assert ax.get_xlim() == pytest.approx((0.99, 1.03), abs=0.005)
    assert [text.get_text() for text in ax.texts] == ["< 5"]
