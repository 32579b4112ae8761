"""Limb darkening, radii, temperatures and the check by night, through whole runs."""

import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from scipy import integrate, special

import corrpipe
from corrpipe.cli.main import main
from corrpipe.data.measured import Measured, StarProperties
from corrpipe.sources.fundamental import derive
from tests.catalog.helpers import coefficient, grid_text
from tests.helpers import Survey, messages, oifits, result

QUICK = {"bootstraps": 100, "error_models": ["VAR/PROP", "SYS/ML"], "jackknives": []}


def darkened(diameter, intensity, stretch=1.0, error=0.003, **options):
    """A calibrated file whose V² are a numerical Hankel transform of `intensity`, plus noise."""
    hdus = oifits(**options)
    hdus["OI_WAVELENGTH"].data["EFF_WAVE"] *= stretch
    hdus["OI_WAVELENGTH"].data["EFF_BAND"] *= 1e-3
    rows, mu = hdus["OI_VIS2"].data, np.linspace(0, 1, 801)
    frequency = np.hypot(rows["UCOORD"], rows["VCOORD"])[:, None] / hdus[3].data["EFF_WAVE"]
    x = np.pi * np.radians(diameter / 3.6e6) * frequency[..., None]
    flux = intensity(mu) * mu
    v2 = (
        integrate.simpson(flux * special.j0(x * np.sqrt(1 - mu**2))) / integrate.simpson(flux)
    ) ** 2
    rows["VIS2ERR"] = error * (v2 + 0.01)
    rng = np.random.default_rng(options.get("seed", 0))
    rows["VIS2DATA"] = v2 + rows["VIS2ERR"] * rng.normal(size=v2.shape)
    del hdus["OI_T3"]
    return hdus


def linear(u):
    return lambda mu: 1 - u * (1 - mu)


def survey_of(folder, files, star=None, **settings):
    survey = Survey.create(
        folder,
        data=[{"files": "*.fits", "kind": "calibrated"}],
        targets={"Vega": star},
        **QUICK | settings,
    )
    for k, hdus in enumerate(files):
        hdus.writeto(folder / f"{k}.fits")
    return survey


def two_bands(diameter, red, infrared):
    return [
        darkened(diameter, linear(red), 0.42, insname="RED"),
        darkened(diameter, linear(infrared), 1.33, insname="IR", mjd=60003.1, seed=1),
    ]


def test_each_band_has_its_coefficient_and_its_line_in_the_budget(tmp_path):
    bands = [
        {"law": "linear", "value": 0.68, "error": 0.05, "wavelength_um": [0.6, 0.9]},
        {"law": "quadratic", "value": [0.32000001, 0.00000123], "wavelength_um": [1.951, 2.451]},
    ]
    survey = survey_of(tmp_path, two_bands(1.0, 0.68, 0.32), {"limb_darkening": bands})
    assert not survey.edit(error_models="all", jackknives="all").run().warnings
    results = survey.store.table("results")
    np.testing.assert_allclose(results["diameter_mas"], 1.0, atol=0.003)
    (held,) = set(results["source_model"][:-1])
    assert held == "linear:0.68@0.6-0.9um; quadratic:0.32000001,1.23e-06@1.951-2.451um"
    assert set(survey.store.table("jackknife")["status"]) == {"ok"}
    shares = dict(survey.store.table("budget").iterrows("term", "share"))
    assert shares["limb darkening u at 0.6-0.9 um"] > 0.05
    assert sum(shares.values()) == pytest.approx(1)

    exported = corrpipe.export(survey.store_path, "Vega", tmp_path / "exported.oifits")
    assert corrpipe.fit(exported, tmp_path / "again", workers=0, bootstraps=100).ok
    first, again = result(survey.store_path), result(tmp_path / "again")
    assert len(first["source_model"]) > 68  # more than a FITS card holds
    assert again["source_model"].endswith("@1.951-2.451um")
    assert again["diameter_mas"] == pytest.approx(first["diameter_mas"], abs=2e-4)
    assert again["diameter_err_mas"] == pytest.approx(first["diameter_err_mas"], rel=0.02)


def test_a_coefficients_error_adds_what_changing_it_by_that_much_does(tmp_path):
    survey = survey_of(tmp_path, [darkened(2.0, linear(0.4))])

    def fitted(**given):
        survey.edit(targets={"Vega": {"limb_darkening": {"law": "linear", **given}}}).run()
        return result(survey.store_path), result(survey.store_path, "VAR/PROP")

    fixed, low, high = (fitted(value=u) for u in (0.4, 0.37, 0.43))
    default, published = fitted(value=0.4, error=0.03)
    shift = (high[0]["diameter_mas"] - low[0]["diameter_mas"]) / 2
    added = np.sqrt(default["diameter_err_mas"] ** 2 - fixed[0]["diameter_err_mas"] ** 2)
    assert added == pytest.approx(shift, rel=0.1)
    assert published["diameter_err_mas"] == fixed[1]["diameter_err_mas"]


