"""Which dark, kappa set and lamp file serve a fringe file."""

from dataclasses import replace

import numpy as np
import pytest

from corrpipe.core.errors import DataError
from corrpipe.pionier.association import CalibrationFiles, RawFile
from corrpipe.pionier.exposure import Exposure, Setup

SETUP = Setup("RAPID", "SIMPLE", "1x1+248+58", 26, 512, 1, 5e-4, 5000, "FREE", "H", 248)
FRINGES = Exposure("fringes", 58000.2, SETUP, (0, 1, 2, 3), tuple("ABCD"), "Vega", False, "ours")


def file(name, kind, hours, measured, beams=(), programme="ours", **settings):
    exposure = replace(FRINGES, kind=kind, mjd=FRINGES.mjd + hours / 24, beams=beams)
    exposure = replace(exposure, setup=SETUP._replace(**settings), programme=programme)
    return RawFile(name, exposure, measured)


def dark(name, hours, **settings):
    return file(name, "dark", hours, np.full((24, 1), -900.0), **settings)


def kappa(name, hours, adu=100.0, beams=range(4), **settings):
    level = np.full((24, 1), adu - 900)
    return [file(name, "kappa", hours + b / 100, level, (b,), **settings) for b in beams]


def lamp(name, days, **settings):
    return file(name, "spectral", 24 * days, [1.65], **settings)


def choose(*files, fringes=FRINGES):
    flat = [each for item in files for each in (item if isinstance(item, list) else [item])]
    return CalibrationFiles(flat[::-1]).choose(fringes)


BASE = dark("dark", 1), kappa("kappa", 1), lamp("lamp", -0.3)


def test_the_nearest_dark_with_the_same_settings():
    others = dark("gain", 0.1, gain=7100), dark("dit", 0.1, dit_s=1e-3), dark("far", -2)
    assert choose(*BASE, *others).dark.name == "dark"
    assert choose(*BASE, dark("near", -0.5, disperser="GRISM")).dark.name == "near"
    with pytest.raises(DataError, match=r"no dark: download .* 2017-09-03 .* DET DIT 0.0005 s"):
        choose(dark("yesterday", -24), *others[:2], kappa("kappa", 1))


def test_the_programme_comes_before_the_time_and_the_night_before_both():
    def chosen(*sets):
        return choose(dark("dark", 1), dark("last", -24), *sets).kappa.files[0].name

    theirs, ours = kappa("theirs", 0.2, programme="theirs"), kappa("ours", 3)
    assert chosen(theirs, ours, kappa("ours, later", 4)) == "ours"
    assert chosen(theirs, kappa("last night's", -24)) == "theirs"
    assert chosen(theirs, kappa("other disperser", 0.1, disperser="GRISM")) == "theirs"
    assert chosen(ours, ours[1:3]) == "ours"
    borrowed = choose(dark("dark", 1), dark("last", -24), kappa("old", -24), lamp("lamp", -1))
    assert "borrows the kappa set of old" in borrowed.cautions[0]


@pytest.mark.parametrize(
    ("poor", "why"),
    [
        (kappa("poor", 0.1, adu=5), "beam 1 is too faint"),
        (kappa("poor", 0.1, adu=4900), "beam 1 is saturated"),
        (kappa("poor", 0.1, beams=(0, 1, 3)), "it lacks beam 3"),
        (kappa("poor", 0.1, dit_s=2e-3), "it has no dark"),
    ],
)
def test_a_poor_kappa_set_is_passed_over_aloud(poor, why):
    chosen = choose(*BASE, poor)
    assert chosen.kappa.files[0].name == "kappa"
    assert f"begins with poor cannot be used, as {why}" in chosen.cautions[0]
    with pytest.raises(DataError, match=f"no kappa set: download the KAPPA files.*{why}"):
        choose(dark("dark", 1), poor)


def test_three_beams_need_only_their_own_kappa_files():
    three = replace(FRINGES, beams=(0, 1, 3))
    chosen = choose(*BASE, kappa("three", 0.1, beams=three.beams), fringes=three)
    assert (chosen.kappa.files[0].name, chosen.cautions) == ("three", ())
    assert chosen.kappa.matrix.mean(axis=1) == pytest.approx(0.5)


def test_the_latest_lamp_before_unless_a_later_one_is_two_days_nearer():
    assert choose(*BASE[:2], lamp("before", -2.3), lamp("after", 0.4)).spectral.name == "before"
    assert choose(*BASE[:2], lamp("before", -2.5), lamp("after", 0.4)).spectral.name == "after"
    assert "wavelengths are those of 2017-08" in choose(*BASE[:2], lamp("old", -30)).cautions[0]
    nominal = choose(*BASE[:2], lamp("grism", -0.3, disperser="GRISM"))
    assert nominal.wavelength_um == [1.64]
    assert "the wavelengths are nominal" in nominal.cautions[0]
