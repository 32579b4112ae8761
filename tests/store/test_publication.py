"""A reader sees one run, whole, wherever the next one stops."""

import contextlib
import errno
import itertools
import os
import shutil

import pytest

import corrpipe
from corrpipe.core.errors import DamageError
from corrpipe.store.publication import Publication, publish_files, run_folders
from tests.helpers import result

NAMES = ("a.ecsv", "b.ecsv", "run.json")


def publish(root, run):
    publish_files(root, {"run": run}, dict.fromkeys(NAMES, str(run).encode()))


def seen(root):
    """As a program that knows nothing of corrpipe would read it."""
    return {int((root / name).read_text()) for name in NAMES} | {Publication(root).state["run"]}


class Stop(BaseException):
    pass


def stop_at(count, patch):
    """Like a kill, it also stops all that would tidy up."""
    calls = itertools.count()

    def stopping(function):
        def wrapper(*arguments, **options):
            if next(calls) >= count:
                raise Stop
            return function(*arguments, **options)

        return wrapper

    for name in ("replace", "rename", "symlink", "unlink", "rmdir", "fsync"):
        patch.setattr(os, name, stopping(getattr(os, name)))


def with_a_real_folder(source, copy):
    shutil.copytree(source, copy, symlinks=True)
    (copy / "runs/current").unlink()
    shutil.copytree(source / "runs/current", copy / "runs/current")


COPIES = {
    "with links": lambda source, copy: shutil.copytree(source, copy, symlinks=True),
    "following links": shutil.copytree,
    "following links to folders": with_a_real_folder,
    "as 1.0.0 wrote it": lambda s, c: shutil.copytree(s, c, ignore=shutil.ignore_patterns("runs")),
}


@pytest.mark.parametrize("copy", COPIES)
def test_a_stop_at_any_step_leaves_one_run(tmp_path, monkeypatch, copy):
    (tmp_path / "first").mkdir()
    publish(tmp_path / "first", 1)
    found = []
    for count in itertools.count():
        COPIES[copy](tmp_path / "first", root := tmp_path / str(count))
        try:
            with monkeypatch.context() as patch:
                stop_at(count, patch)
                publish(root, 2)
            break
        except Stop:
            found.append(seen(root))
        publish(root, 3)
        assert seen(root) == {3}
        kept = [int((folder / "a.ecsv").read_text()) for folder in run_folders(root)]
        assert kept in ([1, 2, 3], [1, 3] if found[-1] == {1} else None)
        assert len(os.listdir(root / "runs")) == len(kept) + 1
    assert found == [{1}] * found.count({1}) + [{2}] * found.count({2})
    assert found[0] != found[-1]


def test_a_new_file_appears_with_its_run(tmp_path, monkeypatch):
    for count in itertools.count():
        (root := tmp_path / str(count)).mkdir()
        publish_files(root, {"run": 1}, {})
        with contextlib.suppress(Stop), monkeypatch.context() as patch:
            stop_at(count, patch)
            publish_files(root, {"run": 2}, {"new.ecsv": b""})
        is_published = Publication(root).state["run"] == 2
        assert (root / "new.ecsv").exists() == is_published
        if is_published:
            break


def test_without_links_a_mixture_is_refused(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "no links here")

    monkeypatch.setattr(os, "symlink", refuse)
    publish(tmp_path, 1)
    publish(tmp_path, 2)
    assert seen(tmp_path) == {2}
    (tmp_path / "b.ecsv").write_text("1")
    with pytest.raises(DamageError, match="not as the last run wrote it"):
        Publication(tmp_path, ["b"]).read("b.ecsv")


def test_an_open_store_keeps_its_run(survey):
    store, before = survey.store, result(survey.store_path, target="SCI 01")
    survey.edit(exclude=[{"night": "2024-01-02"}], error_models=["SYS/ML"]).run()
    assert result(survey.store_path, target="SCI 01")["n_points"] == 36
    assert store.table()[0]["n_points"] == len(store.star("SCI 01").points()) == 72
    error = store.diameter_covariance()[1][0, 0] ** 0.5
    assert error == pytest.approx(before["diameter_err_mas"], rel=1e-12)


def test_verify_names_an_edited_table(survey):
    with (survey.store_path / "budget.ecsv").open("a") as stream:
        stream.write("\n")
    assert corrpipe.verify(survey.store_path) == ["budget.ecsv is not as the last run wrote it"]
    survey.run()
    assert corrpipe.verify(survey.store_path) == []
