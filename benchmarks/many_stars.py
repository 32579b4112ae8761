"""A run with nothing changed, among thousands of stars.

Such a run only plans, reads each artefact's manifest and writes the tables. So the store is built
cheaply: every file is really indexed and bootstrapped, but only the first star and the first
calibrator are reduced, and the others get links to their artefacts. Its numbers mean nothing.
"""

import json
import os
import shutil
from pathlib import Path

import corrpipe
from benchmarks import harness
from corrpipe.catalog.catalog import read_catalog
from corrpipe.engine.clusters.executor import ClusterChoice
from corrpipe.engine.driver import Driver
from corrpipe.engine.graph import plan_survey
from corrpipe.engine.progress import Progress
from corrpipe.store import layout

_DESIGN = {"nights": 1, "pointings": 1, "observations": 1, "scans": 20, "calibrators": 2}


def build(folder: Path, stars: int) -> list[object]:
    """Simulate a survey and fill its store. Return the arguments of its run."""
    path = corrpipe.simulate(folder, stars=stars, smallest_mas=1.5, largest_mas=2, **_DESIGN)
    path.write_text(path.read_text() + "bootstraps: 50\noutputs: lean\n")
    root = folder / "store"
    layout.create_store(root)
    driver = Driver(read_catalog(path), root, ClusterChoice(workers=0), Progress(False))
    with driver.executor:
        driver.read(driver.files)
        driver.save_index()
        plan = plan_survey(driver)
        assert driver.compute(list({task.key: task for task in plan.packs.values()}.values()))
        for first, *others in (plan.stars.values(), plan.calibrators.values()):
            assert driver.compute(list(first.tasks.values()))
            for subject in others:
                for stage, task in subject.tasks.items():
                    made = root / first.tasks[stage].name
                    shutil.copytree(made, root / task.name, copy_function=os.link)
    arguments = ["run", path, "--store", root, "--workers", 0]
    harness.command(*arguments)
    return arguments


def many_stars() -> None:
    few, many = harness.sized((500, 5000), (2, 3))
    folders = [harness.empty_store(f"stars-{count}") for count in (few, many)]
    sides = [build(folder, n) for folder, n in zip(folders, (few, many), strict=True)]
    small, large = harness.median_runs(*(lambda a=a: harness.command(*a) for a in sides))
    for folder, count in zip(folders, (few, many), strict=True):
        stages = json.loads((folder / "store" / layout.RUN).read_bytes())["stages"]
        assert stages["fit"]["reused"] == count
        assert not any(stage["computed"] for stage in stages.values())
        shutil.rmtree(folder)
    work = f"a run with nothing changed, {many} stars, `lean`"
    harness.show_growth(work, large, f"{few} stars", small)
