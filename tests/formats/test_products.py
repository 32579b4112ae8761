"""Files that hold no V², that hold two stars, or that were cut short."""

import gzip
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

from corrpipe.core.errors import DataError
from corrpipe.formats.oifits.reader import read_oifits
from tests.formats.test_instruments import read
from tests.helpers import bintable
from tests.survey.exposures import TOLERANCE_MAS, exposure, fitted, survey_of

CORRELATED = {
    "INSTRUME": "MATISSE",
    "ESO PRO REC1 PARAM4 NAME": "corrFlux",
    "ESO PRO REC1 PARAM4 VALUE": "TRUE",
}


def test_files_without_fringes_or_v2_are_left_out_by_name(tmp_path):
    files = [
        exposure("Cal", 60000.10),
        exposure("Star", 60000.11),
        exposure("Star", 60000.12, level=0.001, header={"FILETYPE": "FOREGROUND_OIFITS"}),
        exposure("Star", 60000.13, level=0.001, header={"FILETYPE": "BACKGROUND_OIFITS"}),
        exposure("Star", 60000.14, level=0.2, header=CORRELATED),
    ]
    survey = survey_of(tmp_path, files)
    exposure("Star", 60000.15, level=0.001).writeto(tmp_path / "mircx01_foregroundoifits.fits")
    run = survey.run()
    assert fitted(run)["n_points"] == 18
    assert fitted(run)["diameter_mas"] == pytest.approx(1.5, abs=TOLERANCE_MAS)
    unused = {w.subject: w.message for w in run.warnings if w.message.startswith("not used")}
    assert unused.keys() == {"2.fits", "3.fits", "4.fits", "mircx01_foregroundoifits.fits"}
    assert "no fringes" in unused["2.fits"]
    assert "corrFlux=false" in unused["4.fits"]


def test_correlated_fluxes_whose_header_was_lost():
    hdus = exposure("Star", level=400, insname="MATISSE")
    hdus.append(bintable("OI_VIS", {"INSNAME": "MATISSE", "AMPTYP": "correlated flux"}, MJD=[0.0]))
    with pytest.raises(DataError, match="OI_VIS holds correlated fluxes"):
        read(hdus)
    hdus = exposure("Star")
    hdus["OI_VIS2"].columns["VIS2DATA"].unit = "Jy^2"
    with pytest.raises(DataError, match="a correlated flux"):
        read(hdus)


def test_frames_that_cannot_be_read_say_what_to_give():
    primary = fits.PrimaryHDU(header=fits.Header({"INSTRUME": "GRAVITY"}))
    with pytest.raises(DataError, match=r"raw frames.*give instead.*--max-frame=1"):
        read(fits.HDUList([primary, bintable("IMAGING_DATA_SC", TIME=[0.0])]))


def dual_field(tracked, science, mjd):
    hdus = exposure(science, mjd, insname="GRAVITY_SC")
    other = exposure(tracked, mjd, insname="GRAVITY_FT", seed=1)
    both = {name: [*hdus[1].data[name], *other[1].data[name]] for name in hdus[1].data.names}
    hdus[1] = bintable("OI_TARGET", **both | {"TARGET_ID": [1, 2]})
    for table in other[4:]:
        table.data["TARGET_ID"] = 2
    return fits.HDUList([*hdus, *other[3:]])


def test_the_tracked_star_of_a_dual_field_file_is_fitted(tmp_path):
    files = [dual_field("Cal", "Cal", 60000.1), dual_field("Other", "Star", 60000.11)]
    run = survey_of(tmp_path, files).run()
    for star, mas in (("Star", 1.5), ("Other", 2.0)):
        assert fitted(run, star)["diameter_mas"] == pytest.approx(mas, abs=TOLERANCE_MAS)
    assert [note.subject for note in run.notes if "same light" in note.message] == ["0.fits"]


def test_a_file_cut_between_two_extensions():
    second = exposure("Star", insname="SECOND", channels=4)
    hdus = fits.HDUList([*exposure("Star"), *second[3:]])
    whole = read(hdus)
    assert not whole.warnings + whole.notes
    assert "no V² for SECOND; if it was cut short" in read(hdus[:7]).warnings[0]
    assert "no closure phases; if it was cut short" in read(hdus[:5]).notes[0]
    assert "nothing to fit" in read(hdus[:4]).warnings[0]
    hdus[0].header["NEXTEND"] = 8
    assert not read(hdus).warnings
    assert "NEXTEND = 8; if it was cut short" in read(hdus[:6]).warnings[0]


@pytest.mark.parametrize("claimed_bytes", [5 * 2**30, 0])
def test_a_gzip_file_past_the_limit_is_refused_before_it_is_unpacked(claimed_bytes):
    """Members of 16 MiB each. Their noise keeps the file from looking like mere filler."""
    cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 1, "NAXIS1": claimed_bytes}
    member = gzip.compress(np.random.default_rng(0).bytes(2**17) + bytes(2**24), 1)
    content = gzip.compress(fits.Header(cards).tostring().encode()) + 320 * member
    tracemalloc.start()
    with pytest.raises(DataError, match="expand past the size limit"):
        read_oifits(content, "averaged")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < (2**24 if claimed_bytes else 2**28)
