"""A tabulated I(μ) against a direct Hankel transform, and against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from corrpipe.core.errors import DataError
from corrpipe.formats.tables.profiles import read_profile
from corrpipe.sources.discs import Disc
from corrpipe.sources.profile import Profile

GIANT, GIANT_RATIO = "satlas/ld_satlas_surface.2t4000g150m10.dat", 0.9721


def hankel(mu, intensity, x):
    """V at the outer diameter's x, by the trapezoid rule."""
    fine = np.linspace(0, 1, 20_001)
    flux = np.interp(fine, mu, intensity) * fine
    rings = special.j0(np.outer(x, np.sqrt(1 - fine**2)))
    return np.trapezoid(flux * rings, fine) / np.trapezoid(flux, fine)


def disc_of(mu, intensity, ratio=1.0):
    return Disc("profile", (), Profile(tuple(mu), tuple(intensity), ratio))


@pytest.mark.parametrize("column", [2, 6])
def test_satlas_profiles_match_their_hankel_transform(real_data, column):
    x = np.r_[np.linspace(0, 30, 31), 55.5, 150]
    for path in sorted((real_data / "satlas").iterdir()):
        mu, intensity = np.loadtxt(path, usecols=(0, column - 1)).T
        disc = Disc("profile", (), read_profile(path, str(column), GIANT_RATIO))
        expected = hankel(mu, intensity, x / GIANT_RATIO)
        np.testing.assert_allclose(disc.visibility(x**2), expected, rtol=0, atol=1e-5)


@given(st.floats(0, 1), st.floats(0.9, 1), st.floats(-30, 40_000))
def test_a_straight_profile_is_the_linear_law(u, ratio, x2):
    """Its rows stop short of both ends, which are then extrapolated."""
    mu, x2 = np.array([0.1, 0.4, 0.95]), np.array([x2])
    disc, law = disc_of(mu, 3 * (1 - u * (1 - mu)), ratio), Disc("linear", (u,))
    outer = x2 / ratio**2
    assert disc.visibility(x2) == pytest.approx(law.visibility(outer), rel=1e-9, abs=1e-10)
    slope = law.visibility_slope(outer) / ratio**2
    assert disc.visibility_slope(x2) == pytest.approx(slope, rel=1e-9, abs=1e-11)


ROWS = ["0 0 0.1", "0.25 0.5 0.6", "0.5 0.75 0.8", "0.75 0.9 0.95", "1 1 1"]
CLEAN = Profile((0, 0.25, 0.5, 0.75, 1), (0, 0.5, 0.75, 0.9, 1))
TEXT = "\n".join(ROWS)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (TEXT, "2"),
        ("\n".join(reversed(ROWS)), "2"),
        ("\n".join(ROWS + ROWS), "2"),
        (f"SATLAS 4000 K\n# a model\n\n{TEXT}\n", "2"),
        (f"# mu H K\n{TEXT}", "H"),
        (f"mu,I_H,I_K\n{TEXT.replace(' ', ',')}", "i_h"),
        (f"mu,I_H,I_K\n{TEXT.replace(' ', ', ')}", "2"),
        (f"μ;1,65;2,2\n{TEXT.replace(' ', ';').replace('.', ',')}", "2"),
        ("I,mu\n0,0\n0.5,0.25\n0.75,0.5\n0.9,0.75\n1,1", ""),
        ("0 0\n.25 5D13\n.5 7.5E13\n.75 9e13\n1 1e14", ""),
    ],
)
def test_a_profile_however_saved(tmp_path, text, column):
    (tmp_path / "p").write_text(text, "utf-8")
    assert read_profile(tmp_path / "p", column) == CLEAN


@pytest.mark.parametrize(
    ("old", "new", "column", "said"),
    [
        ("0.75 0.9", "1.75 0.9", "2", "line 4, column 1: 1.75 is no μ"),
        ("0 0 0.1", "-0.1 0 0.1", "2", "line 1, column 1: -0.1 is no μ"),
        ("0 0 0.1", "nan 0 0.1", "2", "line 1, column 1: nan is no μ"),
        ("0 0 0.1", "O 0 0.1", "2", "line 1, column 1: 'O' is not a number"),
        ("0 0 0.1", "#DIV/0! 0 0.1", "2", "line 1, column 1: '#DIV/0!' is not a number"),
        ("0 0 0.1", "0 nan nan", "2", "line 1, column 2: nan is no intensity"),
        ("0.75 0.9", "0.5 0.9", "2", "line 4, column 1: 0.5 is a μ that has another"),
        ("0.5 0.6", "-0.5 0.6", "2", "line 2, column 2: -0.5 is no intensity"),
        ("0.5 0.6", "NaN 0.6", "2", "line 2, column 2: NaN is no intensity"),
        ("0.5 0.6", "inf 0.6", "2", "line 2, column 2: inf is no intensity"),
        ("0.5 0.6", "50 0.6", "2", "line 2, column 2: 50 is over 1.5 times"),
        ("1 1 1", "1 10 1", "2", "line 5, column 2: 10 is over 1.5 times"),
        ("1 1 1", "1 0 1", "2", "line 5, column 2: 0 is too faint for the centre"),
        ("0.5 0.6", "0.6", "2", "line 2 has 2 cells"),
        ("\n1 1 1", "", "2", "runs from 0 to 0.75"),
        ("0 0 0.1", "r I J\n0 0 0.1", "2", "column 1 must be μ"),
        ("", "", "", "say with 'column'"),
        ("", "", "1", "μ is column 1"),
        ("", "", "4", "it has 3"),
        ("", "", "H", "no column 'H'"),
    ],
)
def test_an_impossible_profile_is_refused_with_its_line(tmp_path, old, new, column, said):
    (tmp_path / "p").write_text(TEXT.replace(old, new, 1))
    with pytest.raises(DataError, match=said):
        read_profile(tmp_path / "p", column)
