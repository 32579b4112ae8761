"""One 100-scan RAPID file against its floor, and memory against the length of the night."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import ncompress
import numpy as np
from scipy import fft

import corrpipe
from benchmarks import harness
from corrpipe.formats.compression import decompress
from corrpipe.formats.raw.scans import inspect_raw, reduce_raw, scans_oifits
from corrpipe.pionier.association import CalibrationFiles, RawFile

READS, CHANNELS = 512, 6


def _scans() -> int:
    return harness.sized(100, 12)


def _night(name: str, **design: int) -> Path:
    folder = harness.SCRATCH / f"{name}-{_scans()}"
    if not (folder / "data_catalog.yaml").exists():
        shutil.rmtree(folder, ignore_errors=True)
        corrpipe.simulate(folder, raw=True, scans=_scans(), **design)
    return folder


def _cpu_s(function: Callable[[], object]) -> float:
    started = time.process_time()
    function()
    return time.process_time() - started


def _whole_command(folder: Path) -> tuple[int, float, float]:
    """The fringe files, CPU seconds and peak MiB of `corrpipe scans`."""
    output = harness.empty_store("scans")
    # A process inherits its parent's peak, so a small one must start the command.
    measure = (
        "import os, subprocess, sys; "
        "usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)[2]; "
        "print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)"
    )
    command = [sys.executable, "-m", "corrpipe", "scans", folder, "--output", output]
    shown = subprocess.check_output([sys.executable, "-c", measure, *command])
    return len(os.listdir(output)), *map(float, shown.split())


def raw() -> None:
    short = _night("raw-short", pointings=1, observations=1)
    paths = sorted(short.glob("nights/*/*.fits"))
    records = [inspect_raw(path.read_bytes()) for path in paths]
    files = [RawFile(str(p), r.exposure, r.measured) for p, r in zip(paths, records, strict=True)]
    fringes = next(file for file in files if file.exposure.kind == "fringes")
    path, chosen = Path(fringes.name), CalibrationFiles(files).choose(fringes.exposure)

    def ours() -> None:
        reduced = reduce_raw(path.read_bytes(), np.array(chosen.dark.measured), chosen.kappa.matrix)
        (harness.SCRATCH / "scans.fits").write_bytes(scans_oifits(reduced, chosen.wavelength_um))

    coherent = np.ones((6, _scans(), CHANNELS, READS), dtype=np.complex64)
    flux = np.ones((4, _scans(), CHANNELS, READS), dtype=np.float32)

    def floor() -> None:
        """Read the pixels as numbers; transform each coherent flux and each flux, and back."""
        np.frombuffer(path.read_bytes(), ">i2").astype(np.float32)
        fft.ifft(fft.fft(coherent))
        fft.irfft(fft.rfft(flux))

    packed = ncompress.compress(path.read_bytes())
    sides = ours, floor, lambda: decompress(packed)
    rounds = [[_cpu_s(side) for side in sides] for _ in range(3 * harness.OPTIONS.rounds)]
    ours_s, floor_s, unpack_s = map(statistics.median, zip(*rounds, strict=True))
    work = f"one raw RAPID file of {_scans()} scans, CPU time"
    against = f"floor, {floor_s:.3f} s"
    harness.show(work, f"{ours_s:.3f} s", against, f"{ours_s / floor_s:.1f}×")
    print(f"  unpacking it from .Z adds {unpack_s:.3f} s")

    (few, few_s, few_mib), (many, many_s, many_mib) = map(
        _whole_command, (short, _night("raw-long", pointings=2, observations=harness.sized(6, 1)))
    )
    work = f"`corrpipe scans` on {many} fringe files against {few}: peak memory"
    ratio = f"{many_mib / few_mib:.2f}×"
    harness.show(work, f"{many_mib:.0f} MiB", f"{few_mib:.0f} MiB", ratio)
    print(f"  each further fringe file takes {(many_s - few_s) / (many - few):.3f} s of CPU")
