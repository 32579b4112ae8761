"""A claim lapses at once only if its owner is provably gone."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import corrpipe
from corrpipe.store import lock
from tests.helpers import unavailable, wait_for

HOLD = """
import pathlib, sys
from corrpipe.store.lock import WriterLock
with WriterLock(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


@pytest.fixture
def owner(tmp_path):
    """A process that holds the lock of `tmp_path`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], **pipes) as process:
        process.stdout.readline()
        yield process
        process.kill()


def is_held(root):
    try:
        with lock.WriterLock(root):
            return False
    except corrpipe.UsageError:
        return True


def stop_heartbeat(root):
    (claim,) = root.glob("locks/*.claim")
    os.utime(claim, (time.time() - lock.LEASE_S - 5,) * 2)


def test_a_suspended_owner_keeps_its_claim_and_a_dead_one_loses_it_at_once(owner, tmp_path):
    psutil.Process(owner.pid).suspend()
    stop_heartbeat(tmp_path)
    assert is_held(tmp_path)
    os.utime(next(tmp_path.glob("locks/*.claim")))
    owner.kill()
    wait_for(lambda: psutil.Process(owner.pid).status() == psutil.STATUS_ZOMBIE)
    assert lock.active_writer(tmp_path) is None
    owner.wait()
    assert not is_held(tmp_path)


@pytest.mark.parametrize("error", [psutil.NoSuchProcess, psutil.AccessDenied])
def test_an_owner_that_proc_does_not_show(owner, tmp_path, monkeypatch, error):
    """As under the mount option hidepid, at levels 2 and 1."""

    def hidden(pid):
        raise error(pid)

    monkeypatch.setattr(psutil, "Process", hidden)
    assert is_held(tmp_path)


def test_an_owner_outside_our_container(owner, tmp_path):
    inside = ["unshare", "--map-root-user", "--pid", "--fork", "--mount-proc"]
    if subprocess.run(["env", *inside, "true"], capture_output=True).returncode:
        unavailable("this test hides a process, which needs user namespaces")
    command = [*inside, sys.executable, "-c", HOLD, tmp_path]
    rival = subprocess.run(command, input="\n", capture_output=True, text=True)
    assert f"another corrpipe is writing to it (process {owner.pid}" in rival.stderr


def test_an_owner_on_another_host_of_the_same_name(owner, tmp_path):
    """Every Linux host numbers its first namespace alike, so only the boot tells them apart."""
    owner.kill()
    owner.wait()
    (claim,) = tmp_path.glob("locks/*.claim")
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    claim.write_text(claim.read_text().replace(boot, "another-boot"))
    assert is_held(tmp_path)
    stop_heartbeat(tmp_path)
    assert not is_held(tmp_path)


@pytest.mark.parametrize("text", ["", "[]", "reused"])
def test_a_doubtful_claim_holds_until_its_lease_ends(tmp_path, text):
    reused = {"host": "here", "machine": lock._machine(), "pid": os.getpid(), "started": -9}
    (tmp_path / "locks").mkdir()
    (tmp_path / "locks/other.claim").write_text(json.dumps(reused) if text == "reused" else text)
    assert is_held(tmp_path)
    stop_heartbeat(tmp_path)
    assert not is_held(tmp_path)
