"""PAVO's frames, and the positions that their baselines need."""

import gzip

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

import corrpipe
from corrpipe.calibration.resample import Resampling, resample
from corrpipe.catalog.catalog import read_catalog
from corrpipe.core.errors import UsageError
from corrpipe.data.sky import Position
from corrpipe.formats import readers
from corrpipe.formats.raw.pavo import CHARA, TELESCOPES_M, projected_baseline_m
from tests.helpers import Survey, count_setups, messages, result
from tests.pavo import pavo_survey, position, star_entries, write_idl
from tests.reference.direct import disc

QUICK = {"bootstraps": 100, "error_models": ["SYS/ML"], "jackknives": []}
SCIENCE, CALIBRATOR = "HD 211336", "HD 218376"
SECOND = "211014_2_HD_211336.pav"
WAVELENGTH_UM = np.linspace(0.85, 0.65, 6)


def write_exposure(folder, number, star, mas, loss=0.9, **changes):
    """Sixty frames with a gap of five minutes. The first ten have no fringes, and are not kept."""
    seconds = 0.4 * np.arange(60) + 300 * (np.arange(60) > 40)
    mjd = 59501.2 + 0.01 * number + seconds / 86400
    length_m = np.abs(projected_baseline_m("E2", "W1", Position(**position(star)), mjd))
    v2 = 0.4 * loss * disc(length_m[:, None] / (1e-6 * WAVELENGTH_UM), mas)
    v2 += np.random.default_rng(number).normal(0, 0.002, v2.shape)
    v2[:10] = 0
    path = folder / f"211014_{number}_{star.replace(' ', '_')}.pav"
    variables = {"v2": v2, "v2exp": np.full(6, loss), "wavscale": WAVELENGTH_UM}
    variables |= {"time": mjd - 51544.5, "id_tels": ["W1", "E2", "S2"], "pavo_config": [1, 1, 0]}
    write_idl(path, **variables | changes)
    write_idl(folder / f"{path.name}.ind", picked=np.arange(10, 60))


@pytest.fixture
def night(tmp_path):
    for number in (1, 3, 5):
        write_exposure(tmp_path, number, CALIBRATOR, 0.307)
    for number in (2, 4):
        write_exposure(tmp_path, number, SCIENCE, 0.5, loss=0.7)
    return pavo_survey(tmp_path, tmp_path, **QUICK)


@pytest.mark.parametrize("star", ["HD 211336", "HD 28024"])
def test_baselines_agree_with_astropy_in_the_horizontal_frame(star):
    """There, v lies along the sky towards the Earth's axis."""
    mjd = 59501.3 + np.linspace(0, 0.1, 3)
    site = EarthLocation.from_geodetic(*CHARA)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        frame = AltAz(obstime=Time(mjd, format="mjd"), location=site)
        seen = SkyCoord(*position(star).values(), unit=units.deg).transform_to(frame)
    towards = seen.cartesian.xyz.value[[1, 0, 2]].T
    latitude = np.radians(CHARA.latitude_deg)
    east = np.cross([0, np.cos(latitude), np.sin(latitude)], towards)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    for first, second in (("E1", "S1"), ("S2", "W2"), ("E2", "W1")):
        baseline = np.subtract(TELESCOPES_M[second], TELESCOPES_M[first])
        expected = (east + 1j * np.cross(towards, east)) @ baseline
        found = projected_baseline_m(first, second, Position(**position(star)), mjd)
        assert np.abs(found - expected).max() < 0.005


def test_frames_give_the_diameter(night):
    run = night.run()
    row = result(run.store)
    assert run.ok
    assert row["diameter_mas"] == pytest.approx(0.5, abs=0.002)
    assert row["n_points"] == 2 * 4
    assert (row["target"], row["errors_from"]) == (SCIENCE, "bootstrap")


