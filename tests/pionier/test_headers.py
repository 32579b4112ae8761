"""Real PIONIER headers: their kinds, set-ups and baselines."""

import numpy as np
import pytest
from astropy.io import fits

from corrpipe.core.errors import DataError
from corrpipe.formats.raw.pionier import primary_header
from corrpipe.pionier import bands, uv_coordinates
from corrpipe.pionier.combiner import PAIRS
from corrpipe.pionier.exposure import classify, pointing_doubts
from corrpipe.pionier.wavelengths import nominal_channels

# The star, the disperser, the reads per scan, and the first and last nominal wavelengths.
EXPECTED = {
    "2010-12-07-fowler-24x7": ("HD45677", "LARGE", 512, 1.7366, 1.4916),
    "2012-02-17-double-12x7": ("ANTARES", "LARGE", 512, 1.5586, 1.8036),
    "2012-02-17-fowler-24x3": ("HD45677", "SMALL", 1024, 1.590, 1.768),
    "2013-05-13-fowler-24x1": ("HD142527", "FREE", 1024, 1.6811, 1.6811),
    "2014-01-12-double-24x3": ("CANOPUS", "SMALL", 512, 1.590, 1.768),
    "2014-02-02-double-24x3": ("CANOPUS", "LARGE", 512, 1.7203, 1.6162),
    "2015-11-27-simple-26x6": ("alp_Eri", "GRISM", 512, 1.533, 1.773),
    "2015-11-30-simple-26x6": ("alp_Eri", "GRISM", 512, 1.533, 1.773),
}
OLD, NEW = "2014-01-12-double-24x3", "2015-11-27-simple-26x6"
NOW = np.zeros(1)


@pytest.fixture
def header(reference):
    def read(name, changes=()):
        text = (reference / "real-headers" / f"{name}.txt").read_text()
        cards = fits.Header.fromstring(text, sep="\n" if "\n" in text.strip() else "")
        for key, value in dict(changes).items():
            if value is None:
                del cards[key]
            else:
                cards[key] = value
        return primary_header(cards.tostring().encode())

    return read


@pytest.mark.parametrize("name", EXPECTED)
def test_real_headers(header, name):
    cards = header(name)
    exposure, (target, disperser, reads, first, last) = classify(cards), EXPECTED[name]
    setup, wavelength = exposure.setup, nominal_channels(exposure.setup, exposure.mjd).wavelength_um
    assert (exposure.kind, exposure.beams, exposure.is_calibrator) == (
        "fringes",
        (0, 1, 2, 3),
        False,
    )
    assert (exposure.target, setup.disperser, setup.reads) == (target, disperser, reads)
    assert name.endswith(f"{setup.readout.lower()}-{setup.windows}x{len(wavelength)}")
    assert setup.is_rapid == (name > "2015")
    assert wavelength[[0, -1]] == pytest.approx([first, last], abs=1e-4)
    for i, j in PAIRS:
        length, angle = (
            cards.number(f"ESO ISS {key}{i + 1}{j + 1} START") for key in ("PBL", "PBLA")
        )
        stated = 1j * length * np.exp(-1j * np.radians(angle))
        assert abs(uv_coordinates.uv_m(cards, (i, j), NOW)[0] - stated) < 0.005 * length


@pytest.mark.parametrize("name", EXPECTED)
def test_precession_brings_the_lengths_to_those_of_the_header(header, name):
    cards = header(name)
    stated = np.array([cards.number(f"ESO ISS PBL{i + 1}{j + 1} START") for i, j in PAIRS])
    lengths = np.abs([uv_coordinates.uv_m(cards, pair, NOW)[0] for pair in PAIRS])
    assert lengths == pytest.approx(stated, rel=5e-4)
    assert not pointing_doubts(cards, "the star")


