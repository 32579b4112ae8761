"""Exported OIFITS files and tables."""

import csv

import numpy as np
import pytest
from astropy.io import fits

import corrpipe
from tests.helpers import cli, fit_files, oifits, result
from tests.reference.direct import least_squares

NAMES = ["../../up", "a/b", 'say "x" it\'s', "#1", "=cmd()", "<b>x", "a_b&c%$^"]


def read_export(path):
    """The frequencies, V² and covariance of a file, by astropy and the standard alone."""
    with fits.open(path) as hdus:
        hdus.verify("exception")
        waves = {h.header["INSNAME"]: h.data["EFF_WAVE"] for h in hdus if h.name == "OI_WAVELENGTH"}
        links = hdus["OI_CORR"].data
        assert (links["IINDX"] >= 1).all()
        assert (links["IINDX"] < links["JINDX"]).all()
        correlation = np.eye(hdus["OI_CORR"].header["NDATA"] + 1)
        correlation[links["IINDX"], links["JINDX"]] = correlation[
            links["JINDX"], links["IINDX"]
        ] = links["CORR"]
        cells = [
            (
                np.hypot(row["UCOORD"], row["VCOORD"]) / wave,
                np.ravel(row["VIS2DATA"])[k],
                np.ravel(row["VIS2ERR"])[k],
                row["CORRINDX_VIS2DATA"] + k,
            )
            for h in hdus
            if h.name == "OI_VIS2"
            for row in h.data
            for k, wave in enumerate(waves[h.header["INSNAME"]])
            if not np.ravel(row["FLAG"])[k]
        ]
    frequency, v2, error, index = map(np.array, zip(*cells, strict=True))
    return frequency, v2, correlation[index][:, index] * np.outer(error, error)


@pytest.mark.parametrize("model", ["SYS/ML", "SYS", "COV/BL", "VAR/PROP"])
def test_export_holds_the_final_covariance(reduced, tmp_path, model):
    path = corrpipe.export(reduced.store_path, "SCI 02", tmp_path / "a.fits", error_model=model)
    stored = result(reduced.store_path, model, "SCI 02")
    assert fits.getheader(path)["ERRMODEL"] == model
    plain = least_squares(*read_export(path), 1.0)
    again = result(corrpipe.fit(path, tmp_path / "store", bootstraps=100).store, model)
    for diameter, error in (plain[:2], (again["diameter_mas"], again["diameter_err_mas"])):
        assert diameter == pytest.approx(stored["diameter_mas"], abs=1e-3 * error)
        assert error == pytest.approx(stored["diameter_err_mas"], rel=1e-3)


def test_export_follows_the_standard_and_keeps_closure_phases(reduced, tmp_path):
    path = tmp_path / "a.fits"
    assert cli("export", reduced.store_path, "--target", "sci01", "--output", path).returncode == 0
    with fits.open(path) as hdus:
        assert hdus[0].header["CONTENT"] == "OIFITS2"
        for key in (
            "ORIGIN",
            "DATE",
            "DATE-OBS",
            "TELESCOP",
            "INSTRUME",
            "OBSERVER",
            "OBJECT",
            "INSMODE",
        ):
            assert hdus[0].header[key]
        assert len({(h.name, h.ver) for h in hdus}) == len(hdus)
        assert {h.header["OI_REVN"] for h in hdus[1:] if h.name != "OI_CORR"} == {2}
        assert (
            hdus["OI_ARRAY"].data["STA_INDEX"].min() == hdus["OI_TARGET"].data["TARGET_ID"][0] == 1
        )
        assert not hdus["OI_VIS2"].data["TIME"].any()
    before = reduced.store.star("SCI 01")
    after = corrpipe.Store(corrpipe.fit(path, tmp_path / "store", bootstraps=100).store).star(
        "SCI 01"
    )
    np.testing.assert_allclose(
        after.closure_phases()["closure_phase"], before.closure_phases()["closure_phase"], atol=1e-9
    )
    np.testing.assert_allclose(after.closure_covariance(), before.closure_covariance(), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("alpha-cen-a/AlphaCenA.oifits", {"limb_darkening": "power:0.1404"}),
        ("chara/PAVOoutput_1461", {"target": "α Cen/../B"}),
        ("dialects/AMBER_070409.fits", {"bin_channels": 3}),
        ("dialects/T_PYX_oiDataCalib.fits", {}),
    ],
)
def test_real_files_survive_the_round_trip(real_data, tmp_path, name, options):
    first = corrpipe.fit(real_data / name, tmp_path / "a", bootstraps=50, **options).store
    path = corrpipe.export(first, result(first)["target"], tmp_path / "a.fits")
    before, after = result(first), result(corrpipe.fit(path, tmp_path / "b", bootstraps=50).store)
    assert (
        after["target", "n_points", "source_model"].as_void()
        == before["target", "n_points", "source_model"].as_void()
    )
    assert after["squared_mas2"] == pytest.approx(
        before["squared_mas2"], abs=0.01 * before["squared_err_mas2"]
    )
    assert after["squared_err_mas2"] == pytest.approx(before["squared_err_mas2"], rel=0.01)


def test_the_weights_of_the_calibrators(reduced):
    weights = reduced.store.table("weights")
    assert weights["share"][weights["target"] == "SCI 01"].sum() == pytest.approx(2)  # two nights
    # The nearest calibrator observation is 212 s from a science one, and τt is 0.8 h.
    assert weights["weight"].max() == pytest.approx(np.exp(-((212 / 2880) ** 2)), abs=1e-4)


def test_star_names_stay_text_everywhere(tmp_path):
    store = corrpipe.Store(fit_files(tmp_path / "deep", oifits(NAMES, times=1)).store)
    assert sorted(set(store.table()["target"])) == sorted(store.targets) == sorted(NAMES)
    assert [path.name for path in tmp_path.iterdir()] == ["deep"]
    with corrpipe.write_table(store.path, tmp_path / "r.csv").open() as stream:
        assert {row["target"] for row in csv.DictReader(stream)} == {*NAMES, "'=cmd()"} - {"=cmd()"}
    latex = corrpipe.write_table(store.path, tmp_path / "r.tex").read_text()
    assert r"a\_b\&c\%\$\textasciicircum{} & " in latex
    for name in NAMES[:3]:
        assert (
            fits.getheader(corrpipe.export(store.path, name, tmp_path / "a.fits"))["OBJECT"] == name
        )


def test_write_scans_checks_shapes(tmp_path):
    scans = corrpipe.Scans(
        target="S",
        mjd=[6e4, 6e4 + 1e-5],
        pairs=[("A", "B")],
        u_m=[1],
        v_m=[1],
        wavelength_m=[1e-6],
        v2=np.ones((1, 2, 1)),
    )
    with pytest.raises(corrpipe.UsageError, match=r"v2 has the shape \(1, 2, 1\), not \(2, 1, 1\)"):
        corrpipe.write_scans(tmp_path / "a.fits", scans)
