"""How often do the checks of a star caution a sound one? Each should on about 1%, or fewer.

    python -m validation.false_alarms --stars 100

The stars are those of `validation.coverage`, with its hidden errors, seen on one or two nights so
that their visits are compared. The last column gives the scatter of the visits' and the halves'
pulls, which is 1 if their covariance is right, and less where it allows for more than is simulated.
"""

import argparse
from collections import defaultdict
from dataclasses import replace

import numpy as np

from corrpipe.calibration.closure import asymmetry
from corrpipe.core.threads import one_blas_thread
from corrpipe.data.points import Points
from corrpipe.fitting.free_darkening import better_darkening
from corrpipe.fitting.part_fits import WholeStar, check_split
from corrpipe.fitting.splits import BAND, INSTRUMENT, VISIT
from corrpipe.fitting.sysml.details import Details
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.outliers import Outliers
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.fitting.sysml.solution import solve
from corrpipe.results.records import CLOSURE_CHANCE
from corrpipe.simulation.design import Design
from corrpipe.simulation.observing import SimulatedSurvey
from corrpipe.sources.darkening import LimbDarkening
from validation.coverage import observe
from validation.error_models import markdown

BASE = {"stars": 1, "nights": 1, "pointings": 3, "observations": 2, "channels": 4}
BASE |= {"band_shapes": 0.008, "channel_spacing": 0.01, "scale_error": 0.02}
REGIMES = {
    "one night": {},
    "3% per telescope and night": {"telescope_systematic": 0.03, "night_systematic": 0.03},
    "bad weather": {"scan_noise": 0.4, "drift": 0.05, "lost_fringes": 0.2},
    "past the null": {"smallest_mas": 3.5, "largest_mas": 6.0},
    "calibrated file": {"calibrated": 1},
    "two instruments": {"nights": 2, "pointings": 2},
}
CAUTIONS = {VISIT: "visits_disagree", BAND: "bands_disagree", INSTRUMENT: "instruments_disagree"}


def trial(regime: str, seed: int) -> tuple[dict[str, bool], dict[str, list[float]]]:
    """Whether each caution that could be tested fell, and the pulls of each split."""
    data = observe(SimulatedSurvey(Design(seed=seed, **BASE | REGIMES[regime])))
    setups = [replace(setup, instrument=f"I{k}") for k, setup in enumerate(data.setups)]
    source = LimbDarkening()
    model = Model.of(data._replace(setups=setups), source, Systematics())
    solution = solve(model)
    details = Details.of(solution, Outliers([], False, solution.reference))
    whole = WholeStar(model, solution.summary, solution.fit(), details, source, None)
    fell, pulls = {}, {}
    if regime == "past the null":
        fell["limb_darkened"] = better_darkening(solution, source) is not None
    for split, caution in CAUTIONS.items():
        parts = check_split(whole, split)
        if parts:
            fell[caution] = any(part.flagged for part in parts)
            pulls[split] = [part.pull for part in parts]
    return fell, pulls


def seems_asymmetric(rng: np.random.Generator) -> bool:
    """A disc's closure phases, with errors understated by up to 1.5, and offsets of 1°."""
    observation, triangle, channel = np.indices((6, 4, 4)).reshape(3, -1)
    error_deg = rng.uniform(0.3, 5)
    noise = rng.uniform(1, 1.5) * error_deg * rng.normal(size=len(channel))
    value = noise + rng.normal(size=4)[triangle]
    places = {"observation": observation, "stations": triangle.astype(str), "channel": channel}
    points = Points.build(len(value), value=value, error=error_deg, **places)
    return asymmetry(points)[1] < CLOSURE_CHANCE


def _row(name: str, trials: list[tuple[dict[str, bool], dict[str, list[float]]]]) -> list[str]:
    fell, pulls = defaultdict(list), defaultdict(list)
    for own_fell, own_pulls in trials:
        for caution, value in own_fell.items():
            fell[caution].append(value)
        for split, values in own_pulls.items():
            pulls[split] += values
    counts = [fell[caution] for caution in (*CAUTIONS.values(), "limb_darkened")]
    scatter = (np.sqrt(np.nanmean(np.square(pulls[split]))) for split in (VISIT, BAND))
    return [
        name,
        *(f"{sum(own)} of {len(own)}" if own else "" for own in counts),
        ", ".join(f"{value:.2f}" for value in scatter),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stars", type=int, default=100, help="per regime")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print(markdown(["regime", *CAUTIONS.values(), "limb_darkened", "rms pulls"], []))
    everything = []
    with one_blas_thread():
        for number, regime in enumerate(REGIMES):
            first = 10**9 * options.seed + 10**6 * number
            trials = [trial(regime, first + k) for k in range(options.stars)]
            everything += trials
            print(f"| {' | '.join(_row(regime, trials))} |", flush=True)
    print(f"| {' | '.join(_row('all', everything))} |")
    rng, count = np.random.default_rng(options.seed), 10 * options.stars
    print(f"\nasymmetric: {sum(seems_asymmetric(rng) for _ in range(count))} of {count}")


if __name__ == "__main__":
    main()
