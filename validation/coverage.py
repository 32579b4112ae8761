"""Do the error bars of SYS/ML hold the simulated truth, with its default and with learned priors?

    python -m validation.coverage --stars 300

Each star has its own nights and calibrators. Its scans go straight to the calibration, with no
files and the exact limit of many bootstraps; a test holds that to the whole pipeline.
"""

import argparse
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from corrpipe.calibration.noise import NoiseBuilder
from corrpipe.calibration.noise_model import Visibilities
from corrpipe.calibration.transfer import Neighbours
from corrpipe.core.threads import one_blas_thread
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.scans import Scans
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.fitting.sysml.baselines import find_bad_baselines
from corrpipe.fitting.sysml.learning import learn_priors, learn_transfer_priors
from corrpipe.fitting.sysml.linear import LinearisationPoint, Linearised, Model
from corrpipe.fitting.sysml.outliers import find_outliers
from corrpipe.fitting.sysml.priors import Prior, Systematics
from corrpipe.fitting.sysml.solution import Solution, solve
from corrpipe.fitting.sysml.transfer_errors import calibrators_by_setup
from corrpipe.simulation.calibrated import calibrate_night
from corrpipe.simulation.design import Design
from corrpipe.simulation.observing import SimulatedSurvey
from corrpipe.sources.discs import UNIFORM_DISC
from validation.error_models import BAD, BASE, REGIMES, as_simulated, markdown

INSTRUMENT = "SIMULATED"


def _points(scans: Scans, **columns: Any) -> Points:
    length_m = np.hypot(np.mean(scans.u_m, axis=0), np.mean(scans.v_m, axis=0))
    channels = len(scans.wavelength_m)
    return Points.build(
        len(length_m) * channels,
        stations=np.repeat(["-".join(pair) for pair in scans.pairs], channels),
        channel=np.tile(np.arange(channels), len(length_m)),
        mjd=np.mean(scans.mjd),
        wavelength_m=np.tile(scans.wavelength_m, len(length_m)),
        bandwidth_m=scans.bandwidth_m,
        frequency=np.divide.outer(length_m, scans.wavelength_m).ravel(),
        **columns,
    )


def _from_scans(scans: Scans, **columns: Any) -> Sample:
    v2 = np.reshape(scans.v2, (len(scans.v2), -1))
    error = v2.std(axis=0) / np.sqrt(len(v2))
    points = _points(scans, value=v2.mean(axis=0), error=error, n_scans=len(v2), **columns)
    # Only correlations are taken from a cube, and those of the means are the scans' own.
    return Sample(points, np.vstack([points.value, v2]).T.astype(np.float32))


def observe(survey: SimulatedSurvey) -> Visibilities:
    """The calibrated V² of a survey's one science star."""
    design, diameters = survey.design, survey.catalog_diameters_mas
    names, smearing = list(diameters), "power" if design.scanning else "amplitude"
    calibrators = [
        Calibrator(n, mas, mas * design.calibrator_error) for n, mas in diameters.items()
    ]
    setups, samples, applied = [], [], {}
    for night, (date, observations) in enumerate(survey.nights()):
        setups.append(SetUp(date, date, instrument=INSTRUMENT, smearing=smearing))
        if design.calibrated:
            calibrated = list(calibrate_night(observations, diameters))
            used = {name for observation in calibrated for name in observation.calibrators}
            for scans, _, v2, error, _ in calibrated:
                applied[len(samples)] = [own for own in calibrators if own.key in used]
                columns = {"value": v2.ravel(), "error": error.ravel(), "calibrated": True}
                points = _points(scans, observation=len(samples), setup=night, **columns)
                samples.append(Sample(points, np.empty((len(points), 0), dtype=np.float32)))
            continue
        for scans in observations:
            role = names.index(scans.target) if scans.target in names else -1
            samples.append(
                _from_scans(scans, observation=len(samples), setup=night, calibrator=role)
            )
    both = Sample.join(samples)
    science, observed = both[both.points.calibrator < 0], both[both.points.calibrator >= 0]
    neighbours = Neighbours.find(science.points, observed.points, setups)
    noise = NoiseBuilder(science, observed, calibrators, setups, applied).build(neighbours)
    return Visibilities(science.points, noise, setups).only(np.isfinite(noise.v2))


