"""The same measurements give the same result, however they are written down."""

import gzip
import itertools
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import example, given, settings
from hypothesis import strategies as st

from corrpipe.data.exposures import exposures_of
from corrpipe.formats.oifits.rows import Target
from corrpipe.formats.oifits.writer import OifitsBuilder
from tests.helpers import (
    Survey,
    bintable,
    count_setups,
    fit_files,
    messages,
    oifits,
    rebuilt,
    result,
)
from tests.reference.direct import disc

STATIONS = {"A0": 0, "B2": 40 + 20j, "C1": -30 + 70j, "D0": 90 - 35j}
MODELS = ["VAR/PROP", "COV/BL", "SYS", "SYS/ML"]


@dataclass(frozen=True)
class Measured:
    """Rows of one star: `table` has a line per station pair and exposure."""

    star: str
    instrument: str
    wavelength_m: np.ndarray
    table: Table

    def split(self, by):
        return [replace(self, table=part) for part in self.table.group_by(by).groups]


def measure(seed, telescopes, channels, stagger_s, instrument, level=1.0, diameter=1.5, start=0.1):
    """Two nights of three exposures, with flagged points and a baseline lost now and then."""
    rng, lines = np.random.default_rng(seed), []
    wavelength = np.linspace(1.5e-6, 1.75e-6, channels).astype(np.float32).astype(float)
    pairs = list(itertools.combinations(list(STATIONS)[:telescopes], 2))
    for night in range(2):
        gains = 1 + 0.03 * rng.normal(size=len(pairs))
        for exposure, (k, (a, b)) in itertools.product(range(3), enumerate(pairs)):
            uv = (STATIONS[b] - STATIONS[a]) * np.exp(0.2j * exposure) * (1 - 0.05 * exposure)
            error = rng.uniform(0.004, 0.008, channels)
            v2 = gains[k] * disc(abs(uv) / wavelength, diameter) + error * rng.normal(size=channels)
            mjd = 60000 + start + night + 0.02 * exposure + stagger_s * rng.random() / 86400
            flag = (rng.random(channels) < 0.15) & (exposure > 0)
            lines.append((3 * night + exposure, a, b, mjd, uv, level * v2, level * error, flag))
    names = "exposure", "first", "second", "mjd", "uv", "v2", "error", "flag"
    return Measured("Vega", instrument, wavelength, Table(rows=lines, names=names))


def as_oifits1(path, data, bits=0, header=()):
    """Wavelengths descend, stations are numbered backwards, and each exposure has its tables."""
    wavelength = (data.wavelength_m.astype("f4").view("i4") + bits).view("f4")[::-1]
    number = {name: 9 - k for k, name in enumerate(STATIONS)}
    hdus = [
        fits.PrimaryHDU(header=fits.Header(list(dict(header).items()))),
        bintable("OI_TARGET", TARGET_ID=[0], TARGET=[data.star], RAEP0=[0.0], DECEP0=[0.0]),
        bintable("OI_ARRAY", {"ARRNAME": "VLTI"}, STA_INDEX=[*number.values()], STA_NAME=[*number]),
    ]
    for k, rows in enumerate(part.table for part in data.split("exposure")):
        names = {"INSNAME": f"{data.instrument}_v{k}", "ARRNAME": "VLTI"}
        columns = {"VIS2DATA": "v2", "VIS2ERR": "error", "FLAG": "flag"}
        hdus += [
            bintable("OI_WAVELENGTH", names, EFF_WAVE=wavelength, EFF_BAND=wavelength / 32),
            bintable(
                "OI_VIS2",
                names,
                TARGET_ID=[0] * len(rows),
                MJD=rows["mjd"],
                INT_TIME=[150.0] * len(rows),
                STA_INDEX=[(number[b], number[a]) for a, b in rows.iterrows("first", "second")],
                UCOORD=-rows["uv"].real,
                VCOORD=-rows["uv"].imag,
                **{title: rows[name][:, ::-1] for title, name in columns.items()},
            ),
        ]
    fits.HDUList(hdus).writeto(path.with_suffix(".fits"))