def test_the_kept_frames_and_the_position_decide_what_is_redone(night):
    ind = night.folder / f"{SECOND}.ind"
    ind.unlink()
    run = night.run()
    assert run.ok
    assert f"{SECOND}: not used: no .pav.ind" in messages(run.warnings)
    assert result(run.store)["n_points"] == 4

    v2 = []
    for first in (10, 5):
        write_idl(ind, picked=np.arange(first, 60))
        night.run()
        v2.append(night.store.star(SCIENCE).cube()[..., 0].sum())
        assert night.computed()["bootstrap"] == 1
    # Five frames without fringes lower one of the two exposures.
    assert v2[1] / v2[0] == pytest.approx((1 + 50 / 55) / 2, abs=0.002)
    night.run()
    assert not night.computed()
    night.edit(targets={SCIENCE: position(SCIENCE) | {"dec_deg": 40}}).run()
    assert night.computed()["bootstrap"] == 2


def test_a_bad_file_is_named_and_the_rest_is_reduced(night):
    folder = night.folder
    faults = {
        6: ({"pavo_config": [1, 1, 1]}, "only two-telescope"),
        7: ({"v2": np.ones((60, 3, 6))}, "the shape (60, 3, 6)"),
        8: ({"id_tels": ["W1", "X9", "S2"]}, "W1, X9"),
        9: ({"wavscale": 1000 * WAVELENGTH_UM}, "wavscale"),
        10: ({}, "truncated"),
        11: ({}, "no IDL save file"),
        12: ({}, "lacks v2"),
        13: ({}, "of another exposure"),
        14: ({}, "211014_14_HD_211336.pav.ind: "),
    }
    for number, (changes, _) in faults.items():
        write_exposure(folder, number, SCIENCE, 0.5, **changes)
    whole = (folder / SECOND).read_bytes()
    (folder / "211014_10_HD_211336.pav").write_bytes(whole[:1000])
    (folder / "211014_11_HD_211336.pav").write_text("V2 = 0.3")
    write_idl(folder / "211014_12_HD_211336.pav", other=[1.0])
    write_idl(folder / "211014_13_HD_211336.pav.ind", picked=np.arange(61))
    (folder / "211014_14_HD_211336.pav.ind").write_bytes(b"")
    (folder / "renamed.pav").write_bytes(whole)
    write_exposure(folder, 15, "HD 214734", 0.3)
    write_exposure(folder, 16, "HD 201834", 0.2)
    run = night.edit(
        targets=night.settings["targets"] | {"HD 201834": {"ra_deg": 140, "dec_deg": 0}}
    ).run()
    expected = {f"211014_{k}_HD_211336.pav": cause for k, (_, cause) in faults.items()}
    expected |= {"renamed.pav": "only its name", "211014_15_HD_214734.pav": "has no position"}
    expected["211014_16_HD_201834.pav"] = "position of HD 201834 must be wrong"
    causes = {failure.subject.rpartition("/")[2]: failure.message for failure in run.failures}
    assert causes.keys() == expected.keys()
    for name, cause in expected.items():
        assert cause in causes[name]
    assert result(run.store)["diameter_mas"] == pytest.approx(0.5, abs=0.002)


def test_other_beams_are_another_setup_and_files_may_be_compressed(night):
    for number, star in ((6, CALIBRATOR), (7, SCIENCE)):
        beams = {"id_tels": ["S2", "E2", "W1"], "pavo_config": [0, 1, 1]}
        write_exposure(night.folder, number, star, 0.4, **beams)
    for path in list(night.folder.glob("211014_7*")):
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    run = night.edit(data=[{"files": ["*.pav", "*.pav.gz"], "kind": "pavo"}]).run()
    assert (count_setups(run.store), result(run.store)["n_points"]) == (2, 3 * 6)


def position_in(night, table, **settings):
    (night.folder / "stars.csv").write_text(table)
    night.edit(**{"targets": [SCIENCE], "target_tables": ["stars.csv"]} | settings)
    return read_catalog(night.catalog).position_of(SCIENCE)


