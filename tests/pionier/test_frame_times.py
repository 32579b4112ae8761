"""The time of a raw file's frames, where its two headers disagree."""

import numpy as np
from astropy.io import fits

import corrpipe
from tests.helpers import messages
from tests.pionier.nights import FRINGES, edit, raw_files


def test_a_table_without_a_time_takes_the_files_and_one_of_another_day_fails(clean_night, night):
    zero, late = (raw_files(night)[number] for number in FRINGES[:2])
    edit(zero, lambda hdus: hdus[1].header.set("MJD-OBS", 0.0))
    edit(late, lambda hdus: hdus[1].header.set("MJD-OBS", hdus[0].header["MJD-OBS"] + 2))
    written = corrpipe.scans(night, output=night / "scans")
    assert [late.name in str(failure) for failure in written.failures] == [True]
    assert "has MJD-OBS = " in messages(written.failures)
    name = f"scans/{zero.stem}_scans.fits"
    ours, clean = (fits.getdata(folder / name, "OI_VIS2") for folder in (night, clean_night))
    for column in ("MJD", "UCOORD", "VIS2DATA"):
        np.testing.assert_array_equal(ours[column], clean[column])
