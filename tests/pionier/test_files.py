"""`corrpipe scans` on files as they come: compressed, oddly written, damaged or incomplete."""

import gzip

import ncompress
import numpy as np
import pytest
from astropy.io import fits

import corrpipe
from corrpipe.formats.raw.writer import encode_raw
from corrpipe.simulation.raw_design import RawDesign
from corrpipe.simulation.raw_night import RawNights
from tests.helpers import cli, messages
from tests.pionier.nights import (
    KAPPA,
    LAMP,
    SCIENCE,
    SCIENCE_DARK,
    averages,
    edit,
    pixels,
    raw_files,
)


def quick_gzip(content):
    return gzip.compress(content, 1)


def reduce(folder):
    return corrpipe.scans(folder, output=folder / "scans")


def assert_as_clean(result, clean_night, tolerance=0):
    assert (result.warnings, result.failures) == ([], [])
    clean = sorted((clean_night / "scans").iterdir())
    assert [path.name for path in result.files] == [path.name for path in clean]
    for path, expected in zip(result.files, clean, strict=True):
        assert averages(path)[0] == pytest.approx(averages(expected)[0], rel=0, abs=tolerance)


def test_compressed_files_among_the_archive_s_other_files(night, clean_night):
    for number, path in enumerate(raw_files(night)):
        suffix, pack = (".Z", ncompress.compress) if number % 3 else (".gz", quick_gzip)
        path.with_name(path.name + suffix).write_bytes(pack(path.read_bytes()))
        path.unlink()
    (night / "readme.txt").write_text("Thank you for your request.")
    fits.writeto(night / "M.PIONIER.2015-05-01.fits", np.zeros(3))
    reduce(night)
    assert_as_clean(reduce(night), clean_night)  # its own output is not taken for raw files


def rewritten(form, offset=0, shuffle=False):
    def change(hdus):
        columns = [
            fits.Column(
                c.name,
                form,
                array=hdus[1].data[c.name].ravel().astype(int) + offset,
                bzero=offset or None,
            )
            if c.name.startswith("DATA")
            else c
            for c in hdus[1].columns
        ]
        table = fits.BinTableHDU.from_columns(columns[:: -1 if shuffle else 1], name=hdus[1].name)
        extra = fits.BinTableHDU.from_columns([fits.Column("X", "D", array=np.zeros(40_000))])
        del hdus[1]
        hdus.extend([extra, table, extra.copy()] if shuffle else [table])

    return change


@pytest.mark.parametrize(
    "change",
    [rewritten("E"), rewritten("J", shuffle=True), rewritten("I", offset=32768)],
    ids=["float, no TDIM", "long, reordered, extra tables", "unsigned"],
)
def test_what_is_only_guessed_of_the_format(night, clean_night, change):
    for path in raw_files(night):
        edit(path, change)
    assert_as_clean(reduce(night), clean_night, 1e-4)


@pytest.mark.parametrize("shutter_open", [True, False])
def test_three_telescopes(night, clean_night, shutter_open):
    files = raw_files(night)
    files[KAPPA[3]].unlink()
    sky, mjd = (
        RawNights(RawDesign(setup="rapid-free", scans=16, lost=0)),
        fits.getval(files[SCIENCE], "MJD-OBS"),
    )
    files[SCIENCE].write_bytes(
        encode_raw(sky.expose(sky.instrument(0), mjd, sky.science, (0, 1, 2)))
    )
    edit(files[SCIENCE], ISS_CONF_STATION4=None, ISS_CONF_INPUT4=None, INS_SHUT4_ST=shutter_open)
    result = reduce(night)
    assert messages(result.failures).count("it lacks beam 4") == 2
    (path,) = result.files
    assert list(fits.getdata(path, "OI_ARRAY")["STA_NAME"]) == ["A0", "G1", "J2"]
    (v2, phase), (all_v2, all_phase) = averages(path), averages(clean_night / "scans" / path.name)
    assert v2 == pytest.approx(all_v2[:3], rel=0.01)
    assert phase == pytest.approx(all_phase[:1], abs=1)


