"""Mutations of our own files, fed to the parsers that we wrote, under caps on time and memory.

Each must give a result or a refusal in our own words. For a long run, with other seeds:

    python -m tests.formats.fuzzing --cases 20000 --seed 1 --keep FOLDER
"""

import argparse
import bz2
import gzip
import io
import random
import re
import resource
import signal
import struct
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.table import Table

import corrpipe
from corrpipe.catalog.catalog import read_catalog
from corrpipe.core.errors import CorrpipeError
from corrpipe.data.sky import Position
from corrpipe.formats import readers
from corrpipe.formats.raw.pavo import pavo_options
from corrpipe.formats.tables.calibrators import CalibratorTable
from corrpipe.formats.tables.columns import TableOptions
from corrpipe.formats.tables.profiles import read_profile
from corrpipe.sources.discs import Disc
from tests.helpers import bintable, oifits, rebuilt
from tests.pavo import write_idl

CPU_LIMIT_S, MEMORY_LIMIT_BYTES = 5, 2**30
NUMBERS = "0 -1 1 2 7 0.5 -99 999999999 1e300 -1e300 1e-300 nan inf -inf 1e999 99999999999999999999"
VALUES = [*NUMBERS.split(), "", "T", "''", "'0A'", "'1PD(9)'", "'9999999999D'", "'3L'", "'2X'"]
VALUES += ["'1C'", "'8A'", "'4I'", "'%'", "'rad'", "'OI_VIS2'", "'OI_T3'", "'OI_CORR'", "'IMAGE'"]
WORDS = [*NUMBERS.split(), *"\"'#,;|\t\n\r\0%()[]{}:-*&!?<>\\", "", " ", "é", "\ufeff", "²", "٣"]
WORDS += ["1,5", "Total", "---", "null", "fit", "[]", "{}", "[[1]]", "{a: b}", "*a", "&a ", "<<: "]
WORDS += ["(km)", "(10**999 m)", "!!binary ", "9" * 5000, "a" * 100_000, " " * 100_000, "(" * 5000]
FLOATS = [0, -0.0, -1, np.nan, np.inf, -np.inf, 1e-320, 1e-30, 1e30, 1e300, 60000.1, 2.5e6]