def test_a_coefficient_is_fitted_past_the_null_and_the_other_models_hold_it(tmp_path, capsys):
    star = {"limb_darkening": {"law": "power", "value": "fit"}}
    star["parallax_mas"] = {"value": 300, "error": 1}
    survey = survey_of(tmp_path, [darkened(6.0, lambda mu: mu**0.15)], star, jackknives="all")
    assert (
        main(["run", str(survey.catalog), "--store", str(survey.store_path), "--workers", "0"]) == 0
    )
    (row,) = survey.store.table("stars")
    assert row["limb_darkening"] == pytest.approx(0.15, abs=row["limb_darkening_err"])
    assert row["limb_darkening_err"] < 0.03
    assert not row["cautions"]
    published = result(survey.store_path, "VAR/PROP")
    assert published["source_model"] == row["source_model"]
    assert published["diameter_mas"] == pytest.approx(6, abs=0.01)
    assert survey.store.table("limb_darkening")["diameter_correlation"][0] > 0.1
    assert f"{row['radius_rsun']:.4f} ± " in capsys.readouterr().out

    # A jackknife that starts from the store holds the same coefficient.
    before = (survey.store_path / "jackknife.ecsv").read_bytes()
    next(survey.store_path.glob("jackknife/*/manifest.json")).unlink()
    survey.run()
    assert survey.computed() == {"jackknife": 1}
    assert (survey.store_path / "jackknife.ecsv").read_bytes() == before


def test_data_in_the_first_lobe_cannot_constrain_it_and_the_error_allows_for_that(tmp_path):
    survey = survey_of(tmp_path, [darkened(1.5, linear(0.7))], {"limb_darkening": "linear:fit"})
    assert "cannot constrain its linear limb-darkening" in messages(survey.run().warnings)
    row = result(survey.store_path)
    assert row["cautions"] == "darkening_unconstrained"
    assert 0.02 < abs(row["diameter_mas"] - 1.5) < row["diameter_err_mas"]


def test_a_grid_follows_the_measured_temperature(tmp_path):
    per_unit_flux = derive("teff_k", Measured(1.0), StarProperties(None, Measured(1.0))).value
    truth = [coefficient(band, 6400, 4.3, 0.1) for band in "RK"]
    # Without the models' own error, the coefficients move with Teff alone.
    law = {"law": "linear", "value": "grid", "error": 0}
    star = {"limb_darkening": law, "logg": 4.3, "feh": 0.1}

    def with_flux(true_k, **more):
        flux = (true_k / per_unit_flux) ** 4
        given = star | more | {"bolometric_flux_w_m2": {"value": flux, "error": flux / 50}}
        return survey.edit(targets={"Vega": given}).run()

    (tmp_path / "grid.csv").write_text(grid_text())
    survey = survey_of(tmp_path, two_bands(1.0, *truth), limb_darkening_tables="grid.csv")
    assert not with_flux(6400).warnings
    (row,) = survey.store.table("stars")
    assert row["teff_k"] == pytest.approx(6400, abs=6)
    found = survey.store.table("limb_darkening")
    expected = [coefficient(band, row["teff_k"], 4.3, 0.1) for band in "RK"]
    assert found["value"].tolist() == pytest.approx(expected, abs=2e-4)
    assert found["error"][0] == pytest.approx(0.6e-4 * row["teff_err_k"], rel=0.05)

    assert "is far from the 4200 K given" in messages(with_flux(6400, teff_k=4200).warnings)
    assert survey.store.table("stars")["teff_k"][0] == pytest.approx(row["teff_k"], abs=0.1)
    assert "outside the grid, which has 4000 to 7000 K" in messages(with_flux(7100).failures)


def test_radii_and_temperatures_share_what_their_diameters_and_parallax_do(survey):
    (survey.folder / "targets.csv").write_text(
        "name,Plx,e_Plx,Fbol (W/m2),e_Fbol,system\n"
        "SCI 01,100,1,2e-10,4e-12,pair\nSCI 02,100,1,,,pair\n"
    )
    run = survey.edit(target_tables="targets.csv").run()
    assert not survey.computed()
    assert "come from a uniform disc" in messages(run.warnings)
    store, stars = survey.store, Table.read(survey.store_path / "stars.ecsv")
    radius = (stars["diameter_mas"].quantity / 2 * 10 * units.pc).to(
        units.R_sun, units.dimensionless_angles()
    )
    np.testing.assert_allclose(stars["radius_rsun"].quantity, radius)
    names, covariance = store.radius_covariance()
    assert names == ["SCI 01", "SCI 02"]
    np.testing.assert_allclose(covariance.diagonal(), stars["radius_err_rsun"] ** 2)
    shared = store.diameter_covariance()[1][0, 1] / np.prod(stars["diameter_mas"]) + 0.01**2
    assert covariance[0, 1] == pytest.approx(shared * np.prod(stars["radius_rsun"]))
    names, covariance = store.temperature_covariance()
    assert (names, covariance[0, 0]) == (["SCI 01"], pytest.approx(stars["teff_err_k"][0] ** 2))
    assert store.stellar_covariance("radius_rsun", "teff_k")[1][0, 1] < 0
    with pytest.raises(corrpipe.UsageError, match="not 'mass'"):
        store.stellar_covariance("mass")

    text = corrpipe.write_table(
        survey.store_path, survey.folder / "s.tex", name="stars"
    ).read_text()
    first, second = (line for line in text.splitlines() if line.startswith("SCI"))
    assert rf"${stars['teff_k'][0]:.0f} \pm {stars['teff_err_k'][0]:.0f}$" in first
    assert second.endswith(r"& -- & -- \\")


