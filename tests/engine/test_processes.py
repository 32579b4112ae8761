"""Real worker processes and real signals."""

import contextlib
import os
import pty
import random
import shutil
import signal
import subprocess
import sys
import time

import dask
import distributed
import psutil
import pytest

import corrpipe
from corrpipe.engine.clusters.local import local_cluster
from tests.helpers import COMMAND, Survey, artefacts, cli, messages, numbers, running, wait_for


def alive(processes):
    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if is_alive(process)]


def workers_of(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    """A survey that takes a few seconds, with an uninterrupted run's numbers."""
    design = {"stars": 4, "nights": 2, "pointings": 1, "observations": 2, "scans": 30}
    survey = Survey.simulate(tmp_path_factory.mktemp("longer"), bootstraps=2000, **design)
    return survey, survey.fresh_numbers()


@pytest.fixture
def unreduced(longer, tmp_path):
    shutil.copytree(longer[0].folder, tmp_path / "survey", ignore=shutil.ignore_patterns("fresh"))
    return Survey(tmp_path / "survey")


@pytest.mark.parametrize("workers", [1, 2])
def test_worker_count_does_not_change_a_bit(longer, unreduced, workers):
    done = cli("run", unreduced.catalog, "--store", unreduced.store_path, "--workers", workers)
    assert done.returncode == 0
    assert numbers(unreduced.store_path) == longer[1]
    assert "fit 4 computed" in done.stdout
    assert "\x1b" not in done.stderr + done.stdout
    assert "SCI 04  SYS/ML" in done.stdout


def test_sigkill_at_twenty_random_moments(survey):
    """Each run has a new seed to compute, and is killed after a random share of its work."""
    rng, interrupted = random.Random(0), 0
    survey.edit(shape_checks=[])
    for seed in range(1, 21):
        before, stored = numbers(survey.store_path), artefacts(survey)
        survey.edit(seed=seed, error_models=["COV", "SYS/ML"])
        # From before the first artefact to the publication of the tables.
        goal = len(stored) + rng.randint(0, 15)
        with running(survey, "--workers", "2" if seed % 5 == 0 else "0") as process:
            wait_for(lambda: list(survey.store_path.glob("locks/*.claim")))
            wait_for(lambda goal=goal: len(artefacts(survey)) >= goal or process.poll() is not None)
            time.sleep(rng.uniform(0, 0.03))
        interrupted += process.returncode == -signal.SIGKILL

        left = numbers(survey.store_path)
        assert survey.store.star("SCI 01").cube().shape == (72, 400)
        assert len(survey.store.table()) > 0
        finished = {path: path.stat().st_mtime_ns for path in artefacts(survey) - stored}
        assert survey.run().ok
        assert all(path.stat().st_mtime_ns == written for path, written in finished.items())
        assert survey.computed().get("fit", 0) == 2 - sum(p.parts[-3] == "fit" for p in finished)
        after = survey.fresh_numbers()
        assert numbers(survey.store_path) == after
        assert all(table in (before[name], after[name]) for name, table in left.items())
    assert interrupted >= 15
    assert corrpipe.verify(survey.store_path) == []
    assert not list(survey.store_path.glob("scratch/*"))


def test_a_killed_worker_a_second_writer_and_the_listening_sockets(longer, unreduced):
    with running(unreduced, "--workers", "2") as process:
        wait_for(lambda: artefacts(unreduced))
        os.killpg(process.pid, signal.SIGSTOP)
        for call in (lambda _: unreduced.run(), corrpipe.clean):
            with pytest.raises(
                corrpipe.UsageError, match=f"another corrpipe .*process {process.pid}"
            ):
                call(unreduced.store_path)
        workers = workers_of(process)
        sockets = [c for p in (psutil.Process(process.pid), *workers) for c in p.net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
        workers[0].kill()
        os.killpg(process.pid, signal.SIGCONT)
        assert "Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode == 0
    assert numbers(unreduced.store_path) == longer[1]


@pytest.mark.parametrize(
    ("number", "whole_group"),
    [(signal.SIGINT, True), (signal.SIGTERM, False), (signal.SIGKILL, False)],
)
def test_signals_leave_no_workers(unreduced, number, whole_group):
    with running(unreduced, "--workers", "2") as process:
        wait_for(lambda: artefacts(unreduced))
        workers = workers_of(process)
        assert len(workers) == 2
        started = psutil.Process(process.pid).children(recursive=True)
        (os.killpg if whole_group else os.kill)(process.pid, number)
        errors = process.communicate(timeout=30)[1]
        wait_for(lambda: not alive(started), 30)
    assert not (unreduced.store_path / "results.ecsv").exists()
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number
        assert "Traceback" not in errors
        assert not list(unreduced.store_path.glob("locks/*"))


def test_progress_bars_on_a_terminal(survey):
    survey.edit(error_models=["VAR"])
    ours, theirs = pty.openpty()
    command = [*COMMAND, "run", survey.catalog, "--store", survey.store_path]
    with subprocess.Popen(
        command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert "━" in shown.decode()
    assert "2/2" in shown.decode()


def test_help_and_small_jobs_import_little(survey):
    def imported(*arguments):
        command = [sys.executable, "-X", "importtime", "-m", "corrpipe", *arguments]
        lines = subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stderr.splitlines()
        return {line.split("|")[-1].strip() for line in lines}

    assert "numpy" not in imported("--help")
    survey.edit(error_models=["VAR"])
    small = imported("run", survey.catalog, "--store", survey.store_path)
    assert "scipy" in small
    assert not {"distributed", "astropy", "matplotlib"} & small


def test_a_script_needs_no_main_guard(survey, tmp_path):
    survey.edit(error_models=["VAR"])
    script = tmp_path / "script.py"
    script.write_text("import corrpipe, sys\nprint(corrpipe.run(*sys.argv[1:], workers=1).ok)\n")
    done = subprocess.run(
        [sys.executable, script, survey.catalog, survey.store_path],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.stdout == "True\n"


@pytest.mark.parametrize("name", ["short", "long" * 30])
def test_workers_start_whatever_the_current_and_temporary_folders(survey, tmp_path, name):
    survey.edit(error_models=["VAR"], jackknives=[])
    (tmp_path / "script.py").write_text("import corrpipe.cli.main as m, sys\nsys.exit(m.main())")
    (folder := tmp_path / name).mkdir()
    (folder / "corrpipe.py").write_text("raise SystemExit('a namesake of the package')")
    done = subprocess.run(
        [sys.executable, "../script.py", "run", survey.catalog, "--store", "s", "--workers", "1"],
        cwd=folder,
        env=os.environ | ({} if name == "short" else {"TMPDIR": str(folder)}),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr


def test_a_stage_that_always_kills_its_worker_spares_the_stages_before_it(survey):
    class Sabotage(distributed.WorkerPlugin):
        def setup(self, worker):
            from corrpipe.stages.calibrator_jackknife import CalibratorJackknife

            CalibratorJackknife.run_part = lambda *_: os._exit(1)

    survey.edit(exclude=[{"star": "SCI 02"}], error_models=["VAR"])
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.register_plugin(Sabotage())
        run = corrpipe.run(survey.catalog, survey.store_path, client=client)
    assert "SCI 01: its calibrator_jackknife failed: it killed its worker" in messages(run.failures)
    assert survey.computed() == {"fit": 1, "nights": 1, "shape": 1, "jackknife": 1}
    assert survey.run().ok
    assert survey.computed() == {"calibrator_jackknife": 1}
