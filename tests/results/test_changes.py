"""What a run says that it changed, and the catalogue that it keeps."""

import os
import shutil

import numpy as np
import pytest

import corrpipe
from corrpipe.catalog.catalog import read_catalog
from corrpipe.results import causes
from corrpipe.results.kept_catalog import kept_catalog
from tests.helpers import Survey, messages, oifits

CAL = {"diameter_mas": 0.6, "error_mas": 0.1}


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    """SCI 01 has the nights of January 1 and 2, and SCI 02 those of February 20 and 21."""
    design = {"stars": 2, "stars_per_night": 1, "nights": 2, "pointings": 1, "observations": 1}
    design |= {"smallest_mas": 1.5, "largest_mas": 2}
    folder = tmp_path_factory.mktemp("changes")
    survey = Survey.simulate(folder, 50, scans=20, channels=2, calibrators=2, **design)
    survey.edit(error_models=["SYS/ML"], jackknives=[], shape_checks=[], outputs="lean")
    assert survey.run().changes == []
    return survey


@pytest.fixture
def small(origin, tmp_path):
    return Survey(shutil.copytree(origin.folder, tmp_path / "survey", symlinks=True))


def foretold(survey):
    """The dry run's reason for each science star."""
    lines = (line.strip() for line in survey.run(dry_run=True).explanation.splitlines())
    return {line[:6]: line.partition(" (")[2][:-1] for line in lines if line.startswith("SCI")}


def test_a_night_goes_and_comes_back(small, tmp_path):
    night, first = small.folder / "nights/2024-01-02", small.store
    night.rename(tmp_path / "held")
    said, dry = foretold(small), small.run(dry_run=True)
    run = small.run()
    (change,) = run.changes
    assert said == {"SCI 01": change.cause}
    assert change.cause.startswith("night 2024-01-02 removed; nights/2024-01-02/000_CAL")
    for warnings in (dry.warnings, run.warnings):
        assert "3 files of the last run vanished" in messages(warnings)
        assert "nights/2024-01-02/001_SCI_01.fits" in messages(warnings)
    old, new = (store.table("stars")[0] for store in (first, small.store))
    (row,) = small.store.table("changes")
    shift = (new["diameter_mas"] - old["diameter_mas"]) / new["diameter_err_mas"]
    assert tuple(row)[:5] == (
        "SCI 01",
        old["diameter_mas"],
        new["diameter_mas"],
        shift,
        change.cause,
    )
    assert f"→ {new['diameter_mas']:.4f} ± " in str(change)

    (tmp_path / "held").rename(night)
    assert foretold(small) == {"SCI 01": "night 2024-01-02 added"}
    back = small.run()
    assert [change.cause for change in back.changes] == ["night 2024-01-02 added"]
    assert back.run_id == first.run.identifier != run.run_id
    earlier = corrpipe.Store(small.store_path, run.run_id)
    assert 2 * len(earlier.star("SCI 01").points()) == len(first.star("SCI 01").points())
    corrpipe.clean(small.store_path)
    assert earlier.table("stars")[0]["diameter_mas"] == new["diameter_mas"]
    with pytest.raises(corrpipe.UsageError, match="in run 2 are no longer in the store"):
        earlier.star("SCI 01")

    small.files()[0].rename(small.folder / "nights/2024-01-01/renamed.fits")
    assert foretold(small) == {}
    same = small.run()
    assert (same.changes, len(small.store.table("changes"))) == ([], 0)
    assert "vanished" not in messages(same.warnings)


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        ({"seed": 3}, dict.fromkeys(["SCI 01", "SCI 02"], "seed changed from 0 to 3")),
        ({"scale_error": {"GRAVITY": 0.1}}, {}),
        (
            {"scale_error": 0.1},
            dict.fromkeys(["SCI 01", "SCI 02"], "scale_error changed from 0.02 to 0.1"),
        ),
        (
            {"exclude": [{"night": "2024-02-20", "reason": "cloud"}, {"night": "2020-01-01"}]},
            {"SCI 02": "exclude rule added: {night: 2024-02-20} (cloud)"},
        ),
        (
            {"exclude": [{"calibrator": "CAL 01", "reason": "a binary"}]},
            {"SCI 01": "exclude rule added: {calibrator: CAL 01} (a binary)"},
        ),
        ({"targets": {"SCI 02": {"expected_diameter_mas": {"value": 2, "error": 0.1}}}}, {}),
        (
            {"targets": {"SCI 01": {"calibrators": ["CAL 01"]}}},
            {"SCI 01": "its list of calibrators changed"},
        ),
        ({"exclude": [{"star": "sci_01"}]}, {"SCI 01": "exclude rule added: {star: sci_01}"}),
        (
            {"targets": {"SCI 02": {"limb_darkening": "power:0.2"}}},
            {"SCI 02": "its limb darkening changed"},
        ),
        (
            {"transfer_function": {"overrides": [{"night": "2024-01-02", "time_scale_h": 0.2}]}},
            {"SCI 01": "the transfer function's settings changed for night 2024-01-02"},
        ),
    ],
    ids=lambda value: "-".join(value),
)
def test_the_cause_is_named_for_the_stars_that_it_touches(small, edit, expected):
    assert foretold(small.edit(**edit)) == expected


