"""Workers on two hosts, which `make test-hosts` makes as network namespaces with their own names.

The driver has a third. No link leaves the three, and they share this machine's file system.
"""

import contextlib
import os
import shlex
import shutil
import signal
import subprocess
from collections import Counter

import pytest

import corrpipe
from tests.engine.clusters.slurm import cluster_file
from tests.helpers import COMMAND, Survey, artefacts, numbers, unavailable, wait_for

pytestmark = pytest.mark.hosts

# Every Python process of a job loads this, and notes its host for each artefact that it completes.
WITNESS = """
import os, socket, sys
def note(event, arguments):
    if event == "os.rename" and os.path.exists(f"{arguments[0]}/manifest.json"):
        with open(os.path.join(os.path.dirname(__file__), "made"), "a") as stream:
            print(socket.gethostname(), file=stream)
sys.addaudithook(note)
"""


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def remove(namespace):
    for pid in subprocess.check_output(["ip", "netns", "pids", namespace]).split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
    ip(f"netns delete {namespace}")


def on(host):
    """The start of a command that runs on a host."""
    named = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', host]
    return ["ip", "netns", "exec", host, *named]


@pytest.fixture
def hosts():
    """The head node, whose eth0 is a bridge, and two nodes that are plugged into it."""
    if os.getuid() or not shutil.which("ip"):
        unavailable("this test makes network namespaces, which needs root and iproute2")
    head, *nodes = names = [f"corrpipe-{os.getpid()}-{name}" for name in ("head", "a", "b")]
    with contextlib.ExitStack() as stack:
        for name in names:
            ip(f"netns add {name}")
            stack.callback(remove, name)
        ip(f"-n {head} link add eth0 type bridge")
        for port, node in enumerate(nodes):
            ip(f"-n {head} link add port{port} type veth peer name eth0 netns {node}")
            ip(f"-n {head} link set port{port} master eth0 up")
        for number, name in enumerate(names, 1):
            ip(f"-n {name} address add 192.0.2.{number}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
            ip(f"-n {name} link set lo up")
        yield names


def test_one_of_two_hosts_is_cut_off_in_mid_run(hosts, tmp_path, command):
    head, kept, lost = hosts
    survey = Survey.simulate(tmp_path / "survey", 1000, stars=8, nights=2, observations=2)
    (tmp_path / "sitecustomize.py").write_text(WITNESS)
    (tmp_path / "made").touch()
    # A stand-in for Slurm, which gives the first job to the host that will be lost.
    for name, host in (("first", lost), ("later", kept)):
        command(name, f'exec {shlex.join(on(host))} bash "$1"')
    command(
        "sbatch",
        'cp "$1" job.$$; start=$(mkdir taken 2>/dev/null && echo first || echo later)\n'
        "setsid $start job.$$ >log.$$ 2>&1 </dev/null & echo Submitted batch job $!",
    )
    command("scancel", 'kill -KILL -- "-$1" 2>/dev/null; true')
    prologue = [f"export PYTHONPATH={tmp_path}:$PYTHONPATH"]
    file = cluster_file(tmp_path, jobs=2, interface="eth0", prologue=prologue)

    def made():
        return Counter((tmp_path / "made").read_text().split())

    run = [*on(head), *COMMAND, "run", survey.catalog, "--store", survey.store_path]
    with subprocess.Popen([*run, "--cluster", file], stderr=subprocess.PIPE, text=True) as driver:
        try:
            wait_for(lambda: min(made()[kept], made()[lost]) >= 3 or driver.poll() is not None, 300)
            # The host's processes live on, and its connections fall silent without closing.
            ip(f"-n {head} link set port1 down")
            at_the_cut = len(artefacts(survey))
            errors = driver.communicate(timeout=600)[1]
        finally:
            driver.kill()
    assert driver.returncode == 0, errors
    assert made().keys() == {kept, lost}
    assert "has ended; another takes its place" in errors
    assert at_the_cut < len(artefacts(survey)) / 2
    assert all("tls://192.0.2.1:" in job.read_text() for job in tmp_path.glob("job.*"))
    assert numbers(survey.store_path) == survey.fresh_numbers()
    assert not corrpipe.verify(survey.store_path)
