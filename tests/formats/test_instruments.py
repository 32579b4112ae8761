"""Each pipeline's settings, product categories and output folder."""

import io

import pytest

import corrpipe
from corrpipe.catalog.catalog import read_catalog
from corrpipe.formats.instruments import identify
from corrpipe.formats.oifits.reader import read_oifits
from tests.helpers import Survey, messages, oifits, rebuilt, result

BANDS = {"GRAVITY_SC": 1.35, "MATISSE": 2.2}  # times the H band


def product(insname, header=(), **design):
    hdus = oifits(**{"times": 1, "insname": insname} | design)
    for name in ("EFF_WAVE", "EFF_BAND"):
        hdus["OI_WAVELENGTH"].data[name] *= BANDS.get(insname, 1)
    for name in ("UCOORD", "VCOORD"):
        hdus["OI_VIS2"].data[name] *= BANDS.get(insname, 1)
    for key, value in dict(header).items():
        hdus[0].header["HIERARCH " * (" " in key) + key] = value
    return hdus


def read(hdus, kind="averaged"):
    stream = io.BytesIO()
    hdus.writeto(stream)
    return read_oifits(stream.getvalue(), kind)


@pytest.mark.parametrize(
    ("insname", "instrume", "wavelength_um", "family", "smearing"),
    [
        ("PIONIER_Pnat(1.5173540/1.7607517)_1", "MULTIPLE", 1.65, "PIONIER", "power"),
        ("SPECTRO_SC", "", 2.2, "GRAVITY", "amplitude"),
        ("GRAVITY_FT", "PIONIER", 1.65, "PIONIER", "power"),
        ("MIRCX_v1", "", 1.65, "MIRC-X", "amplitude"),
        ("MIRCX", "", 2.2, "MYSTIC", "amplitude"),
        ("", "MATISSE", 10, "MATISSE", "amplitude"),
        ("AMBER(1.6619521/2.3767191)", "", 2, "AMBER", "amplitude"),
        ("NPOI_2004-01-07", "", 0.7, "NPOI", "amplitude"),
        ("H_PRISM_v7", "", 1.65, "H_PRISM", "amplitude"),
        ("", "", 1, "UNKNOWN", "amplitude"),
    ],
)
def test_family_and_smearing(insname, instrume, wavelength_um, family, smearing):
    found = identify(insname, instrume, wavelength_um)
    assert (found.family, found.smearing) == (family, smearing)


@pytest.mark.parametrize(
    ("insname", "shared", "separating", "not_separating"),
    [
        (
            "PIONIER_Pnat",
            {},
            "ESO DET POLAR,ESO DET SCAN DL3 STROKE,ESO INS FILT1 NAME,ESO DET SUBWIN1 GEOMETRY",
            "ESO DET SEQ1 DIT",
        ),
        ("PIONIER_Pnat", {"ESO DET NAME": "RAPID"}, "ESO DET SUBWINS", "ESO INS FILT2 NAME"),
        ("GRAVITY_SC", {}, "ESO DET2 SEQ1 DIT,ESO FT RATE,ESO FT POLA MODE", "ESO DET1 SEQ1 DIT"),
        ("MATISSE", {"ESO DET NAME": "MATISSE-LM"}, "ESO INS DIL NAME", "ESO INS DIN NAME"),
        ("MATISSE", {"ESO DET NAME": "MATISSE-N"}, "ESO INS DIN NAME", "ESO FT RATE"),
        ("MIRCX", {}, "MIRC PRO NCOHER,GAIN,BEAMORD2", "CHARA W1_POP"),
        ("UNNAMED", {}, "ESO DET POLAR,ESO FT RATE,ESO INS BCD1 NAME", "GAIN"),
    ],
)
def test_settings_that_separate_setups(insname, shared, separating, not_separating):
    hdus = product(insname, shared)
    plain = read(hdus).observations[0].info.mode.identity()
    for keyword in (*separating.split(","), not_separating):
        hdus[0].header["HIERARCH " * (" " in keyword) + keyword] = 2
        differs = read(hdus).observations[0].info.mode.identity() != plain
        assert differs == (keyword != not_separating), keyword
        del hdus[0].header[keyword]