def test_telescopes_that_pointed_away_from_the_named_star(header):
    declination = header(NEW).number("DEC")
    (doubt,) = pointing_doubts(header(NEW, {"DEC": declination + 5 / 60}), "alp_Eri")
    assert "pointed 5′ from alp_Eri" in doubt
    with pytest.raises(DataError, match=r"pointed 1.2° from alp_Eri .* another star's"):
        pointing_doubts(header(NEW, {"DEC": declination + 1.2}), "alp_Eri")
    assert not pointing_doubts(header(NEW, {"ESO ISS REF RA": 0, "ESO ISS REF DEC": 0}), "alp_Eri")


def shutters(states):
    return {f"ESO INS SHUT{k} ST": state == "1" for k, state in enumerate(states, 1)}


LAMP = {"ESO INS OPTI1 NAME": "MIRROR"}
LONG_SCAN = {"ESO DET SCAN NREADS": 1024, "ESO DET SCAN DL2 STROKE": -2.4e-4}


@pytest.mark.parametrize(
    ("name", "changes", "kind"),
    [
        (NEW, shutters("0000"), "dark"),
        (NEW, shutters("0010") | LAMP, "kappa"),
        (NEW, LAMP, "other"),
        (NEW, LAMP | {"ESO DPR TYPE": "WAVE,LAMP"}, "spectral"),
        (NEW, {"ESO DET SCAN ST": False}, "other"),
        (NEW, shutters("1000") | {"ESO INS OPTI2 NAME": "GRI+WOL"}, "other"),
        (OLD, LAMP | LONG_SCAN, "spectral"),
        (OLD, LAMP | {"ESO DET SCAN DL4 STROKE": 2.4e-4}, "other"),
    ],
)
def test_kinds(header, name, changes, kind):
    assert classify(header(name, changes)).kind == kind


def test_the_block_name_marks_old_calibrators(header):
    assert classify(header(OLD, {"ESO OBS NAME": "CAL_x"})).is_calibrator
    assert not classify(header(NEW, {"ESO OBS NAME": "CAL_x"})).is_calibrator
    assert classify(header(NEW, {"ESO DPR CATG": "CALIB"})).is_calibrator


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        (NEW, "ESO INS OPTI2 NAME", "GRI+WOL"),
        (OLD, "ESO INS OPTI4 NAME", "WOLL"),
        (OLD, "ESO INS OBC TYPE", "4T-AC-H"),
        (OLD, "ESO INS FILT1 NAME", "K"),
        (NEW, "ESO DET SUBWINS", 50),
    ],
)
def test_other_modes_are_refused_by_name(header, name, key, value):
    with pytest.raises(DataError, match="pndrs") as refusal:
        classify(header(name, {key: value}))
    assert str(value) in str(refusal.value)


def test_beams_follow_the_input_channels(header):
    swapped = header(NEW, {"ESO ISS CONF INPUT1": 3, "ESO ISS CONF INPUT2": 1})
    assert classify(swapped).stations == ("G1", "A0", "J2", "J3")
    assert uv_coordinates.uv_m(swapped, (0, 1), NOW) == -uv_coordinates.uv_m(
        header(NEW), (0, 1), NOW
    )


def test_baselines_without_sidereal_time(header):
    """This header's MJD-OBS is that of its raw file."""
    name = "2012-02-17-double-12x7"
    true = uv_coordinates.uv_m(header(name), (0, 1), NOW)
    unstated = {"ESO ISS PBL12 START": None, "ESO ISS PBL12 END": None}
    for lacking in ({"LST": None}, {"LST": None} | unstated):
        assert uv_coordinates.uv_m(header(name, lacking), (0, 1), NOW) == pytest.approx(
            true, rel=0.01
        )
    with pytest.raises(DataError, match="no baseline between telescopes 1 and 2"):
        uv_coordinates.uv_m(header(name, {"RA": None} | unstated), (0, 1), NOW)


def test_coherence_time(header):
    units = {f"ESO ISS CONF STATION{k}": f"U{k}" for k in (1, 2, 3, 4)}
    found = [bands.coherence_time_s(h) for h in (header(OLD), header(NEW), header(OLD, units))]
    assert found == pytest.approx([0.004795, 0.003, 0.001])
