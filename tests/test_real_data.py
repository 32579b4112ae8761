"""Real files against published values and other tools' results."""

import numpy as np
import pytest
from astropy.io import fits

import corrpipe
from corrpipe.formats.fits import parse_fits
from corrpipe.formats.tables.calibrators import CalibratorTable
from tests.helpers import Survey, cli, count_setups, messages, result


def fit(tmp_path, *files, **options):
    return corrpipe.fit(files, tmp_path / "store", bootstraps=100, workers=0, **options)


def assert_reference(row, points, diameter, error, chi2_r):
    """To the last digit given."""
    for name, text in (("diameter_mas", diameter), ("diameter_err_mas", error), ("chi2_r", chi2_r)):
        assert f"{row[name]:.{len(text.partition('.')[2])}f}" == text
    assert row["n_points"] == points


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("alpha-cen-a/AlphaCenA.oifits", (324, "8.3067", "0.0044", "15.28")),
        ("ax-cir/AXCir.oifits", (900, "0.9315", "0.0061", "0.96")),
        ("chara/MIRCX_June11162025_HD_219134.oifits", (2528, "1.0596", "0.0008", "0.54")),
        ("chara/PAVOoutput_1461", (115, "0.4316", "0.0018", "1.01")),
        ("dialects/T_PYX_oiDataCalib.fits", (96, "0.6975", "0.0553", "16.27")),
        ("dialects/2004-FKV1137.fits", (240, "5.048", "0.027", "147.1")),
        ("dialects/AMBER_070409.fits", (180, "4.966", "0.077", "184.6")),
    ],
)
def test_reference_values(real_data, tmp_path, name, reference):
    run = fit(tmp_path, real_data / name)
    assert run.ok
    assert_reference(result(run.store, "VAR/PROP"), *reference)
    assert np.isfinite(result(run.store)["squared_err_mas2"])
    # α Cen A is a disc, but not a uniform one.
    said = "it shows limb darkening" if name.startswith("alpha-cen") else "may not be a disc"
    assert (said in messages(run.warnings)) == (float(reference[3]) > 10)


def test_pionier_night(real_data, tmp_path):
    run = fit(tmp_path, *real_data.glob("pionier-night/*"))
    assert len(corrpipe.Store(run.store).targets) == 18
    assert_reference(result(run.store, "VAR/PROP", "HD 101053"), 36, "0.4694", "0.0131", "0.23")
    assert_reference(result(run.store, "VAR/PROP", "HD 100546"), 36, "2.245", "0.126", "341.8")
    row = result(run.store, "VAR/PROP", "hd 56022")
    assert (row["status"], row["n_points"], round(row["chi2_r"], 2)) == ("unresolved", 18, 1.43)


def test_limb_darkened_alpha_cen(real_data, tmp_path):
    file = real_data / "alpha-cen-a/AlphaCenA.oifits"
    assert cli("fit", file, "--store", tmp_path, "--limb-darkening", "power:0.1404").returncode == 0
    row = result(tmp_path, "VAR/PROP")
    assert (round(row["diameter_mas"], 4), round(row["chi2_r"], 2)) == (8.4618, 4.35)


