"""Which files are of one instrument, and what the SPICA survey's headers say."""

import pytest

import corrpipe
from corrpipe.catalog.catalog import read_catalog
from corrpipe.formats.instruments import identify
from tests.helpers import Survey, count_setups, fit_files, messages, oifits, result


@pytest.mark.parametrize(
    ("insname", "array", "family"),
    [
        ("6way_OB02", "", "NPOI"),
        ("spectrograph A", "NPOI_2004-01-07", "NPOI"),
        ("VISION", "NPOI", "VISION"),
    ],
)
def test_npois_names(insname, array, family):
    assert identify(insname, "", 0.7, array).family == family


def test_npois_spectrographs_share_their_wavelength_error(tmp_path):
    for number, channels in ((1, 3), (2, 4)):
        hdus = oifits(diameter=2.0, channels=channels, seed=number, insname=f"6way_OB0{number}")
        hdus.writeto(tmp_path / f"{number}.fits")
    run = Survey.create(
        tmp_path,
        data=[{"files": "*.fits", "kind": "calibrated", "instrument": "NPOI"}],
        wavelength_error_common=0.05,
        systematics={"6WAY_OB01": {"baseline": 0.02}},
        bootstraps=50,
        error_models=["SYS/ML"],
        jackknives=[],
    ).run()
    row = result(run.store)
    assert count_setups(run.store) == 2
    assert 0.05 < row["diameter_err_mas"] / row["diameter_mas"] < 0.06
    assert "matches no instrument" not in messages(run.warnings)


def test_rival_priors_under_the_spectrographs_names(tmp_path):
    (tmp_path / "a.fits").touch()
    priors = {
        "6WAY_OB01": {"baseline": 0.02, "night": 0.05, "observation": 0.01},
        "6way_OB02": {"baseline": 0.03, "observation": 0.01},
        "NPOI": {"night": 0.04},
    }
    survey = Survey.create(tmp_path, data=[{"files": "a.fits"}], systematics=priors)
    assert {prior[:3] for prior in read_catalog(survey.catalog).systematics.priors} == {
        ("NPOI", "baseline", 0.03),
        ("NPOI", "night", 0.04),
        ("NPOI", "observation", 0.01),
        ("6WAY_OB01", "baseline", 0.02),
        ("6WAY_OB01", "night", 0.05),
    }


@pytest.mark.parametrize("filetype", [{"FILETYPE": "OIFITS"}, {}])
@pytest.mark.parametrize(
    ("category", "kind"), [("TARGET_CAL_INT", "calibrated"), ("TARGET_RAW_INT", "averaged")]
)
def test_the_spica_surveys_categories(tmp_path, filetype, category, kind):
    hdus = oifits(insname="SPICA")
    hdus[0].header.update({"HIERARCH PRO CATG": category} | filetype)
    run = fit_files(tmp_path, hdus, bootstraps=20)
    assert ("not calibrated" in messages(run.warnings)) == (kind == "averaged")
    corrpipe.init(tmp_path)
    assert [entry["kind"] for entry in Survey(tmp_path).settings["data"]] == [kind]
