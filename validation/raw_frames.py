"""From simulated raw frames: are the diameters and the scan bootstrap's errors true?

python -m validation.raw_frames diameters --nights 10
python -m validation.raw_frames scatter --files 100
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import corrpipe
from corrpipe.calibration.resample import Resampling, autocorrelation, resample
from corrpipe.data.observation import Observation
from corrpipe.formats.oifits.reader import read_oifits
from corrpipe.formats.raw.scans import inspect_raw, reduce_raw, scans_oifits
from corrpipe.formats.raw.writer import encode_raw
from corrpipe.simulation.raw_design import RawDesign
from corrpipe.simulation.raw_night import ALL_BEAMS, RawNights

FAINT = 0.02
STARS = {
    "bright, 1.5 mas": {},
    "faint, 1.5 mas": {"brightness": FAINT},
    "resolved, 4 mas": {"diameter_mas": 4.0},
    "bright, seeing changes by 30%": {"seeing_change": 0.3},
}
WEATHERS = {
    "bright": {},
    "faint": {"brightness": FAINT},
    "bright, fringes never lost": {"lost": 0},
    "the same, seeing changes by 30%": {"lost": 0, "seeing_change": 0.3},
}
BLOCK_LENGTHS = 1, 5, 20


def diameters(nights: int) -> None:
    """Each night is a survey of its own, from its frames to SYS/ML."""
    print("| star | mean error | stated error | rms pull | largest pull |\n|---|---|---|---|---|")
    for name, options in STARS.items():
        true_mas, found = RawDesign(**options).diameter_mas, []
        for seed in range(nights):
            with tempfile.TemporaryDirectory() as folder:
                catalog = corrpipe.simulate(folder, raw=True, seed=seed, **options)
                settings = "bootstraps: 1000\nerror_models: [SYS/ML]\njackknives: []\n"
                catalog.write_text(catalog.read_text() + settings)
                result = corrpipe.run(catalog, Path(folder, "store"), workers=0)
                (row,) = corrpipe.Store(result.store).table()
                found.append((row["diameter_mas"] - true_mas, row["diameter_err_mas"]))
        offset, error = np.array(found).T / true_mas
        pull = offset / error
        print(
            f"| {name} | {offset.mean():+.2%} ± {offset.std(ddof=1) / nights**0.5:.2%} | "
            f"{error.mean():.2%} | {np.sqrt(np.mean(pull**2)):.2f} | {np.abs(pull).max():.2f} |",
            flush=True,
        )


def repeats(design: RawDesign, files: int) -> list[Observation]:
    """One exposure made again and again, with the same instrument, sky and calibrations."""
    first = RawNights(design)
    instrument, mjd, star = first.instrument(0), first.first_mjd, first.science
    dark = np.array(inspect_raw(encode_raw(first.expose(instrument, mjd, star, ()))).measured)
    kappa = instrument.kappa / (2 * instrument.kappa.mean(axis=1, keepdims=True))
    kappa[:, [18, 19], [4, 0]] = 0  # the bad pixels
    observations = []
    for seed in range(1, files + 1):
        exposure = RawNights(replace(design, seed=seed)).expose(instrument, mjd, star, ALL_BEAMS)
        reduced = reduce_raw(encode_raw(exposure), dark, kappa)
        content = scans_oifits(reduced, np.array(first.setup.wavelength_um))
        observations += read_oifits(content, "scans").observations
    return observations


def error_over_scatter(observations: list[Observation], block_length: int) -> list[float]:
    """The rms bootstrap error over the real scatter, averaged over the points: V², then phase."""
    settings = Resampling(bootstraps=500, block_length=block_length)
    ratios = []
    for sample in resample(observations, {}, settings):
        value, error = (
            column.reshape(len(observations), -1)
            for column in (sample.points.value, sample.points.error)
        )
        if ratios:
            value = (value - value[0] + 180) % 360
        ratios.append(np.mean(np.sqrt(np.mean(error**2, axis=0)) / value.std(axis=0, ddof=1)))
    return ratios


def scatter(files: int) -> None:
    blocks = " | ".join(f"V², blocks of {length}" for length in BLOCK_LENGTHS)
    print(f"| star | next scan's correlation | {blocks} | closure phase |\n|{'---|' * 6}")
    for name, options in WEATHERS.items():
        observations = repeats(RawDesign(scans=100, **options), files)
        correlation = np.mean([autocorrelation(o.v2)[0] for o in observations])
        v2, phase = zip(*(error_over_scatter(observations, n) for n in BLOCK_LENGTHS), strict=True)
        cells = " | ".join(f"{value:.2f}" for value in (correlation, *v2, phase[0]))
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=("diameters", "scatter"))
    parser.add_argument("--nights", type=int, default=10, help="per kind of star")
    parser.add_argument("--files", type=int, default=100, help="per kind of weather")
    arguments = parser.parse_args()
    if arguments.study == "diameters":
        diameters(arguments.nights)
    else:
        scatter(arguments.files)
