"""SYS/ML on real files, whose errors our simulator knows nothing of."""

import numpy as np
import pytest

import corrpipe
from tests.helpers import Survey, messages, result
from validation import real_nights


def fit(real_data, tmp_path, files, law="uniform", **settings):
    data = [{"files": str(real_data / files), "kind": "calibrated"}]
    settings = {"bootstraps": 10, "jackknives": [], "error_models": ["VAR", "SYS/ML"]} | settings
    survey = Survey.create(tmp_path, data=data, **settings)
    run = survey.run()
    if law != "uniform":
        run = survey.edit(targets={survey.store.targets[0]: {"limb_darkening": law}}).run()
    assert run.ok
    return run


def cautions(row):
    return set(str(row["cautions"]).split()) - {"--"}


def test_alpha_cen_b(real_data, tmp_path):
    run = fit(real_data, tmp_path, "alpha-cen-b/*", "power:0.1545")
    row = result(run.store)
    assert row["diameter_mas"] == pytest.approx(5.970, abs=0.015)
    assert 0.020 < row["diameter_err_mas"] < 0.032
    assert not cautions(row)
    assert "may not be a disc" not in messages(run.warnings)


def test_one_night_keeps_the_wavelength_floor(real_data, tmp_path):
    night = "alpha-cen-a/by-night/20160530*"
    for common, floor in ((0, 0.0035), (0.0035, 0.00495)):
        run = fit(real_data, tmp_path, night, "power:0.1404", wavelength_error_common=common)
        row = result(run.store)
        assert floor <= row["diameter_err_mas"] / row["diameter_mas"] < 1.1 * floor


@pytest.mark.parametrize(
    ("files", "least", "most"), [("giants/*del_Vir*", 9.7, 11.2), ("giants/pigru*", 17.5, 19)]
)
def test_giants_land_on_their_lobes(real_data, tmp_path, files, least, most):
    store = fit(real_data, tmp_path, files).store
    assert least < result(store)["diameter_mas"] < most
    of_the_fit = {"not_a_disc", "limb_darkened", "other_lobe", "unsettled"}
    assert cautions(result(store)) & of_the_fit == {"not_a_disc"}
    # The published models still follow a few points near the nulls.
    assert result(store, "VAR")["diameter_mas"] > 25
    assert "other_lobe" in cautions(result(store, "VAR"))


def test_a_warning_gives_the_measure_that_caused_it(real_data, tmp_path):
    warnings = messages(fit(real_data, tmp_path, "giants/*del_Vir*").warnings)
    assert "it may not be a disc: each baseline needs an offset of about" in warnings


@pytest.mark.parametrize("files", ["chara/MIRCX*", "chara/MYSTIC*"])
def test_hd_219134_is_a_disc(real_data, tmp_path, files):
    row = result(fit(real_data, tmp_path, files).store)
    assert row["diameter_mas"] == pytest.approx(1.04, abs=0.03)
    assert "not_a_disc" not in cautions(row)


def test_xi_dra_is_a_disc_and_only_the_visit_that_lost_fringes_is_suspect(npoi):
    found = cautions(result(npoi.store_path, target="FKV0671"))
    assert found - {"visits_disagree"} == {"doubtful_calibration"}
    splits = npoi.store.table("splits")
    splits = splits[splits["target"] == "FKV0671"]
    assert splits["part"][np.abs(splits["pull"]).argmax()] == "2013-04-27T11:35"


def test_young_stars_with_dust_are_no_discs_and_their_calibrators_are(real_data, tmp_path):
    run = fit(real_data, tmp_path, "pionier-night/*")
    rows = corrpipe.Store(run.store).table()
    found = {row["target"] for row in rows if "not_a_disc" in cautions(row)}
    assert found >= {"HD100546", "HD139614", "HD142527", "HD95881", "HD98922", "V856_SCO"}
    assert not [name for name in found if name.startswith("HD_")]
    assert "HD100546: it may not be a disc" in messages(run.warnings)


def test_nights_of_alpha_cen_agree(real_data):
    nights = [
        real_nights.fit_nights(real_data, *real_nights.STARS[f"α Cen {s}, PIONIER"]) for s in "AB"
    ]
    usual, ours = (
        np.hstack([real_nights.pulls(n[m]) for n in nights]) for m in ("VAR/PROP", "SYS/ML")
    )
    assert len(ours) == 6
    assert np.sqrt(np.mean(ours**2)) < 1.15 < np.sqrt(np.mean(usual**2))
