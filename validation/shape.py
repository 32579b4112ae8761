"""How often do the shape checks raise false alarms, and what do they find?

    python -m validation.shape --stars 600 --surveys 6

Calibrated stars have one to three nights of four telescopes, with hidden errors in their V² and
closure phases. Simulated surveys add bootstraps, a transfer function and calibrators.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from tests.fitting.shape.stars import ellipse, shape_of
from tests.helpers import Survey
from validation.binaries import binary


def _design(rng, least_mas=0.6):
    size = rng.uniform(least_mas, 3.0)
    return {"size": size, "nights": int(rng.integers(1, 4)), "times": int(rng.integers(2, 9))}


def with_companion(rng, design, search, flux=None, outer_mas=None):
    """Whether it is found, whether within 1 mas, and whether it is called flattened.

    It lies anywhere in the `search` of a single star of this design, by default at its limit.
    """
    separation = rng.uniform(search.inner_mas, outer_mas or search.outer_mas)
    place = separation * np.exp(2j * np.pi * rng.random())
    truth = {"flux": flux or search.flux_limit, "east": place.real, "north": place.imag}
    shape = shape_of(rng, binary, **design, **truth)
    found = shape.companion.found
    in_place = found and abs(complex(found.east_mas, found.north_mas) - place) < 1
    return bool(found), bool(in_place), shape.flattening.found


def flattened(rng):
    """Whether it is called a binary, whether it is found, and the pull of its axis ratio."""
    ratio = rng.uniform(1.1, 1.3)
    shape = shape_of(rng, ellipse, **_design(rng, 2.0), ratio=ratio, angle_deg=180 * rng.random())
    pull = (shape.flattening.axis_ratio - ratio) / shape.flattening.axis_ratio_err
    return bool(shape.companion.found), shape.flattening.found, pull


def survey_rows(folder, seed):
    survey = Survey.simulate(folder, 200, seed=seed, stars=8, nights=2, observations=2, scans=40)
    survey.edit(error_models=["SYS/ML"], jackknives=[], outputs="lean").run()
    return [dict(row) for row in survey.store.table("shape")]


def _share(flags):
    return f"{sum(flags)} of {len(flags)}"


def _show(what, companion, flattening):
    print(f"| {what} | {companion} | {flattening} |", flush=True)


def calibrated_stars(count, rng):
    designs = [_design(rng) for _ in range(count)]
    shapes = [shape_of(rng, **design) for design in designs]
    searches = [shape.companion for shape in shapes]
    _show(
        "single and round",
        _share([bool(search.found) for search in searches if not search.untested]),
        _share([shape.flattening.found for shape in shapes if not shape.flattening.untested]),
    )
    limited = [pair for pair in zip(designs, searches, strict=True) if pair[1].flux_limit > 0]
    for what, flux, outer_mas, stride in (
        ("at the limit", None, None, 10),
        ("of 3%", 0.03, None, 30),
        ("of 30%", 0.3, None, 30),
        ("of 10%, within 4 mas", 0.1, 4.0, 30),
    ):
        trials = [with_companion(rng, *pair, flux, outer_mas) for pair in limited[::stride]]
        found, in_place, flat = map(_share, zip(*trials, strict=True))
        _show(f"a companion {what}", f"{found}; {in_place} within 1 mas", flat)
    found, flat, pulls = zip(*(flattened(rng) for _ in designs[::15]), strict=True)
    rms = np.sqrt(np.nanmean(np.square(pulls)))
    _show("an axis ratio of 1.1–1.3", _share(found), f"{_share(flat)}; rms pull {rms:.2f}")


def surveys(count, seed):
    rows = []
    for k in range(count):
        with tempfile.TemporaryDirectory() as folder:
            rows += survey_rows(Path(folder), 1000 * seed + k)
    for role in ("science", "calibrator"):
        shares = []
        for check in ("companion", "flattening"):
            outcomes = [row[check] for row in rows if row["role"] == role]
            shares.append(_share([x == "found" for x in outcomes if x in ("found", "none")]))
        _show(f"single and round, in surveys ({role})", *shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stars", type=int, default=600)
    parser.add_argument("--surveys", type=int, default=6)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print("| stars | `companion` | `not_round` |\n|---|---|---|")
    if options.stars:
        calibrated_stars(options.stars, np.random.default_rng(options.seed))
    if options.surveys:
        surveys(options.surveys, options.seed)


if __name__ == "__main__":
    main()
