"""The shape checks in a run, and on real files."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import corrpipe
from corrpipe.catalog.catalog import SHAPE_CHECKS
from corrpipe.figures.shape import companion_map
from tests.fitting.shape.stars import ellipse
from tests.helpers import Survey

QUICK = {"error_models": ["SYS/ML"], "jackknives": []}


def rows(store, table="shape"):
    return {row["target"]: row for row in store.table(table)}


def test_an_oblate_star_is_cautioned_in_a_run(tmp_path):
    rng, lines = (
        np.random.default_rng(0),
        ["target,MJD,stations,UCOORD,VCOORD,wavelength (um),V2,V2_err"],
    )
    pairs = {"A-B": 48, "A-C": 62, "A-D": 81, "B-C": 97, "B-D": 115, "C-D": 132}
    for night, (k, (pair, length)) in ((n, p) for n in range(2) for p in enumerate(pairs.items())):
        level = 1 + rng.normal(0, 0.02)
        for visit, microns in ((v, w) for v in range(2) for w in (1.59, 1.68, 1.77)):
            uv = length * np.exp(1j * (1.1 * k + 0.4 * night + 0.1 * visit))
            v2 = ellipse(*np.array([uv.real, uv.imag]) * 1e6 / microns, None, 2.19, 1.2, 90) ** 2
            place = f"{58000.2 + night + 0.02 * visit},{pair},{uv.real},{uv.imag},{microns}"
            lines.append(f"S,{place},{v2 * level + rng.normal(0, 0.005)},0.005")
    (tmp_path / "a.csv").write_text("\n".join(lines))
    survey = Survey.create(
        tmp_path, data=[{"files": "a.csv", "kind": "table"}], bootstraps=20, **QUICK
    )
    result = survey.run()
    row = rows(survey.store)["S"]
    assert "not_round" in rows(survey.store, "stars")["S"]["cautions"].split()
    assert (row["flattening"], row["companion"]) == ("found", "none")
    assert row["axis_ratio"] == pytest.approx(1.2, abs=3 * row["axis_ratio_err"])
    assert row["position_angle_deg"] == pytest.approx(90, abs=6)
    assert any("it is flattened" in warning.message for warning in result.warnings)
    title = companion_map(survey.store, "S", Figure().subplots()).get_title()
    assert title == f"no companion within {row['limit_mag']:.1f} mag of the star"

    survey.edit(shape_checks=["companion"]).run()
    assert survey.computed() == {}
    assert rows(survey.store)["S"]["flattening"] == "not tested: not in shape_checks"
    assert "not_round" not in rows(survey.store, "results")["S"]["cautions"]
    survey.edit(shape_checks=[]).run()
    assert rows(survey.store) == {}


def test_a_calibrators_companion_is_blamed_on_it_alone(tmp_path):
    design = {"stars": 1, "nights": 1, "observations": 2, "scans": 40, "calibrators": 3}
    survey = Survey.simulate(tmp_path, 100, SHAPE_CHECKS, **design, binary_calibrator=0.06).edit(
        **QUICK
    )
    result = survey.run()
    shapes = rows(survey.store)
    assert [name for name, row in shapes.items() if row["companion"] == "found"] == ["CAL 01"]
    binary = shapes["CAL 01"]
    place = binary["companion_east_mas"], binary["companion_north_mas"]
    assert place == pytest.approx((4, 3), abs=0.4)
    assert binary["companion_flux"] == pytest.approx(0.06, rel=0.2)
    cautions = rows(survey.store, "results")["SCI 01"]["cautions"].split()
    assert "binary_calibrator" in cautions
    assert "companion" not in cautions
    (warning,) = (w for w in result.warnings if "has a companion" in w.message)
    assert warning.subject == "CAL 01"
    assert warning.message.endswith("it calibrates SCI 01")
    assert warning.advice.endswith('- {calibrator: "CAL 01"}')


def test_ax_cir_has_a_companion_where_others_found_it(real_data):
    fit = corrpipe.fit_star(real_data / "ax-cir/AXCir.oifits")
    assert {"companion", "not_round"} & set(fit.cautions) == {"companion"}
    east, north = fit.shape["companion_east_mas"], fit.shape["companion_north_mas"]
    assert np.hypot(east - 6.2, north + 28.5) < 0.5


def test_kappa_dra_has_a_companion_whose_place_is_in_doubt(real_data):
    (path,) = real_data.glob("binaries/MIRCX*")
    fit = corrpipe.fit_star(path)
    assert "companion" in fit.cautions
    assert any("may be an alias" in warning.message for warning in fit.warnings)


def test_achernar_is_flattened(real_data):
    paths = sorted(real_data.glob("achernar/PIONI.2016*"))
    fit = corrpipe.fit_star(corrpipe.read(paths, "ACHERNAR", aliases="ALP_ERI"))
    assert "not_round" in fit.cautions
    assert fit.shape["axis_ratio"] == pytest.approx(1.90 / 1.56, abs=0.04)
    assert fit.shape["position_angle_deg"] == pytest.approx(127, abs=6)


@pytest.mark.parametrize("files", ["alpha-cen-a/*.oifits", "alpha-cen-b/*", "spica-survey/MIRCX*"])
def test_darkened_single_stars_fitted_as_uniform_discs_get_neither(real_data, files):
    shape = corrpipe.fit_star(sorted(real_data.glob(files))).shape
    assert (shape["companion"], shape["flattening"]) == ("none", "none")
