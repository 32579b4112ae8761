"""A change costs only its own work, and gives a fresh run's numbers bit for bit."""

import hashlib
import os
import re
import shutil

import pytest
from astropy.io import fits

import corrpipe
from corrpipe.formats import readers
from tests.helpers import Survey, cli, numbers, result, snapshot

STAR_STAGES = "calibrate", "fit", "jackknife", "calibrator_jackknife", "nights", "shape"
ONE_STAR = dict.fromkeys(STAR_STAGES, 1)


def rerun(survey):
    """The counts of a run, checked against the dry run's and a fresh run's."""
    planned = {
        s: c["computed"] for s, c in survey.run(dry_run=True).stages.items() if c["computed"]
    }
    assert survey.run().ok
    assert numbers(survey.store_path) == survey.fresh_numbers()
    assert survey.computed() == planned
    assert planned.pop("calibrator_shape", 0) == planned.pop("check", 0)
    return {stage: count for stage, count in planned.items() if stage != "index"}


def test_nothing_changed_touched_renamed_or_moved(survey):
    before = numbers(survey.store_path)
    files = survey.files()
    os.utime(files[0])
    files[1].rename(files[1].with_name("zzz.fits"))
    files[2].rename(files[-1].parent / "aaa.fits")
    moved = Survey(survey.folder.rename(survey.folder.with_name("elsewhere")))
    run = moved.run()
    assert moved.computed() == {}
    assert (run.stages["bootstrap"]["reused"], run.stages["fit"]["reused"]) == (24, 2)
    assert numbers(moved.store_path) == before


def test_each_file_is_read_once_and_then_not_again(survey, monkeypatch):
    opened, load = [], readers.load
    monkeypatch.setattr(
        readers, "load", lambda path, options: opened.append(path) or load(path, options)
    )
    shutil.rmtree(survey.store_path)
    survey.edit(error_models=["VAR"], jackknives=[]).run()
    assert sorted(opened) == survey.files()
    survey.run()
    assert len(opened) == 24


def test_a_night_added(survey, tmp_path):
    night = survey.files()[0].parent
    night.rename(tmp_path / "held")
    shutil.rmtree(survey.store_path)
    survey.run()
    (tmp_path / "held").rename(night)
    assert rerun(survey) == ONE_STAR | {"bootstrap": 6}


@pytest.mark.parametrize("pattern", ["*SCI_02", "*CAL_02"])
def test_a_file_edited_even_with_its_time_restored(survey, pattern):
    survey.run()
    path, before = survey.files(pattern)[0], numbers(survey.store_path)
    times = path.stat()
    with fits.open(path, mode="update") as hdus:
        hdus["OI_VIS2"].data["VIS2DATA"] *= 0.97
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert rerun(survey) == ONE_STAR | {"bootstrap": 1}
    assert numbers(survey.store_path) != before


def test_files_removed_leave_no_stale_row(survey):
    for path in [*survey.files("*SCI_02"), survey.files("*SCI_01")[0]]:
        path.unlink()
    assert rerun(survey) == ONE_STAR
    assert not any(b"SCI 02" in table for table in numbers(survey.store_path).values())


def test_a_calibrators_diameter(survey):
    survey.edit(
        calibrators=survey.settings["calibrators"]
        | {"CAL 06": {"diameter_mas": 0.6, "error_mas": 0.1}}
    )
    said = survey.run(dry_run=True).explanation
    assert re.search(r"SCI 02: calibrate, fit, .* \(calibrator CAL 06 revised from .* mas\)", said)
    assert rerun(survey) == ONE_STAR


def test_one_nights_transfer_function(survey):
    survey.edit(transfer_function={"overrides": [{"night": "2024-01-02", "time_scale_h": 0.2}]})
    assert rerun(survey) == ONE_STAR


@pytest.mark.parametrize(
    ("rule", "points"),
    [
        ({"night": "2024-01-02"}, 36),
        ({"file": "nights/2024-01-01/002*"}, 54),
        ({"baseline": "j3-a0", "night": "2024-01-01"}, 66),
        ({"calibrator": "cal_02"}, 72),
        ({"star": "sci01", "wavelength_um": [1.7, 2]}, 48),
    ],
    ids=str,
)
def test_an_exclusion(survey, rule, points):
    survey.edit(exclude=[rule])
    assert rerun(survey) == ONE_STAR
    assert result(survey.store_path, target="SCI 01")["n_points"] == points


def test_an_exclusion_that_matches_nothing_is_reported(survey):
    run = survey.edit(exclude=[{"star": "SCI 02"}, {"star": "SCI 9"}]).run()
    assert "exclude[1]: matches no data" in map(str, run.warnings)
    assert survey.store.targets == ["SCI 01"]


def test_the_list_of_error_models(survey):
    before = result(survey.store_path, "SYS")
    survey.edit(error_models=["SYS", "VAR"])
    assert rerun(survey) == dict.fromkeys(ONE_STAR.keys() - {"calibrate"}, 2)
    assert result(survey.store_path, "SYS")["diameter_mas"] == before["diameter_mas"]


def test_dry_run_writes_nothing(survey):
    survey.edit(seed=1)
    before = snapshot(survey.folder)
    for store in (survey.store_path, survey.folder / "new"):
        done = cli("run", survey.catalog, "--store", store, "--dry-run")
        assert "bootstrap: would compute 24 and reuse 0 observations" in done.stdout
    assert snapshot(survey.folder) == before
    assert not (survey.folder / "new").exists()


def test_clean_removes_only_what_is_unused_and_its_own(survey):
    stale = survey.store.star("SCI 01").zarr_path
    mine = [
        survey.store_path / "notes.txt",
        survey.store_path / "fit/plot.png",
        stale / "v2/notes.txt",
    ]
    for path in mine:
        path.write_text("mine")
    survey.edit(seed=1).run()
    before = corrpipe.status(survey.store_path)
    assert before.observations_by_night == dict.fromkeys(survey.store.nights, 6)
    assert corrpipe.clean(survey.store_path) == before.unused_bytes - 4 > before.disk_bytes / 3
    assert [path.read_text() for path in mine] == ["mine"] * 3
    assert corrpipe.verify(survey.store_path) == []
    survey.run()
    assert survey.computed() == {}

    assert survey.edit(seed=0).run().ok
    assert [
        p.read_text() for p in survey.store_path.glob("calibrate/*/data.zarr/v2/notes.txt")
    ] == ["mine"]


def test_results_can_be_traced(reduced):
    found = reduced.store.star("SCI 02").provenance()
    expected = {
        str(p.relative_to(reduced.folder)): hashlib.sha256(p.read_bytes()).hexdigest()
        for p in reduced.files()[12:]
    }
    assert found["files"] == expected
    assert found["settings"]["bootstraps"] == 400
    assert found["stages"]["fit"]["versions"]["corrpipe"] == corrpipe.__version__
    assert len(found["stages"]["calibrate"]["job"]["star"]["calibrators"]) == 3
