"""Every benchmark runs, at a size too small for its figures to mean anything."""

import contextlib
import inspect
import io
import os
import subprocess
from pathlib import Path

import pytest

from benchmarks import harness
from benchmarks.parts import PARTS
from corrpipe.cli.main import main
from corrpipe.results.site.drawing import Drawing, Easel

NEED_THE_RELEASE = ("survey", "new_night", "report")


def has_the_release():
    """A shallow clone and an unpacked sdist lack it."""
    command = ["git", "cat-file", "-e", harness.RELEASE_COMMIT]
    return not subprocess.run(command, cwd=harness.ROOT, capture_output=True).returncode


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("benchmarks")


@pytest.mark.parametrize("name", PARTS)
def test_a_part_prints_its_rows(name, scratch, request, monkeypatch, capsys):
    if name in NEED_THE_RELEASE and not has_the_release():
        pytest.skip("the repository's history is not here")
    if name == "pmoired":
        pytest.importorskip("pmoired", reason="it is installed only for `make bench`")
    if name in ("in_memory", "pmoired", "shape_memory"):
        request.getfixturevalue("real_data")
    in_a_new_process = harness.command

    def command(*arguments, **options):
        """In this process where it can be: starting workers would take most of the time."""
        arguments = [str(argument) for argument in arguments]
        is_the_release = Path.cwd().parent == scratch
        if is_the_release or arguments[0] not in ("run", "fit", "report"):
            return in_a_new_process(*arguments, **options)
        arguments += ["--workers", "0"]
        with contextlib.redirect_stdout(io.StringIO()):
            seconds, status = harness.timed(lambda: main(arguments))
        assert status == 0
        return harness.Run(seconds, 1.0)

    def blank(_, panel):
        return Drawing({f"{panel.name}.png": os.urandom(8)}, 1, 1)

    monkeypatch.setattr(Easel, "draw", blank)
    for module in (harness, inspect.getmodule(PARTS[name])):
        monkeypatch.setattr(module, "command", command, raising=False)
        monkeypatch.setattr(module, "SCRATCH", scratch, raising=False)
    for option, value in (("tiny", True), ("rounds", 1), ("cpu", True)):
        monkeypatch.setattr(harness.OPTIONS, option, value)
    PARTS[name]()
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    assert rows
    assert all(row.count("|") == 5 for row in rows)