VISIBILITIES = """\
target,instrument,MJD,stations,U (m),V (m),wavelength (nm),bandwidth,V2,e_V2,flag
Vega,VEGA,60000.25,E1E2,60.5,20.1,685,20,0.85,0.02,0
Vega,VEGA,60000.25,E1E2,60.5,20.1,705,20,0.86,0.02,0
Vega,VEGA,60000.25,E2W2,100.5,-40.1,685,20,0.55,0.02,1
Deneb,VEGA,60001.3,E1E2,50.5,30.1,685,20,0.75,0.03,0
"""
PAVO = "#B/lambda|V2|sigma_V2|U(meters)|V(meters)\n1.91E+08 0.63 0.05 86.2 -125.3\n"
PAVO += "1.93E+08 0.68 0.05 86.2 -125.3\n"
CALIBRATORS = """\
#Column\tName\t(A33)\tNormalised star name (preferably HD)
Name\tHD\tRAJ2000\tDEJ2000\tUDDH\tUDDK\te_LDD
 \t \t"h:m:s"\t"d:m:s"\tmas\tmas\tmas
----\t--\t---\t---\t---\t---\t---
* bet Cnc\t69267\t08 16 30.9\t+09 11 08\t4.9\t4.95\t0.4
HD   1434\t1434\t00 18 29.6\t-43 14 07\t0.941\t0.95\t0.013
"""
STARS = """\
name,RA,Dec,Plx,E_Plx,e_Plx,Fbol,e_Fbol,Teff,logg
,deg,,mas,,,10^-8 erg s-1 cm-2,%,K,
Vega,279.23,+38 47 01,130.2,0.4,0.3,2900,2,4800,4.2
HD 3,1.29,+45 13 45,7.5,0.1,0.1,5,3,4600,4.4
"""
PROFILE = "".join(f"{k / 8} {0.4 + k / 20:.3E} {0.6 + k / 20:.3E}\n" for k in range(9))
FRAMES = "231001_1_HD_3.pav"
GRID = "logg,Teff,Z,u,Filt\n" + "".join(
    f"{logg},{teff},0,0.{teff // 100},H\n" for logg in (4, 4.5, 5) for teff in (4500, 5000)
)
CATALOG = """\
seed: 3
bootstraps: 100
block_length: 2
data:
  - {files: "*.fits", kind: averaged, instrument: [GRAVITY_SC], bin_channels: 2}
  - files: [v.csv]
    kind: table
    target: Vega
    columns: {v2: V2, v2_error: e_V2}
    wavelength_um: 2.13
    wavelength_range_um: [1.5, 2.5]
    wavelength_scale: 1.0048
calibrators:
  HD 1434: &a {diameter_mas: 0.941, error_mas: 0.013}
  HD 12: {<<: *a, diameter_mas: {H: 0.5, K: 0.6}, aliases: [HIP 3]}
calibrator_tables: [{file: c.tsv, band: H, name_column: Name}]
transfer_function:
  time_scale_h: 0.8
  angle_scale_deg: .inf
  overrides:
    - {night: [56210, {from: 2013-01-01, to: 56326}], settings: {ESO DET DIT: 0.39}, error_floor: 0}
wavelength_error: 0.0035
wavelength_error_common: 0.002
smearing: power
systematics:
  PIONIER: {observation: {median: 0.012, factor: 2.5}}
error_models: [VAR, SYS/ML]
jackknives: [baseline]
shape_checks: [companion]
outputs: lean
setup_keywords: [ESO OBS ID]
exclude:
  - {star: Vega, baseline: A0-G1, night: 2024-01-31, reason: clouds}
  - {file: a.fits, wavelength_um: [1.6, 1.7]}
target_tables: [stars.csv]
limb_darkening_tables: [grid.csv]
targets:
  Deneb:
    teff_k: {value: 4750, error: 50}
    logg: 4.5
    feh: 0
    limb_darkening: {law: linear, value: grid}
    calibrators: [HD 12]
    expected_diameter_mas: {value: 2.1, error: 0.1}
    bolometric_flux_w_m2: {value: 2e-10, error: 4e-12}
  Vega: {aliases: [alf Lyr], limb_darkening: {law: power, value: fit}}
  alf Cen B:
    parallax_mas: {value: 747.17, error: 0.61}
    limb_darkening:
      - {law: linear, value: 0.68, error: 0.02, wavelength_um: [0.6, 0.9]}
      - {law: quadratic, value: [0.3, 0.1], wavelength_um: [2.0, 2.4]}
      - {law: profile, file: model.dat, column: 2, radius_ratio: 0.99, wavelength_um: [3, 4]}
"""


def _written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def _fits_samples(folder):
    correlated, bootstrapped = oifits(("Vega", "Deneb"), times=2), oifits(times=1, channels=24)
    correlated[0].header["HIERARCH ESO PRO JSDC DIAMETER"] = 1.1
    correlated["OI_VIS2"] = rebuilt(correlated["OI_VIS2"], CORRINDX_VIS2DATA=1 + 3 * np.arange(24))
    correlated["OI_VIS2"].header["CORRNAME"] = "C"
    correlated += [
        bintable("OI_CORR", {"CORRNAME": "C"}, IINDX=[1, 2], JINDX=[2, 9], CORR=[0.5, 0.1]),
        bintable("OIU_DIAM", TARGET_ID=[2], DIAM=[0.5], DIAMERR=[0.1]),
    ]
    bootstrapped["OI_WAVELENGTH"] = rebuilt(bootstrapped["OI_WAVELENGTH"], np.tile([0, 1], 12))
    noise = np.random.default_rng(0).normal(0.5, 0.1, (12, 3, 2))
    geometry = {"pairs": ["AB", "BC", "AC"], "u_m": [10, 20, 30], "v_m": [5, 5, 10]}
    scans = corrpipe.Scans(
        target="Vega",
        mjd=60000.1 + np.arange(12) / 86400,
        wavelength_m=[1.6e-6, 1.7e-6],
        v2=noise,
        norm=1 + noise,
        triangles=["ABC"],
        bispectrum=np.exp(1j * noise[:, :1]),
        **geometry,
    )
    corrpipe.write_scans(folder / "scans.fits", scans)
    return [
        ("calibrated", _written(correlated.writeto)),
        ("averaged", _written(oifits(times=2).writeto)),
        ("pboot", _written(bootstrapped.writeto)),
        ("scans", (folder / "scans.fits").read_bytes()),
    ]


