"""No result of other code is reused, and nobody has to remember that."""

import ast
import json
import os
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import corrpipe
from corrpipe.core.code import source_files
from corrpipe.engine import driver, worker
from corrpipe.engine.graph import STAGES
from corrpipe.formats.readers import reader_module
from corrpipe.stages import cache
from corrpipe.stages.fit import FIT
from corrpipe.survey.index import Index
from tests.formats.test_pavo import CALIBRATOR, SCIENCE, write_exposure
from tests.helpers import COMMAND, ROOT, Survey, numbers, result
from tests.pavo import pavo_survey
from tests.pionier import nights

PACKAGE = ROOT / "corrpipe"


TINY = {"stars": 1, "nights": 1, "pointings": 1, "observations": 2, "scans": 20}
QUICK = {"bootstraps": 100, "error_models": ["VAR"], "jackknives": []}
OTHER_READERS = [
    "formats/raw/pavo.py",
    "formats/raw/pionier.py",
    "formats/raw/scans.py",
    "pionier/reduction.py",
    "formats/tables/columns.py",
    "formats/tables/text.py",
    "formats/tables/visibilities.py",
]


def code_outside_keys(survey, monkeypatch, kind):
    """Run a survey of one kind of file. For each stage, the files that ran but are in no key."""
    ran = defaultdict(set)

    def traced(module, function, *arguments, **options):
        sys.setprofile(lambda frame, *_: ran[module].add(frame.f_code.co_filename))
        try:
            return function(*arguments, **options)
        finally:
            sys.setprofile(None)

    work, read, learn = worker._work, driver.read_files, Index.learn

    def learn_and_forget(index, *arguments):
        """So that the bootstraps parse a file again, as in a later run."""
        learn(index, *arguments)
        index.parsed = dict(list(index.parsed.items())[1:])

    monkeypatch.setattr(worker, "_work", lambda *a: traced(type(a[0].stage).__module__, work, *a))
    monkeypatch.setattr(
        driver, "read_files", lambda *a, **k: traced(read.__module__, read, *a, **k)
    )
    monkeypatch.setattr(Index, "learn", learn_and_forget)
    monkeypatch.setattr(cache, "CACHE_BYTES", 0)
    assert survey.run().ok
    # What an observation's key adds to the code of the two stages that read files.
    reader = source_files(reader_module(kind))
    maker = source_files("corrpipe.stages.raw_oifits") if kind == "raw" else reader
    added = {read.__module__: reader, "corrpipe.stages.bootstrap": maker}
    outside = {}
    for module, files in ran.items():
        own = {os.path.relpath(f, PACKAGE) for f in files if Path(f).is_relative_to(PACKAGE)}
        outside[module] = own - source_files(module) - added.get(module, set())
        outside[module].discard("engine/worker.py")
    return outside


def test_all_the_code_that_a_stage_runs_is_in_its_key(survey, monkeypatch):
    shutil.rmtree(survey.store_path)
    outside = code_outside_keys(survey.edit(exclude=[{"star": "SCI 02"}]), monkeypatch, "scans")
    assert len(outside) >= 7
    assert not any(outside.values()), outside


def survey_of(kind, folder):
    if kind == "scans":
        return Survey.simulate(folder, **TINY).edit(**QUICK)
    if kind == "raw":
        nights.simulate(folder, setup="rapid-free")
        return Survey(folder).edit(**QUICK)
    folder.mkdir()
    if kind == "pavo":
        for number, star in enumerate((CALIBRATOR, SCIENCE, CALIBRATOR)):
            write_exposure(folder, number, star, 0.307)
        return pavo_survey(folder, folder, **QUICK)
    rows = [f"{b},1.65,{1 - b / 200},0.01\n" for b in range(20, 100, 10)]
    (folder / "star.csv").write_text("".join(["baseline_m,wavelength_um,v2,v2_err\n", *rows]))
    return Survey.create(folder, data=[{"files": "star.csv", "kind": "table"}], **QUICK)


@pytest.mark.parametrize("kind", ["table", "pavo", "raw"])
def test_all_the_code_that_reads_a_file_is_in_its_key(tmp_path, monkeypatch, kind):
    outside = code_outside_keys(survey_of(kind, tmp_path / "survey"), monkeypatch, kind)
    assert {"corrpipe.stages.indexing", "corrpipe.stages.bootstrap"} <= outside.keys()
    assert not any(outside.values()), outside


