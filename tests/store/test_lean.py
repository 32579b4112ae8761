"""A lean store keeps less, and gives the same numbers as a full one."""

import shutil

import numpy as np
import pytest
import xarray
from astropy.io import fits

import corrpipe
from corrpipe.calibration.closure import calibrate_closure, needs_bootstraps
from corrpipe.calibration.resample import spread
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp
from tests.helpers import Survey, fit_files, oifits

QUICK = {"error_models": ["COV", "SYS/ML"], "jackknives": [], "shape_checks": []}
DESIGN = {"stars": 1, "nights": 2, "pointings": 1, "observations": 2, "scans": 30}


def tables(store):
    return {p.name: p.read_bytes() for p in store.glob("*.ecsv") if p.name != "changes.ecsv"}


def size(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def assert_same_star(lean, full):
    for stage in ("calibrated", "raw", "transfer"):
        np.testing.assert_array_equal(lean.cube(stage), full.cube(stage))
    for name in ("covariance", "closure_covariance", "points", "closure_phases"):
        found, expected = (np.asarray(getattr(star, name)()) for star in (lean, full))
        assert (found.dtype, found.tobytes()) == (expected.dtype, expected.tobytes()), name
        assert found.size


def both(survey):
    """The stores of a survey under `full` and under `lean`."""
    for outputs in ("full", "lean"):
        survey.edit(outputs=outputs, **QUICK)
        assert corrpipe.run(survey.catalog, survey.folder / outputs, workers=0).ok
    return corrpipe.Store(survey.folder / "full"), corrpipe.Store(survey.folder / "lean")


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    return both(Survey.simulate(tmp_path_factory.mktemp("outputs"), **DESIGN))


def test_no_number_depends_on_outputs(stores, tmp_path):
    full, lean = stores
    assert tables(lean.path).items() < tables(full.path).items()
    assert_same_star(lean.star("SCI 01"), full.star("SCI 01"))
    paths = [corrpipe.export(s.path, "SCI 01", tmp_path / f"{s.path.name}.fits") for s in stores]
    assert fits.FITSDiff(*paths, ignore_keywords=["DATE", "CHECKSUM"]).identical


def test_a_lean_store_has_one_cube_a_star_and_one_a_pack(stores):
    def cubes(store, stage):
        dataset = xarray.open_zarr(next(store.path.glob(f"{stage}/*/data.zarr")))
        return {name for name, array in dataset.items() if "bootstrap" in array.dims}

    full, lean = stores
    assert (cubes(lean, "bootstrap"), cubes(lean, "calibrate")) == ({"v2_raw"}, {"v2_bootstraps"})
    assert (len(cubes(full, "bootstrap")), len(cubes(full, "calibrate"))) == (2, 4)
    dataset = xarray.open_zarr(lean.star("SCI 01").zarr_path)
    assert {"v2", "v2_err", "transfer", "covariance", "closure_phase", "ml_v2"} < set(dataset)
    assert (
        len(dataset.variables) < len(xarray.open_zarr(full.star("SCI 01").zarr_path).variables) / 2
    )


def test_switching_outputs_redoes_no_fit(stores, tmp_path):
    survey = Survey(shutil.copytree(stores[0].path.parent, tmp_path / "copy", symlinks=True))
    (survey.folder / "lean").rename(survey.store_path)
    survey.edit(outputs="full").run()
    assert survey.computed().keys() - {"index"} == {"bootstrap", "calibrate"}
    assert tables(survey.store_path) == tables(stores[0].path)
    corrpipe.clean(survey.store_path)
    survey.edit(outputs="lean").run()
    assert survey.computed() == {"calibrate": 1}
    assert_same_star(survey.store.star("SCI 01"), stores[0].star("SCI 01"))


def test_a_cube_whose_packs_are_gone_is_refused(stores, tmp_path):
    copy = shutil.copytree(stores[1].path, tmp_path / "copy", symlinks=True)
    shutil.rmtree(copy / "bootstrap")
    with pytest.raises(corrpipe.UsageError, match="outputs: full"):
        corrpipe.Store(copy).star("SCI 01").cube("raw")


def test_binned_scans_are_the_same_under_lean(tmp_path):
    survey = Survey.simulate(tmp_path, 100, **DESIGN | {"nights": 1, "channels": 4})
    survey.edit(data=[survey.settings["data"][0] | {"bin_channels": 2}])
    full, lean = both(survey)
    assert_same_star(lean.star("SCI 01"), full.star("SCI 01"))


@pytest.mark.parametrize("error_deg", [1.0, 40.0])
def test_gaussian_draws_are_the_same_under_lean(tmp_path, error_deg):
    hdus = oifits(stars=("Vega", "Cal"), diameter=[1.0, 0.3], level=0.8)
    hdus["OI_T3"].data["T3PHIERR"] = error_deg
    hdus.writeto(tmp_path / "night.fits")
    survey = Survey.create(
        tmp_path,
        data=[{"files": "night.fits", "kind": "averaged"}],
        calibrators={"Cal": {"diameter_mas": 0.3, "error_mas": 0.03}},
        bootstraps=100,
    )
    full, lean = both(survey)
    assert_same_star(lean.star("Vega"), full.star("Vega"))


def test_a_diagonal_matrix_is_not_stored_dense(tmp_path):
    done = fit_files(tmp_path, oifits(times=10, channels=9))
    star = corrpipe.Store(done.store).star("Vega")
    dataset = xarray.open_zarr(star.zarr_path)
    for name, errors in (("covariance", "v2_err"), ("closure_covariance", "closure_phase_err")):
        expected = np.diag(dataset[errors].values ** 2)
        np.testing.assert_array_equal(dataset[name], expected)
        np.testing.assert_array_equal(getattr(star, name)(), expected)
        assert size(star.zarr_path / name) < expected.nbytes / 50


def phases(rng, values_deg, error_deg, calibrator):
    """One triangle and channel, observed once for each value."""
    count, sides = len(values_deg), dict.fromkeys(["u_m", "v_m", "second_u_m", "second_v_m"], 20.0)
    points = Points.build(
        count,
        value=np.array(values_deg, float),
        error=error_deg,
        mjd=60000 + 0.01 * np.arange(count),
        wavelength_m=1.6e-6,
        calibrator=calibrator,
        **sides,
    )
    noise = error_deg * rng.standard_normal((count, 200_000))
    noise[:, 0] = 0
    return Sample(points, (points.value[:, None] + noise).astype(np.float32))


@pytest.mark.parametrize(
    ("values_deg", "error_deg", "is_linear"),
    [
        ([3, -2, 5], 2.0, True),
        ([3, -2, 5], 19.0, True),
        ([50, -40, 5], 5.0, True),
        ([3, -2, 5], 60.0, False),
        ([0, 175], 5.0, False),
    ],
)
def test_closure_errors_agree_with_many_bootstraps(values_deg, error_deg, is_linear):
    rng, settings = np.random.default_rng(0), ([Calibrator("c", 0.3, 0.03)], [SetUp("", "")])
    science, observed = phases(rng, [179], 1.0, -1), phases(rng, values_deg, error_deg, 0)
    calibrated = calibrate_closure(science, observed, *settings)
    assert needs_bootstraps(science, observed, *settings) != is_linear
    drawn = spread(calibrated.cube - calibrated.cube[:, :1])
    assert calibrated.points.error == pytest.approx(drawn, rel=0.01)
