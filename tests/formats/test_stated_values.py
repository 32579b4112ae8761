"""What a file or the catalogue states wins over a guess, and what is no measurement is left out."""

import bz2
import io

import ncompress
import numpy as np
import pytest
from astropy.io import fits

from corrpipe.core.errors import DataError
from corrpipe.formats import readers
from corrpipe.formats.oifits.reader import propose_kind, read_oifits
from tests.helpers import bintable, oifits, rebuilt


def content_of(hdus):
    stream = io.BytesIO()
    hdus.writeto(stream)
    return stream.getvalue()


def read(hdus, kind="calibrated"):
    return read_oifits(content_of(hdus), kind)


def column(found, name, part="v2"):
    return np.concatenate([getattr(getattr(o, part).points, name) for o in found.observations])


def test_baselines_dated_apart_are_not_scans():
    hdus = oifits(times=5)
    for name in ("OI_VIS2", "OI_T3"):
        hdus[name].data["MJD"] = 60000.1 + 1.5 * np.arange(len(hdus[name].data)) / 86400
    found = read(hdus)
    assert (len(found.observations), found.warnings) == (5, [])
    assert len(column(found, "value", "closure")) == 60
    assert propose_kind(content_of(hdus))[0] == ""


def test_a_doubtful_kind_is_obeyed_with_a_warning():
    hdus = oifits(times=25)
    hdus["OI_VIS2"].data["MJD"] = 60000.1 + np.repeat(np.arange(25), 6) / 86400
    found = read(hdus)
    assert len(found.observations) == 25
    assert "like single scans" in found.warnings[0]

    hdus = oifits(times=1, channels=6)
    hdus["OI_WAVELENGTH"] = rebuilt(hdus["OI_WAVELENGTH"], [0, 1] * 3)
    found = read(hdus)
    assert len(column(found, "value")) == 36
    assert "as in a pboot file" in found.warnings[0]


@pytest.mark.parametrize("late_s", [-504, 540, -1500])
@pytest.mark.parametrize("times", [1, 3])
def test_closure_phases_dated_minutes_off_are_kept(times, late_s):
    hdus = oifits(times=times)
    expected = np.sort(column(read(hdus), "value", "closure"))
    hdus["OI_T3"].data["MJD"] += late_s / 86400
    found = read(hdus)
    assert not found.warnings
    np.testing.assert_array_equal(np.sort(column(found, "value", "closure")), expected)


def test_closure_phases_of_another_time_are_counted():
    hdus = oifits(times=1)
    hdus["OI_T3"].data["MJD"] += 0.2
    assert read(hdus).notes == ["left out 12 closure phases that belong to no V² observation"]


def test_undefined_integers_are_no_values():
    hdus = oifits(times=1)
    stored = np.round(hdus["OI_VIS2"].data["VIS2DATA"] * 1e4).astype("i2")
    stored[0, 0] = 77
    hdus["OI_VIS2"] = rebuilt(hdus["OI_VIS2"], VIS2DATA=stored)
    number = hdus["OI_VIS2"].columns.names.index("VIS2DATA") + 1
    cards = [fits.Card(f"TSCAL{number}", 1e-4), fits.Card(f"TNULL{number}", 77)]
    hdus["OI_VIS2"].header.extend([("SPARE1", 0), ("SPARE2", 0)])
    content = content_of(hdus)
    for k, card in enumerate(cards, 1):
        content = content.replace(fits.Card(f"SPARE{k}", 0).image.encode(), card.image.encode())
    found = read_oifits(content, "calibrated")
    np.testing.assert_allclose(column(found, "value"), stored.ravel()[1:] / 1e4)
    assert "left out 1 V² point that has no finite value" in found.warnings[0]


def test_units_that_columns_state():
    hdus = oifits(times=1)
    expected = read(hdus)
    for table, names, unit, factor in (
        ("OI_VIS2", "VIS2DATA VIS2ERR", "%", 100),
        ("OI_VIS2", "UCOORD VCOORD", "km", 1e-3),
        ("OI_T3", "T3PHI T3PHIERR", "rad", np.pi / 180),
        ("OI_WAVELENGTH", "EFF_WAVE EFF_BAND", "Angstrom", 1e10),
    ):
        for name in names.split():
            hdus[table].data[name] *= factor
            hdus[table].columns[name].unit = unit
    found = read(hdus)
    for part in ("v2", "closure"):
        for name in ("value", "error", "frequency", "bandwidth_m"):
            np.testing.assert_allclose(
                column(found, name, part), column(expected, name, part), 1e-6
            )
    hdus["OI_VIS2"].columns["VIS2DATA"].unit = hdus["OI_VIS2"].columns["VIS2ERR"].unit = ""
    with pytest.raises(DataError, match="if they are in per cent"):
        read(hdus)


