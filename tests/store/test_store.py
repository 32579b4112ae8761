"""The store's format, and what happens when it is damaged or cannot be written."""

import json
import os
import resource
import shutil
import subprocess
import time
import warnings
from unittest import mock

import numpy as np
import pytest
import xarray
import zarr
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import corrpipe
from corrpipe.store import lock
from corrpipe.store.artefact import GROUP, Artefact
from corrpipe.store.chunks import Variable
from corrpipe.store.groups import GroupReader, encode_group
from tests.helpers import COMMAND, cli, isolated, numbers, snapshot


def test_every_group_opens_in_xarray(reduced):
    groups = list(reduced.store_path.glob("*/*/data.zarr"))
    assert {path.parts[-3] for path in groups} == {"bootstrap", "calibrate", "check", "fit"}
    with warnings.catch_warnings(action="error"):
        for path in groups:
            assert xarray.open_zarr(path, chunks=None).load().attrs["format_version"] == 2
    star = reduced.store.star("sci_01")
    dataset = xarray.open_zarr(star.zarr_path)
    assert dataset["covariance"].dims == ("point", "other_point")
    assert dataset["v2_bootstraps"].coords["wavelength_m"].attrs["units"] == "m"
    np.testing.assert_array_equal(
        dataset["raw_bootstraps"] / dataset["transfer_bootstraps"], star.cube()
    )
    codecs = json.loads((star.zarr_path / "v2_bootstraps/zarr.json").read_text())["codecs"]
    assert [codec["name"] for codec in codecs] == ["bytes", "crc32c"]


@given(
    arrays(
        st.sampled_from(["f4", "f8", ">f8", "i4", "i8", "?"]),
        array_shapes(max_dims=2, min_side=0, max_side=23),
    )
    | st.lists(st.text(st.characters(codec="utf-8", min_codepoint=1))).map(
        lambda texts: np.array(texts, dtype=str)
    ),
    st.sampled_from([16, 100, 10**6]),
)
def test_zarr_and_corrpipe_read_what_was_written(tmp_path_factory, values, chunk_bytes):
    artefact, values = Artefact(tmp_path_factory.mktemp("group"), "fit", "0" * 24), values.T
    with mock.patch("corrpipe.store.chunks._CHUNK_BYTES", chunk_bytes):
        files = encode_group({"a": Variable(("x", "y")[: values.ndim], values)}, {})
    artefact.write({}, {}, files)
    np.testing.assert_array_equal(GroupReader(artefact).read("a"), values)
    for consolidated in (True, False):
        group = zarr.open_group(artefact.path / GROUP, mode="r", use_consolidated=consolidated)
        np.testing.assert_array_equal(group["a"][...], values)
    if values.ndim == 2 and values.size:
        rows = np.arange(len(values))[np.arange(len(values)) % 5 != 3]
        out = np.empty_like(values[rows])
        GroupReader(artefact).read_rows("a", rows, out, np.roll(np.arange(len(rows)), 2))
        np.testing.assert_array_equal(out, np.roll(values[rows], -2, axis=0))


def test_zarr_itself_notices_a_flipped_bit(survey):
    path = survey.store.star("SCI 01").zarr_path / "v2_bootstraps"
    flip(path / "c.0.0")
    with pytest.raises(ValueError, match="checksum"):
        zarr.open_array(path, mode="r")[...]


def test_tables_have_the_promised_columns_and_units(reduced):
    results = Table.read(reduced.store_path / "results.ecsv")
    promised = (
        "target error_model diameter_mas diameter_err_mas chi2_r n_points sigma_sys status "
        "upper_limit_mas"
    )
    assert results.colnames[:9] == promised.split()
    assert (len(results), results["diameter_mas"].unit) == (22, "mas")
    jackknife = Table.read(reduced.store_path / "jackknife.ecsv")
    promised = "target error_model kind left_out diameter_mas diameter_err_mas flagged"
    assert jackknife.colnames[:7] == promised.split()
    assert jackknife["left_out"][0] == "A0-G1 2024-01-01"
    run = json.loads((reduced.store_path / "run.json").read_text(), parse_constant=pytest.fail)
    assert (run["stages"]["bootstrap"]["computed"], run["stages"]["fit"]["computed"]) == (24, 2)


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


HARM = {"deleted": os.unlink, "truncated": lambda path: os.truncate(path, 50), "flipped": flip}


