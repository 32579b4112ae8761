"""Model atmospheres, from the catalogue to the diameter: profiles, and several grids."""

import os

import numpy as np
import pytest

import corrpipe
from corrpipe.figures.fitted_disc import FittedDisc
from corrpipe.fitting.models import ERROR_MODELS
from corrpipe.sources.discs import phase_squared
from tests.catalog.test_limb_darkening import ATMOSPHERE, H, K, source
from tests.helpers import Survey, messages, result
from tests.sources.test_profile import GIANT, GIANT_RATIO, hankel

MU = np.linspace(0, 1, 201)
# An extended atmosphere, whose light ends at about 0.97 of the outer radius.
SPHERICAL = (0.55 + 0.45 * MU) / (1 + np.exp((0.24 - MU) / 0.01))
PROFILE = {"law": "profile", "file": "model.dat", "column": 3, "radius_ratio": 0.97}


def observe(folder, mu, intensity, outer_mas):
    """Exact V² on six baselines, into the second lobe for a star of 3 mas."""
    baselines = np.linspace(30, 190, 18)
    v2 = hankel(mu, intensity, outer_mas * np.sqrt(phase_squared(baselines / 1.65e-6))) ** 2
    rows = [
        f"{60000.2 + k % 3 / 50},A-{k // 3},{baselines[k]},1.65,{v:.8f},{0.001 + v / 200}"
        for k, v in enumerate(v2)
    ]
    (folder / "star.csv").write_text("\n".join(["MJD,pair,B (m),wl (um),V2,e_V2", *rows]))


def survey_with(folder, **settings):
    data = [{"files": "star.csv", "kind": "table"}]
    quick = {"bootstraps": 100, "jackknives": [], "shape_checks": [], "error_models": ["SYS/ML"]}
    return Survey.create(folder, data=data, **quick | settings)


def save_model(folder, intensity=SPHERICAL):
    np.savetxt(folder / "model.dat", np.c_[MU, MU, intensity])


def test_the_giant_is_recovered_under_every_error_model(real_data, tmp_path):
    observe(tmp_path, *np.loadtxt(real_data / GIANT, usecols=(0, 5)).T, 3 / GIANT_RATIO)
    law = PROFILE | {"file": str(real_data / GIANT), "column": 6, "radius_ratio": GIANT_RATIO}
    survey = survey_with(tmp_path, limb_darkening=law, error_models="all")
    assert survey.run().ok
    found = [result(survey.store_path, model)["diameter_mas"] for model in ERROR_MODELS]
    np.testing.assert_allclose(found, 3, rtol=0.002)


def test_a_store_holds_its_profile_and_is_keyed_by_its_numbers(tmp_path):
    observe(tmp_path, MU, SPHERICAL, 3 / 0.97)
    save_model(tmp_path)
    survey = survey_with(tmp_path, limb_darkening=PROFILE)
    assert "profile" not in messages(survey.run().warnings)
    row = result(survey.store_path)
    assert row["diameter_mas"] == pytest.approx(3, rel=2e-4)

    np.savetxt(tmp_path / "copy.csv", np.c_[MU, SPHERICAL][::-1], delimiter=",")
    survey.edit(limb_darkening="profile:copy.csv,2,0.97").run()
    assert "fit" not in survey.computed()
    save_model(tmp_path, SPHERICAL * (0.5 + MU / 2))
    survey.edit(limb_darkening=PROFILE).run()
    darker = result(survey.store_path)
    assert darker["diameter_mas"] > 3.03 and darker["source_model"] != row["source_model"]

    os.remove(tmp_path / "model.dat")
    again = corrpipe.fit_star(survey.store.star("star"))
    assert again.diameter_mas == pytest.approx(darker["diameter_mas"])
    drawn = FittedDisc(survey.store, darker).at_points()
    baselines = survey.store.star("star").points()["frequency"].value
    x = darker["diameter_mas"] / 0.97 * np.sqrt(phase_squared(baselines))
    np.testing.assert_allclose(drawn, hankel(MU, SPHERICAL * (0.5 + MU / 2), x) ** 2, atol=1e-6)
    corrpipe.export(survey.store_path, "star", tmp_path / "star.fits")
    assert "model atmosphere" in messages(corrpipe.fit_star(tmp_path / "star.fits").warnings)


