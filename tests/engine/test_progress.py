"""Progress in a batch log."""

import contextlib
import time
from types import SimpleNamespace

import pytest

from corrpipe.engine import progress
from corrpipe.engine.progress import Progress


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.mark.parametrize("shown", [True, False])
def test_lines_keep_coming_while_one_task_runs(monkeypatch, capsys, shown):
    assert progress.HEARTBEAT_S < 30
    monkeypatch.setattr(progress, "HEARTBEAT_S", 0.02)
    with contextlib.closing(Progress(shown)) as log:
        log.expect("fit", 1, cost_s=600)
        time.sleep(0.5)
    lines = capsys.readouterr().err.count("about 10 min left; fit: 0/1 stars\n")
    assert lines >= 2 if shown else lines == 0
    time.sleep(0.1)
    assert capsys.readouterr().err == ""


def test_the_time_left_follows_the_cost_and_the_pace(clock):
    log = Progress(False)
    log.expect("index", 10, unit="files")
    clock.now = 1000
    assert log.summary() == "after 17 min, time left not known yet; index: 0/10 files"
    log.advance("index", 10)
    log.expect("bootstrap", 100, cost_s=100)
    log.expect("fit", 2, cost_s=900)
    # A tenth of the cost took 10 s, although it was nearly all of the count.
    clock.now += 10
    log.advance("bootstrap", 100, cost_s=100)
    assert log.summary() == "after 17 min, about 90 s left; fit: 0/2 stars"
    clock.now += 30
    assert "about 60 s left" in log.summary()
    clock.now += 570
    assert "slower than estimated" in log.summary()
    log.advance("fit", 1, cost_s=450)
    assert "slower than estimated" in log.summary()
    clock.now += 450
    assert "about 49 s left" in log.summary()


def test_a_short_run_logs_no_progress(clock, capsys):
    with contextlib.closing(Progress(True)) as log:
        log.expect("fit", 2)
        clock.now = 3
        log.advance("fit", 1)
        clock.now = 30
        log.advance("fit", 1)
    assert capsys.readouterr().err == "fit: 2/2 stars\n"


def test_time_in_the_queue_is_not_taken_for_slow_work(clock):
    log = Progress(False)
    log.expect("fit", 10, cost_s=100)
    clock.now = 7200
    log.waited(7200)
    assert "about 2 min left once there are workers" in log.summary()
    clock.now += 5
    log.advance("fit", 1, cost_s=10)
    assert "about 45 s left;" in log.summary()
