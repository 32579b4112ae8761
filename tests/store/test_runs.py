"""Earlier runs, the low-rank covariance, and stores that lost something of their own."""

import errno
import json
import os
import pickle
import shutil

import numpy as np
import pytest
from astropy.table import Table

import corrpipe
from corrpipe.core.errors import StoreError
from corrpipe.formats.tables.ecsv import EcsvRows, ecsv_text
from corrpipe.results.star_loadings import pairs_file
from corrpipe.store import layout, lock
from corrpipe.store.covariance import KINDS, StarCovariance
from corrpipe.store.publication import Publication, publish_files
from corrpipe.store.reader import rows_of

STATE = {"artefacts": [], "stars": {}, "calibrators": {}, "observations_by_night": {}}


def publish(root, value, **more):
    """A run whose one table holds `value`."""
    identifier = f"{value:012d}"
    report = {"format_version": 1, "run_id": identifier, "versions": {"corrpipe": "9"}}
    report |= {"finished": "", "settings": {}}
    table = ecsv_text({"value": (int, "")}, [(value,)])
    files = {"run.json": json.dumps(report).encode(), "results.ecsv": table.encode()}
    publish_files(root, STATE, files | more, identifier)


def value(root, run=None):
    return rows_of(corrpipe.Store(root, run), "results")[0]["value"]


@pytest.fixture
def root(tmp_path):
    layout.create_store(tmp_path / "store")
    for number in (10, 20, 30):
        publish(tmp_path / "store", number)
    return tmp_path / "store"


def test_earlier_runs_stay_until_clean_is_asked(root):
    corrpipe.clean(root)
    assert [run.number for run in corrpipe.Store(root).runs()] == [1, 2, 3]
    assert [value(root, run) for run in (None, 1, "2", "000000000010", 3)] == [30, 10, 20, 10, 30]
    opened, mine = corrpipe.Store(root, 1), root / "runs/0002-000000000020/notes.txt"
    mine.write_text("mine")
    assert corrpipe.status(root).runs == 3
    assert corrpipe.clean(root, earlier_runs=True) > 0
    assert (corrpipe.status(root).runs, mine.read_text()) == (1, "mine")
    assert pickle.loads(pickle.dumps(opened)).table()["value"][0] == 10
    for gone in (1, 2):
        with pytest.raises(corrpipe.UsageError, match=f"keeps no run '{gone}'; its runs are 3$"):
            corrpipe.Store(root, gone)
    publish(root, 40)
    assert corrpipe.Store(root).run.number == 4


def test_a_table_that_a_run_does_not_write_is_not_left_behind(root):
    publish(root, 40, **{"extra.ecsv": b""})
    assert corrpipe.Store(root).tables == ["results", "extra"]
    publish(root, 50)
    assert not os.path.lexists(root / "extra.ecsv")
    assert corrpipe.Store(root, 4).tables == ["results", "extra"]


def test_a_copy_without_links_opens_and_is_mended(root, tmp_path):
    def links(folder, names):
        return [name for name in names if os.path.islink(os.path.join(folder, name))]

    copy = shutil.copytree(root, tmp_path / "copy", ignore=links)
    assert (value(copy), value(copy, 2)) == (30, 20)
    assert "results.ecsv is missing" in corrpipe.verify(copy)
    publish(copy, 40)
    assert [value(copy, run) for run in (1, 2, 3, 4)] == [10, 20, 30, 40]
    assert corrpipe.verify(copy) == []


def test_any_small_file_may_be_lost(root, tmp_path):
    own = [
        path.relative_to(root) for path in root.rglob("*") if path.is_symlink() or path.is_file()
    ]
    assert len(own) == 14
    for number, name in enumerate(own):
        copy = shutil.copytree(root, tmp_path / str(number), symlinks=True)
        (copy / name).unlink()
        assert layout.is_store(copy)
        layout.renew_marker(copy)
        publish(copy, 40)
        assert (copy / layout.MARKER).exists()
        assert (value(copy), corrpipe.verify(copy)) == (40, []), name
        assert corrpipe.Store(copy).runs()[-1].number == 4


