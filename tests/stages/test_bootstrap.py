"""How observations were packed, where, and after what failures, never changes a number."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import corrpipe
from corrpipe.formats import readers
from corrpipe.stages import bootstrap
from tests.helpers import Survey, messages, numbers, result

QUICK = {"error_models": ["COV", "SYS/ML"], "jackknives": []}
ONE_STAR = {"stars": 1, "nights": 2, "pointings": 1, "observations": 2, "scans": 30}


def cautions(survey):
    rows = survey.store.table()
    return {row["target"]: "incomplete" in str(row["cautions"]) for row in rows}


@pytest.mark.parametrize("function", ["resample", "encode_pack"])
def test_a_passing_error_loses_nothing(survey, monkeypatch, function):
    expected = survey.edit(seed=1, **QUICK).fresh_numbers()
    real, errors = getattr(bootstrap, function), [MemoryError]

    def once(*arguments):
        if errors:
            raise errors.pop()
        return real(*arguments)

    monkeypatch.setattr(bootstrap, function, once)
    assert survey.run().ok
    assert (numbers(survey.store_path), errors) == (expected, [])
    assert survey.computed()["bootstrap"] == 24


@pytest.mark.parametrize("pattern", ["*SCI_01", "*CAL_01"])
def test_a_file_that_sinks_its_pack_fails_alone(survey, monkeypatch, pattern):
    bad, run = survey.files(pattern)[0], bootstrap.Bootstrap.run

    def sinking(stage, task, cache):
        if any(os.path.samefile(file.path, bad) for file in task.job.files):
            raise MemoryError
        return run(stage, task, cache)

    monkeypatch.setattr(bootstrap.Bootstrap, "run", sinking)
    done = survey.edit(seed=1, **QUICK).run()
    assert [failure.subject for failure in done.failures] == [str(bad.relative_to(survey.folder))]
    assert cautions(survey) == {"SCI 01": True, "SCI 02": False}
    assert "SCI 01: it is incomplete" in messages(done.warnings)


@pytest.mark.parametrize("name", ["same", "PIONI.0001.fits"])
@pytest.mark.parametrize("pattern", ["*SCI_02", "*CAL_05"])
def test_an_unreadable_file_marks_the_star_that_needs_it(survey, pattern, name):
    path = survey.files(pattern)[0]
    path.unlink()
    (path if name == "same" else path.with_name(name)).touch()
    assert not survey.edit(**QUICK).run().ok
    assert cautions(survey) == {"SCI 01": False, "SCI 02": True}


def test_a_processor_that_rounds_otherwise_finds_the_same_observations(survey, monkeypatch):
    parse = readers.parse

    def rounding_otherwise(*arguments):
        found = parse(*arguments)
        for k, o in enumerate(found.observations):
            points = replace(o.v2.points, value=np.nextafter(o.v2.points.value, 2))
            found.observations[k] = replace(o, v2=replace(o.v2, points=points))
        return found

    def keys(store):
        return [sorted(os.listdir(store / stage)) for stage in ("bootstrap", "calibrate", "fit")]

    survey.edit(**QUICK).fresh_numbers()
    monkeypatch.setattr(readers, "parse", rounding_otherwise)
    assert corrpipe.run(survey.catalog, survey.folder / "other", workers=0).ok
    assert keys(survey.folder / "other") == keys(survey.folder / "fresh")
    assert survey.edit(seed=1).run().ok  # with the first processor's index


def test_binning_does_not_depend_on_the_packs(tmp_path):
    survey = Survey.simulate(tmp_path, bootstraps=100, channels=4, **ONE_STAR)
    first = {"files": "nights/2024-01-01/*.fits"}
    survey.edit(data=[first], **QUICK).run()
    survey.edit(data=[first, {"files": "nights/2024-01-02/*.fits", "bin_channels": 2}]).run()
    assert numbers(survey.store_path) == survey.fresh_numbers()


def test_oi_corr_links_do_not_depend_on_the_packs(reduced, tmp_path):
    path = corrpipe.export(reduced.store_path, "SCI 01", tmp_path / "star.fits")
    with fits.open(path, mode="update") as hdus:
        names = sorted({hdu.header["INSNAME"] for hdu in hdus if "INSNAME" in hdu.header})
        for hdu in (hdu for hdu in hdus if "INSNAME" in hdu.header):
            hdu.header["INSNAME"] = "INS_" + "AB"[names.index(hdu.header["INSNAME"])]

    def fit(store, **options):
        return corrpipe.fit(path, tmp_path / store, bootstraps=100, workers=0, **options).store

    assert [result(fit("used", instrument=f"INS_{k}"))["n_points"] for k in "AB"] == [36, 36]
    assert numbers(fit("used")) == numbers(fit("fresh"))


def test_a_huge_file_is_shared_out_and_parsed_once(tmp_path, monkeypatch):
    survey = Survey.simulate(tmp_path, bootstraps=100, file_per_star=True, **ONE_STAR)
    expected, parsed, parse = survey.edit(**QUICK).fresh_numbers(), [], readers.parse
    monkeypatch.setattr(readers, "parse", lambda *a: parsed.append(1) or parse(*a))
    monkeypatch.setattr(bootstrap, "_PACK_VALUES", 1)
    survey.run()
    assert len(os.listdir(survey.store_path / "bootstrap")) == 12
    assert len(parsed) == len(survey.files()) == 6
    assert numbers(survey.store_path) == expected


def test_another_file_of_the_same_name_size_and_times_is_read(survey, monkeypatch):
    """Some file systems give all the files of one copy the same times, ctime included."""
    stat = os.stat

    def coarse(path, **options):
        status = stat(path, **options)
        if not str(path).endswith(".fits"):
            return status
        return os.stat_result(tuple(status), {"st_mtime_ns": 10**9, "st_ctime_ns": 10**9})

    link = survey.files("*SCI_01")[0]
    first = link.rename(survey.folder / "first.fits")
    second = shutil.copy(first, survey.folder / "second.fits")
    with fits.open(second, mode="update") as hdus:
        hdus["OI_VIS2"].data["VIS2DATA"] *= 0.9
    monkeypatch.setattr(os, "stat", coarse)
    link.symlink_to(first)
    survey.edit(**QUICK).run()
    before = numbers(survey.store_path)
    link.unlink()
    link.symlink_to(second)
    survey.run()
    assert before != numbers(survey.store_path) == survey.fresh_numbers()
    link.unlink()
    first.rename(link)
    survey.run()
    assert numbers(survey.store_path) == before