@pytest.mark.parametrize(
    ("kind", "v2", "error", "said"),
    [
        ("calibrated", -99, 0.01, "stands for no value"),
        ("averaged", -999.9, 5, "stands for no value"),
        ("averaged", 1, 100, "stands for no value"),
        ("calibrated", 1e30, 1, "stands for no value"),
        ("calibrated", 37.2, 0.5, "far outside 0 to 1"),
        ("calibrated", 0.5, 1e-300, "zero or negative error"),
        ("calibrated", -3.1, 4, ""),
    ],
)
def test_numbers_that_are_no_measurements(kind, v2, error, said):
    hdus = oifits(times=1)
    hdus["OI_VIS2"].data["VIS2DATA"][2, 1], hdus["OI_VIS2"].data["VIS2ERR"][2, 1] = v2, error
    found = read(hdus, kind)
    assert len(column(found, "value")) == 18 - bool(said)
    assert said in "".join(found.warnings)


@pytest.mark.parametrize("pack", [bz2, ncompress], ids=["bz2", "Z"])
def test_archives_compress_their_files(tmp_path, pack):
    path, options = tmp_path / "no_telling_name", readers.ReadOptions("calibrated")
    path.write_bytes(pack.compress(content_of(oifits())))
    assert readers.is_fits(path)
    found = readers.parse(readers.load(path, options), options)
    np.testing.assert_array_equal(column(found, "value"), column(read(oifits()), "value"))


def test_correlations_that_nothing_refers_to():
    hdus = oifits()
    hdus.append(bintable("OI_CORR", {"CORRNAME": "C"}, IINDX=[1], JINDX=[2], CORR=[0.5]))
    (note,) = read(hdus).warnings
    assert "(OI_CORR) is not used, as no data table names it" in note


def bootstrapped(count=200):
    """A pboot file, and its (row, bootstrap, channel) V², errors and flags to alter in place."""
    hdus = oifits(times=1, channels=3 * count)
    hdus["OI_WAVELENGTH"] = rebuilt(hdus["OI_WAVELENGTH"], np.tile([0, 300, 599], count))
    rows = hdus["OI_VIS2"].data
    rows["VIS2DATA"] = np.random.default_rng(0).normal(0.6, 0.01, rows["VIS2DATA"].shape)
    return hdus, *(rows[name].reshape(6, count, 3) for name in ("VIS2DATA", "VIS2ERR", "FLAG"))


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_baseline_that_pboot_rejected(calibrated):
    hdus, v2, error, _ = bootstrapped()
    transfer = np.random.default_rng(1).normal(0.7, 0.01, v2[5].shape) if calibrated else 1
    v2[5], error[5] = 1 / transfer, 100 / transfer
    found = read(hdus, "pboot")
    np.testing.assert_array_equal(column(found, "value"), v2[:5, 0].ravel())
    assert found.warnings == [
        "left out 3 V² points that were rejected by the code that bootstrapped them"
    ]


@pytest.mark.parametrize(("value", "flag"), [(-1, True), (-1, False), (np.nan, False), (3, True)])
def test_single_bootstraps_that_pboot_flagged(value, flag):
    hdus, v2, _, flags = bootstrapped()
    expected = np.cov(v2[0, 21:].T, bias=True)
    v2[0, 1:21], flags[0, 1:21] = value, flag
    v2[1, 100:, 2], flags[1, 100:, 2] = value, flag
    phases = hdus["OI_T3"].data
    phases["T3PHI"][0, 9], phases["FLAG"][0, 9] = 170, True
    found = read(hdus, "pboot")
    (observation,) = found.observations
    np.testing.assert_allclose(np.cov(observation.v2.bootstraps[:3, 1:], bias=True), expected)
    assert len(observation.v2.points) == 17
    assert observation.closure.bootstraps.max() < 10
    assert "left out 60 single bootstraps of V² points" in "".join(found.warnings)
    assert "left out 1 single bootstrap of a closure phase" in "".join(found.notes)
