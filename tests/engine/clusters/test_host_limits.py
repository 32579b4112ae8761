"""Open files, and the pages that other users of the machine could read."""

import resource
import subprocess
import sys
import urllib.error
import urllib.request

import pytest

import corrpipe
from corrpipe.engine.clusters.batch import BatchCluster
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.local import local_cluster
from corrpipe.engine.clusters.open_files import FILES_PER_LOCAL_WORKER, room_for_open_files

UNDER_A_HARD_LIMIT = """
import resource
from corrpipe.engine.clusters.local import local_cluster
resource.setrlimit(resource.RLIMIT_NOFILE, (60, 60))
with local_cluster(3): pass
"""


def test_the_usual_limit_is_raised_for_a_large_pool_and_put_back():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
    try:
        with room_for_open_files(128, FILES_PER_LOCAL_WORKER):
            assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 128 * FILES_PER_LOCAL_WORKER
        assert resource.getrlimit(resource.RLIMIT_NOFILE) == (1024, hard)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_a_hard_limit_that_is_too_low_is_explained():
    done = subprocess.run([sys.executable, "-c", UNDER_A_HARD_LIMIT], capture_output=True)
    assert b"the limit is 60; use at most 2 workers, or have the hard limit raised" in done.stderr


def status_of(scheduler, page):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{scheduler.http_server.port}/{page}") as answer:
            return answer.status
    except urllib.error.HTTPError as error:
        return error.code


def pages_served(scheduler):
    pages = ("status", "json/identity.json", "info/main/logs.html", "metrics")
    return [page for page in pages if status_of(scheduler, page) == 200]


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("setting", ["on", "off"])
def test_the_dashboard_can_be_turned_off(monkeypatch, tmp_path, command, setting):
    monkeypatch.setenv("CORRPIPE_DASHBOARD", setting)
    command("sbatch", "echo 1")
    command("scancel", "")
    with local_cluster(0) as cluster:
        assert bool(pages_served(cluster.scheduler)) == (setting == "on")
    with BatchCluster(ClusterConfig("slurm", 1, "4GiB", 600, interface="lo")) as batch:
        batch.start(tmp_path)
        assert bool(pages_served(batch.cluster.scheduler)) == (setting == "on")


def test_a_misspelt_setting_does_not_leave_the_dashboard_on(monkeypatch):
    monkeypatch.setenv("CORRPIPE_DASHBOARD", "of")
    with pytest.raises(corrpipe.UsageError, match="must be 'on' or 'off'"), local_cluster(0):
        pass
