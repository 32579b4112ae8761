"""How do the eleven error models compare? Simulate many stars, reduce them, and see.

    python -m validation.error_models --stars 300

Each star has its own nights and calibrators, so the stars are independent trials. They go through
the same files, graph and store as real data. `--regimes` chooses others than the paper-like one.
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from astropy.table import Table, join, vstack

import corrpipe

DEFAULT = "SYS/ML"
BAD = "bad baseline"
_SMEARED = {"scanning": 1, "channel_spacing": 0.02}
# Changes to the base: a 0.7 mas star with 324 points over three nights, four calibrators known
# to 20%, and hidden errors of 1.8% per baseline, 2% of drift, and 1% per pair and per point.
REGIMES = {
    "paper-like": {},
    "no hidden errors": {"drift": 0, "scatter": 0, "baseline_systematic": 0, "wavelength_error": 0},
    "one night": {"nights": 1, "observations": 5},
    "0.45 mas": {"smallest_mas": 0.45, "largest_mas": 0.45},
    "1.3 mas": {"smallest_mas": 1.3, "largest_mas": 1.3},
    "autocorrelated": {"autocorrelation": 0.7},
    "1% calibrators": {"calibrator_error": 0.01},
    "faint": {"additive_noise": 0.6},
    "past the null": {"smallest_mas": 4.0, "largest_mas": 4.0},
    "3% per night": {"night_systematic": 0.03},
    "3% per night, one night": {"night_systematic": 0.03, "nights": 1, "observations": 5},
    "3% per telescope": {"telescope_systematic": 0.03},
    "bad weather": {"scan_noise": 0.4, "drift": 0.05, "lost_fringes": 0.2},
    "4 mas, smeared": {"smallest_mas": 4.0, "largest_mas": 4.0} | _SMEARED,
    "6 mas, smeared": {"smallest_mas": 6.0, "largest_mas": 6.0, "additive_noise": 0} | _SMEARED,
    BAD: {"bad_baseline": 0.18},
    "2% scale, twelve nights": {"scale_error": 0.02, "nights": 12, "pointings": 1},
    "calibrators err too": {"calibrator_systematic": 0.03, "baseline_systematic": 0.03},
    "calibrated file": {"calibrated": 1, "calibrators": 2, "calibrator_error": 0.3},
    "10% common to the calibrators": {"calibrator_error_common": 0.1, "calibrator_error": 0.05},
}
BASE = {"smallest_mas": 0.7, "largest_mas": 0.7, "stars_per_night": 1, "file_per_star": True}
STARS_PER_BATCH = 10
FLAGS = {
    "any_flag": "a flagged baseline",
    "calibrator_flag": "a flagged calibrator",
    "night_flag": "a flagged night",
    "outlier_flag": "an outlier",
    "exposure_flag": "a doubtful calibration",
}


def as_simulated(regime: str) -> dict[str, float]:
    """The errors that no data can measure, which the fit is therefore told."""
    keys = "wavelength_error_common", "scale_error", "calibrator_error_common"
    return {key: REGIMES[regime].get(key, 0) for key in keys}


def reduce_batch(regime: str, seed: int, stars: int, bootstraps: int) -> Table:
    """A row per star and error model, with the truth and the star's flagged baselines."""
    with tempfile.TemporaryDirectory() as folder:
        catalog = corrpipe.simulate(folder, seed=seed, stars=stars, **BASE | REGIMES[regime])
        settings = f"seed: {seed}\nbootstraps: {bootstraps}\njackknives: [baseline]\n"
        settings += "shape_checks: []\noutputs: lean\n"
        settings += "".join(f"{key}: {value}\n" for key, value in as_simulated(regime).items())
        catalog.write_text(catalog.read_text() + settings)
        store = corrpipe.Store(corrpipe.run(catalog, Path(folder, "store"), workers=0).store)
        truth = Table.read(Path(folder, "truth.ecsv"))["target", "diameter_mas", "bad_baseline"]
        truth.rename_column("diameter_mas", "true_mas")
        rows, jackknife = join(store.table(), truth), store.table("jackknife")
        calibrators, weights = store.table("calibrators"), store.table("weights")
    suspects = set(calibrators["calibrator"][calibrators["flagged"]])
    users = {star for star, used in weights.iterrows("target", "calibrator") if used in suspects}
    rows["calibrator_flag"] = [name in users for name in rows["target"]]
    rows["night_flag"] = ["nights_disagree" in str(words) for words in rows["cautions"]]
    named = {notice.subject for notice in store.warnings() if "has outliers" in notice.message}
    rows["outlier_flag"] = [name in named for name in rows["target"]]
    rows["exposure_flag"] = ["doubtful_calibration" in str(words) for words in rows["cautions"]]
    flagged = set(jackknife[jackknife["flagged"]].iterrows("target", "left_out"))
    rows["any_flag"] = [any(star == name for star, _ in flagged) for name in rows["target"]]
    rows["found"] = [pair in flagged for pair in rows.iterrows("target", "bad_baseline")]
    rows["regime"] = regime
    return rows


