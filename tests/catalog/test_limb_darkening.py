"""From the catalogue's words to a star's source."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from corrpipe import UsageError
from corrpipe.data.measured import Measured
from corrpipe.survey.star_sources import source_of, span_left
from tests.catalog.helpers import catalog_with, coefficient
from tests.helpers import messages

R, H, K = (0.65, 0.8), (1.5, 1.75), (1.98, 2.35)
GRID = "limb_darkening_tables: grid.csv\n"


def source(folder, darkening, spans=(H,), star="", before=GRID):
    catalog = catalog_with(
        folder, f"{before}targets: {{a: {{limb_darkening: {darkening}, {star}}}}}"
    )
    return source_of(catalog, "a", "a", spans, set())


@pytest.mark.parametrize(
    ("darkening", "text", "priors"),
    [
        ("'power:0.1404'", "power:0.1404", []),
        ("{law: uniform}", "uniform", []),
        ("{law: Linear, value: 0.38, error: 0.02}", "linear:0.38", [(0.02, False)]),
        ("'linear:0.38±0.02'", "linear:0.38", [(0.02, False)]),
        ("{law: power, value: fit}", "power:0.35", [(0.4, True)]),
        ("{law: quadratic, value: [fit, 0.3]}", "quadratic:0.3,0.3", [(0.4, True)]),
        (
            "{law: sqrt, value: [-0.2, 0.9], error: [0, 0.1]}",
            "square-root:-0.2,0.9",
            [(0.1, False)],
        ),
        ("{law: four_term, value: [0.6, 0.2, -0.3, 0.1]}", "four-term:0.6,0.2,-0.3,0.1", []),
        ("'linear:0.3@2-2.4; power:fit@1.4-1.8'", "power:0.35@1.4-1.8um", [(0.4, True)]),
    ],
)
def test_ways_to_write_a_law(tmp_path, darkening, text, priors):
    found, warnings = source(tmp_path, darkening)
    assert (str(found), warnings) == (text, [])
    assert [(p.error, p.fitted) for p in found.parameters] == priors


ATMOSPHERE = "teff_k: 5000, logg: 4.5, feh: 0"
BANDS = "[{law: linear, value: 0.7, wavelength_um: [0.6, 0.9]}, {law: linear, value: 0.3%s}]"


@pytest.mark.parametrize(
    ("darkening", "star", "problem"),
    [
        ("{law: linear}", "", "'value' is missing"),
        ("{law: lineal, value: 0.3}", "", "did you mean 'linear'"),
        ("{law: linear, value: fitt}", "", "not a number, 'fit' or 'grid'"),
        ("{law: linear, value: -0.1}", "", "from 0 to 1"),
        ("{law: linear, value: 0.3, error: -1}", "", "error: must be at least 0"),
        ("{law: power, value: fit, error: 0.1}", "", "takes its error from the data"),
        ("{law: quadratic, value: 0.3}", "", r"takes 2 \(a, b\)"),
        ("{law: quadratic, value: [0.9, 0.9]}", "", "intensity of -0.80 at μ = 0"),
        ("{law: quadratic, value: [0.1, 0.3], error: 0.1}", "", "one for each coefficient"),
        (BANDS % "", "", "each needs its wavelength_um"),
        (BANDS % ", wavelength_um: [0.8, 2]", "", "overlap"),
        (BANDS % ", wavelength_um: [2, 2.4]", "", "covers the data at 1.5 µm"),
        ("{law: power, value: grid}", ATMOSPHERE, "no table .* of the power law"),
        ("{law: linear, value: grid, filter: V}", ATMOSPHERE, "in H, K, R, not in 'V'"),
        ("{law: linear, value: grid}", "teff_k: 5000", "needs logg and feh"),
        ("{law: linear, value: grid}", "logg: 4, feh: 0", "needs teff_k"),
        ("{law: linear, value: grid}", "teff_k: 3999, logg: 4, feh: 0", "4000 to 7000 K"),
        ("{law: linear, value: grid}", "teff_k: 5500, logg: 3.9, feh: 0", "4000 to 5000 K"),
        ("{law: linear, value: grid}", "teff_k: 5000, logg: 4, feh: 0.6", "-1 to 0.5"),
        ("uniform", "parallax_mas: {value: -3, error: 1}", "must be above 0"),
        ("uniform", "parallax_mas: 153", "'error' is missing"),
        ("uniform", "bolometric_flux_w_m2: {value: 21.7, error: 1}", "at most 1e-06"),
    ],
)
def test_a_missing_or_impossible_value_is_refused_with_its_place(
    tmp_path, darkening, star, problem
):
    with pytest.raises(UsageError, match=rf"catalog.yaml, line 3: targets\.a\..*{problem}"):
        source(tmp_path, darkening, star=star)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.floats(4000, 7000), st.floats(4, 5), st.floats(-1, 0.5))
def test_a_grid_gives_each_band_its_coefficient_and_errors_that_move_all(tmp_path, teff, logg, feh):
    star = f"teff_k: {{value: {teff}, error: 80}}, logg: {{value: {logg}, error: 0.1}}, "
    star += f"feh: {{value: {feh}, error: 0.05}}"
    found, warnings = source(tmp_path, "{law: linear, value: grid}", (R, K), star)
    assert not warnings
    priors = np.array([(p.value, p.error) for p in found.parameters])
    assert priors.tolist() == [[teff, 80], [logg, 0.1], [feh, 0.05], [0, 0.02]]
    for values in (priors[:, 0], *(priors[:, 0] + np.diag(priors[:, 1]))):
        held = [band.disc.coefficients[0] for band in found.held(values).bands]
        expected = [coefficient(band, *values[:3]) + values[3] for band in "RK"]
        assert held == pytest.approx(expected, abs=3e-6)


def test_another_set_of_models_or_filter_can_be_chosen(tmp_path):
    before = "limb_darkening_tables: [{file: grid.csv, method: F}]\n"
    found, _ = source(tmp_path, "{law: linear, value: grid, filter: K}", [H], ATMOSPHERE, before)
    assert found.bands[0].disc.coefficients == pytest.approx(
        [coefficient("K", 5000, 4.5, 0) + 0.05]
    )
    with pytest.raises(UsageError, match=r"grid\.csv: its model is A, not P"):
        source(tmp_path, "uniform", before="limb_darkening_tables: [{file: grid.csv, model: P}]\n")


def test_a_band_that_the_grid_lacks_is_refused(tmp_path):
    with pytest.raises(UsageError, match=r"covers the data at 3\.2 µm"):
        source(tmp_path, "{law: linear, value: grid}", [K, (3.2, 3.9)], ATMOSPHERE)


def test_claret_and_bloemens_grid(real_data, tmp_path):
    folder = real_data / "limb-darkening"
    before = f"limb_darkening_tables: {folder}/*.csv\n"
    star = "teff_k: 4750, logg: 4.5, feh: 0"
    found, _ = source(tmp_path, "{law: linear, value: grid}", (R, H, K), star, before)
    values = [band.disc.coefficients[0] for band in found.bands]
    assert values == pytest.approx([0.68, 0.38, 0.32], abs=0.006)

    rows = Table.read(folder / "ldcHA.csv", encoding="utf-8-sig", fast_reader=False)
    axes = {"Teff": (5750, 6000), "logg": (4, 4.5), "Z": (0.2, 0.3)}
    rows = rows[np.all([rows["xi"] == 2, *(np.isin(rows[k], v) for k, v in axes.items())], axis=0)]
    rows.sort(list(axes))
    plain = RegularGridInterpolator(list(axes.values()), np.reshape(rows["u"], (2, 2, 2)))
    star = "teff_k: 5795, logg: 4.31, feh: 0.23"
    before = f"limb_darkening_tables: {folder}/ldcHA.csv\n"
    found, _ = source(tmp_path, "{law: linear, value: grid}", [H], star, before)
    assert found.bands[0].disc.coefficients == pytest.approx(plain([5795, 4.31, 0.23]), abs=1e-6)


def test_one_coefficient_over_bands_far_apart_draws_a_warning(tmp_path):
    assert "serves the bands R and K" in messages(source(tmp_path, "'linear:0.3'", (R, K))[1])
    assert not source(tmp_path, "'linear:0.7'", [(0.65, 0.65), (0.8, 0.8)])[1]
    assert not source(tmp_path, BANDS % ", wavelength_um: [2, 2.4]", (R, K))[1]


def test_excluded_wavelengths_need_no_band():
    assert span_left((3.0, 5.0), [(0, 3.2), (4.0, 4.6), (4.5, np.inf)]) == (3.2, 4.0)
    assert span_left(H, [(0, 2.0)]) is None


TABLES = {
    "name,Plx,e_Plx,Fbol (1e-8 erg/s/cm2),e_Fbol,Teff,log(g),[Fe/H],e_[Fe/H]": "21.7,0.2",
    "HD,parallax,parallax_error,fbol_w_m2,fbol_err_w_m2,teff_k,logg,feh,feh_err": "2.17e-10,2e-12",
    "Star,plx [mas],plx_e,Fbol [10-8mW/m2],dFbol,T_eff,log g,[M/H],e_MH": "21.7,0.2",
}


@pytest.mark.parametrize("header", TABLES)
def test_a_table_of_targets_fills_what_the_catalogue_leaves(tmp_path, header):
    name = "219134" if header.startswith("HD") else "hd_219134"
    rows = f"{header}\n{name},152.9,0.05,{TABLES[header]},4750,4.5,0.1,0.04\nother,oops,,,,,,,\n"
    (tmp_path / "targets.csv").write_text(rows)
    text = "target_tables: targets.csv\ntargets: {GJ 892: {aliases: HD 219134, teff_k: 4700}}"
    star = catalog_with(tmp_path, text).properties_of("gj892")
    assert (star.parallax_mas, star.teff_k) == ((152.9, 0.05), Measured(4700))
    assert (star.logg, star.feh) == ((4.5, 0), (0.1, 0.04))
    assert star.bolometric_flux_w_m2 == pytest.approx((2.17e-10, 2e-12), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ("name,Fbol,e_Fbol\na,2,0.1", "states no unit; set 'flux_unit'"),
        ("name,Fbol (Jy),e_Fbol\na,2,0.1", "'Jy' cannot be turned into W/m2"),
        ("name,Plx,e_Plx\na,-2,0.1", "line 2, column Plx: parallax_mas must be above 0"),
        ("name,Plx,e_Plx\na,2,", "line 2, column Plx: its error is missing"),
        ("name,Plx,e_Plx\na,2,0.1\nA,3,0.1", "line 2 and line 3 differ"),
        ("name,Vmag\na,2", "found no column of parallaxes"),
    ],
)
def test_a_bad_table_of_targets_is_refused_with_its_place(tmp_path, table, problem):
    (tmp_path / "targets.csv").write_text(table)
    with pytest.raises(UsageError, match=rf"targets\.csv: .*{problem}"):
        catalog_with(tmp_path, "target_tables: targets.csv\ntargets: [a]")
