"""No result of other code is reused, and nobody has to remember that."""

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
from corrpipe.stages import cache
from corrpipe.stages.fit import FIT
from tests.helpers import COMMAND, ROOT, Survey, result

PACKAGE = ROOT / "corrpipe"


def test_all_the_code_that_a_stage_runs_is_in_its_key(survey, monkeypatch):
    ran = defaultdict(set)

    def traced(module, function, *arguments):
        sys.setprofile(lambda frame, *_: ran[module].add(frame.f_code.co_filename))
        try:
            return function(*arguments)
        finally:
            sys.setprofile(None)

    work, read = worker._work, driver.read_files
    monkeypatch.setattr(worker, "_work", lambda *a: traced(type(a[0].stage).__module__, work, *a))
    monkeypatch.setattr(driver, "read_files", lambda *a: traced(read.__module__, read, *a))
    monkeypatch.setattr(cache, "CACHE_BYTES", 0)
    shutil.rmtree(survey.store_path)
    assert survey.edit(exclude=[{"star": "SCI 02"}]).run().ok
    assert len(ran) >= 7
    for module, files in ran.items():
        own = {os.path.relpath(f, PACKAGE) for f in files if Path(f).is_relative_to(PACKAGE)}
        assert own - source_files(module) <= {"engine/worker.py"}, module


def test_keys_do_not_follow_code_that_cannot_change_a_number():
    for stage in STAGES:
        folders = {name.split("/")[0] for name in source_files(type(stage).__module__)}
        assert not folders & {"cli", "commands", "figures", "results", "engine"}
    assert "fitting/models.py" not in source_files("corrpipe.stages.calibrate")
    assert "fitting/models.py" in source_files("corrpipe.stages.fit")


def test_an_edit_of_the_science_redoes_what_it_touches(tmp_path):
    design = {"stars": 1, "nights": 1, "pointings": 1, "observations": 2, "scans": 20}
    survey = Survey.simulate(tmp_path / "survey", bootstraps=100, **design)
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
    assert "(changed: corrpipe's code or libraries)" in (
        survey.edit(seed=1).run(dry_run=True).explanation
    )


def test_a_worker_with_other_code_is_refused(survey, monkeypatch):
    monkeypatch.setattr(FIT, "source", "as the driver has it")
    with pytest.raises(corrpipe.CorrpipeError, match="runs other corrpipe code"):
        survey.edit(error_models=["VAR"]).run()