def test_a_calibrator_of_other_settings_is_not_used(tmp_path):
    survey = Survey.create(
        tmp_path,
        data=[{"files": "*.fits", "kind": "averaged"}],
        calibrators={"Cal": {"diameter_mas": 0.5, "error_mas": 0.01}},
        bootstraps=50,
        error_models=["VAR"],
        jackknives=[],
    )
    for k, (star, mas, dit, level) in enumerate(
        [("Cal", 0.5, 30, 0.7), ("Star", 1.5, 30, 0.7), ("Cal", 0.5, 1, 0.95)]
    ):
        design = {"stars": [star], "diameter": mas, "level": level, "mjd": 60000.1 + k / 100}
        hdus = product("GRAVITY_SC", {"ESO DET2 SEQ1 DIT": dit}, seed=k, **design)
        hdus.writeto(tmp_path / f"{k}.fits")
    survey.run()
    assert result(survey.store_path, "VAR")["diameter_mas"] == pytest.approx(1.5, abs=0.02)


# A calibrator, a star, the star calibrated, a transfer function, and an intermediate product.
FOLDERS = {
    "GRAVITY_SC": (
        "ESO PRO CATG",
        "SINGLE_CAL_VIS SINGLE_SCI_VIS SINGLE_SCI_VIS_CALIBRATED SINGLE_CAL_TF SINGLE_SCI_P2VMRED",
    ),
    "PIONIER_Pnat": (
        "ESO PRO CATG",
        "CALIB_OIDATA_RAW TARGET_OIDATA_RAW TARGET_OIDATA_CALIBRATED CALIB_OIDATA_TF KAPPA_MATRIX",
    ),
    "MATISSE": ("ESO PRO CATG", "CALIB_RAW_INT TARGET_RAW_INT TARGET_CAL_INT RAW_VIS2 RAW_CPHASE"),
    "MIRCX": ("FILETYPE", "OIFITS_CAL OIFITS OIFITS_CALIBRATED OIFITS_CAL_TF OIFITS_SCI_TF"),
}


def drafted(folder):
    path = corrpipe.init(folder)
    path.write_text(path.read_text().replace("FILL_IN,", "0.5,").replace("FILL_IN}", "0.05}"))
    catalog = read_catalog(path)
    path.unlink()
    return {file.label: file.options.kind for file in catalog.files}, list(catalog.calibrators)


@pytest.mark.parametrize("insname", FOLDERS)
def test_init_drafts_a_whole_output_folder(tmp_path, insname):
    keyword, categories = FOLDERS[insname]
    for k, category in enumerate(categories.split()):
        star, mjd = ("Cal", 60000.1) if k in (0, 3) else ("Star", 60000.13)
        hdus = product(insname, {keyword: category}, stars=[star], mjd=mjd, seed=k)
        hdus.writeto(tmp_path / f"{k}.fits")
        for kind, is_wrong in (("averaged", k == 2), ("calibrated", k < 2)):
            found = read(hdus, kind)
            assert bool(found.observations) == (k < 3)
            assert any("header says" in note for note in found.warnings) == (is_wrong or k >= 3)
    (tmp_path / "night_log.txt").write_text("target mjd vis2\nsee the plots\n")
    assert drafted(tmp_path) == ({"0.fits": "averaged", "1.fits": "averaged"}, ["cal"])

    # With no calibrator to hand, the pipeline's own calibration is the one to fit.
    (tmp_path / "0.fits").unlink()
    (tmp_path / "copy.fits").write_bytes((tmp_path / "2.fits").read_bytes())
    assert drafted(tmp_path) == ({"2.fits": "calibrated"}, [])


def test_merged_files_of_pndrs_are_known_by_name(tmp_path):
    stale = {"ESO PRO CATG": "CALIB_OIDATA_RAW"}
    product("PIONIER", stale).writeto(tmp_path / "n_ALL_oidataCalibrated.fits")
    hdus = product("PIONIER", mjd=60000.2)
    hdus["OI_VIS2"] = rebuilt(hdus["OI_VIS2"], VIS2DATA=0.6 + 0 * hdus["OI_VIS2"].data["VIS2DATA"])
    hdus.writeto(tmp_path / "n_ALL_oidataTf.fits")
    assert drafted(tmp_path) == ({"n_ALL_oidataCalibrated.fits": "calibrated"}, [])
    run = corrpipe.fit(sorted(tmp_path.iterdir()), tmp_path / "store", bootstraps=10, workers=0)
    assert result(run.store)["n_points"] == 18
    assert "oidataTf.fits: not used" in messages(run.warnings)
