"""Lost fringes against the end of an exposure, in tables of scans."""

import io

import numpy as np
import pytest
from astropy.io import fits

import corrpipe
from corrpipe.catalog.catalog import read_catalog
from corrpipe.formats.oifits.reader import read_oifits
from corrpipe.formats.oifits.writer import encode_scans
from corrpipe.formats.raw.pavo import read_frames
from tests.helpers import Survey, rebuilt
from tests.pavo import pavo_survey


def bursts(*lengths, gap_s=30):
    starts = np.cumsum([0, *(0.4 * length + gap_s for length in lengths[:-1])])
    return np.concatenate([s + 0.4 * np.arange(n) for s, n in zip(starts, lengths, strict=True)])


def exposure(seconds, uv, star="Vega"):
    """`uv` is by "scan", by "exposure", or "constant"."""
    turned = {"scan": seconds[:, None], "exposure": seconds[:1], "constant": np.zeros(1)}[uv]
    return corrpipe.Scans(
        target=star,
        mjd=60000.3 + seconds / 86400,
        pairs=[("E2", "W2")],
        u_m=150 + 1e-3 * turned,
        v_m=[20.0],
        wavelength_m=[0.7e-6, 0.75e-6],
        v2=np.random.default_rng(0).normal(0.3, 0.01, (len(seconds), 1, 2)),
        array="CHARA",
    )


def in_one_table(exposures, keep_header=False):
    hdus = fits.open(io.BytesIO(encode_scans(exposures)))
    tables = [hdu for hdu in hdus if hdu.name == "OI_VIS2"]
    columns = {c: np.concatenate([t.data[c] for t in tables]) for c in tables[0].data.names}
    merged, content = rebuilt(tables[0], **columns), io.BytesIO()
    if keep_header:
        merged.header["NS_NROWS"] = tables[0].header["NS_NROWS"]
    fits.HDUList([*(hdu for hdu in hdus if hdu.name != "OI_VIS2"), merged]).writeto(content)
    return content.getvalue()


def scan_counts(content):
    found = read_oifits(content, "scans").observations
    return [len(o.v2.scans) for o in sorted(found, key=lambda o: o.info.mjd)]


@pytest.mark.parametrize("uv", ["scan", "exposure"])
@pytest.mark.parametrize(
    "seconds", [bursts(*[20] * 5), bursts(*[8] * 12), bursts(90, 70), bursts(25, 12, gap_s=1260)]
)
def test_a_written_exposure_keeps_all_its_scans(seconds, uv):
    scans = exposure(seconds, uv)
    (observation,) = read_oifits(encode_scans(scans), "scans").observations
    assert observation.v2.points.value == pytest.approx(scans.v2.mean(axis=0)[0])


@pytest.mark.parametrize(
    ("lengths", "uv"),
    [([20] * 5, "exposure"), ([8] * 12, "exposure"), ([8] * 12, "scan"), ([60, 4, 17], "scan")],
)
def test_dropouts_in_other_writers_files(lengths, uv):
    assert scan_counts(in_one_table([exposure(bursts(*lengths), uv)])) == [sum(lengths)]


@pytest.mark.parametrize("uv", ["scan", "exposure", "constant"])
@pytest.mark.parametrize(("length", "apart_s"), [(100, 70), (20, 600), (100, 4000)])
def test_merged_exposures_stay_separate(uv, length, apart_s):
    exposures = [exposure(k * apart_s + bursts(length), uv) for k in range(3)]
    assert scan_counts(encode_scans(exposures)) == [length] * 3
    assert scan_counts(in_one_table(exposures, keep_header=True)) == [length] * 3


def test_a_series_written_as_one_is_still_cut_into_its_exposures():
    assert scan_counts(encode_scans(exposure(bursts(50, 60, gap_s=600), "scan"))) == [50, 60]


@pytest.mark.parametrize("uv", ["scan", "exposure", "constant"])
def test_another_star_ends_an_exposure(uv):
    stars = ("Vega", "Deneb", "Vega")
    exposures = [exposure(100 * k + bursts(8, 14), uv, star) for k, star in enumerate(stars)]
    assert scan_counts(in_one_table(exposures)) == [22] * 3


@pytest.mark.parametrize("uv", ["scan", "exposure"])
def test_init_sees_sparse_scans(tmp_path, uv):
    (tmp_path / "a.fits").write_bytes(in_one_table([exposure(bursts(*[15] * 6), uv)]))
    corrpipe.init(tmp_path)
    assert [entry["kind"] for entry in Survey(tmp_path).settings["data"]] == ["scans"]


def test_the_gaps_of_real_frames(real_data, tmp_path):
    """Two nights of PAVO's kept frames, as OIFITS."""
    survey = pavo_survey(tmp_path, real_data / "pavo-frames/epsCep", "21101*.pav")
    kept = []
    for file in read_catalog(survey.catalog).files:
        mjd = read_frames(file.path.read_bytes()).mjd[list(file.options.pavo.kept_frames)]
        kept.append(((mjd - 60000.3) * 86400, file.options.pavo.star))
    kept.sort(key=lambda item: item[0][0])
    counts = [len(seconds) for seconds, _ in kept]
    assert scan_counts(encode_scans([exposure(s, "scan", star) for s, star in kept])) == counts
    assert scan_counts(in_one_table([exposure(s, "exposure", star) for s, star in kept])) == counts