def test_six_nights_of_mirc_as_they_are(real_data, tmp_path):
    """Their baselines are dated apart, and the star's name carries a counter."""
    run = fit(tmp_path, *real_data.glob("lam-and/*"), limb_darkening="power:0.231", bin_channels=4)
    assert run.ok
    assert corrpipe.Store(run.store).targets == ["HD_222107"]
    assert not {"scans", "left"} & set(messages(run.warnings).split())
    # Martinez et al. 2021 give 2.742 ± 0.010.
    for model in ("VAR/PROP", "SYS/ML"):
        assert result(run.store, model)["diameter_mas"] == pytest.approx(2.742, abs=0.01)
    assert (result(run.store)["n_points"], count_setups(run.store)) == (2984 // 4, 6)


def test_merged_file_with_its_parts(real_data, tmp_path):
    parts = sorted(real_data.glob("alpha-cen-a/by-night/*"))
    merged = real_data / "alpha-cen-a/AlphaCenA.oifits"
    run = fit(tmp_path, merged, *parts[:5])
    assert_reference(result(run.store, "VAR/PROP"), 324, "8.3067", "0.0044", "15.28")
    assert messages(run.warnings).count("count once") == 5
    assert "reduced twice" not in messages(run.warnings)
    (twice,) = [w.message for w in fit(tmp_path, merged, *parts).warnings if "twice" in w.message]
    assert str(merged) in twice
    assert str(parts[5]) in twice


def test_npoi_night_through_the_whole_graph(npoi):
    row = result(npoi.store_path, "VAR/PROP", "FKV0671")
    # This is the direct fit's value, and checks the calibration. It is not the star's diameter.
    assert row["diameter_mas"] == pytest.approx(3.11, rel=0.03)
    assert (row["n_points"], row["errors_from"]) == (295, "parametric")
    assert result(npoi.store_path, "VAR/PROP", "FKV0618")["diameter_mas"] == pytest.approx(
        3.41, rel=0.03
    )


def test_xi_dra_agrees_with_its_published_diameter(npoi):
    """Bordé et al. 2002 give 3.13 ± 0.03 mas. Its V² are biased high at the faint, blue end."""
    fit = corrpipe.fit_star(npoi.store.star("FKV0671"), "linear:0.71", shape_checks=[])
    assert fit.diameter_mas == pytest.approx(3.13, abs=2 * fit.diameter_err_mas)
    assert fit.diameter_err_mas < 0.15


def test_the_halves_of_the_band_disagree_on_one_npoi_star(npoi):
    stars = npoi.store.table("stars")
    flagged = [name for name, words in stars.iterrows("target", "cautions") if "bands_" in words]
    assert flagged == ["BSC5095"]


@pytest.mark.parametrize(
    ("files", "law", "expected"),
    [
        ("alpha-cen-a/Alpha*", None, ("limb_darkened",)),
        ("alpha-cen-b/Alpha*", "power:0.1545", ()),
        ("spica-survey/MIRCX*", "linear:0.38", ()),
    ],
)
def test_sound_stars_pass_their_splits(real_data, files, law, expected):
    fit = corrpipe.fit_star(list(real_data.glob(files)), law, shape_checks=[])
    assert fit.cautions == expected


def test_matisse_transfer_function_and_header_diameter(real_data, tmp_path):
    survey = Survey.create(
        tmp_path,
        data=[{"files": str(real_data / "matisse-pair/*"), "kind": "averaged"}],
        bootstraps=200,
        jackknives=[],
    )
    run = survey.run()
    assert run.ok
    assert [(r["star"], r["role"]) for r in run.roles] == [
        ("CI_Tau", "science"),
        ("ome01_Tau", "calibrator"),
    ]
    ours = survey.store.transfer_function("ome01 Tau")
    with fits.open(real_data / "matisse-pair/MATIS_calibrator-LM_reduced.fits") as hdus:
        names = dict(
            zip(hdus["OI_ARRAY"].data["STA_INDEX"], hdus["OI_ARRAY"].data["STA_NAME"], strict=True)
        )
        theirs = {
            "-".join(sorted(names[i] for i in r["STA_INDEX"])): r["TF2"][::-1]
            for r in hdus["TF2"].data
        }
        expected = [theirs[pair][channel] for pair, channel in ours.iterrows("stations", "channel")]
        header_pointing = hdus[0].header["ESO ISS ALT"] + hdus[0].header["ESO ISS AZ"] + 180
    assert len(ours) == 618
    np.testing.assert_allclose(ours["transfer"], expected, rtol=0.003)
    assert ours["pointing_deg"][0] == pytest.approx(header_pointing, abs=1.5)


def test_gravity_uses_one_channel(real_data, tmp_path):
    (file,) = real_data.glob("dialects/GRAVITY*")
    run = fit(tmp_path, file, bin_channels=10)
    assert "science channel" in messages(run.notes)
    assert result(run.store)["n_points"] == 6 * 24
    assert result(fit(tmp_path, file, instrument="GRAVITY_FT").store)["n_points"] == 30


def test_oi_corr_of_the_standard_example(real_data, tmp_path):
    run = fit(tmp_path, real_data / "dialects/bigtest2.fits")
    assert run.ok
    assert "left out 11 V² points that have a zero baseline" in messages(run.warnings)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("dialects/NGC5128_2005.oifits", "nothing to fit: it has no OI_VIS2"),
        ("chara/ClassicData.csv", "whether that is V or V²"),
        ("calibrators/J_AA_433_1155.fits", "not OIFITS"),
    ],
)
def test_files_with_nothing_to_fit_say_why(real_data, tmp_path, name, reason):
    run = fit(tmp_path, real_data / name)
    assert not run.ok
    assert reason in messages(run.warnings + run.failures)


