import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table

import corrpipe
from corrpipe.data.names import name_key
from tests.reference.direct import disc

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "corrpipe"]
# Two stars that share no night and no calibrator: 24 observations, 72 points each.
SMALL = {
    "stars": 2,
    "stars_per_night": 1,
    "nights": 2,
    "pointings": 1,
    "observations": 2,
    "scans": 40,
}
TABLES = ("results", "jackknife", "budget", "star_covariance", "weights", "splits", "shape")


def cli(*arguments, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def unavailable(why):
    """Outside CI a missing prerequisite skips its tests; under CI it is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(why)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return found


@contextlib.contextmanager
def running(survey, *options):
    command = [*COMMAND, "run", survey.catalog, "--store", survey.store_path, *options]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, start_new_session=True) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def artefacts(survey):
    found = survey.store_path.glob("*/*/manifest.json")
    return {path for path in found if path.parts[-3] != "scratch"}


def isolated(folder, options):
    """The start of a command that alone sees an empty file system at `folder`."""
    prefix = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        f'mount -t tmpfs -o {options} none "$0" && exec "$@"',
        folder,
    ]
    if (
        not shutil.which("unshare")
        or subprocess.run([*prefix, "true"], capture_output=True).returncode
    ):
        unavailable("this test mounts a tmpfs, which needs user namespaces")
    return prefix


def snapshot(folder):
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.rglob("*") if p.is_file()}


def numbers(store_path):
    return {name: (store_path / f"{name}.ecsv").read_bytes() for name in TABLES}


def result(store_path, model="SYS/ML", target=None):
    store = corrpipe.Store(store_path)
    rows = store.table()
    name = next(name for name in store.targets if not target or name_key(name) == name_key(target))
    return rows[(rows["error_model"] == model) & (rows["target"] == name)][0]


def count_setups(store_path):
    return len(json.loads((store_path / "run.json").read_text())["setups"])


def messages(notices):
    return "\n".join(map(str, notices))


@dataclass
class Survey:
    folder: Path

    @classmethod
    def create(cls, folder, **settings):
        folder.mkdir(exist_ok=True)
        (folder / "data_catalog.yaml").write_text(yaml.safe_dump(settings))
        return cls(folder)

    @classmethod
    def simulate(cls, folder, bootstraps=400, shape_checks=(), **design):
        """The shape checks are a quarter of a small run's time, so a test must ask for them."""
        corrpipe.simulate(folder, **design)
        return cls(folder).edit(bootstraps=bootstraps, shape_checks=list(shape_checks))

    @property
    def catalog(self):
        return self.folder / "data_catalog.yaml"

    @property
    def store_path(self):
        return self.folder / "store"

    @property
    def store(self):
        return corrpipe.Store(self.store_path)

    @property
    def settings(self):
        return yaml.safe_load(self.catalog.read_text())

    def files(self, pattern="*"):
        return sorted(self.folder.glob(f"nights/*/{pattern}.fits"))

    def truth(self):
        return {row["target"]: row for row in Table.read(self.folder / "truth.ecsv")}

    def edit(self, **settings):
        return self.create(self.folder, **self.settings | settings)

    def run(self, **options):
        return corrpipe.run(self.catalog, self.store_path, **{"workers": 0} | options)

    def computed(self):
        stages = json.loads((self.store_path / "run.json").read_text())["stages"]
        return {stage: counts["computed"] for stage, counts in stages.items() if counts["computed"]}

    def fresh_numbers(self):
        corrpipe.run(self.catalog, self.folder / "fresh", workers=0)
        return numbers(self.folder / "fresh")


def bintable(name, header=(), **columns):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update({"EXTNAME": name, **dict(header)})
    return hdu


def oifits(
    stars=("Vega",),
    diameter=1.0,
    times=3,
    channels=3,
    mjd=60000.1,
    level=1.0,
    seed=0,
    insname="INS",
):
    """A clean averaged or calibrated file, built by astropy alone, for tests to alter."""
    rng = np.random.default_rng(seed)
    places = np.array([0, 40 + 20j, -30 + 70j, 90 - 35j])
    wavelength = np.linspace(1.5e-6, 1.8e-6, channels).astype(np.float32)
    header = {"INSNAME": insname, "ARRNAME": "VLTI", "DATE-OBS": "2023-02-25"}

    def rows(stations):
        grid = [
            (s, t, k) for t in range(times) for s in range(len(stars)) for k in range(len(stations))
        ]
        star, time, which = np.array(grid).T
        corners = places[np.array(stations)[which]] * np.exp(0.1j * time)[:, None]
        common = {
            "TARGET_ID": (star + 1).astype(np.int16),
            "TIME": 0.0 * time,
            "MJD": mjd + 0.01 * time + 0.003 * star,
            "INT_TIME": 60.0 + 0 * time,
            "STA_INDEX": (np.array(stations)[which] + 1).astype(np.int16),
            "FLAG": np.zeros((len(grid), channels), dtype=bool),
        }
        return common, np.diff(corners, axis=1).T, np.broadcast_to(diameter, len(stars))[star]

    common, (uv,), size = rows([(a, b) for a in range(4) for b in range(a + 1, 4)])
    v2 = disc(np.abs(uv)[:, None] / wavelength.astype(float), size[:, None])
    error = rng.uniform(0.008, 0.015, v2.shape)
    v2 = level * (v2 + error * rng.normal(size=v2.shape))
    vis2 = bintable(
        "OI_VIS2",
        header,
        **common,
        VIS2DATA=v2,
        VIS2ERR=level * error,
        UCOORD=uv.real,
        VCOORD=uv.imag,
    )
    common, (one, two), _ = rows([(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)])
    phase = rng.normal(size=common["FLAG"].shape)
    sides = {"U1COORD": one.real, "V1COORD": one.imag, "U2COORD": two.real, "V2COORD": two.imag}
    ones = np.ones(len(stars))
    names = ["A0", "B2", "C1", "D0"]
    return fits.HDUList(
        [
            fits.PrimaryHDU(),
            bintable(
                "OI_TARGET",
                TARGET_ID=np.arange(1, len(stars) + 1),
                TARGET=stars,
                RAEP0=120 * ones,
                DECEP0=-30 * ones,
            ),
            bintable("OI_ARRAY", {"ARRNAME": "VLTI"}, STA_INDEX=[1, 2, 3, 4], STA_NAME=names),
            bintable("OI_WAVELENGTH", header, EFF_WAVE=wavelength, EFF_BAND=wavelength / 20),
            vis2,
            bintable("OI_T3", header, **common, T3PHI=phase, T3PHIERR=1 + 0 * phase, **sides),
        ]
    )


def rebuilt(hdu, rows=slice(None), **columns):
    """A copy of a table with some of its rows, and some columns replaced or added."""
    kept = {name: np.array(hdu.data[name][rows]) for name in hdu.data.names}
    keywords = ("INSNAME", "ARRNAME", "DATE-OBS", "CORRNAME")
    return bintable(
        hdu.name, {k: hdu.header[k] for k in keywords if k in hdu.header}, **kept | columns
    )


def fit_files(folder, *files, **options):
    """Write HDU lists in a new folder and fit them; return the run's result."""
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{k}.fits" for k in range(len(files))]
    for path, hdus in zip(paths, files, strict=True):
        hdus.writeto(path)
    quick = {"bootstraps": 100, "workers": 0, "shape_checks": []}
    return corrpipe.fit(paths, folder / "store", **quick | options)
