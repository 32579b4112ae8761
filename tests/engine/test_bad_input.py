"""What is wrong is named, and everything else completes."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import corrpipe
from corrpipe.core.errors import DataError
from corrpipe.data.names import name_key
from corrpipe.formats.oifits.reader import read_oifits
from corrpipe.stages.fit import FitStage
from tests.helpers import Survey, cli, fit_files, messages, numbers, oifits, rebuilt, result
from tests.reference.direct import disc


def test_bad_files_are_named_and_the_rest_completes(survey):
    before, good = numbers(survey.store_path), survey.files()[0]
    content = good.read_bytes()
    huge = content.replace(b"NAXIS2  =                  240", b"NAXIS2  =      999999999999999")
    causes = {
        "cut": (content[:30000], "truncated"),
        "cut_header": (content[:3000], "truncated"),
        "text": (b"<html>", "not a FITS file"),
        "empty": (b"", "it is empty"),
        "huge": (huge, "claims"),
        "zip": (gzip.compress(content)[:-300], "damaged gzip"),
    }
    for name, (bad, _) in causes.items():
        (good.parent / f"{name}.fits").write_bytes(bad)
    done = cli("run", survey.catalog, "--store", survey.store_path)
    assert done.returncode == 1
    for name, (_, cause) in causes.items():
        assert any(f"/{name}.fits: " in line and cause in line for line in done.stderr.splitlines())
    after = numbers(survey.store_path)
    assert b"incomplete" in after["results"]
    assert [name for name in after if after[name].replace(b"incomplete", b"") != before[name]] == []
    assert "6 failures" in cli("status", survey.store_path).stdout


@pytest.fixture(scope="module")
def sample_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "a.fits"
    oifits().writeto(path)
    return path.read_bytes()


@given(
    st.lists(
        st.tuples(st.floats(0, 1, exclude_max=True), st.binary(min_size=1, max_size=8)),
        min_size=1,
        max_size=30,
    )
)
def test_corrupt_bytes_give_points_or_a_plain_error(sample_file, edits):
    content = bytearray(sample_file)
    for where, junk in edits:
        at = int(where * (len(content) - 8))
        content[at : at + len(junk)] = junk
    try:
        with np.errstate(all="ignore"):
            found = read_oifits(bytes(content), "calibrated")
    except DataError:
        return
    assert all(
        np.isfinite(o.v2.points.value + o.v2.points.frequency).all() for o in found.observations
    )


def test_points_and_stars_without_calibrators(survey):
    for path in sorted(survey.files()[0].parent.glob("*CAL*")):
        path.unlink()
    run = survey.run()
    assert run.ok
    assert "SCI 01: 36 points (A0-G1 2024-01-01: 6," in messages(run.warnings)
    assert "have no usable calibrator" in messages(run.warnings)

    for path in survey.files("*CAL_0[1-4]"):
        path.unlink()
    for _ in range(2):
        run = survey.run()
        assert messages(run.failures) == "SCI 01: no point has a usable calibrator"
        assert run.stages["calibrate"]["failed"] == 1
    assert result(survey.store_path, target="SCI 01")["status"].startswith("failed: no point")
    assert result(survey.store_path, target="SCI 02")["status"] == "ok"


def test_a_failed_star_is_tried_again(survey, monkeypatch):
    run_part = FitStage.run_part

    def flaky(stage, task, part, cache):
        if task.star == name_key("SCI 02"):
            raise MemoryError
        return run_part(stage, task, part, cache)

    survey.edit(error_models=["VAR"])
    with monkeypatch.context() as patch:
        patch.setattr(FitStage, "run_part", flaky)
        assert messages(survey.run().failures).startswith("SCI 02: out of memory")
    assert result(survey.store_path, "VAR", "SCI 01")["status"] == "ok"
    assert survey.run().ok
    assert survey.computed() == dict.fromkeys(
        ("fit", "jackknife", "calibrator_jackknife", "nights", "shape"), 1
    )


def test_unbracketed_and_far_points_are_warned_about(survey):
    for path in sorted(survey.files()[0].parent.glob("*CAL*"))[2:]:
        path.unlink()
    assert "36 points (2024-01-01: 36) are not bracketed" in messages(survey.run().warnings)
    survey.edit(transfer_function={"time_scale_h": 0.001})
    run = survey.run()
    assert "are far from every calibrator" in messages(run.warnings)
    assert run.ok


def test_a_kind_that_the_file_contradicts(survey, tmp_path):
    run = corrpipe.fit(survey.files()[:1], tmp_path / "a")
    assert "like single scans, but its kind is 'calibrated'" in messages(run.warnings)

    hdus = oifits()
    hdus[0].header["HIERARCH ESO PRO CATG"] = "TARGET_RAW_INT"
    assert "says that it is not calibrated" in messages(fit_files(tmp_path / "b", hdus).warnings)
    for kind, said in (
        ("scans", "is it 'averaged'?"),
        ("pboot", "do not repeat"),
        ("table", "is a FITS file"),
    ):
        wrong = Survey.create(tmp_path / "b", data=[{"files": "*.fits", "kind": kind}])
        assert said in messages(wrong.run().failures)


def test_a_file_that_fails_in_the_bootstrap_spares_its_neighbours(survey):
    with fits.open(survey.files("*SCI_01")[0], mode="update") as hdus:
        for name, width in (("OI_VIS2", 6), ("OI_T3", 4)):
            hdus[name].data = hdus[name].data[: 12 * width]
    run = survey.edit(block_length=10).run()
    assert "block_length 10 is over half of an observation's 12 scans" in messages(run.failures)
    assert [
        result(survey.store_path, target=star)["n_points"] for star in survey.store.targets
    ] == [54, 72]


def test_too_many_points_are_refused(tmp_path):
    run = fit_files(tmp_path, oifits(times=1, channels=1700), bootstraps=100_000)
    assert "an observation has 10200 points; the limit is 10000" in messages(run.failures)


@pytest.mark.parametrize(
    "arguments",
    [
        ("fit", "absent.fits", "--store", "s"),
        ("fit", "a.fits", "--store", "s", "--limb-darkening", "cubic:1"),
        ("fit", "a.fits", "--store", "s", "--workers", "-1"),
        ("fit", "a.fits", "--store", "a.fits"),
        ("simulate", "s", "--stars", "0"),
        ("status", "s"),
        ("report", "."),
    ],
)
def test_wrong_calls_exit_2_and_change_nothing(tmp_path, arguments):
    (tmp_path / "a.fits").touch()
    done = cli(*arguments, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.startswith("corrpipe: error: ")
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]


def test_a_file_whose_scans_are_nearly_all_flagged_is_no_failure(survey):
    with fits.open(survey.files("*SCI_01")[0], mode="update") as hdus:
        hdus["OI_VIS2"].data["FLAG"][30:] = True
    run = survey.run()
    assert run.ok
    assert "left out 18 V² points that have under 10 good scans" in messages(run.warnings)


@pytest.mark.parametrize("rows", [1, 2, 18])
def test_very_few_or_noiseless_points(tmp_path, rows):
    hdus = oifits(channels=1)
    data = hdus["OI_VIS2"].data
    data["VIS2DATA"][:, 0] = disc(np.hypot(data["UCOORD"], data["VCOORD"]) / 1.5e-6, 2.0)
    hdus["OI_VIS2"] = rebuilt(hdus["OI_VIS2"], slice(rows))
    for row in corrpipe.Store(fit_files(tmp_path, hdus).store).table():
        assert np.sqrt(row["squared_mas2"]) == pytest.approx(2, rel=0.01), row
        # One V² of 0.8 could be a point source with a bad calibration, which only SYS/ML knows.
        lone = rows == 1 and row["error_model"] == "SYS/ML"
        assert row["status"] == ("unresolved" if lone else "ok")
