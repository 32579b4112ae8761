"""The shape checks in memory, against a dense search and simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corrpipe.fitting.shape import field
from corrpipe.fitting.shape.checks import check_shape
from corrpipe.fitting.shape.companion import Search
from tests.fitting.shape.stars import ellipse, observe, shape_of, single_star
from tests.reference.dense_companion import flux_and_z
from validation.binaries import binary


def search_of(seed, **options):
    visibilities, closure = observe(seed, **options)
    star = single_star(visibilities)
    return Search(star, closure[star.usable(closure)])


@pytest.mark.parametrize("flux", [0.0, 0.01])
def test_the_quick_search_finds_a_dense_searchs_highest_peak(monkeypatch, flux):
    monkeypatch.setattr(field, "_MOST_FRINGES", 4)
    monkeypatch.setattr(field, "_FEWEST_FRINGES", 4)
    search = search_of(3, source=binary, nights=1, times=3, size=1.3, flux=flux, east=4, north=-5)
    size, axis = search.fit.star.about.squared_mas2**0.5, search.field.axis_mas
    quick = search.significance()
    inside = np.isfinite(quick)
    places = (axis[:, None] + 1j * axis)[inside]
    dense = flux_and_z(search.fit.single, size, places)[1]
    assert np.corrcoef(dense, quick[inside])[0, 1] > 0.97
    peaks, best = search.peaks, search.peaks.z.argmax()
    assert abs(peaks.place[best] - places[dense.argmax()]) < 1.5 * search.field.step_mas
    assert peaks.z[best] > 0.97 * dense.max()
    exact = flux_and_z(search.fit.single, size, peaks.place)
    np.testing.assert_allclose(peaks.z, exact[1], atol=0.03)


@pytest.fixture(scope="module")
def wide():
    return search_of(0, size=2.0, times=2).field


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_the_maps_overlaps_are_the_templates(wide, seed):
    rng = np.random.default_rng(seed)
    i, j = rng.permutation(np.argwhere(wide.separations_mas < wide.outer_mas))[:30].T
    templates = wide.templates(wide.axis_mas[i] + 1j * wide.axis_mas[j])
    y = rng.normal(size=len(templates))
    error = (wide.overlaps(y)[i, j] - y @ templates) / np.linalg.norm(templates, axis=0)
    assert np.abs(error).max() < 0.05


def test_the_threshold_bounds_the_peaks_of_gaussian_noise(wide):
    rng, size = np.random.default_rng(0), len(wide.templates(np.zeros(1)))
    maps = np.array([wide.overlaps(y) for y in np.eye(size)])
    maps = maps[
        :, (wide.separations_mas > wide.inner_mas) & (wide.separations_mas < wide.outer_mas)
    ]
    highest = (rng.normal(size=(200, size)) @ (maps / np.linalg.norm(maps, axis=0))).max(axis=1)
    assert 0.02 < np.mean(highest > wide.threshold_sigma(0.3)) < 0.3


@pytest.mark.parametrize(("flux", "east", "north"), [(0.02, -21, 9), (0.4, 3, 7), (0.1, -1.5, 0.6)])
def test_a_companion_is_measured_and_is_not_called_flattening(flux, east, north):
    shape = shape_of(1, binary, size=1.4, flux=flux, east=east, north=north)
    found = shape.companion.found
    assert shape.cautions == ("companion",)
    assert found.converged
    assert np.isnan(shape.companion.flux_limit)
    assert found.flux == pytest.approx(flux, abs=3.5 * found.flux_err)
    assert found.east_mas == pytest.approx(east, abs=3.5 * found.east_err_mas)
    assert found.north_mas == pytest.approx(north, abs=3.5 * found.north_err_mas)
    assert found.primary_mas == pytest.approx(1.4, abs=3.5 * found.primary_err_mas)
    assert found.flux_err < 0.1 * flux


def test_a_companion_that_moves_is_found_in_one_night():
    found = shape_of(1, binary, size=1.0, flux=[0, 0.02], east=12, north=-5).companion.found
    assert found.seen_in == "X night 2"
    assert (found.east_mas, found.north_mas) == pytest.approx((12, -5), abs=0.3)


def test_without_closure_phases_the_mirrored_place_is_a_rival():
    visibilities, closure = observe(1, binary, size=1.0, flux=0.03, east=12, north=-5)
    found = check_shape(single_star(visibilities), closure[:0]).shape.companion.found
    places = sorted([(found.east_mas, found.north_mas), *found.rivals_mas])
    np.testing.assert_allclose(places, [(-12, 5), (12, -5)], atol=0.3)


@pytest.mark.parametrize("angle_deg", [30, 115])
def test_flattening_is_measured_and_is_not_called_a_companion(angle_deg):
    shape = shape_of(2, ellipse, size=2.5, ratio=1.25, angle_deg=angle_deg)
    found = shape.flattening
    assert shape.cautions == ("not_round",)
    assert found.axis_ratio == pytest.approx(1.25, abs=3 * found.axis_ratio_err)
    assert found.position_angle_deg == pytest.approx(
        angle_deg, abs=3 * found.position_angle_err_deg
    )
    assert found.axis_ratio_err < 0.03
    assert shape.companion.flux_limit < 0.01


def test_single_stars_pass_and_a_companion_at_their_limit_does_not():
    singles = [shape_of(seed, size=1.8, times=3) for seed in range(4)]
    assert [shape.cautions for shape in singles] == [()] * 4
    found = [
        shape_of(
            k, binary, size=1.8, times=3, flux=shape.companion.flux_limit, east=8 * k - 9, north=15
        )
        for k, shape in enumerate(singles)
    ]
    assert sum(shape.cautions == ("companion",) for shape in found) >= 2


def test_data_that_cannot_test_say_so():
    visibilities, closure = observe(0, size=2.0)
    points = visibilities.points
    lengths_only = replace(points, u_m=np.full(len(points), np.nan))
    for data, why in (
        (visibilities.only(points.stations == "A-D"), "it has fewer than 3 baselines"),
        (visibilities._replace(points=lengths_only), "its data give no u and v"),
    ):
        shape, search_map = check_shape(single_star(data), closure[:0])
        assert (shape.companion.untested, shape.flattening.untested) == (why, why)
        assert search_map is None
    assert "not resolved" in shape_of(0, size=0.2, times=2).flattening.untested


def test_points_without_directions_leave_the_others_to_be_searched():
    visibilities, closure = observe(1, binary, size=1.4, flux=0.03, east=-21, north=9)
    points = visibilities.points
    points = replace(points, u_m=np.where(points.setup == 0, np.nan, points.u_m))
    star = single_star(visibilities._replace(points=points))
    found = check_shape(star, closure[closure.setup == 1]).shape.companion.found
    assert (found.east_mas, found.north_mas) == pytest.approx((-21, 9), abs=0.4)