def as_oifits2(path, data):
    builder, rows = OifitsBuilder("VLTI", data.instrument), data.table
    columns = {"VIS2DATA": rows["v2"], "VIS2ERR": rows["error"], "FLAG": rows["flag"]}
    builder.add(
        "OI_VIS2",
        builder.spectrum(data.wavelength_m, data.wavelength_m / 32),
        Target(data.star, np.nan, np.nan),
        list(rows.iterrows("first", "second")),
        np.array(rows["mjd"]),
        {"UCOORD": rows["uv"].real, "VCOORD": rows["uv"].imag} | columns,
    )
    builder.write(path.with_suffix(".fits"), durable=False)


def lines_of(data):
    rows, wavelength = data.table, np.tile(data.wavelength_m, len(data.table))
    each = rows[np.repeat(np.arange(len(rows)), len(data.wavelength_m))]
    columns = {"target": [data.star] * len(each), "instrument": [data.instrument] * len(each)}
    columns |= {"sta1": each["first"], "sta2": each["second"], "MJD": each["mjd"]}
    columns |= {"UCOORD": each["uv"].real, "VCOORD": each["uv"].imag}
    columns |= {"EFF_WAVE": wavelength, "EFF_BAND": wavelength / 32}
    cells = {"VIS2DATA": "v2", "VIS2ERR": "error", "FLAG": "flag"}
    return Table(columns | {title: np.ravel(rows[name]) for title, name in cells.items()})


def as_spreadsheet(path, data):
    """Only the good points, in per cent and nanometres, in no order, with decimal commas."""
    lines = lines_of(data)
    lines = lines[np.random.default_rng(0).permutation(np.flatnonzero(~lines["FLAG"]))]
    text = "Star;Instrument;Baseline;JD;B (m);λ [nm];Δλ [nm];V² (%);e_V2 (%)\n"
    for star, instrument, a, b, mjd, u, v, wavelength, band, v2, error, _ in lines.iterrows():
        numbers = mjd + 2400000.5, np.hypot(u, v), 1e9 * wavelength, 1e9 * band
        cells = (f"{x:.14e}".replace(".", ",") for x in (*numbers, 100 * v2, 100 * error))
        text += ";".join([star, instrument, b + a, *cells]) + "\n"
    path.with_suffix(".csv").write_text(text, "utf-8-sig")


def as_ecsv(path, data):
    lines = lines_of(data)
    lines["EFF_WAVE"].unit = lines["EFF_BAND"].unit = "m"
    lines["EFF_WAVE"], lines["EFF_BAND"] = (lines[c].to("um") for c in ("EFF_WAVE", "EFF_BAND"))
    lines.write(path.with_suffix(".ecsv"))


def as_packed_text(path, data):
    lines = lines_of(data)
    text = "\n".join("\t".join(map(str, line)) for line in (lines.colnames, *lines.iterrows()))
    path.with_suffix(".tsv.gz").write_bytes(gzip.compress(text.encode()))


def in_files(by, write):
    def write_all(path, data):
        for k, part in enumerate(data.split(by)):
            write(path.with_name(f"{path.name}-{k}"), part, k)

    return write_all


def with_settings(path, data, k):
    as_oifits1(path, data, k, {"HIERARCH ESO DET DIT": 0.1 * k, "NREADS": k})


def merged_and_split(path, data):
    as_oifits2(path, data)
    in_files(["first", "second"], lambda p, part, _: as_oifits1(p, part))(path, data)


FORMATS = {
    "oifits1": as_oifits1,
    "oifits2": as_oifits2,
    "by_exposure": in_files("exposure", with_settings),
    "by_baseline": in_files(["first", "second"], as_oifits1),
    "merged_and_split": merged_and_split,
    "spreadsheet": as_spreadsheet,
    "spreadsheets": in_files("exposure", lambda path, part, _: as_spreadsheet(path, part)),
    "ecsv": as_ecsv,
    "packed_text": as_packed_text,
}


def outcome(survey, star):
    rows = [result(survey.store_path, model, star) for model in MODELS]
    return np.array(
        [(row["diameter_mas"], row["diameter_err_mas"], row["n_points"]) for row in rows]
    )


def assert_same(found, expected, what):
    np.testing.assert_array_equal(found[:, 2], expected[:, 2], what)
    assert (np.abs(found[:, :2] - expected[:, :2]) < 0.003 * expected[:, 1:2]).all(), what