def test_several_causes_at_once(small, monkeypatch):
    calibrators = small.settings["calibrators"]
    name = small.store.table("weights")["calibrator"][0]
    was = "{diameter_mas:g} ± {error_mas:g}".format(**calibrators[name])
    parallax = {"parallax_mas": {"value": 50, "error": 1}}
    small.edit(calibrators=calibrators | {str(name): CAL}, targets={"SCI 02": parallax})
    expected = {
        "SCI 01": f"calibrator {name} revised from {was} to 0.6 ± 0.1 mas",
        "SCI 02": "its parallax, flux or atmosphere was revised",
    }
    with monkeypatch.context() as patch:
        patch.setattr(causes, "INDEX_CODE", "edited")
        code = "new code, in corrpipe or its libraries"
        assert foretold(small) == {star: f"{why}; {code}" for star, why in expected.items()}
    assert foretold(small) == expected
    changes = small.run().changes
    assert {change.target: change.cause for change in changes} == expected
    assert changes[0].shift_sigma != 0 == changes[1].shift_sigma


def test_a_lost_record_costs_the_causes_alone(small):
    (small.store_path / "runs/current/current.json").unlink()
    (change,) = small.edit(exclude=[{"star": "SCI 02"}]).run().changes
    assert str(change).endswith("→ absent: not known: the last run's current.json was lost")
    assert (change.target, corrpipe.verify(small.store_path)) == ("SCI 02", [])


def test_the_kept_catalogue_repeats_a_run_after_its_inputs_have_drifted(small, tmp_path):
    priors = small.folder / "priors.yaml"
    priors.write_text("systematics: {PIONIER: {baseline: 0.03}}\n")
    rule = {"file": "nights/2024-02-20/*", "reason": 'a "cloud": 007'}
    run = small.edit(systematics="priors.yaml", exclude=[rule]).run()
    kept = shutil.copy(small.store.run.catalog, tmp_path)
    priors.write_text("systematics: {PIONIER: {baseline: 0.001}}\n")
    (small.folder / "nights/2024-01-01/later.fits").write_text("not FITS")
    again = corrpipe.run(kept, small.store_path, workers=0)
    assert (again.ok, again.run_id, small.computed()) == (True, run.run_id, {})


def test_the_kept_catalogue_reads_as_the_original(tmp_path):
    for name in (
        b"a[1].fits",
        b"a1.fits",
        b"~b.fits",
        b"caf\xe9.fits",
        b"007",
        b" c.fits",
        b"null",
    ):
        (tmp_path / os.fsdecode(name)).touch()
    (tmp_path / "c.yaml").write_text(
        "data:\n- &a {files: '*.fits', kind: averaged}\n- {<<: *a, files: ['00?', 'nul?']}\n"
        "calibrators:\n  007: &c\n    diameter_mas: 0,5\n    error_mas: 0,01\n  NO: *c\n"
        "targets:\n  α Cen:\n"
    )
    original = read_catalog(tmp_path / "c.yaml")
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept/c.yaml").write_text(kept_catalog(original))
    assert len(original.files) == 7
    assert read_catalog(tmp_path / "kept/c.yaml") == original


def test_a_second_fit_names_the_star_that_it_drops_and_can_be_repeated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    oifits(("Vega",), times=1).writeto("vega.fits")
    baselines = np.linspace(30, 130, 6)
    rows = (f"{b},{np.exp(-b * b / 2e4):.4f},0.01\n" for b in baselines)
    (tmp_path / "my star.csv").write_text("B (m),power,spread\n" + "".join(rows))
    corrpipe.fit("vega.fits", "store", bootstraps=20, workers=0)
    options = {"columns": {"v2": "power", "v2_error": "spread"}, "wavelength_um": 1.6}
    options |= {"wavelength_scale": 1.01, "wavelength_range_um": (1, np.inf), "seed": 4}
    (tmp_path / "priors.yaml").write_text("systematics: {default: {baseline: 0.03}}\n")
    options |= {"limb_darkening": "power:0.14"}
    second = corrpipe.fit("my star.csv", "store", bootstraps=20, workers=0, **options)
    assert "no longer have Vega" in messages(second.warnings)
    assert str(second.changes[0]).endswith("→ absent: vega.fits no longer listed")
    kept = corrpipe.Store("store").run.catalog.absolute()
    (tmp_path / "priors.yaml").unlink()
    monkeypatch.chdir(tmp_path.parent)
    assert corrpipe.run(kept, tmp_path / "store", workers=0).run_id == second.run_id


def test_the_dry_run_foretells_failures(tmp_path, monkeypatch):
    oifits(times=2).writeto(tmp_path / "star.fits")
    survey = Survey.create(tmp_path, data=[{"files": "star.fits", "kind": "averaged"}])
    assert "it has no calibrator" in messages(survey.run(dry_run=True).warnings)
    survey.edit(data=[{"files": "star.fits", "kind": "calibrated"}])
    for limit, fails in ((36, False), (35, True)):
        monkeypatch.setattr("corrpipe.results.foreseen.MAX_STAR_POINTS", limit)
        assert ("it will fail" in messages(survey.run(dry_run=True).warnings)) == fails