def model_of(data: Visibilities, regime: str, priors: Sequence[Prior] = ()) -> Model:
    known = Systematics.from_settings(Systematics().settings() | as_simulated(regime))
    return Model.of(data, UNIFORM_DISC, replace(known, priors=tuple(priors)))


def fit(data: Visibilities, regime: str = "paper-like", priors: Sequence[Prior] = ()) -> Solution:
    return solve(model_of(data, regime, priors))


def learn(regime: str, stars: Sequence[tuple[Visibilities, LinearisationPoint]]) -> list[Prior]:
    """The priors from stars and their best fits, in the two steps of `corrpipe systematics`."""
    interpolators = [data.noise.interpolator for data, _ in stars if data.noise.interpolator]
    setups = [means for own in interpolators for means in calibrators_by_setup(own).values()]
    priors = learn_transfer_priors(INSTRUMENT, setups[:300]) if setups else []
    linears = [Linearised(model_of(data, regime, priors), place) for data, place in stars]
    loads = [lambda linear=linear: linear for linear in linears]
    return priors + learn_priors(loads, [], [INSTRUMENT], Systematics.wavelength_error)


class Trial(NamedTuple):
    error: float  # of the diameter, over the truth
    pull: float
    cautioned: bool
    flagged: bool
    found: bool  # the bad baseline, if there is one
    outlier: bool


def judge(survey: SimulatedSurvey, data: Visibilities, solution: Solution) -> Trial:
    result, model, truth = solution.fit(), solution.linear.model, survey.stars[-1]
    outliers = find_outliers(solution.reference, result.squared_mas2, result.squared_err_mas2**2)
    firsts = [
        np.argmax(model.baseline == bad.baseline) for bad in find_bad_baselines(outliers.estimate)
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
    found = truth.bad_baseline in labels
    return Trial(error, pull, bool(result.cautions), bool(labels), found, bool(outliers.found))


def study(regime: str, seed: int, stars: int) -> np.ndarray:
    """The fields of each star's `Trial`, under the default and the learned priors: (2, star, 6)."""
    first = 10**9 * seed + 10**6 * list(REGIMES).index(regime)
    design = {key: value for key, value in BASE.items() if key != "file_per_star"} | REGIMES[regime]
    surveys = [SimulatedSurvey(Design(seed=first + k, stars=1, **design)) for k in range(stars)]
    with one_blas_thread():
        data, trials, sound = list(map(observe, surveys)), [], []
        for survey, own in zip(surveys, data, strict=True):
            solution = fit(own, regime)
            trials.append(judge(survey, own, solution))
            if not (trials[-1].cautioned or trials[-1].flagged or trials[-1].outlier):
                sound.append((own, solution.linear.about))
        if regime == BAD:
            return np.array([trials, trials])
        priors = learn(regime, sound)
        learned = [
            judge(survey, own, fit(own, regime, priors))
            for survey, own in zip(surveys, data, strict=True)
        ]
    return np.array([trials, learned])


def row(name: str, trials: np.ndarray) -> list[str]:
    cells = [name]
    for error, pull, _, flagged, _, outlier in trials.transpose(0, 2, 1):
        cells += [f"{np.sqrt(np.mean(error**2)):.2%}", f"{pull.mean():+.2f}σ"]
        cells += [f"{np.sqrt(np.mean(pull**2)):.2f}", f"{np.mean(np.abs(pull) < 1):.1%}"]
        cells += [f"{flagged.mean():.1%}", f"{outlier.mean():.1%}"]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stars", type=int, default=300, help="per regime")
    parser.add_argument("--regimes", nargs="+", choices=REGIMES, default=list(REGIMES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--processes", type=int, help="default: one per CPU")
    options = parser.parse_args()
    measures = ["rms error", "bias", "rms pull", "1σ", "baseline", "outlier"]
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