def saturate(scans):
    def change(hdus):
        pixels(hdus)[3][100 : 512 * scans : 512] = 32767

    return change


def overexpose(hdus):
    for column in pixels(hdus)[:24]:
        column[:] = np.minimum(20.0 * (column - column.min()), 5000) + column.min()


def cut(path, pack=bytes):
    content = pack(path.read_bytes())
    path.write_bytes(content[: len(content) // 2])


FAULTS = {
    "truncated": (cut, "truncated: HDU 1 (IMAGING_DATA)", "download it again"),
    "truncated .Z": (lambda p: cut(p, ncompress.compress), "truncated", "download it again"),
    "truncated gzip": (lambda p: cut(p, quick_gzip), "truncated", "download it again"),
    "empty": (lambda p: p.write_bytes(b""), "empty", "download it again"),
    "saturated": (lambda p: edit(p, saturate(16)), "saturated: every scan", "remove it"),
    "mostly saturated": (lambda p: edit(p, saturate(9)), "all but 7 of its 16 scans", "remove"),
    "full wells": (lambda p: edit(p, overexpose), "saturated: 16 of its 16", "lower gain"),
    "Wollaston": (lambda p: edit(p, INS_OPTI4_NAME="WOLL"), "Wollaston prism", "pndrs"),
    "disperser": (lambda p: edit(p, INS_OPTI3_NAME="PRISM"), "disperser 'PRISM'", "pndrs"),
    "no dark": (lambda p: edit(p, DET_DIT=0.002), "no dark", "download the DARK files"),
    "no scan": (lambda p: edit(p, lambda h: h[1].data["OPD"].fill(0)), "do not scan", "OPD"),
    "no time": (lambda p: edit(p, lambda h: h[1].data["TIME"].fill(0)), "TIME", "times"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_file_is_named_and_the_rest_is_reduced(night, fault):
    (spoil, *words), path = FAULTS[fault], raw_files(night)[SCIENCE]
    spoil(path)
    result = reduce(night)
    (failure,) = result.failures
    assert failure.subject.endswith(path.name)
    assert all(word in failure.message for word in words), failure.message
    assert len(result.files) == 2


def test_saturated_scans_are_left_out_aloud(night):
    edit(raw_files(night)[SCIENCE], saturate(3))
    result = reduce(night)
    assert "saturated: 3 of its 16 scans" in messages(result.warnings)
    flagged = fits.getdata(result.files[1], "OI_VIS2")["FLAG"].reshape(16, 6)
    assert flagged[:3].all() and not flagged[3:].any()


def test_damaged_calibrations_give_way_to_the_next_best(night):
    files = raw_files(night)
    cut(files[SCIENCE_DARK])
    rng = np.random.default_rng(0)

    def lamp_off(hdus):
        for column in pixels(hdus):
            column[:] = rng.normal(-15000, 10, column.shape)

    edit(files[LAMP], lamp_off)
    result = reduce(night)
    assert [f.subject.rpartition("/")[2] for f in result.failures] == [
        files[LAMP].name,
        files[SCIENCE_DARK].name,
    ]
    (warning,) = result.warnings
    assert "the wavelengths are nominal" in warning.message
    assert len(result.files) == 3


def test_an_unpacked_copy_counts_once(night):
    for path in raw_files(night):
        path.with_name(f"{path.name}.gz").write_bytes(quick_gzip(path.read_bytes()))
    result = reduce(night)
    assert (len(result.files), result.failures) == (3, [])
    assert messages(result.warnings).count("is a copy of") == 3


def test_the_command_s_exit_statuses(night, tmp_path):
    assert "wrote 3 per-scan" in cli("scans", night, "--output", tmp_path / "out").stdout
    raw_files(night)[KAPPA[0]].unlink()
    failed = cli("scans", night, "--output", tmp_path / "none")
    assert (failed.returncode, failed.stderr.count("no kappa set: download")) == (1, 3)
    for folder, why in ((tmp_path / "out", "holds no raw"), (tmp_path / "x", "not a folder")):
        with pytest.raises(corrpipe.UsageError, match=why):
            corrpipe.scans(folder, output=tmp_path / "none")
    assert not (tmp_path / "none").exists()
