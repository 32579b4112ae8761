"""Workers whose software, data or view of the store differ from the driver's."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from corrpipe.catalog.catalog import read_catalog
from corrpipe.core.errors import ClusterError
from corrpipe.engine.clusters.executor import ClusterChoice, Executor
from corrpipe.engine.same_data import confirmed
from corrpipe.stages.indexing import read_file
from corrpipe.store.artefact import Artefact
from corrpipe.survey.index import stable_signature
from tests.core.test_code import QUICK, TINY
from tests.engine.clusters.test_clusters import LOOPBACK
from tests.helpers import Survey, artefacts, isolated, numbers, wait_for


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """A worker that finds its own disk at the data's path; and the survey, and that disk."""
    folder = tmp_path_factory.mktemp("node")
    survey = Survey.simulate(folder / "survey", **TINY).edit(**QUICK)
    disk, data = folder / "disk", survey.folder / "nights"
    disk.mkdir()
    unshare = isolated(disk, "size=1m")[:2]
    mounted = [*unshare, "sh", "-c", 'mount --bind "$0" "$1" && shift && exec "$@"', disk, data]
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--no-nanny", "--nthreads", "1"]
        with subprocess.Popen([*mounted, *command], stderr=subprocess.DEVNULL) as process:
            try:
                client.wait_for_workers(1, timeout=120)
                yield client, survey, disk
            finally:
                process.kill()


@pytest.fixture
def copied(node):
    """The node's disk holds a true copy, and there is no store yet."""
    _, survey, disk = node
    shutil.copytree(survey.folder / "nights", disk, dirs_exist_ok=True)
    shutil.rmtree(survey.store_path, ignore_errors=True)
    survey.edit(seed=0)
    wait_for(lambda: all(map(stable_signature, survey.files())))
    return node


def test_a_true_copy_serves(copied):
    client, survey, _ = copied
    assert survey.run(workers=None, client=client).ok
    assert numbers(survey.store_path) == survey.fresh_numbers()
    files = json.loads((survey.store_path / "index.json").read_text())
    assert str(survey.files()[0].stat().st_ino) in str(files)


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("fault", ["another", "cut", "missing"])
def test_other_data_at_the_same_path_are_refused(copied, fault, indexed):
    client, survey, disk = copied
    if indexed:
        survey.run()
        survey.edit(seed=1)
    first, second = sorted(disk.glob("*/*.fits"))[:2]
    first.write_bytes(second.read_bytes()[: 5000 if fault == "cut" else None])
    if fault == "missing":
        first.unlink()
    before = artefacts(survey)
    said = "cannot see the data file" if fault == "missing" else "finds other data"
    with pytest.raises(ClusterError, match=f"{said} .*{first.name}"):
        survey.run(workers=None, client=client)
    assert artefacts(survey) == before
    assert survey.run().ok
    assert numbers(survey.store_path) == survey.fresh_numbers()


def test_a_file_that_is_rewritten_meanwhile_is_read_again(survey):
    file = read_catalog(survey.catalog).files[0]
    before = wait_for(lambda: stable_signature(file.path))
    content = file.path.read_bytes()
    file.path.write_bytes(content[:5000])
    reading = read_file(file.path, file.options)[0]
    file.path.write_bytes(content)
    assert confirmed(file, reading, before).transient


@pytest.mark.parametrize("library", ["numpy", "scipy"])
def test_another_library_is_refused_before_anything_is_kept(copied, library):
    def pose(version):
        module = __import__(library)
        real, module.__version__ = module.__version__, version
        return real

    client, survey, _ = copied
    (real,) = client.run(pose, "1.0.0").values()
    try:
        with pytest.raises(ClusterError, match=rf"(?i)runs {library} 1\.0\.0, not {real}"):
            survey.run(workers=None, client=client)
    finally:
        client.run(pose, real)
    assert not artefacts(survey)
    assert not (survey.store_path / "index.json").exists()


def test_a_restarted_scheduler_is_explained(tmp_path):
    def restart(key, result):
        client.restart(wait_for_workers=False)

    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster) as client,
        Executor(ClusterChoice(client=client), tmp_path, [], print) as executor,
        pytest.raises(ClusterError, match=r"scheduler was restarted.*run again"),
    ):
        executor.run({"a": (int, 2), "b": (time.sleep, "a")}, restart, small=False)


def test_names_that_nfs_remembers_as_absent(survey, monkeypatch):
    """As in nfs(5), an artefact that was looked for stays absent until its folder is opened."""
    absent, is_whole, scandir, run = set(), Artefact.is_whole, os.scandir, Executor.run

    def cached(artefact):
        if not artefact.path.exists():
            absent.add(artefact.path)
        return artefact.path not in absent and is_whole(artefact)

    def opened(folder="."):
        absent.difference_update([path for path in absent if path.parent == Path(str(folder))])
        return scandir(folder)

    def elsewhere(*arguments, **options):
        with monkeypatch.context() as other_host:
            other_host.setattr(Artefact, "is_whole", is_whole)
            other_host.setattr(os, "scandir", scandir)
            run(*arguments, **options)

    monkeypatch.setattr(Artefact, "is_whole", cached)
    monkeypatch.setattr(os, "scandir", opened)
    monkeypatch.setattr(Executor, "run", elsewhere)
    assert survey.edit(error_models=["VAR"], jackknives=[]).run().ok
    assert list(survey.store.table()["error_model"]) == ["VAR", "VAR"]
