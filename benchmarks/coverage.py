"""Do the error bars of SYS/ML hold the simulated truth, with its default and with learned priors?

    python -m benchmarks.coverage --stars 300

Each star has its own nights and calibrators. Its scans go straight to the calibration, with no
files and the exact limit of many bootstraps; a test holds that to the whole pipeline.
"""

import argparse
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from corrpipe.calibration.noise import NoiseBuilder
from corrpipe.calibration.noise_model import Visibilities
from corrpipe.calibration.transfer import Neighbours
from corrpipe.core.threads import one_blas_thread
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.fitting.sysml.baselines import find_bad_baselines
from corrpipe.fitting.sysml.learning import learn_priors
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.priors import Prior, Systematics
from corrpipe.fitting.sysml.solution import Solution, solve
from corrpipe.simulation.design import Design
from corrpipe.simulation.observing import SimulatedSurvey
from corrpipe.sources.discs import UNIFORM_DISC
from workflows.validate import BAD, BASE, REGIMES, markdown

INSTRUMENT, WAVELENGTH_ERROR = "SIMULATED", 0.0035


def observe(survey: SimulatedSurvey) -> Visibilities:
    """The calibrated V² of a survey's one science star."""
    design, stars = survey.design, [star for star in survey.stars if star.is_calibrator]
    names, smearing = [star.name for star in stars], "power" if design.scanning else "amplitude"
    setups, samples = [], []
    for night, (date, observations) in enumerate(survey.nights()):
        setups.append(SetUp(date, date, instrument=INSTRUMENT, smearing=smearing))
        for scans in observations:
            v2 = np.reshape(scans.v2, (design.scans, -1))
            length_m = np.hypot(np.mean(scans.u_m, axis=0), np.mean(scans.v_m, axis=0))
            points = Points.build(
                v2.shape[1],
                stations=np.repeat(["-".join(pair) for pair in scans.pairs], design.channels),
                channel=np.tile(np.arange(design.channels), len(length_m)),
                mjd=np.mean(scans.mjd),
                wavelength_m=np.tile(scans.wavelength_m, len(length_m)),
                bandwidth_m=scans.bandwidth_m,
                frequency=np.divide.outer(length_m, scans.wavelength_m).ravel(),
                value=v2.mean(axis=0),
                error=v2.std(axis=0) / np.sqrt(design.scans),
                n_scans=design.scans,
                observation=len(samples),
                setup=night,
                calibrator=names.index(scans.target) if scans.target in names else -1,
            )
            # Only correlations are taken from a cube, and those of the means are the scans' own.
            samples.append(Sample(points, np.vstack([points.value, v2]).T.astype(np.float32)))
    both = Sample.join(samples)
    science, observed = both[both.points.calibrator < 0], both[both.points.calibrator >= 0]
    calibrators = [
        Calibrator(star.name, star.catalog_mas, star.catalog_mas * design.calibrator_error)
        for star in stars
    ]
    neighbours = Neighbours.find(science.points, observed.points, setups)
    noise = NoiseBuilder(science, observed, calibrators, setups).build(neighbours)
    return Visibilities(science.points, noise, setups).only(np.isfinite(noise.v2))


def fit(data: Visibilities, priors: Sequence[Prior] = ()) -> Solution:
    """The simulated wavelengths have no error common to all nights."""
    return solve(Model.of(data, UNIFORM_DISC, WAVELENGTH_ERROR, Systematics(0, tuple(priors))))


class Trial(NamedTuple):
    error: float  # of the diameter, over the truth
    pull: float
    cautioned: bool
    flagged: bool
    found: bool  # the bad baseline, if there is one


def judge(survey: SimulatedSurvey, data: Visibilities, solution: Solution) -> Trial:
    result, model, truth = solution.fit(), solution.linear.model, survey.stars[-1]
    firsts = [
        np.argmax(model.baseline == bad.baseline)
        for bad in find_bad_baselines(model, solution.summary)
    ]
    labels = [
        f"{data.points.stations[k]} {data.setups[data.points.setup[k]].night}" for k in firsts
    ]
    # From θ², so that a star that comes out unresolved counts too.
    diameter = np.sqrt(max(result.squared_mas2, 1e-12))
    pull = (diameter - truth.true_mas) / (result.squared_err_mas2 / (2 * diameter))
    if result.status != "ok":
        pull = (result.squared_mas2 - truth.true_mas**2) / result.squared_err_mas2
    error = diameter / truth.true_mas - 1
    return Trial(error, pull, bool(result.cautions), bool(labels), truth.bad_baseline in labels)


def study(regime: str, seed: int, stars: int) -> np.ndarray:
    """The fields of each star's `Trial`, under the default and the learned priors: (2, star, 5)."""
    first = 10**9 * seed + 10**6 * list(REGIMES).index(regime)
    design = {key: value for key, value in BASE.items() if key != "file_per_star"} | REGIMES[regime]
    surveys = [SimulatedSurvey(Design(seed=first + k, stars=1, **design)) for k in range(stars)]
    with one_blas_thread():
        data, trials, loads = list(map(observe, surveys)), [], []
        for survey, own in zip(surveys, data, strict=True):
            solution = fit(own)
            trials.append(judge(survey, own, solution))
            if not (trials[-1].cautioned or trials[-1].flagged):
                loads.append(lambda linear=solution.linear: linear)
        if regime == BAD:
            return np.array([trials, trials])
        priors = learn_priors(loads, [], [INSTRUMENT], WAVELENGTH_ERROR)
        learned = [judge(s, own, fit(own, priors)) for s, own in zip(surveys, data, strict=True)]
    return np.array([trials, learned])


def row(name: str, trials: np.ndarray) -> list[str]:
    cells = [name]
    for error, pull, _, flagged, _ in trials.transpose(0, 2, 1):
        cells += [f"{np.sqrt(np.mean(error**2)):.2%}", f"{pull.mean():+.2f}σ"]
        cells += [f"{np.sqrt(np.mean(pull**2)):.2f}", f"{np.mean(np.abs(pull) < 1):.1%}"]
        cells += [f"{flagged.mean():.1%}"]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stars", type=int, default=300, help="per regime")
    parser.add_argument("--regimes", nargs="+", choices=REGIMES, default=list(REGIMES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--processes", type=int, help="default: one per CPU")
    options = parser.parse_args()
    measures = ["rms error", "bias", "rms pull", "1σ", "flagged"]
    print(markdown(["regime", *measures, *(f"learned: {m}" for m in measures)], []), flush=True)
    results = {}
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        futures = {r: pool.submit(study, r, options.seed, options.stars) for r in options.regimes}
        for regime, future in futures.items():
            results[regime] = future.result()
            if regime != BAD:
                print("| " + " | ".join(row(regime, results[regime])) + " |", flush=True)
    if (bad := results.pop(BAD, None)) is not None:
        found = f"A baseline off by 18% was flagged for {bad[0, :, 4].sum():.0f} of {bad.shape[1]}."
    if results:
        pooled = np.concatenate(list(results.values()), axis=1)
        print("| " + " | ".join(row("pooled", pooled)) + " |\n")
        print(f"2σ holds {np.mean(np.abs(pooled[..., 1]) < 2, axis=1).round(3)} of the stars.")
        print(f"Stars with a caution: {pooled[..., 2].sum(axis=1)} of {pooled.shape[1]}.")
    if bad is not None:
        print(found)


if __name__ == "__main__":
    main()
