"""What an export says of its star and its array."""

import numpy as np
import pytest
from astropy.io import fits

import corrpipe
from corrpipe.data.names import ascii_name
from tests.helpers import fit_files, oifits


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("α Cen B", "alf Cen B"),
        ("π¹ Gru", "pi1 Gru"),
        ("ν Pav", "nu Pav"),
        ("µ Cep", "mu Cep"),  # the micro sign
        ("HD 1434", "HD 1434"),
        ("α Centauri", "α Centauri"),  # "alf Centauri" would not match it
    ],
)
def test_a_greek_letter_is_spelt_out_if_the_name_still_matches(name, written):
    assert ascii_name(name) == written


def test_a_table_is_exported_with_an_ascii_name_and_no_place_on_earth(tmp_path):
    rows = "".join(f"{b},1.6,{1 - (b / 200) ** 2:.3f},0.02\n" for b in range(30, 130, 10))
    (tmp_path / "v2.csv").write_text("baseline_m,wavelength_um,v2,v2_error\n" + rows)
    store = tmp_path / "store"
    corrpipe.fit(tmp_path / "v2.csv", store, target="α Cen B", bootstraps=60, workers=0)
    with fits.open(corrpipe.export(store, "α Cen B", tmp_path / "out.fits")) as hdus:
        assert hdus["OI_TARGET"].data["TARGET"][0] == hdus[0].header["OBJECT"] == "alf Cen B"
        assert hdus["OI_ARRAY"].header["FRAME"] == "SKY"
    assert corrpipe.Store(store).star("alf Cen B").name == "α Cen B"


def test_a_known_array_is_exported_at_its_site(tmp_path):
    done = fit_files(tmp_path, oifits(times=1))
    header = fits.getheader(corrpipe.export(done.store, "Vega", tmp_path / "out.fits"), "OI_ARRAY")
    paranal_m = [1946404, -5467644, -2642728]
    assert header["FRAME"] == "GEOCENTRIC"
    np.testing.assert_allclose([header[f"ARRAY{axis}"] for axis in "XYZ"], paranal_m, atol=2000)