def test_litter_makes_no_folder_foreign(tmp_path):
    for name in (".DS_Store", "._store", "Thumbs.db"):
        (tmp_path / name).write_text("litter")
    assert not layout.is_store(tmp_path)
    (tmp_path / "index.json").write_text("{}")
    with pytest.raises(corrpipe.UsageError, match="not a corrpipe store"):
        layout.is_store(tmp_path)


def test_clean_needs_no_room_but_yields_to_a_writer(root, monkeypatch):
    def full(_):
        raise StoreError(os.strerror(errno.ENOSPC))

    with lock.WriterLock(root):
        monkeypatch.setattr(lock.WriterLock, "__enter__", full)
        with pytest.raises(corrpipe.UsageError, match="in use"):
            corrpipe.clean(root, earlier_runs=True)
    assert corrpipe.status(root).runs == 3
    corrpipe.clean(root, earlier_runs=True)
    assert corrpipe.status(root).runs == 1


def test_rows_are_read_as_astropy_reads_them():
    schema = {"target": (str, ""), "x": (float, "W / m2"), "n": (int, ""), "flag": (bool, "")}
    names = ["# 1", 'a "b" c', "α Cen", "a", "α Cen"]
    text = ecsv_text(schema, [(n, 1 / (k + 3), k, k % 2) for k, n in enumerate(names)])
    table, rows = Table.read(text.splitlines(), format="ascii.ecsv"), EcsvRows(text)
    assert [tuple(row.values()) for row in rows.all()] == table.as_array().tolist()
    found = [[row["n"] for row in rows.of(name)] for name in (*names[:4], "b")]
    assert found == [[0], [1], [2, 4], [3], []]


def loading_rows(loadings, errors):
    """From a (kind, star, cause) array."""
    return [
        {"target": f"S{star}", "kind": KINDS[kind], "cause": str(cause)}
        | {"loading_mas": loadings[kind, star, cause], "diameter_err_mas": errors[star]}
        for star, kind, cause in zip(*np.nonzero(loadings.swapaxes(0, 1)), strict=True)
    ]


@pytest.mark.parametrize("seed", range(3))
def test_the_expansion_equals_the_dense_product(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(2, 12, 14)) * (rng.random((2, 12, 14)) < 0.1)
    loadings[seed % 2, np.arange(12), np.arange(12)] = 0.5
    loadings[1] *= seed > 0  # one kind may have no cause at all
    errors, parts = rng.uniform(5, 6, 12), loadings @ loadings.swapaxes(1, 2)
    expected = parts.sum(0)
    np.fill_diagonal(expected, errors**2)
    covariance = StarCovariance(loading_rows(loadings, errors))
    np.testing.assert_allclose(covariance.matrix(), expected, atol=1e-14)
    rows = EcsvRows("".join(covariance.table_text())).all()
    pairs = [(int(row["target"][1:]), int(row["other_target"][1:])) for row in rows]
    assert pairs == list(zip(*np.nonzero(np.triu(expected)), strict=True))
    for (i, j), row in zip(pairs, rows, strict=True):
        dense = [expected[i, j], expected[i, j] / errors[i] / errors[j], *parts[:, i, j]]
        assert list(row.values())[2:] == pytest.approx(dense)


def test_the_file_of_pairs_is_written_again_only_if_it_must_be(root):
    def run(scale):
        rows, loadings = loading_rows(np.full((2, 3, 1), scale), np.ones(3)), str(scale).encode()
        pairs = pairs_file(rows, loadings, Publication(root))
        publish(root, 1, **{"star_loadings.ecsv": loadings, "star_covariance.ecsv": pairs})
        return path.stat().st_ino, path.read_text()

    path = root / "star_covariance.ecsv"
    first = run(0.1)
    assert run(0.1) == first
    path.write_text("edited")
    assert corrpipe.verify(root) == ["star_covariance.ecsv is not as the last run wrote it"]
    assert run(0.1)[1] == first[1] != run(0.2)[1]