def _pavo_samples(folder):
    """An exposure's frames, and the list of those that the observer kept."""
    write_idl(
        folder / FRAMES,
        v2=np.random.default_rng(0).normal(0.5, 0.1, (12, 3)),
        v2exp=np.full(3, 0.9),
        wavscale=[0.8, 0.7, 0.6],
        time=8673.8 + np.arange(12) / 86400,
        id_tels=["E1", "W1", "S1"],
        pavo_config=[1, 1, 0],
    )
    write_idl(folder / f"{FRAMES}.ind", picked=np.arange(11))
    return [(name, (folder / name).read_bytes()) for name in (FRAMES, FRAMES, f"{FRAMES}.ind")]


def samples(folder):
    """What to mutate, by parser: (how to read it, its bytes)."""
    (folder / "v.csv").write_text(VISIBILITIES)
    (folder / "c.tsv").write_text(CALIBRATORS)
    (folder / "stars.csv").write_text(STARS)
    (folder / "grid.csv").write_text(GRID)
    (folder / "model.dat").write_text(PROFILE)
    ecsv, listed = io.StringIO(), Table({"HD": [1434], "UDDH": [0.941], "e_LDD": [0.013]})
    Table.read(VISIBILITIES, format="ascii.csv").write(ecsv, format="ascii.ecsv")
    semicolons = VISIBILITIES.replace(",", ";").replace(".", ",")
    visibilities = VISIBILITIES, semicolons, PAVO, ecsv.getvalue()
    forms = (_written(lambda s, f=form: listed.write(s, format=f)) for form in ("fits", "votable"))
    return {
        "fits": _fits_samples(folder),
        "table": [("table", text.encode()) for text in visibilities],
        "calibrators": [("calibrators", c) for c in (*[CALIBRATORS.encode()] * 3, *forms)],
        "pavo": _pavo_samples(folder),
        "profile": [
            ("profile", text.encode()) for text in (PROFILE, f"mu H K\n{PROFILE}".replace(" ", ","))
        ],
        "catalogue": [
            *[("catalogue", CATALOG.encode())] * 3,
            ("stars.csv", STARS.encode()),
            ("grid.csv", GRID.encode()),
        ],
    }


def _mutate_fits(data, rng):
    cards = [m.start() for m in re.finditer(rb"[A-Z][A-Z0-9_ -]{7}= ", data) if m.start() % 80 == 0]
    blocks = [at for at in range(0, len(data), 2880) if not data[at : at + 2880].isascii()]
    starts = [*(at for at in cards if data.startswith(b"XTENSION", at)), len(data)]
    choice = rng.random()
    if choice < 0.3 and cards:
        at, value = rng.choice(cards), rng.choice(VALUES).encode()
        added = rng.choice([b"TSCAL", b"TZERO", b"TNULL", b"TUNIT"]) + b"%d" % rng.randint(1, 9)
        keyword = added.ljust(8) if rng.random() < 0.3 else data[at : at + 8]
        return data[:at] + (keyword + b"= " + value).ljust(80) + data[at + 80 :]
    if choice < 0.85 and blocks:
        # A cell, or with a stride that is often a row's width, a whole column.
        block, number = rng.choice(blocks), rng.choice(FLOATS)
        cell = rng.choice(
            [struct.pack(">d", number), np.array(number, ">f4").tobytes(), b"\xff\xff"]
        )
        widths = [int(w) for w in re.findall(rb"NAXIS1  = +(\d{1,4}) ", data[:block])] or [8]
        width, changed = max(widths[-1], 1), bytearray(data)
        first = block + rng.randrange(width)
        for at in range(first, block + 2872, width)[: rng.choice([1, 1, 99])]:
            changed[at : at + len(cell)] = cell
        return bytes(changed)
    if len(starts) > 2:
        k = rng.randrange(len(starts) - 1)
        hdu = data[starts[k] : starts[k + 1]]
        return data[: starts[k]] + hdu * rng.choice([0, 2, 3]) + data[starts[k + 1] :]
    return data


def _mutate_text(data, rng):
    pieces = rng.choice([re.split(rb"([\w.+-]+)", data), data.splitlines(keepends=True)]) or [b""]
    at, choice = rng.randrange(len(pieces)), rng.random()
    if choice < 0.5:
        pieces[at] = rng.choice(WORDS).encode() + pieces[at] * (choice < 0.15)
    elif choice < 0.8:
        pieces[at] = rng.choice(pieces)
    else:
        pieces[at] *= rng.choice([0, 2, 30])
    return b"".join(pieces)