def test_the_patterns_find_every_import():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        found, waiting = source_files(module, keyed_apart=True), [ast.parse(path.read_bytes())]
        while waiting:
            node = waiting.pop()
            if isinstance(node, ast.ImportFrom):
                assert not node.level, module
                file = ROOT / f"{node.module.replace('.', '/')}.py"
                if file.is_relative_to(PACKAGE) and file.exists():
                    assert file.relative_to(PACKAGE).as_posix() in found, module
            elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
                waiting += ast.iter_child_nodes(node)


def computed_after_editing(survey, folder, names):
    """Run the survey with a copy of the package in which these files have one more line."""
    package = shutil.copytree(PACKAGE, folder / "corrpipe")
    for name in names:
        (package / name).write_text((package / name).read_text() + "# edited\n")
    command = [*COMMAND, "run", survey.catalog, "--store", survey.store_path, "--workers", "0"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return survey.computed()


@pytest.mark.parametrize(
    ("kind", "others", "own"),
    [
        ("scans", OTHER_READERS, "formats/oifits/grouping.py"),
        ("table", ["formats/oifits/reader.py", "formats/raw/pavo.py"], "formats/tables/text.py"),
    ],
)
def test_only_its_own_reader_redoes_a_file(tmp_path, kind, others, own):
    survey = survey_of(kind, tmp_path / "survey")
    survey.run()
    everything, before = survey.computed(), numbers(survey.store_path)
    assert computed_after_editing(survey, tmp_path / "a", ["version.py", *others]) == {}
    assert computed_after_editing(survey, tmp_path / "b", [own]) == everything
    assert numbers(survey.store_path) == before


def test_keys_do_not_follow_code_that_cannot_change_a_number():
    for stage in STAGES:
        folders = {name.split("/")[0] for name in source_files(type(stage).__module__)}
        assert not folders & {"cli", "commands", "figures", "results", "engine"}
        assert "version.py" not in source_files(type(stage).__module__)
    assert "fitting/models.py" not in source_files("corrpipe.stages.calibrate")
    assert "fitting/models.py" in source_files("corrpipe.stages.fit")


def test_an_edit_of_the_science_redoes_what_it_touches(tmp_path):
    survey = Survey.simulate(tmp_path / "survey", bootstraps=100, **TINY)
    survey.edit(error_models=["VAR"], jackknives=[]).run()
    before = result(survey.store_path, "VAR")["squared_mas2"]
    edited = shutil.copytree(PACKAGE, tmp_path / "new/corrpipe") / "fitting/models.py"
    with edited.open("a") as stream:
        stream.write("\nERROR_MODELS['VAR'] = ERROR_MODELS['COV']\n")
    command = [*COMMAND, "run", survey.catalog, "--store", survey.store_path]
    subprocess.run(command, cwd=tmp_path / "new", check=True, capture_output=True)
    stages = json.loads((survey.store_path / "run.json").read_text())["stages"]
    assert (stages["calibrate"]["computed"], stages["fit"]["computed"]) == (0, 1)
    assert result(survey.store_path, "VAR")["squared_mas2"] != before
    assert (
        "new code, in corrpipe or its libraries"
        in survey.edit(seed=1).run(dry_run=True).explanation
    )


def test_a_worker_with_other_code_is_refused(survey, monkeypatch):
    monkeypatch.setattr(FIT, "source", "as the driver has it")
    with pytest.raises(corrpipe.CorrpipeError, match="runs other corrpipe code"):
        survey.edit(error_models=["VAR"]).run()


def test_a_worker_with_another_reader_is_refused_before_it_fills_the_index(survey, monkeypatch):
    (survey.store_path / "index.json").unlink()
    monkeypatch.setattr(driver, "INDEX_SOURCE", "as the driver has it")
    with pytest.raises(corrpipe.CorrpipeError, match="runs other corrpipe code"):
        survey.run()
    assert not (survey.store_path / "index.json").exists()


@pytest.mark.parametrize("stage", ["indexing", "bootstrap"])
def test_workers_are_compared_on_the_readers_too(stage):
    assert set(OTHER_READERS) <= source_files(f"corrpipe.stages.{stage}", keyed_apart=True)