def test_fit_star_and_fit_take_a_profile(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    observe(tmp_path, MU, SPHERICAL, 3 / 0.97)
    save_model(tmp_path)
    for law in (PROFILE, "profile:model.dat, column=3, radius_ratio=0.97@1.5-1.8"):
        assert corrpipe.fit_star("star.csv", law).diameter_mas == pytest.approx(3, rel=2e-4)
    outer = corrpipe.fit_star("star.csv", "profile:model.dat,3")
    assert outer.diameter_mas == pytest.approx(3 / 0.97, rel=2e-4)
    assert "the radius that is quoted is the outer one" in messages(outer.warnings)
    corrpipe.fit("star.csv", "store", limb_darkening=PROFILE, bootstraps=20, workers=0)
    assert result(tmp_path / "store")["diameter_mas"] == pytest.approx(3, rel=2e-4)


def test_a_table_by_radius_does_not_pass_for_one_by_mu(tmp_path):
    save_model(tmp_path, 1 - 0.3 * (1 - np.sqrt(1 - MU**2)))
    assert "brightens towards the limb" in messages(source(tmp_path, "'profile:model.dat,3'")[1])
    save_model(tmp_path, 1 - 0.9 * (1 - np.sqrt(1 - MU**2)))
    with pytest.raises(corrpipe.UsageError, match="is column 1"):
        source(tmp_path, "'profile:model.dat,3'")


def test_profiles_and_laws_mix_by_band(tmp_path):
    save_model(tmp_path)
    text = "'profile:model.dat,3,0.999@1.5-1.8; linear:0.3+-0.1@2-2.4'"
    found, warnings = source(tmp_path, text, (H, K))
    assert "fades at 0.97" in messages(warnings)
    held = found.held([0.5])
    assert [band.disc.coefficients for band in held.bands] == [(), (0.5,)]
    assert held.parse(str(held), found.bands) == held


@pytest.mark.parametrize(
    ("darkening", "problem"),
    [
        ("{law: profile}", "'file' is missing"),
        ("profile", "needs its file"),
        ("{law: profile, file: none.dat}", "matches no file"),
        ("'profile:none.dat'", "none.dat: "),
        ("{law: profile, file: model.dat}", r"model\.dat: it has 3 columns"),
        ("{law: profile, file: model.dat, column: 3, radius_ratio: 1.03}", "at most 1, not 1.03"),
        ("'profile:model.dat,3,97'", "radius_ratio must be"),
        ("{law: profile, file: model.dat, value: 1}", "does not apply to 'law: profile'"),
        ("{law: linear, value: 0.3, radius_ratio: 0.99}", "does not apply to 'law: linear'"),
        ("{law: power-2, value: [0.7, -0.2]}", "exponent from 0 to 4"),
        ("{law: power-2, value: [1.7, 0.5]}", "intensity of -0.70"),
    ],
)
def test_a_wrong_atmosphere_is_refused_with_its_place(tmp_path, darkening, problem):
    save_model(tmp_path)
    with pytest.raises(corrpipe.UsageError, match=rf"line 3: targets\.a\..*{problem}"):
        source(tmp_path, darkening)


def save_grid(path, titles, values, teffs=(4000, 6000), loggs=(4, 5)):
    rows = [f"H,{t},{g},0,{values}" for t in teffs for g in loggs]
    path.write_text("\n".join([f"Filt,Teff,logg,[Fe/H],{titles}", *rows]))


def from_grids(folder, law, star=ATMOSPHERE, more=""):
    before = "limb_darkening_tables: [first.csv, '*.grid']\n"
    if not list(folder.glob("*.grid")):
        before = before.replace(", '*.grid'", "")
    return source(folder, f"{{law: {law}, value: grid{more}}}", [H], star, before)


@pytest.mark.parametrize("titles", ["c,alpha", "g,h", "c,α"])
def test_a_power_2_grid_is_used_whole(tmp_path, titles):
    save_grid(tmp_path / "first.csv", titles, "0.73,0.66")
    assert from_grids(tmp_path, "power2")[0].bands[0].disc.coefficients == (0.73, 0.66)
    with pytest.raises(corrpipe.UsageError, match=r"first\.csv has the power-2 law"):
        from_grids(tmp_path, "power")


@pytest.mark.parametrize(
    ("law", "titles", "values", "problem"),
    [
        ("four-term", "a1,a2,a3,a4", "11.3,-25.7,26.1,-9.6", "intensity of -1.10"),
        ("linear", "u", "1.3", "from 0 to 1, not 1.3"),
    ],
)
def test_a_grids_coefficients_are_checked_as_typed_ones(tmp_path, law, titles, values, problem):
    save_grid(tmp_path / "first.csv", titles, values)
    with pytest.raises(corrpipe.UsageError, match=rf"{problem}.*first\.csv"):
        from_grids(tmp_path, law)


@pytest.mark.parametrize(
    ("more", "errors"), [("", [0.02]), (", error: 0.05", [0.05]), (", error: 0", [])]
)
def test_a_grids_coefficient_has_the_error_of_the_models(tmp_path, more, errors):
    save_grid(tmp_path / "first.csv", "u", "0.4")
    assert [p.error for p in from_grids(tmp_path, "linear", more=more)[0].parameters] == errors


@pytest.mark.parametrize(
    ("teff", "logg", "u", "used"),
    [
        (4500, 4.5, 0.4, "first.csv"),
        (3250, 4.5, 0.7, "second.grid"),
        (4500, 5.3, 0.7, "second.grid"),
    ],
)
def test_the_first_grid_that_holds_a_star_serves(tmp_path, teff, logg, u, used):
    save_grid(tmp_path / "first.csv", "u", "0.4")
    save_grid(tmp_path / "second.grid", "u", "0.7", (3000, 5000), (4, 5.5))
    found, notes = from_grids(tmp_path, "linear", f"teff_k: {teff}, logg: {logg}, feh: 0")
    assert found.bands[0].disc.coefficients == (u,)
    assert messages(notes) == f"a: its limb darkening comes from {used}"
    with pytest.raises(corrpipe.UsageError, match=r"4000 to 6000 K.*first.*3000 to 5000 K.*second"):
        from_grids(tmp_path, "linear", "teff_k: 2500, logg: 4.5, feh: 0")


@pytest.mark.parametrize(("cool", "failure"), [(0.7, ""), (1.2, "from 0 to 1, not 1.2")])
def test_a_measured_temperature_chooses_the_grid(tmp_path, cool, failure):
    observe(tmp_path, MU, 1 - 0.7 * (1 - MU), 3)
    save_grid(tmp_path / "hot.csv", "u", "0.4")
    save_grid(tmp_path / "cool.csv", "u", cool, (3000, 3800))
    flux = float(5.670374e-8 * 3250**4 * np.radians(3 / 3.6e6) ** 2 / 4)
    star = {"bolometric_flux_w_m2": {"value": flux, "error": flux / 50}, "logg": 4.5, "feh": 0}
    survey = survey_with(
        tmp_path,
        limb_darkening_tables=["hot.csv", "cool.csv"],
        limb_darkening={"law": "linear", "value": "grid"},
        targets={"star": star},
    )
    failures = messages(survey.run().failures)
    assert failure in failures and bool(failure) == bool(failures)
    if not failure:
        (row,) = survey.store.table("stars")
        assert (row["diameter_mas"], row["teff_k"]) == pytest.approx((3, 3250), rel=3e-4)
        # The second lobe narrows the prior of 0.02 a little.
        assert 0.01 < row["limb_darkening_err"] < 0.02