def _mutate_idl(data, rng):
    """All of it is in words of four bytes: types, offsets, shapes, names and values."""
    at = 4 * rng.randrange(len(data) // 4 + 1)
    whole = rng.choice([-1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 20, 36, 2**20, 2**28, 2**31 - 1])
    word = rng.choice([struct.pack(">i", whole), struct.pack(">d", rng.choice(FLOATS))])
    return data[:at] + word + data[at + len(word) :]


def mutate(data, rng):
    structured = _mutate_fits if data.startswith(b"SIMPLE") else _mutate_text
    structured = _mutate_idl if data.startswith(b"SR") else structured
    for _ in range(rng.choice([1, 1, 2, 4])):
        data = structured(data, rng)
    choice = rng.random()
    if choice < 0.06:
        data = rng.choice([gzip, bz2]).compress(data)
    if choice < 0.03 or choice > 0.9:
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.choice([b"", rng.randbytes(1) + data[at + 1 :], data[at + 1 :]])
    return data


def _check_points(content):
    for observation in content.observations:
        points = observation.v2.points
        assert len(points) and np.isfinite(points.value + points.frequency).all()


def _read_pavo(name, data, folder):
    original = (folder / name).read_bytes()
    (folder / name).write_bytes(data)
    try:
        pavo = pavo_options(folder / FRAMES, lambda _: Position(1.29, 45.23))
        options = readers.ReadOptions("pavo", pavo=pavo)
        _check_points(readers.parse((folder / FRAMES).read_bytes(), options))
    finally:
        (folder / name).write_bytes(original)


def read(kind, data, folder):
    path = folder / "input"
    path.write_bytes(data)
    if kind == "catalogue":
        read_catalog(path)
    elif kind.endswith(".csv"):
        (folder / "naming.yaml").write_text(CATALOG.replace(kind, path.name))
        for table in read_catalog(folder / "naming.yaml").target_tables:
            table.look_up(["vega"])
            table.stars.position(["vega"])
    elif kind == "profile":
        disc = Disc(kind, (), read_profile(path, "2"))
        assert (np.abs(disc.visibility(np.array([0.0, 9.0, 200.0]))) < 1 + 1e-9).all()
    elif kind.startswith(FRAMES):
        _read_pavo(kind, data, folder)
    elif kind == "calibrators":
        table = CalibratorTable(path)
        table.look_up("hd1434", 1.65)
        table.name_at(4.6, -43.2, 10)
    else:
        options = readers.ReadOptions(kind, (), TableOptions("Star") if kind == "table" else None)
        _check_points(readers.parse(data, options))


class TooSlow(BaseException):
    """Not an Exception, which a reader might take for a fault of its file."""


def _too_slow(*_):
    raise TooSlow


def _cap_memory():
    """Linux only: the limit is on top of what the imported libraries have mapped."""
    if sys.platform == "linux":
        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + MEMORY_LIMIT_BYTES,) * 2)


def fuzz(parser, originals, seed, cases, folder, keep):
    """Count the outcomes, and print each new kind of fault."""
    outcomes = Counter()
    for kind, original in originals:
        read(kind, original, folder)
    for case in range(cases):
        rng = random.Random(f"{parser} {seed} {case}")
        kind, original = rng.choice(originals)
        data, outcome = mutate(original, rng), "read"
        signal.setitimer(signal.ITIMER_PROF, CPU_LIMIT_S)
        try:
            read(kind, data, folder)
        except CorrpipeError:
            outcome = "refused"
        except (Exception, TooSlow) as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "corrpipe" in Path(frame.filename).parts][-1:]
            where = "".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in last)
            outcome = f"{type(error).__name__} at {where}"
            if outcome not in outcomes:
                print(f"{parser} ({kind}), seed {seed}, case {case}: {outcome}: {error!s:.200}")
                if keep:
                    (keep / f"{kind}-{seed}-{case}").write_bytes(data)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        outcomes[outcome] += 1
    return outcomes


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--cases", type=int, default=300, help="for each parser")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--only", help="fits, table, calibrators, pavo, profile or catalogue")
    options.add_argument("--keep", type=Path, help="a folder for the inputs that fail")
    given = options.parse_args()
    signal.signal(signal.SIGPROF, _too_slow)
    faults = 0
    with tempfile.TemporaryDirectory() as name, np.errstate(all="ignore"):
        by_parser = samples(Path(name))
        _cap_memory()
        for parser in [given.only] if given.only else by_parser:
            found = fuzz(parser, by_parser[parser], given.seed, given.cases, Path(name), given.keep)
            failed = given.cases - found["read"] - found["refused"]
            print(f"{parser}: {found['read']} read, {found['refused']} refused, {failed} failed")
            faults += failed
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
