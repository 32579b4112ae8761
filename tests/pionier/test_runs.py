"""Raw files as a stage of the graph: what is computed again, and what is read."""

import shutil
import time

import ncompress
import pytest

import corrpipe
from corrpipe.formats.raw import pionier as raw_pionier
from tests.helpers import Survey, messages, result
from tests.pionier.nights import (
    KAPPA,
    LAMP,
    SCIENCE,
    SCIENCE_DARK,
    edit,
    raw_files,
    simulate,
)

QUICK = {"bootstraps": 200, "error_models": ["VAR", "SYS/ML"], "jackknives": []}
DATA = [{"files": "nights/*/PIONI*", "kind": "raw"}]


def settled_run(survey):
    """The index reads a file again if it was only milliseconds old when it was first read."""
    time.sleep(0.05)
    return survey.run()


@pytest.fixture(scope="module")
def first_run(clean_night, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first") / "night"
    survey = Survey(shutil.copytree(clean_night, folder)).edit(data=DATA, **QUICK)
    outcome = survey.run()
    assert (outcome.ok, survey.computed()["scans"]) == (True, 3)
    return survey


@pytest.fixture
def survey(first_run, tmp_path):
    """A copy that the index has seen in its new place."""
    copy = Survey(shutil.copytree(first_run.folder, tmp_path / "survey"))
    settled_run(copy)
    assert copy.computed() == {}
    return copy


@pytest.fixture
def frames_read(monkeypatch):
    """The MJD of every file whose frames are read from now on."""
    read, original = [], raw_pionier.read_frames

    def spy(table, exposure):
        read.append(exposure.mjd)
        return original(table, exposure)

    monkeypatch.setattr(raw_pionier, "read_frames", spy)
    return read


def test_the_diameter_is_true_and_is_that_of_the_per_scan_files(first_run, tmp_path):
    row = result(first_run.store_path)
    assert row["diameter_mas"] == pytest.approx(1.5, abs=3 * row["diameter_err_mas"])
    assert row["diameter_err_mas"] < 0.05
    data = [{"files": str(first_run.folder / "scans" / "*.fits"), "kind": "scans"}]
    other = Survey.create(tmp_path, **first_run.settings | {"data": data})
    other.run()
    assert result(other.store_path)["diameter_mas"] == pytest.approx(row["diameter_mas"], rel=1e-9)


def test_settings_read_no_frames(survey, frames_read):
    survey.edit(seed=1, setup_keywords=["ESO OBS PROG ID"]).run()
    assert (frames_read, survey.computed()["bootstrap"]) == ([], 3)
    assert not {"index", "scans"} & survey.computed().keys()


def test_a_new_night_reads_only_its_own_frames(survey, frames_read, tmp_path):
    for path in simulate(tmp_path / "later", setup="rapid-free", seed=1):
        edit(
            path, to=survey.folder / "nights" / "2015-02-09" / f"PIONI.x{path.name}", shift_s=86400
        )
    survey.run()
    assert len(frames_read) == 12 and min(frames_read) > 57064
    assert (survey.computed()["scans"], survey.computed()["bootstrap"]) == (3, 3)


def test_later_calibrations_redo_exactly_what_they_serve(survey, frames_read):
    files = raw_files(survey.folder)
    edit(files[SCIENCE_DARK], to=files[0].with_name("PIONI.dark.fits"), shift_s=-10)
    settled_run(survey)
    assert (survey.computed()["scans"], len(frames_read)) == (1, 2)
    # After the night's end: nearer than the first set only to the last fringes.
    for k in KAPPA:
        edit(files[k], to=files[0].with_name(f"PIONI.kappa{k}.fits"), shift_s=1700)
    settled_run(survey)
    assert survey.computed()["scans"] == 1
    edit(files[LAMP], to=files[0].with_name("PIONI.lamp.fits"), shift_s=60)
    frames_read.clear()
    survey.run()
    assert (survey.computed()["oifits"], len(frames_read)) == (3, 1)


def test_a_file_without_a_dark_fails_until_its_dark_comes(survey):
    files = raw_files(survey.folder)
    extra = files[0].with_name("PIONI.more.fits")
    edit(files[SCIENCE], to=extra, shift_s=100, DET_DIT=0.0006)
    outcome = survey.run()
    (failure,) = outcome.failures
    assert failure.subject.endswith(extra.name) and "download the DARK" in failure.message
    assert "incomplete" in result(survey.store_path)["cautions"]
    edit(files[SCIENCE_DARK], to=extra.with_name("PIONI.dark.fits"), DET_DIT=0.0006)
    survey.run()
    assert survey.computed()["scans"] == 1


def test_workers_reduce_the_rest_around_a_truncated_file(survey):
    files = raw_files(survey.folder)
    packed = ncompress.compress(files[SCIENCE].read_bytes())
    files[SCIENCE].with_name("PIONI.cut.fits.Z").write_bytes(packed[: len(packed) // 2])
    expected = result(survey.store_path)["diameter_mas"]
    shutil.rmtree(survey.store_path)
    outcome = survey.run(workers=1)
    assert "PIONI.cut.fits.Z: truncated" in messages(outcome.failures)
    assert result(survey.store_path)["diameter_mas"] == expected


@pytest.mark.parametrize("stages", [["oifits"], ["scans", "oifits"]])
def test_damage_is_mended_in_the_run_that_meets_it(survey, stages):
    for stage in stages:
        for path in survey.store_path.glob(f"{stage}/*/attached-*"):
            path.write_bytes(path.read_bytes()[::-1])
    assert survey.edit(seed=2).run().ok
    assert [survey.computed()[stage] for stage in stages] == [3] * len(stages)
    corrpipe.clean(survey.store_path)
    assert corrpipe.verify(survey.store_path) == []
    assert len(list(survey.store_path.glob("scans/*"))) == 3


def test_a_dry_run_says_what_it_cannot_know(night, frames_read):
    outcome = Survey(night).run(dry_run=True)
    assert "scans: would compute 3 and reuse 0 files" in outcome.explanation
    (warning,) = outcome.warnings
    assert "3 raw fringe files are yet to be reduced" in warning.message
    assert not (night / "store").exists()


def test_init_drafts_a_raw_catalogue(night):
    (night / "data_catalog.yaml").unlink()
    draft = corrpipe.init(night).read_text()
    assert "kind: raw" in draft and '# "RAW SCI"' in draft
    draft = draft.replace("diameter_mas: FILL_IN", "diameter_mas: 0.5")
    (night / "data_catalog.yaml").write_text(draft.replace("error_mas: FILL_IN", "error_mas: 0.1"))
    survey = Survey(night).edit(**QUICK)
    assert survey.run().ok and survey.store.targets == ["RAW SCI"]


def test_the_night_s_page_shows_the_frames(survey):
    (page,) = corrpipe.report(survey.store_path).parent.glob("nights/*/index.html")
    drawn = {path.stem for path in page.parent.glob("raw-*.png")}
    assert {"raw-kept_scans", "raw-fluxes", "raw-kappa-0"} < drawn and len(drawn) == 6
    assert all(f'src="{name}.png"' in page.read_text() for name in drawn)

    label = str(raw_files(survey.folder)[SCIENCE].relative_to(survey.folder))
    spectrum = corrpipe.figures.power_spectra(survey.store, label).lines[7]
    assert spectrum.get_xdata()[spectrum.get_ydata().argmax()] == pytest.approx(1 / 1.655, abs=0.07)
    with pytest.raises(corrpipe.UsageError, match="not a raw fringe file"):
        corrpipe.figures.waterfall(survey.store, "other.fits")


def test_raw_files_under_another_kind_are_recognised(night):
    outcome = corrpipe.fit(raw_files(night)[SCIENCE], night / "store", workers=0)
    assert "under the kind 'raw'" in messages(outcome.failures)
