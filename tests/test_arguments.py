"""Ordinary Python values work at the public API, or are refused by name."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.io import fits

import corrpipe
from corrpipe import UsageError
from tests.helpers import SMALL, numbers, oifits

SCANS = corrpipe.Scans(
    target="Vega",
    mjd=[60000.1, 60000.2],
    pairs=[("A0", "B2")],
    u_m=[30],
    v_m=[40],
    wavelength_m=[1.6e-6],
    v2=[[[1]], [[0]]],
)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A home that holds star.fits. The working folder beside it must stay empty."""
    home, working = tmp_path / "home", tmp_path / "working"
    home.mkdir()
    working.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(working)
    oifits(times=1).writeto(home / "star.fits")
    yield home
    assert list(working.iterdir()) == []


def test_a_tilde_is_the_home_folder(home, reduced):
    shutil.copytree(reduced.folder, home / "survey")
    planned = corrpipe.run("~/survey/data_catalog.yaml", "~/survey/store", dry_run=True)
    assert planned.store == corrpipe.Store(Path("~/survey/store")).path == home / "survey/store"
    assert corrpipe.fit("~/star.fits", "~/store", bootstraps=100, workers=0).store == home / "store"
    assert corrpipe.status("~/store").stars == ["Vega"]
    assert (corrpipe.verify("~/store"), corrpipe.clean("~/store")) == ([], 0)
    assert corrpipe.export("~/store", "Vega", "~/out.fits") == home / "out.fits"
    assert corrpipe.write_table("~/store", "~/out.csv") == home / "out.csv"
    assert corrpipe.systematics("~/store", "~/priors.yaml") == home / "priors.yaml"
    assert corrpipe.simulate("~/new", **SMALL) == home / "new/data_catalog.yaml"
    assert corrpipe.init("~/new", output="~/draft.yaml") == home / "draft.yaml"
    corrpipe.write_scans("~/scans.fits", SCANS)
    assert (home / "scans.fits").exists()
    for named, call in {
        "new holds no raw": lambda: corrpipe.scans("~/new", output="~/scans"),
        "star.fits is a file": lambda: corrpipe.scans("~/new", output="~/star.fits"),
        "absent": lambda: corrpipe.report("~/absent"),
        "cluster.yaml": lambda: corrpipe.run("a.yaml", "~/store", cluster="~/cluster.yaml"),
        "ca.pem": lambda: corrpipe.run("a.yaml", "~/store", tls_files=["~/ca.pem"] * 3),
    }.items():
        with pytest.raises(UsageError, match=f"{home}/{named}"):
            call()


def test_numpy_numbers_and_lists_are_the_plain_values(home):
    plain = {"bootstraps": 100, "seed": 3, "workers": 0, "wavelength_range_um": (1.6, 2.0)}
    corrpipe.fit(home / "star.fits", home / "plain", **plain)
    result = corrpipe.fit(
        np.array([str(home / "star.fits")]),
        home / "other",
        bootstraps=1e2,
        seed=np.int64(3),
        workers=np.array(0),
        wavelength_range_um=[np.float64(1.6), math.inf],
        wavelength_scale=np.float32(1),
        bin_channels=1.0,
        instrument=["INS"],
        limb_darkening=0,
    )
    assert result.ok
    assert numbers(home / "other") == numbers(home / "plain")
    corrpipe.export(home / "other", np.str_("Vega"), home / "out.fits", bin_channels=np.float64(2))
    assert fits.getval(home / "out.fits", "NBINNED") == 2
    corrpipe.simulate(home / "new", **{name: np.float64(value) for name, value in SMALL.items()})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("files", None),
        ("files", [3]),
        ("store", None),
        ("bootstraps", 100.5),
        ("bootstraps", "100"),
        ("bootstraps", math.nan),
        ("bootstraps", 1),
        ("seed", None),
        ("workers", 1.5),
        ("bin_channels", 0),
        ("limb_darkening", 0.3),
        ("limb_darkening", ("power", 0.3)),
        ("target", 10700),
        ("aliases", [10700]),
        ("instrument", 1),
        ("columns", ["v2"]),
        ("columns", {"v2": 1}),
        ("columns", {"visibility": "V"}),
        ("wavelength_um", 2.2 * units.um),
        ("wavelength_scale", 2),
        ("wavelength_range_um", 1.6),
        ("wavelength_range_um", (1.8, 1.5)),
        ("wavelength_range_um", (1.5, math.nan)),
        ("progress", "no"),
    ],
)
def test_fit_refuses_by_name(home, name, value):
    with pytest.raises(UsageError, match=f"^{name}"):
        corrpipe.fit(**{"files": home / "star.fits", "store": "store", name: value})


def test_the_rest_refuse_by_name(home, reduced):
    store, path, figures = reduced.store, reduced.store_path, corrpipe.figures
    for name, call in [
        ("catalog", lambda: corrpipe.run({"data": []}, "store")),
        ("client", lambda: corrpipe.run(reduced.catalog, "store", client="mine")),
        ("scheduler", lambda: corrpipe.run(reduced.catalog, "store", scheduler=8786)),
        ("tls_files", lambda: corrpipe.run(reduced.catalog, "store", tls_files="ca.pem")),
        ("dry_run", lambda: corrpipe.run(reduced.catalog, "store", dry_run="no")),
        ("stars", lambda: corrpipe.simulate("new", stars="2")),
        ("preset", lambda: corrpipe.simulate("new", preset=None)),
        ("setup", lambda: corrpipe.simulate("new", raw=True, setup=1)),
        ("error_model", lambda: corrpipe.export(path, "SCI 01", "a.fits", error_model=None)),
        ("target", lambda: corrpipe.export(path, 1, "a.fits")),
        ("output", lambda: corrpipe.write_table(path, None)),
        ("store", lambda: corrpipe.status(None)),
        ("name", lambda: store.star(1)),
        ("name", lambda: store.table(["results"])),
        ("calibrator", lambda: store.transfer_function(0)),
        ("each quantity", lambda: store.stellar_covariance(["teff_k"])),
        ("stage", lambda: store.star("SCI 01").cube(["raw"])),
        ("store", lambda: figures.precision(path)),
        ("target", lambda: figures.visibilities(store, 1)),
        ("ax", lambda: figures.visibilities(store, "SCI 01", [])),
        ("stations", lambda: figures.transfer_function(store, store.nights[0], ("A0", "G1"))),
        ("observations", lambda: corrpipe.write_scans("a.fits", {"target": "Vega"})),
    ]:
        with pytest.raises(UsageError, match=f"^{name} must be"):
            call()


def test_scans_take_whole_numbers_and_arrays(home):
    scans = replace(SCANS, ra_deg=160, dec_deg=np.int64(-59), pairs=np.array(SCANS.pairs))
    corrpipe.write_scans(home / "scans.fits", iter([scans]))
    (star,) = fits.getdata(home / "scans.fits", "OI_TARGET")
    assert (star["RAEP0"], star["DECEP0"]) == (160, -59)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("target", 7),
        ("ra_deg", "10:40:00"),
        ("pairs", [(1, 2)]),
        ("pairs", ["A0-B2"]),
        ("mjd", ["2023-02-25", "2023-02-26"]),
        ("v2", [[[1]], [[1, 1]]]),
        ("instrument", None),
        ("header", {"SEEING": math.nan}),
        ("header", "SEEING"),
    ],
)
def test_scans_are_refused_by_name(home, name, value):
    with pytest.raises(UsageError, match=f"{name}.* must be"):
        corrpipe.write_scans("scans.fits", replace(SCANS, **{name: value}))