def nights_of(*diameters, **options):
    return [
        darkened(diameter, linear(0), mjd=60000.1 + k, seed=k, **options)
        for k, diameter in enumerate(diameters)
    ]


def test_a_night_is_fitted_as_if_it_were_alone_and_a_bad_one_is_named(tmp_path):
    files = nights_of(3.0, 3.0, 3.12, 3.0)
    survey = survey_of(tmp_path / "all", files)
    (warning,) = (w for w in survey.run().warnings if "nights disagree" in w.message)
    nights = survey.store.table("nights")
    assert nights["flagged"].tolist() == [False, False, True, False]
    assert nights["night"][2] in warning.advice
    assert "nights_disagree" in result(survey.store_path)["cautions"]
    value, weight = nights["squared_mas2"], nights["squared_err_mas2"] ** -2
    apart = value[2] - np.average(np.delete(value, 2), weights=np.delete(weight, 2))
    plain = apart / np.sqrt(1 / weight[2] + 1 / np.delete(weight, 2).sum())
    assert nights["pull"][2] == pytest.approx(plain, rel=0.01)
    labels = [
        label.get_text()
        for label in corrpipe.figures.nights(survey.store, "Vega").get_yticklabels()
    ]
    assert labels == nights["night"].tolist()

    alone = survey_of(tmp_path / "one", files[1:2])
    alone.run()
    (only,) = alone.store.table("nights")
    assert np.isnan(only["pull"])
    alone.edit(wavelength_error_common=0).run()
    for row in (only, result(alone.store_path)):
        assert nights["diameter_mas"][1] == pytest.approx(row["diameter_mas"], abs=1e-3)
        assert nights["diameter_err_mas"][1] == pytest.approx(row["diameter_err_mas"], rel=0.03)


def test_two_instruments_may_differ_by_their_common_wavelength_errors(tmp_path):
    files = [*nights_of(3.0, insname="ONE"), nights_of(3.0, 3.1, insname="OTHER")[1]]
    survey = survey_of(tmp_path, files)
    survey.run()
    assert survey.store.table("nights")["flagged"].all()
    survey.edit(wavelength_error_common=0.02).run()
    nights = survey.store.table("nights")
    expected = 0.1 / np.hypot(np.hypot(*nights["diameter_err_mas"]), 0.02 * 3.05 * 2**0.5)
    assert nights["pull"].tolist() == pytest.approx([-expected, expected], rel=0.03)


def test_an_instrument_is_named_when_its_nights_disagree_only_together(tmp_path):
    other = nights_of(*[3.0] * 4, *[3.045] * 4, insname="OTHER")[4:]
    survey = survey_of(tmp_path, [*nights_of(*[3.0] * 4, insname="ONE"), *other])
    survey.edit(wavelength_error_common=0)
    (warning,) = (w for w in survey.run().warnings if "disagree" in w.message)
    assert "ONE (-" in warning.message
    assert "OTHER (+" in warning.message
    assert result(survey.store_path)["cautions"] == "instruments_disagree"
    survey.edit(wavelength_error_common=0.02).run()
    assert not result(survey.store_path)["cautions"]


def test_alpha_cen_a_as_kervella_et_al_2017_have_it(real_data, tmp_path):
    file = {"files": str(real_data / "alpha-cen-a/AlphaCenA.oifits"), "kind": "calibrated"}
    star = {"limb_darkening": {"law": "power", "value": "fit"}}
    star["parallax_mas"] = {"value": 747.17, "error": 0.61}
    survey = Survey.create(
        tmp_path, data=[file | {"wavelength_scale": 1.0048}], targets={"alf Cen A": star}, **QUICK
    )
    assert survey.run().ok
    (row,) = survey.store.table("stars")
    assert row["diameter_mas"] == pytest.approx(8.502, abs=0.02)
    assert row["diameter_err_mas"] == pytest.approx(0.038, rel=0.3)
    assert row["limb_darkening"] == pytest.approx(0.1404, abs=0.02)
    assert row["radius_rsun"] == pytest.approx(1.2234, abs=0.003)
    assert not row["cautions"]
