"""Each way in which real files differ, written into a clean file, must give the clean result."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

import corrpipe
from corrpipe.fitting.sysml.terms import TRANSFER_TERMS
from tests.helpers import Survey, bintable, fit_files, messages, oifits, rebuilt, result

DATA = ("OI_VIS2", "OI_T3")
PER_CHANNEL = ("VIS2DATA", "VIS2ERR", "T3PHI", "T3PHIERR", "FLAG")
QUIRKS = {}


def quirk(function):
    QUIRKS[function.__name__] = function
    return function


def change(hdus, names=DATA, **columns):
    for name in names:
        present = {
            c: f(np.array(hdus[name].data[c]))
            for c, f in columns.items()
            if c in hdus[name].data.names
        }
        hdus[name] = rebuilt(hdus[name], **present)


def with_junk_rows(hdus, **columns):
    """Later rows that would ruin the fit if they were used."""
    table = hdus["OI_VIS2"]
    junk = {"MJD": table.data["MJD"] + 0.1, "VIS2DATA": 0.2 + 0 * table.data["VIS2DATA"]}
    hdus.append(
        rebuilt(table, **junk | {c: np.full_like(table.data[c], v) for c, v in columns.items()})
    )


@quirk
def descending_wavelengths(hdus):
    change(hdus, ["OI_WAVELENGTH"], EFF_WAVE=np.flip, EFF_BAND=np.flip)
    change(hdus, **dict.fromkeys(PER_CHANNEL, np.fliplr))


@quirk
def reordered_and_extra_columns(hdus):
    table = hdus["OI_VIS2"]
    columns = {name.lower(): np.array(table.data[name]) for name in reversed(table.data.names)}
    header = {key: table.header[key] for key in ("INSNAME", "ARRNAME")}
    hdus["OI_VIS2"] = bintable("OI_VIS2", header, NOTE=["x"] * len(table.data), **columns)


@quirk
def extra_tables(hdus):
    ragged = fits.Column("R", "PJ()", array=[[1], [2, 3]])
    hdus.insert(1, fits.BinTableHDU.from_columns([ragged], name="OTHER"))
    hdus.insert(3, fits.ImageHDU(np.ones((30, 40))))


@quirk
def a_table_per_baseline(hdus):
    visibilities, phases = hdus.pop("OI_VIS2"), hdus.pop("OI_T3")
    hdus += [rebuilt(visibilities, slice(k, None, 6)) for k in range(6)]
    hdus += [rebuilt(phases, slice(k, None, 2)) for k in range(2)]


@quirk
def another_array_first(hdus):
    hdus.insert(
        1,
        bintable(
            "OI_ARRAY", {"ARRNAME": "X"}, STA_INDEX=[1, 2, 3, 4], STA_NAME=["P", "P", "Q", "R"]
        ),
    )


@quirk
def no_array(hdus):
    del hdus["OI_ARRAY"]


@quirk
def no_closure_phases(hdus):
    del hdus["OI_T3"]


@quirk
def two_wavelength_tables_with_one_name(hdus):
    other = rebuilt(hdus["OI_WAVELENGTH"], EFF_WAVE=hdus["OI_WAVELENGTH"].data["EFF_WAVE"] * 2)
    hdus.append(other)
    with_junk_rows(hdus, FLAG=True)


@quirk
def same_name_with_other_channel_count(hdus):
    hdus.insert(1, rebuilt(hdus["OI_WAVELENGTH"], slice(0, 2)))


@quirk
def insname_of_another_instrument(hdus):
    for name in (*DATA, "OI_WAVELENGTH"):
        hdus[name].header["INSNAME"] = "GRAVITY_FT"


@quirk
def insname_that_matches_nothing(hdus):
    hdus["OI_WAVELENGTH"].header["INSNAME"] = "OTHER"


@quirk
def target_ids_from_zero(hdus):
    change(hdus, (*DATA, "OI_TARGET"), TARGET_ID=lambda ids: ids - 1)


@quirk
def one_star_under_two_ids_and_spellings(hdus):
    hdus["OI_TARGET"] = bintable(
        "OI_TARGET",
        TARGET_ID=[1, 7, 9],
        TARGET=["  ve_ga", "VEGA", "Unused"],
        RAEP0=[120, 120, np.nan],
        DECEP0=[-30, -30, np.nan],
        PMRA=[np.nan] * 3,
    )
    change(hdus, TARGET_ID=lambda ids: ids + 6 * (np.arange(len(ids)) % 2))


@quirk
def pairs_and_triangles_turned_over(hdus):
    change(hdus, ["OI_VIS2"], STA_INDEX=np.fliplr, UCOORD=np.negative, VCOORD=np.negative)
    rows = hdus["OI_T3"].data
    sides = {f"{c}{k}COORD": -rows[f"{c}{3 - k}COORD"] for c in "UV" for k in (1, 2)}
    hdus["OI_T3"] = rebuilt(
        hdus["OI_T3"], STA_INDEX=rows["STA_INDEX"][:, ::-1], T3PHI=-rows["T3PHI"], **sides
    )


@quirk
def stations_that_the_array_lacks(hdus):
    hdus["OI_ARRAY"] = rebuilt(hdus["OI_ARRAY"], slice(0, 2))


@quirk
def time_in_the_time_column(hdus):
    for name in DATA:
        mjd = hdus[name].data["MJD"]
        hdus[name] = rebuilt(hdus[name], MJD=np.floor(mjd), TIME=86400 * (mjd % 1))


@quirk
def julian_dates_and_no_date(hdus):
    change(hdus, MJD=lambda mjd: mjd + 2400000.5)
    hdus["OI_VIS2"].header["DATE-OBS"] = ""


@quirk
def closure_times_slightly_off(hdus):
    change(hdus, ["OI_T3"], MJD=lambda mjd: mjd + 8 / 86400)


@quirk
def shuffled_rows(hdus):
    hdus["OI_VIS2"] = rebuilt(hdus["OI_VIS2"], np.random.default_rng(0).permutation(18))


@quirk
def a_flagged_channel(hdus):
    hdus["OI_WAVELENGTH"] = rebuilt(
        hdus["OI_WAVELENGTH"], [0, 1, 2, 2], EFF_WAVE=np.float32([1.5e-6, 1.65e-6, 1.8e-6, 2e-6])
    )
    change(
        hdus, **dict.fromkeys(PER_CHANNEL, lambda a: np.column_stack([a, np.ones_like(a[:, 0])]))
    )


@quirk
def rows_twice(hdus):
    hdus.append(hdus["OI_VIS2"].copy())


@quirk
def gravity_fringe_tracker_beside_it(hdus):
    twins = [
        rebuilt(hdus["OI_WAVELENGTH"]),
        rebuilt(hdus["OI_VIS2"], VIS2DATA=hdus["OI_VIS2"].data["VIS2DATA"] / 2),
    ]
    for name in (*DATA, "OI_WAVELENGTH"):
        hdus[name].header["INSNAME"] = "SPECTRO_SC"
    for twin in twins:
        twin.header["INSNAME"] = "SPECTRO_FT"
    hdus += twins


def outcome(run):
    assert run.ok, messages(run.failures)
    store = corrpipe.Store(run.store)
    assert len(store.targets) == 1
    rows = store.table()
    rows = rows[[not model.endswith("BS") for model in rows["error_model"]]]
    values = np.array(list(rows.iterrows("diameter_mas", "diameter_err_mas", "chi2_r", "n_points")))
    return values, np.array(store.star("Vega").closure_phases()["closure_phase"]), store.nights


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return outcome(fit_files(tmp_path_factory.mktemp("clean"), oifits()))


@pytest.mark.parametrize("name", QUIRKS)
def test_quirk(clean, tmp_path, name):
    hdus = oifits()
    QUIRKS[name](hdus)
    values, phases, nights = outcome(fit_files(tmp_path, hdus))
    np.testing.assert_allclose(values, clean[0], rtol=1e-5)
    assert nights == clean[2]
    if name == "no_closure_phases":
        assert not len(phases)
    else:
        # With other station names, a triangle may run the other way.
        compared = (np.sort(np.abs(p)) if "lacks" in name else p for p in (phases, clean[1]))
        np.testing.assert_allclose(*compared, atol=1e-9)


@pytest.mark.parametrize(
    ("junk", "said"),
    [
        ({"VIS2ERR": 0}, "54 V² points that have a NaN, zero or negative error"),
        ({"VIS2ERR": -1}, "54 V² points that have a NaN, zero or negative error"),
        ({"VIS2ERR": np.nan}, "54 V² points that have a NaN, zero or negative error"),
        ({"VIS2DATA": np.nan}, "54 V² points that have no finite value"),
        ({"UCOORD": 0, "VCOORD": 0}, "54 V² points that have a zero baseline"),
        ({"FLAG": True}, ""),
    ],
)
def test_unusable_values_are_dropped_and_counted(clean, tmp_path, junk, said):
    hdus = oifits()
    with_junk_rows(hdus, **junk)
    run = fit_files(tmp_path, hdus)
    np.testing.assert_allclose(outcome(run)[0], clean[0], rtol=1e-5)
    assert said in messages(run.warnings)


def test_values_outside_zero_to_one_are_kept(tmp_path):
    hdus = oifits()
    hdus["OI_VIS2"].data["VIS2DATA"][0] = -0.05, 1.2, 0
    points = corrpipe.Store(fit_files(tmp_path, hdus).store).star("Vega").points()
    assert list(points["v2"][:3]) == [-0.05, 1.2, 0]


def test_gzip_and_a_downloaded_copy(clean, tmp_path):
    oifits().writeto(tmp_path / "name(1).fits")
    (tmp_path / "name.fits.gz").write_bytes(gzip.compress((tmp_path / "name(1).fits").read_bytes()))
    run = corrpipe.fit(sorted(tmp_path.iterdir()), tmp_path / "store", bootstraps=100)
    np.testing.assert_allclose(outcome(run)[0], clean[0], rtol=1e-9)
    assert "18 rows of Vega repeat those of" in messages(run.warnings)


def test_one_channel_tables_beside_a_wider_one(clean, tmp_path):
    hdus = oifits()
    wavelengths, table = hdus.pop("OI_WAVELENGTH"), hdus.pop("OI_VIS2")
    for name, channels in (("ONE", 0), ("TWO", slice(1, 3))):
        columns = {c: table.data[c][:, channels] for c in ("VIS2DATA", "VIS2ERR", "FLAG")}
        parts = (
            rebuilt(wavelengths, np.atleast_1d(np.arange(3)[channels])),
            rebuilt(table, **columns),
        )
        for part in parts:
            part.header["INSNAME"] = name
        hdus += parts
    # Two wavelength tables are two set-ups, so only the models without systematics must agree.
    np.testing.assert_allclose(outcome(fit_files(tmp_path, hdus))[0][:4], clean[0][:4], rtol=1e-6)


def test_ids_and_station_indices_that_change_between_files(tmp_path):
    def reduce(folder, renumber):
        folder.mkdir()
        oifits(("Star", "Cal"), (1.0, 0.4), level=0.6).writeto(folder / "a.fits")
        later = oifits(("Star", "Cal"), (1.0, 0.4), level=0.6, mjd=60000.13, seed=1)
        if renumber:
            change(
                later,
                (*DATA, "OI_TARGET", "OI_ARRAY"),
                TARGET_ID=lambda i: 3 - i,
                STA_INDEX=lambda i: 20 - i,
            )
        later.writeto(folder / "b.fits")
        calibrators = {"cal": {"diameter_mas": 0.4, "error_mas": 0.04}}
        survey = Survey.create(
            folder,
            data=[{"files": "*.fits", "kind": "averaged"}],
            calibrators=calibrators,
            bootstraps=300,
        )
        survey.run()
        return (survey.store_path / "results.ecsv").read_text()

    assert reduce(tmp_path / "plain", False) == reduce(tmp_path / "renumbered", True)
    row = result(tmp_path / "plain/store")
    assert row["diameter_mas"] == pytest.approx(1, abs=3 * row["diameter_err_mas"])


def test_two_polarisations_are_two_setups(tmp_path):
    hdus, second = oifits(insname="GRAVITY_SC_P1"), oifits(insname="GRAVITY_SC_P2", seed=1)
    hdus += second[3:]
    points = corrpipe.Store(fit_files(tmp_path, hdus).store).star("Vega").points()
    assert (len(points), len(set(points["baseline"]))) == (108, 12)


def test_one_observation_reduced_twice(tmp_path):
    run = fit_files(tmp_path, oifits(), oifits(seed=1, mjd=60000.1 + 20 / 86400))
    (warning,) = [w.message for w in run.warnings if "reduced twice" in w.message]
    assert "0.fits" in warning
    assert "1.fits" in warning


def test_oi_corr_gives_exactly_the_stated_covariance(tmp_path):
    hdus, rng = oifits(), np.random.default_rng(3)
    correlation = np.corrcoef(rng.normal(size=(54, 80)) + rng.normal(size=80))
    i, j = np.triu_indices(54, 1)
    flags = np.zeros((18, 3), dtype=bool)
    flags[2, 1] = True
    hdus["OI_VIS2"] = rebuilt(hdus["OI_VIS2"], CORRINDX_VIS2DATA=1 + 3 * np.arange(18), FLAG=flags)
    hdus["OI_VIS2"].header["CORRNAME"] = "C"
    hdus.append(
        bintable(
            "OI_CORR",
            {"CORRNAME": "C", "NDATA": 54},
            IINDX=i + 1,
            JINDX=j + 1,
            CORR=correlation[i, j],
        )
    )
    error, kept = hdus["OI_VIS2"].data["VIS2ERR"].ravel(), ~flags.ravel()
    expected = (correlation * np.outer(error, error))[kept][:, kept]
    star = corrpipe.Store(fit_files(tmp_path, hdus, bootstraps=4000).store).star("Vega")
    np.testing.assert_allclose(star.covariance(), expected, rtol=1e-12)
    np.testing.assert_allclose(np.cov(star.cube()), expected, atol=0.1 * expected.max())

    average = np.kron(np.eye(18), np.ones(3))[:, kept]
    average /= average.sum(axis=1, keepdims=True)
    binned = corrpipe.Store(fit_files(tmp_path / "binned", hdus, bin_channels=3).store).star("Vega")
    np.testing.assert_allclose(binned.covariance(), average @ expected @ average.T, rtol=1e-9)


def test_long_spectra_are_binned_only_past_the_limit(tmp_path):
    run = fit_files(tmp_path, oifits(times=1, channels=1700))
    assert "channels were binned by 2 to stay within 6000 points" in messages(run.notes)
    row = result(run.store)
    assert row["n_points"] == 5100
    assert row["diameter_mas"] == pytest.approx(1, abs=3 * row["diameter_err_mas"])

    run = fit_files(
        tmp_path / "range", oifits(times=1, channels=1700), wavelength_range_um=(1.6, 1.61)
    )
    assert "binned" not in messages(run.notes)
    assert result(run.store)["n_points"] == 6 * 56


def as_pboot(path, target, points, cube):
    """One observation's (point, bootstrap) cube in the layout of the 2019 paper's code."""
    hdus, count = oifits((target,), times=1), cube.shape[1]
    del hdus["OI_T3"]
    hdus["OI_WAVELENGTH"] = rebuilt(
        hdus["OI_WAVELENGTH"],
        np.tile([0, 1, 2], count),
        EFF_WAVE=np.tile(points["wavelength_m"][:3], count),
    )
    values = cube.reshape(6, 3, count).transpose(0, 2, 1).reshape(6, -1)
    place = {"MJD": points["mjd"][::3], "UCOORD": points["u_m"][::3], "VCOORD": points["v_m"][::3]}
    hdus["OI_VIS2"] = rebuilt(
        hdus["OI_VIS2"], VIS2DATA=values, VIS2ERR=0 * values, FLAG=values > 9, **place
    )
    hdus.writeto(path)


def test_calibrated_pboot_is_used_as_it_is(survey, tmp_path):
    # A calibrated file cannot show what its calibrators measured of the transfer function.
    reduced = survey.edit(systematics={"default": {term.name: 1e-10 for term in TRANSFER_TERMS}})
    reduced.run()
    star = reduced.store.star("SCI 01")
    points, cube = star.points(), star.cube()
    for k in range(0, len(points), 18):
        as_pboot(tmp_path / f"{k}.fits", "SCI 01", points[k : k + 18], cube[k : k + 18])
    survey = Survey.create(tmp_path, data=[{"files": "*.fits", "kind": "pboot"}])
    assert "taken as calibrated" in messages(survey.run().warnings)
    np.testing.assert_allclose(
        survey.store.star("SCI 01").covariance(), star.covariance(), atol=1e-9
    )
    for model, sigmas in (("COV", 0.001), ("SYS", 0.001), ("SYS/ML", 0.7)):
        ours, theirs = result(survey.store_path, model), result(reduced.store_path, model)
        assert ours["diameter_mas"] == pytest.approx(
            theirs["diameter_mas"], abs=sigmas * theirs["diameter_err_mas"]
        )
        # Calibrated bootstraps mix the noise of star and calibrators, which SYS/ML keeps apart.
        assert ours["diameter_err_mas"] == pytest.approx(
            theirs["diameter_err_mas"], rel=0.2 if "ML" in model else 0.01
        )


def test_raw_pboot_is_calibrated_bootstrap_by_bootstrap(reduced, tmp_path):
    points, rng = reduced.store.star("SCI 01").points()[:18], np.random.default_rng(0)
    science, calibrator = rng.normal(0.5, 0.01, (18, 200)), rng.normal(0.6, 0.01, (18, 200))
    as_pboot(tmp_path / "s.fits", "Star", points, science)
    as_pboot(tmp_path / "c.fits", "Cal", points, calibrator)
    calibrators = {"Cal": {"diameter_mas": 0, "error_mas": 1e-5}}
    survey = Survey.create(
        tmp_path, data=[{"files": "*.fits", "kind": "pboot"}], calibrators=calibrators
    )
    assert survey.run().ok
    np.testing.assert_allclose(survey.store.star("Star").cube(), science / calibrator, rtol=1e-6)


def test_gaps_split_one_table_of_scans_into_observations(survey):
    before, night = result(survey.store_path), survey.files()[0].parent
    files = sorted(night.glob("*SCI*"))
    with fits.open(files[0], memmap=False) as first, fits.open(files[1], memmap=False) as second:
        for name in DATA:
            joined = {
                c: np.concatenate([first[name].data[c], second[name].data[c]])
                for c in first[name].data.names
            }
            joined["MJD"] += (name == "OI_T3") * 0.1 / 86400
            first[name] = rebuilt(first[name], **joined)
        first.writeto(night / "merged.fits")
    for file in files:
        file.unlink()
    survey.run()
    assert survey.computed()["bootstrap"] == 2
    assert result(survey.store_path)["diameter_mas"] == before["diameter_mas"]