def score(rows: Table) -> dict[str, float]:
    """A star without a diameter counts as a miss, so that failing cannot improve the coverage."""
    error = np.asarray(rows["diameter_mas"] - rows["true_mas"])
    pull = error / np.asarray(rows["diameter_err_mas"])
    return {
        "bias": np.nanmean(error / rows["true_mas"]),
        "bias_sigma": np.nanmean(pull),
        "rms": np.sqrt(np.nanmean((error / rows["true_mas"]) ** 2)),
        "one": np.mean(np.abs(pull) < 1),
        "two": np.mean(np.abs(pull) < 2),
    }


def markdown(head: list[str], body: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [head, ["---"] * len(head), *body])


def summarise(rows: Table) -> str:
    models = list(dict.fromkeys(rows["error_model"]))
    models.sort(key=lambda name: (["VAR", "COV", "SYS"].index(name[:3]), name == DEFAULT, name))
    clean = rows[rows["regime"] != BAD]
    parts = {name: clean[clean["regime"] == name] for name in dict.fromkeys(clean["regime"])}
    if len(parts) != 1:
        parts["pooled"] = clean
    scores = {
        (name, model): score(part[part["error_model"] == model])
        for name, part in parts.items()
        for model in models
    }
    body = []
    for name, part in parts.items():
        own, default = scores[name, DEFAULT], part[part["error_model"] == DEFAULT]
        best = min(scores[name, model]["rms"] for model in models if model != DEFAULT)
        cells = [f"{own['bias_sigma']:+.2f}σ", f"{own['rms'] / best:.2f}", f"{own['one']:.1%}"]
        cells += [f"{own['two']:.1%}", *(f"{default[flag].mean():.1%}" for flag in FLAGS)]
        body.append([name, str(len(default)), *cells])
    head = ["regime", "stars", "bias", "rms / best published", "1σ", "2σ", *FLAGS.values()]
    text = [f"{DEFAULT}:", markdown(head, body)]

    def cell(s: dict[str, float]) -> str:
        return (
            f"{100 * s['bias']:+.1f} / {100 * s['rms']:.1f} / {100 * s['one']:.0f} / "
            f"{100 * s['two']:.0f}"
        )

    text.append("All models, as bias / rms error / 1σ coverage / 2σ coverage, each in per cent:")
    names = list(parts)
    for some in (names[start : start + 5] for start in range(0, len(names), 5)):
        body = [[f"`{model}`", *(cell(scores[name, model]) for name in some)] for model in models]
        text.append(markdown(["model", *some], body))
    bad = rows[(rows["regime"] == BAD) & (rows["error_model"] == DEFAULT)]
    if len(bad):
        text.append(
            f"A baseline off by 18% was flagged for {bad['found'].sum()} of {len(bad)} stars."
        )
    return "\n\n".join(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stars", type=int, default=300, help="per regime")
    parser.add_argument("--bootstraps", type=int, default=2000)
    parser.add_argument("--regimes", nargs="+", choices=REGIMES, default=["paper-like"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--processes", type=int, help="default: one per CPU")
    parser.add_argument("--output", help="also write every fit to this ECSV file")
    options = parser.parse_args()
    batches = [
        (
            regime,
            10**9 * options.seed + 10**6 * list(REGIMES).index(regime) + first,
            min(STARS_PER_BATCH, options.stars - first),
            options.bootstraps,
        )
        for regime in options.regimes
        for first in range(0, options.stars, STARS_PER_BATCH)
    ]
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        rows = vstack(list(pool.map(reduce_batch, *zip(*batches, strict=True))))
    if options.output:
        rows.write(options.output, overwrite=True)
    print(summarise(rows))


if __name__ == "__main__":
    main()
