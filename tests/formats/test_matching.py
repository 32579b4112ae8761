"""A value comes with its own error and unit, or the table says what was assumed."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from corrpipe.core.errors import DataError
from corrpipe.data.names import name_key
from corrpipe.formats import units
from corrpipe.formats.tables.calibrators import CalibratorTable
from corrpipe.formats.tables.columns import TableOptions
from corrpipe.formats.tables.star_rows import _digit_codes
from corrpipe.formats.tables.targets import TargetTable
from corrpipe.formats.tables.visibilities import read_visibility_table


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return tmp_path / "table.csv"

    return save


def told(table):
    return "\n".join(table.matcher.warnings)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        *(
            (f"name,Plx,{title}\na,10,0.5", {})
            for title in ("e_Plx", "sig_Plx", "Plx_sigma", "parallax_error", "σ(Plx)", "err", "±")
        ),
        ("name,Plx,e_Plx,Plx_alt,e_Plx_alt\na,9,0.1,10,0.5", {"parallax": "Plx_alt"}),
        ("name,Plx_DR3,e_Plx\na,10,0.5", {"parallax": "Plx_DR3"}),
        ("name,e_Plx,Plx\na,0.5,10", {}),
        ("name,Teff,±,Plx,±\na,5000,80,10,0.5", {}),
        ("name,Plx,E_Plx,e_Plx\na,10,0.4,0.5", {}),
        ("name,Plx,E_Plx,e_Plx\na,10,0.5,0.9", {"parallax_error": "E_Plx"}),
        ("name,Plx,E_Plx,e_Plx\na,10,0.9,0.5", {"parallax_error": "e_Plx"}),
        ("name,plx,plxerr1,plxerr2\na,10,0.4,-0.5", {}),
        ("name,plx,plx_err_plus,plx_err_minus\na,10,0.5,", {}),
        ("name,Plx（arcsec）,e_Plx\na,0.01,0.0005", {}),
        ("name,Plx,e_Plx (%)\na,10,5", {}),
        ("name,Plx (arcsec),e_Plx (mas)\na,0.01,0.5", {}),
        ("name,plx_arcsec,plx_err_arcsec\na,0.01,0.0005", {}),
        ("name,plx_arcsec,plx_arcsec_err\na,0.01,0.0005", {}),
        ("name,gaia_arcsec,e_gaia\na,0.01,0.0005", {"parallax": "gaia_arcsec"}),
        *(
            (f"name,Plx,e_Plx,X\n{row}\na,0.01,0.0005,3", {})
            for row in (
                ",arcsec,arcsec,km s-1",
                ",[arcsec],[arcsec],10^-8 W m-2",
                "-,(arcsec),(arcsec),(10⁻⁸ erg s⁻¹)",
                "---,---,---,---\n,arcsec,arcsec,1",
                "#,arcsec,arcsec,1e-8",
                ",arcsec,arcsec",
                "text,arcsec,arcsec,cm3",
            )
        ),
        ("name Plx e_Plx\n- arcsec arcsec\na 0.01 0.0005", {}),
        ("name Fbol (1e-8 erg s-1 cm-2) e_Fbol Plx [mas] e_Plx [Fe/H]\na 2 0.1 10 0.5 0.1", {}),
        ("name,Plx,e_Plx\nb,n/a,n/a\na,10,0.5", {}),
    ],
)
def test_a_parallax_takes_its_own_error_and_unit(saved, text, named):
    table = TargetTable(saved(text), named)
    assert table.look_up(["a"]).parallax_mas == pytest.approx((10, 0.5))
    assert not told(table)


@pytest.mark.parametrize(
    ("text", "named", "said"),
    [
        ("name,Plx,e_Plx,Hip\na,9,0.1,10", {"parallax": "Hip"}, "parallax_error"),
        ("name,Plx_A,Plx_B,e_Plx\na,9,10,0.1", {"parallax": "Plx_B"}, "parallax_error"),
        ("name,parallax,Plx,e_Plx\na,9,10,0.1", {}, "parallax_error"),
        ("name,Plx,Vmag,error\na,9,5.5,0.1", {}, "parallax_error"),
        ("name,Plx,e_Plx,e_Plx\na,9,0.1,0.2", {}, "two columns are called 'e_Plx'"),
        ("name Plx e_Plx Teff\n# arcsec arcsec\na 0.1 0.001 5000", {}, "line 2 gives units"),
        ("name,Plx,e_Plx\na,10 mas,0.5 mas", {}, "line 2, column Plx: '10 mas' is not a number"),
        ("a,10,0.5\nHD 3,12,0.1", {}, "no row of known column titles"),
    ],
)
def test_what_cannot_be_known_is_asked_for(saved, text, named, said):
    with pytest.raises(DataError, match=said):
        TargetTable(saved(text), named).look_up(["a"])


@pytest.mark.parametrize(
    ("text", "warning", "note"),
    [
        ("name,Teff (K),Teff_margin\na,5000,80", "set columns: {teff_error: Teff_margin}", ""),
        ("name,Teff (K),T_err\na,5000,80", "set columns: {teff_error: T_err}", ""),
        ("name,Teff (K),Vmag\na,5000,8", "", "Teff has no known column of errors"),
        ("name,Teff (K),e_Teff\na,5000,", "", "line 2, column Teff has no error"),
        ("name,Plx,e_Plx\na,10,1", "", "Plx states no unit, and is taken to be in mas"),
        ("name,Teff (K),E_Teff,e_Teff\na,5000,8,9", "", "the larger of E_Teff and e_Teff"),
        ("name,plx_mas,e_plx,parallax_mas,e_parallax\na,1,1,2,1", "parallax_mas is used", ""),
        ("name,Teff (K),e_Teff,Plx_DR3\na,5000,8,9", "", "Plx_DR3 is not read as the parallax"),
        ("name,M_H,e_M_H\na,-1.2,0.1", "M_H is taken as [M/H]", ""),
    ],
)
def test_assumptions_are_told(saved, text, warning, note):
    table = TargetTable(saved(text), {})
    table.look_up(["a"])
    for expected, found in ((warning, table.matcher.warnings), (note, table.matcher.notes)):
        assert [expected in text for text in found] == [True] * bool(expected)


@pytest.mark.parametrize("title", ["mH", "m_H", "MH (mag)"])
def test_a_magnitude_is_no_metallicity(saved, title):
    assert TargetTable(saved(f"name,Teff,{title}\na,5000,1.2"), {}).look_up(["a"]).feh is None
    table = TargetTable(saved(f"name,{title},e_mH,[M/H] (dex)\na,1.2,0.3,-0.1"), {})
    assert table.look_up(["a"]).feh == (-0.1, 0)


@pytest.mark.parametrize(
    "unit",
    [
        "10⁻⁸ erg s⁻¹ cm⁻²",
        "10^{-8} erg s^{-1} cm^{-2}",
        r"$\times 10^{-8}$ \mathrm{erg\ s^{-1}~cm^{-2}}",
        "x10^-8 erg/s/cm^2",
        "×10−8 ergs/sec/cm²",
        "1e-8 erg/sec/cm2",
        "1E-8 ERG/S/CM2",
        "10**-8 erg/(s cm**2)",
        "10-8mW/m2",
        "10-11W.m-2",
        "10^(-11) W m^-2",
        "10⁻¹¹ W·m⁻²",
        "10 pW m-2",
        "1E-8 MW/M2",
        "1 x 10^-11 watts/m2",
    ],
)
def test_a_flux_unit_as_papers_print_it(saved, unit):
    assert units.factor(unit, "W/m2") == pytest.approx(1e-11, rel=1e-9, abs=0)
    for head in (f"name,Fbol ({unit}),e_Fbol", f"name,Fbol,e_Fbol\n,{unit},{unit}"):
        found = TargetTable(saved(f"{head}\na,20,0.2"), {}).look_up(["a"]).bolometric_flux_w_m2
        assert found == pytest.approx((2e-10, 2e-12), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("unit", "flux"), [("x1e-8", 2e-10), ("10^8 erg/s/cm2", 2e-10), ("pW/m2", 2e-11)]
)
def test_flux_unit_serves_where_a_titles_cannot(saved, unit, flux):
    table = TargetTable(saved(f"name,Fbol ({unit}),e_Fbol\na,20,2"), {}, "1e-8 erg/s/cm2")
    found = table.look_up(["a"]).bolometric_flux_w_m2
    assert found == pytest.approx((flux, flux / 10), rel=1e-9, abs=0)
    assert f"in {unit}, and flux_unit says" in told(table)


@pytest.mark.parametrize(
    ("text", "options", "warning"),
    [
        ("name,UDDH,e_UDDH,mine,e_mine\na,2,0.2,1,0.1", {"diameter_column": "mine"}, ""),
        ("name,e_LDD,UDDH,error\na,0.2,1,0.1", {}, ""),
        ("name,UD (K),UD (H),sigma\na,2,1,0.1", {}, ""),
        ("name,error,diameter\na,0.1,1", {}, ""),
        ("name,diameter_mas,SpType,Hmag,error_mas\na,1,K0,4.5,0.1", {}, ""),
        ("name,theta_arcsec,E_theta,e_theta\na,0.001,0.0001,0.00005", {}, ""),
        ("name,UDDH,e_LDD,X\n,arcsec,arcsec,km s-1\na,0.001,0.0001,3", {}, ""),
        ("#NAME,MODEL,P1,P2\na 2, UD_H, 1, 0.1\na, UD_H, 1, 0.1", {"diameter_column": "P1"}, None),
        ("name,UD,e_UD,UD_H\na,3,0.1,1", {}, "UD_H has no error of its own, and takes e_UD"),
        ("name,UDDH,e_LDD,mine\na,2,0.1,1", {"diameter_column": "mine"}, "and takes e_LDD"),
    ],
)
def test_a_diameter_takes_its_own_error_or_warns(saved, text, options, warning):
    if warning is None:
        options, warning = options | {"error_column": "P2"}, ""
    table = CalibratorTable(saved(text), **options)
    assert table.look_up("a", 1.65)[0][1:3] == pytest.approx((1, 0.1))
    assert warning in told(table) and bool(warning) == bool(told(table))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("name,UDDH,Plx,error\na,1,10.5,0.1", "set 'error_column'"),
        ("name,UDDH,UDDK,e_UDDK\na,1,1.1,0.1", "set 'error_column'"),
        ("#NAME,RA,DEC,MODEL,P1\nHD 100,10.0, -40.0, UD_H, 0.5", "among NAME, RA, DEC, MODEL, P1"),
    ],
)
def test_a_calibrators_columns_are_not_guessed(saved, text, said):
    with pytest.raises(DataError, match=said):
        CalibratorTable(saved(text))


@pytest.mark.parametrize(
    "cells",
    [
        "3.3321;-0.8123",
        "3,3321;−0,8123",
        "00 13 19.7;-00 48 44",
        "00:13:19,7;–00:48:44",
        "0h13m19.7s;−0°48′44″",
        "3d19m56s;-0d48m44s",
    ],
)
@pytest.mark.parametrize("other", ["", "b;300;20;1;1\n", "b;?;?;1;1\n"])
def test_coordinates_however_typed(saved, cells, other):
    table = CalibratorTable(saved(f"name;RA (deg);Dec;UDDH;e_LDD\na;{cells};1;1\n{other}"))
    assert table.name_at(3.3321, -0.8123, 2) == "a"
    assert table.name_at(3.3321, 0.8123, 2) == ""
    assert table.stars.position(["a"]) == pytest.approx((3.3321, -0.8123), abs=2e-4)


def test_viziers_link_to_simbad_is_no_name(saved):
    table = CalibratorTable(saved("HD,RA (deg),Dec,UDDH,e_LDD,Simbad\n7,30,40,1,0.1,S"))
    assert table.name_at(30, 40, 2) == "HD 7"


PIECES = "HD|HIP|*|V*|NAME|alf|ome|0|01|7|12|²|(2)|(12)|(|)|.|_|Tau|A| "
NAMES = st.lists(st.sampled_from(PIECES.split("|")), min_size=1, max_size=6).map("".join)


@given(st.lists(NAMES, min_size=1, max_size=30))
def test_the_quick_index_never_parts_a_name_from_its_key(names):
    assert _digit_codes(names).tolist() == _digit_codes(list(map(name_key, names))).tolist()


@pytest.mark.parametrize("form", ["fits", "ascii.csv"])
def test_any_row_of_a_long_table_is_found(tmp_path, form):
    number, rng = np.arange(1, 2501), np.random.default_rng(0)
    ra, dec = rng.uniform(0, 360, 2500), rng.uniform(-90, 90, 2500)
    columns = {"Name": [f"HD {k}" for k in number], "RAJ2000": ra, "DEJ2000": dec}
    Table(columns | {"UDDH": number / 1000, "e_LDD": number / 1e5}).write(
        tmp_path / "t", format=form
    )
    table = CalibratorTable(tmp_path / "t")
    for k in (1, 10, 33, 1000, 1001, 2500):
        assert [row[1:3] for row in table.look_up(f"hd{k}", 1.65)] == [(k / 1000, k / 1e5)]
        assert table.name_at(ra[k - 1], dec[k - 1], 1) == f"HD {k}"


def visibilities(titles, cells, **options):
    text = f"B (m),wl (um),{titles}\n100,1.65,{cells}\n"
    found = read_visibility_table(text.encode(), TableOptions("Star", **options))
    return found, found.observations[0].v2.points


def test_a_named_v2_takes_its_own_error():
    titles, cells = "V2,e_V2,V2_corr,e_V2_corr", "0.5,0.01,0.8,0.03"
    found, points = visibilities(titles, cells, columns=(("v2", "V2_corr"),))
    assert (points.value[0], points.error[0]) == (0.8, 0.03)
    assert "error of V² from 'e_V2_corr'" in found.columns
    with pytest.raises(DataError, match="its error"):
        visibilities("V2,e_V2,V2_corr", "0.5,0.01,0.8", columns=(("v2", "V2_corr"),))
    with pytest.raises(DataError, match="its error"):
        visibilities("V2,V2cal,e_V2cal", "0.5,0.8,0.01")
    assert "both V2 and V2cal" in visibilities("V2,e_V2,V2cal", "0.5,0.01,0.8")[0].warnings[0]
    assert visibilities("V2,E_V2,e_V2", "0.5,0.01,0.02")[1].error[0] == 0.02


@pytest.mark.parametrize(
    ("title", "days", "told_as"),
    [
        ("MJD", 60310.25, ""),
        ("MJD", 2460310.75, ""),
        ("BJD_TDB", 2460310.75, ""),
        ("JD-2400000", 60310.75, ""),
        ("JD - 2400000.5", 60310.25, ""),
        ("HJD (-2450000)", 10310.75, ""),
        ("HJD [2 460 000+]", 310.75, ""),
        ("JD − 2.45e6", 10310.75, ""),
        ("MJD-60000", 310.25, ""),
        ("JD", 60310.75, "notes"),
        ("RJD", 60310.75, "notes"),
        ("HJD", 10310.75, "warnings"),
        ("HJD", 310.75, "warnings"),
        ("MJD", 10310.25, "warnings"),
    ],
)
def test_any_julian_date_gives_the_mjd(title, days, told_as):
    found, points = visibilities(f"V2,e_V2,{title}", f"0.5,0.01,{days}")
    assert points.mjd[0] == 60310.25
    assert [kind for kind in ("notes", "warnings") if getattr(found, kind)] == told_as.split()
