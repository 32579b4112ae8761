"""Do the errors of radii, temperatures and fitted limb darkening hold? Simulate stars, and see.

    python -m validation.stars --stars 600

Each star is an independent trial: a table of calibrated V² from three nights, and a parallax and a
flux with their errors. They go through the same files, graph and store as real data. The truth is
computed here, from a numerical Hankel transform and SI constants.
"""

import argparse
import itertools
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from astropy.table import Table, join, vstack
from scipy import special

import corrpipe

# The ranges of diameters in mas. Below the null, a linear coefficient is given with an error.
REGIMES = {"first lobe": (1.2, 2.4), "past the null": (5.0, 8.0)}
QUANTITIES = {
    "diameter_mas": "diameter_err_mas",
    "radius_rsun": "radius_err_rsun",
    "teff_k": "teff_err_k",
    "limb_darkening": "limb_darkening_err",
}
TARGET = 0.63, 0.73
STARS_PER_BATCH, LEARNING_STARS = 25, 50

# Relative errors. The tables state only the noise; the hidden ones are those of coverage.py.
NOISE, BASELINE, SCATTER, WAVELENGTH = 0.02, 0.018, 0.01, 0.0035
NOISE_FLOOR, COEFFICIENT_ERROR = 2e-4, 0.05
# Small enough for the diameter to dominate the errors of the radius and of the temperature.
PARALLAX_ERROR, FLUX_ERROR = 0.002, 0.005

NIGHTS, POINTINGS = 3, 2
PAIRS = [f"{a}-{b}" for a, b in itertools.combinations(("A0", "G1", "J2", "K0"), 2)]
WAVELENGTHS_M = np.array([1.55e-6, 1.65e-6, 1.75e-6])
MAS_RAD, AU_M, SUN_M, STEFAN = np.pi / 648e6, 1.495978707e11, 6.957e8, 5.670374419e-8
MU, WEIGHTS = special.roots_sh_legendre(60)


def observe(name, diameter_mas, intensity, rng):
    """A star's table. `intensity` is given at MU."""
    shape = NIGHTS, len(PAIRS), POINTINGS, len(WAVELENGTHS_M)
    night, pair, pointing, channel = np.indices(shape)

    def error(size, axes):
        """Independent along the first axes of `shape`, and shared along the others."""
        return 1 + size * rng.normal(size=shape[:axes] + (1,) * (len(shape) - axes))

    baseline_m = rng.uniform(30, 130, (*shape[:2], 1, 1)) * (1 - 0.06 * pointing)
    true_m = WAVELENGTHS_M * error(WAVELENGTH, 0) * error(WAVELENGTH, 1)
    x = np.pi * MAS_RAD * diameter_mas * baseline_m / true_m
    flux = intensity * MU * WEIGHTS
    v2 = (special.j0(x[..., None] * np.sqrt(1 - MU**2)) @ flux / flux.sum()) ** 2
    v2 *= error(BASELINE, 2) * error(SCATTER, 3) * error(SCATTER, 4)
    noise = np.hypot(NOISE * v2, NOISE_FLOOR)
    columns = {
        "target": np.full(shape, name),
        "mjd": 60000.3 + night + 0.04 * pointing,
        "stations": np.array(PAIRS)[pair],
        "baseline_m": baseline_m,
        "wavelength_m": WAVELENGTHS_M[channel],
        "v2": v2 + noise * rng.normal(size=shape),
        "v2_error": noise,
    }
    return Table({key: column.ravel() for key, column in columns.items()})


def draw_star(regime, seed, number):
    """Its table, its entry in the catalogue, and the truth."""
    rng, name = np.random.default_rng([seed, list(REGIMES).index(regime), number]), f"SCI {number}"
    diameter_mas, parallax_mas = rng.uniform(*REGIMES[regime]), rng.uniform(20, 300)
    teff_k = rng.uniform(4000, 7000)
    flux_w_m2 = STEFAN * teff_k**4 * (diameter_mas * MAS_RAD / 2) ** 2

    def measured(true, error):
        return {"value": float(true + error * rng.normal()), "error": float(error)}

    if regime == "first lobe":
        coefficient = rng.uniform(0.3, 0.6)
        intensity = 1 - coefficient * (1 - MU)
        darkening = {"law": "linear", **measured(coefficient, COEFFICIENT_ERROR)}
    else:
        coefficient = rng.uniform(0.1, 0.4)
        intensity, darkening = MU**coefficient, {"law": "power", "value": "fit"}
    entry = {
        "limb_darkening": darkening,
        "parallax_mas": measured(parallax_mas, PARALLAX_ERROR * parallax_mas),
        "bolometric_flux_w_m2": measured(flux_w_m2, FLUX_ERROR * flux_w_m2),
    }
    true = diameter_mas, diameter_mas / parallax_mas * AU_M / SUN_M / 2, teff_k, coefficient
    truth = {"target": name} | {f"true_{q}": v for q, v in zip(QUANTITIES, true, strict=True)}
    return observe(name, diameter_mas, intensity, rng), entry, truth