@pytest.mark.parametrize(
    "table",
    [
        "name,ra_deg,dec_deg\nHD 211336,333.75,-0.5",
        "HD;RA (h);Dec\n211336;22,25;-0,5",
        "name,RAJ2000,DEJ2000\nHD_211336,22 15 00.0,-00 30 00",
        "name,RA,Dec\nHD 211336,22:15,−00:30",
        "name,RA,Dec\nHD 211336,22h15m00s,-0°30′00″",
        "name,RA,Dec\nHD 211336,333d45m,-0d30m",
        "name,RA [rad],Dec [rad]\nHD 211336,5.82503638,-0.00872665",
    ],
)
def test_positions_in_tables(night, table):
    assert position_in(night, table) == pytest.approx((333.75, -0.5), abs=1e-6)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("22.25,57", "may be degrees or hours"),
        ("333.75,", "no declination"),
        ("333 45 00,57", "no right ascension"),
        ("22 75 00,57", "over 60"),
        ("333.75,57\nHD 211336,333.75,58", "two positions"),
    ],
)
def test_doubtful_positions_are_refused(night, rows, cause):
    with pytest.raises(UsageError, match=f"stars.csv: line 2.*{cause}"):
        position_in(night, f"name,RA,Dec\nHD 211336,{rows}")


def test_a_calibrator_takes_its_size_and_its_position_from_either_place(night):
    table = night.folder / "calibrators.csv"
    table.write_text("name,diameter,error,RA,Dec\nHD 218376,0.307,0.015,23 06 36.9,+59 25 11")
    night.edit(calibrators={}, calibrator_tables=[table.name])
    found = read_catalog(night.catalog).position_of(CALIBRATOR)
    assert found == pytest.approx(tuple(position(CALIBRATOR).values()))
    table.write_text("name,diameter,error\nHD 218376,0.307,0.015")
    run = night.edit(calibrators={CALIBRATOR: position(CALIBRATOR)}).run()
    assert result(run.store)["diameter_mas"] == pytest.approx(0.5, abs=0.002)
    with pytest.raises(UsageError, match="'diameter_mas' is missing"):
        night.edit(calibrator_tables=[]).run()
    with pytest.raises(UsageError, match="'dec_deg' is missing"):
        night.edit(calibrators={}, targets={SCIENCE: {"ra_deg": 333.8}}).run()


@pytest.mark.parametrize(("name", "exposures"), [("epsCep", 26), ("upsTau", 16)])
def test_real_folders_go_from_init_to_a_diameter(real_data, tmp_path, name, exposures):
    frames = real_data / "pavo-frames" / name
    draft = corrpipe.init(frames, output=tmp_path / "data_catalog.yaml").read_text()
    stars, survey = star_entries(frames), Survey(tmp_path)
    for star in (*stars["calibrators"], *stars["targets"]):
        assert f'"{star}": {{ra_deg: , dec_deg: }}' in draft
    assert [entry["kind"] for entry in survey.settings["data"]] == ["pavo"]
    run = survey.edit(**stars, **QUICK).run()
    row = result(run.store)
    assert run.ok
    assert row["n_points"] == 28 * exposures
    assert 0 < row["diameter_err_mas"] < 0.1 * row["diameter_mas"]
    assert ("211014_22_HD_28024.pav: not used" in messages(run.warnings)) == (name == "upsTau")


def test_the_bootstrap_gives_the_errors_of_pavos_pipeline(real_data, tmp_path):
    """The pipeline divides by √(N − 1) where a bootstrap has √N, and not by the expected loss."""
    settings, ratios = Resampling(bootstraps=2000), []
    for name in ("epsCep", "upsTau"):
        survey = pavo_survey(tmp_path / name, real_data / "pavo-frames" / name)
        for file in read_catalog(survey.catalog).files:
            found = readers.parse(file.path.read_bytes(), file.options)
            for observation in found.observations:
                (table,) = file.path.parent.glob(f"{file.path.name}_UT*.dat")
                error, loss = np.loadtxt(table, skiprows=1, usecols=(3, 4))[::-1].T
                scans = len(observation.v2.scans)
                drawn = resample([observation], {}, settings)[0].points.error
                ratios.append(drawn * loss / error * np.sqrt(scans / (scans - 1)))
    noise = 1 / np.sqrt(2 * settings.bootstraps)
    assert np.shape(ratios) == (87, 38)
    assert np.mean(ratios) == pytest.approx(1, abs=0.003)
    assert np.std(ratios) < 1.15 * noise
    assert np.abs(np.array(ratios) - 1).max() < 5 * noise