@pytest.mark.parametrize("harm", HARM)
@pytest.mark.parametrize(
    "file", ["data.zarr/v2_bootstraps/c.0.0", "data.zarr/v2_bootstraps/zarr.json", "manifest.json"]
)
def test_damage_is_never_read_and_is_rebuilt(survey, harm, file):
    star, before = survey.store.star("SCI 01"), numbers(survey.store_path)
    cube, path = star.cube(), star.zarr_path.parent / file
    HARM[harm](path)
    with pytest.raises(corrpipe.StoreError, match="run again to rebuild"):
        survey.store.star("SCI 01").cube()
    if harm == "flipped":
        (problem,) = corrpipe.verify(survey.store_path)
        assert str(path.relative_to(survey.store_path)) in problem
    survey.run()
    assert survey.computed() == {"calibrate": 1}
    np.testing.assert_array_equal(survey.store.star("SCI 01").cube(), cube)
    assert numbers(survey.store_path) == before
    assert corrpipe.verify(survey.store_path) == []


def test_damage_met_during_a_run_is_rebuilt_in_that_run(survey):
    flip(next(survey.store_path.glob("bootstrap/*/data.zarr/v2_raw/c.0.0")))
    assert survey.edit(transfer_function={"time_scale_h": 0.5}).run().ok
    assert survey.computed()["bootstrap"] == 24
    assert numbers(survey.store_path) == survey.fresh_numbers()


def test_verify_exit_status_and_lost_bookkeeping(survey):
    before = numbers(survey.store_path)
    assert cli("verify", survey.store_path).returncode == 0
    shutil.rmtree(next(survey.store_path.glob("fit/*")))
    flip(survey.store_path / "index.json")
    done = cli("verify", survey.store_path)
    assert done.returncode == 1
    assert "index.json fails its checksum" in done.stdout
    assert "manifest.json is missing" in done.stdout
    flip(survey.store_path / "current.json")
    with pytest.raises(corrpipe.StoreError, match="cannot tell what is in use"):
        corrpipe.clean(survey.store_path)
    survey.run()
    assert survey.computed() == {"index": 24, "fit": 1}
    assert numbers(survey.store_path) == before


@pytest.mark.parametrize(
    ("marker", "said"),
    [('{"format_version": 3}', "newer"), ("{", "damaged"), (None, "not a corrpipe store")],
)
def test_foreign_folders_are_refused_untouched(survey, marker, said):
    path = survey.store_path / "corrpipe-store.json"
    if marker:
        path.write_text(marker)
    else:
        shutil.rmtree(survey.store_path)
        (survey.store_path / "runs").mkdir(parents=True)
        (survey.store_path / "index.json").write_text("{}")
    before = snapshot(survey.folder)
    for call in (lambda _: survey.run(), corrpipe.clean, corrpipe.verify, corrpipe.report):
        with pytest.raises(corrpipe.UsageError, match=said):
            call(survey.store_path)
    assert snapshot(survey.folder) == before


def test_a_claim_from_another_machine_holds_until_its_lease_ends(survey):
    claim = survey.store_path / "locks/other.claim"
    claim.write_text(json.dumps({"host": "node7", "machine": "node7", "pid": 1, "started": 0}))
    with pytest.raises(corrpipe.UsageError, match="process 1 on node7; if that run has died"):
        survey.run()
    assert "node7" in corrpipe.status(survey.store_path).writer
    os.utime(claim, (time.time() - lock.LEASE_S - 5,) * 2)
    assert survey.run().ok
    assert not list(claim.parent.iterdir())


def test_space_is_estimated_before_starting(survey, monkeypatch):
    shutil.rmtree(survey.store_path)
    usage = shutil.disk_usage(survey.folder)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10**6))
        with pytest.raises(corrpipe.StoreError, match=r"about \d+ MB are needed and 1 MB are free"):
            survey.run()
    assert not (survey.store_path / "bootstrap").exists()


def test_a_write_that_fails_midway_loses_nothing(survey):
    before = numbers(survey.store_path)
    survey.edit(seed=1)
    done = cli(
        "run",
        survey.catalog,
        "--store",
        survey.store_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000,) * 2),
    )
    assert (done.returncode, "cannot write to" in done.stderr) == (1, True)
    assert numbers(survey.store_path) == before
    assert corrpipe.verify(survey.store_path) == []


@pytest.mark.parametrize(
    ("options", "said"), [("size=40k", "the disk is full"), ("ro", "read-only")]
)
def test_full_and_read_only_file_systems(survey, tmp_path, options, said):
    disk = tmp_path / "disk"
    disk.mkdir()
    mounted = isolated(disk, options)
    done = subprocess.run(
        [*mounted, *COMMAND, "run", survey.catalog, "--store", disk], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert said in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr


def test_running_out_of_inodes_is_named(survey, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    command = [*isolated(disk, "nr_inodes=16"), *COMMAND, "run", survey.catalog, "--store", disk]
    done = subprocess.run([*command, "--workers", "0"], capture_output=True, text=True)
    assert (done.returncode, "inodes" in done.stderr.splitlines()[-1]) == (1, True), done.stderr