def reduce_stars(folder, regime, seed, numbers, systematics):
    """Reduce some stars into `folder`, and return the store and the truth."""
    tables, entries, truths = zip(*(draw_star(regime, seed, k) for k in numbers), strict=True)
    catalog = {
        "data": [{"files": "v2.csv", "kind": "table"}],
        "targets": {truth["target"]: entry for truth, entry in zip(truths, entries, strict=True)},
        "wavelength_error": WAVELENGTH,
        "scale_error": 0,  # as simulated
        "error_models": ["SYS/ML"],
        "bootstraps": 100,
        "jackknives": [],
    }
    catalog["data"][0]["columns"] = {key: key for key in tables[0].colnames}
    if systematics:
        catalog["systematics"] = systematics
    vstack(list(tables)).write(Path(folder, "v2.csv"))
    Path(folder, "catalog.yaml").write_text(yaml.safe_dump(catalog))
    run = corrpipe.run(Path(folder, "catalog.yaml"), Path(folder, "store"), workers=0)
    if not run.ok:
        raise RuntimeError("\n".join(map(str, run.failures)))
    return run.store, Table(list(truths))


def learned_priors(regime, seed, count):
    """What `corrpipe systematics` learns from a survey of other stars of the regime."""
    with tempfile.TemporaryDirectory() as folder:
        store, _ = reduce_stars(folder, regime, seed, range(10**6, 10**6 + count), None)
        path = corrpipe.systematics(store, Path(folder, "priors.yaml"))
        return yaml.safe_load(path.read_text())["systematics"]


def reduce_batch(regime, seed, numbers, systematics):
    """The rows of stars.ecsv, beside the truth."""
    with tempfile.TemporaryDirectory() as folder:
        store, truths = reduce_stars(folder, regime, seed, numbers, systematics)
        rows = join(corrpipe.Store(store).table("stars"), truths)
    rows["regime"] = regime
    return rows


def summarise(rows):
    """A star without a value counts as a miss, so that failing cannot improve the coverage."""
    lines = ["| regime | quantity | stars | bias | rms pull | 1σ | 2σ | 1σ in 63–73% |"]
    lines.append("|---" * 8 + "|")
    alarms = []
    for regime in dict.fromkeys(rows["regime"]):
        part = rows[rows["regime"] == regime]
        for name, error in QUANTITIES.items():
            if name == "limb_darkening" and regime == "first lobe":
                continue  # it is given
            pull = np.asarray(part[name] - part[f"true_{name}"]) / np.asarray(part[error])
            one, two = np.mean(np.abs(pull) < 1), np.mean(np.abs(pull) < 2)
            lines.append(
                f"| {regime} | `{name}` | {len(part)} | {np.nanmean(pull):+.2f}σ "
                f"| {np.sqrt(np.nanmean(pull**2)):.2f} | {one:.1%} | {two:.1%} "
                f"| {'yes' if TARGET[0] <= one <= TARGET[1] else 'NO'} |"
            )
        flagged = sum("nights_disagree" in str(words) for words in part["cautions"])
        alarms.append(f"{flagged} of {len(part)} ({regime})")
    return "\n".join([*lines, f"\nnights_disagree on these sound stars: {', '.join(alarms)}"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stars", type=int, default=600, help="per regime")
    parser.add_argument("--regimes", nargs="+", choices=REGIMES, default=list(REGIMES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--processes", type=int, help="default: one per CPU")
    parser.add_argument("--output", help="also write every star to this ECSV file")
    options = parser.parse_args()
    numbers, regimes, parts = range(options.stars), options.regimes, []
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        learn = partial(learned_priors, seed=options.seed, count=min(options.stars, LEARNING_STARS))
        learned = list(pool.map(learn, regimes))
        for name, priors in (("built-in", [None] * len(regimes)), ("learned", learned)):
            batches = [
                (regime, options.seed, numbers[first : first + STARS_PER_BATCH], systematics)
                for regime, systematics in zip(regimes, priors, strict=True)
                for first in range(0, options.stars, STARS_PER_BATCH)
            ]
            parts.append(vstack(list(pool.map(reduce_batch, *zip(*batches, strict=True)))))
            parts[-1]["priors"] = name
            print(f"\nWith {name} priors:\n\n{summarise(parts[-1])}", flush=True)
    if options.output:
        vstack(parts).write(options.output, overwrite=True)


if __name__ == "__main__":
    main()