@settings(max_examples=1)
@example(0, 4, 3, 40, "MIRCX")
@given(
    seed=st.integers(0, 1000),
    telescopes=st.integers(3, 4),
    channels=st.integers(1, 4),
    stagger_s=st.sampled_from([0, 2, 90]),
    instrument=st.sampled_from(["PIONIER", "MIRCX", "Homemade"]),
)
def test_calibrated_data_in_any_format(seed, telescopes, channels, stagger_s, instrument):
    data = measure(seed, telescopes, channels, stagger_s, instrument)
    with tempfile.TemporaryDirectory() as name:
        # Each format is a star with nights of its own, so that one run fits them all.
        for k, (star, write) in enumerate(FORMATS.items()):
            later = data.table.copy()
            later["mjd"] += 10 * k
            write(Path(name, star), replace(data, star=star, table=later))
        entries = [{"files": "*.fits", "kind": "calibrated"}, {"files": "*sv*", "kind": "table"}]
        survey = Survey.create(
            Path(name), data=entries, bootstraps=10, error_models=MODELS, jackknives=[]
        )
        assert survey.run().ok
        expected = outcome(survey, "oifits1")
        assert expected[0, 2] == (~data.table["flag"]).sum()
        for star in FORMATS:
            assert_same(outcome(survey, star), expected, f"{star}: {outcome(survey, star)}")


def test_uncalibrated_data_merged_or_split(tmp_path):
    star = measure(1, 3, 3, 20, "MIRCX", level=0.6)
    calibrator = replace(measure(2, 3, 3, 20, "MIRCX", 0.6, 0.4, start=0.11), star="Cal")
    outcomes = {}
    for name, write in {
        "merged": as_oifits2,
        "by_exposure": in_files("exposure", as_oifits1),
        "by_baseline": FORMATS["by_baseline"],
    }.items():
        survey = Survey.create(
            tmp_path / name,
            data=[{"files": "*.fits", "kind": "averaged"}],
            calibrators={"Cal": {"diameter_mas": 0.4, "error_mas": 0.04}},
            bootstraps=1000,
            error_models=MODELS,
            jackknives=[],
        )
        write(survey.folder / "star", star)
        write(survey.folder / "calibrator", calibrator)
        assert survey.run().ok
        assert count_setups(survey.store_path) == 2
        outcomes[name] = outcome(survey, "Vega")
    assert_same(outcomes["by_exposure"], outcomes["merged"], "by exposure")
    # Other observations draw other bootstraps, so what rests on those agrees within their noise.
    assert_same(outcomes["by_baseline"][:1], outcomes["merged"][:1], "by baseline")
    np.testing.assert_allclose(outcomes["by_baseline"][:, 1], outcomes["merged"][:, 1], rtol=0.15)


def test_other_channels_stay_other_setups(tmp_path):
    other = oifits(seed=1, mjd=60000.2)
    shifted = other["OI_WAVELENGTH"].data["EFF_WAVE"] * 1.3
    other["OI_WAVELENGTH"] = rebuilt(other["OI_WAVELENGTH"], EFF_WAVE=shifted)
    run = fit_files(tmp_path, oifits(), other)
    assert count_setups(run.store) == 2
    assert "twice" not in messages(run.warnings)


@given(st.lists(st.tuples(st.floats(0, 900), st.integers(0, 5)), min_size=1, max_size=40))
def test_exposures_hold_every_row_once_and_no_pair_twice(rows):
    seconds, pairs = zip(*sorted(rows), strict=True)
    found = exposures_of(60000 + np.array(seconds) / 86400, pairs)
    assert sorted(itertools.chain(*found)) == list(range(len(rows)))
    for exposure in found:
        assert len({pairs[row] for row in exposure}) == len(exposure)
        assert np.ptp([seconds[row] for row in exposure]) < 303


@pytest.mark.parametrize(
    ("seconds", "pairs", "expected"),
    [
        ([0, 2, 4, 30, 32, 34], "abcabc", [[0, 1, 2], [3, 4, 5]]),
        ([0, 2, 30, 32, 34], "bcabc", [[0, 1], [2, 3, 4]]),
        ([0, 0, 0, 0], "abab", [[0, 1], [2, 3]]),
        ([0, 400], "ab", [[0], [1]]),
    ],
)
def test_exposures_of_rows_dated_apart(seconds, pairs, expected):
    assert exposures_of(60000 + np.array(seconds) / 86400, pairs) == expected