def test_one_star_from_a_table_and_an_oifits_file(real_data, tmp_path):
    classic = {
        "files": str(real_data / "chara/ClassicData.csv"),
        "kind": "table",
        "target": "hd219134",
    }
    classic |= {
        "wavelength_um": 2.13,
        "columns": {"visibility": "Vis", "visibility_error": "Vis_e", "baseline_m": "B"},
    }
    mircx = {"files": str(real_data / "chara/MIRCX*"), "kind": "calibrated", "bin_channels": 8}
    survey = Survey.create(tmp_path, data=[classic, mircx], bootstraps=100)
    assert survey.run().ok
    rows = len((real_data / "chara/ClassicData.csv").read_text().strip().splitlines()) - 1
    assert result(survey.store_path)["n_points"] == rows + 2528 // 8
    assert result(survey.store_path)["diameter_mas"] == pytest.approx(1.06, abs=0.05)


def test_vizier_calibrator_table(real_data):
    table = CalibratorTable(real_data / "calibrators/J_AA_433_1155.fits")
    (found,) = table.look_up("hd1434", 1.65)
    assert (found.diameter_mas, found.error_mas) == (0.941, 0.013)
    assert table.look_up("hd1434", 2.2)[0].diameter_mas > 0.941


def test_fits_reader_agrees_with_astropy(real_data):
    columns = 0
    for path in real_data.rglob("*fits"):
        with fits.open(path) as hdus:
            for ours, theirs in zip(parse_fits(path.read_bytes()), hdus, strict=True):
                for key, value in theirs.header.items():
                    if key.startswith(("ESO ISS", "INSNAME", "NAXIS")) and not isinstance(
                        value, bool
                    ):
                        assert (ours.text(key), ours.number(key))[not isinstance(value, str)] == (
                            value.strip() if isinstance(value, str) else value
                        )
                for name in theirs.columns.names if theirs.name.startswith("OI_") else ():
                    values = theirs.data[name]
                    if values.dtype.kind in "SU":
                        assert ours.strings(name.upper()) == [text.strip() for text in values]
                    elif values.dtype.kind != "c" and values.size:
                        np.testing.assert_array_equal(
                            ours.numbers(name.upper()), values.reshape(len(values), -1)
                        )
                    columns += 1
    assert columns > 1000


def test_init_drafts_what_the_headers_say(real_data, tmp_path):
    draft = corrpipe.init(real_data / "matisse-pair", output=tmp_path / "draft.yaml")
    assert "kind: averaged" in draft.read_text()
    assert "ome01_Tau: calibrator (1.102 mas" in draft.read_text()
    assert corrpipe.run(draft, tmp_path / "store", dry_run=True).stages["fit"]["computed"] == 1
