"""What the posterior of SYS/ML costs, and how close its quick average comes."""

import numpy as np

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import (
    DATA,
    Run,
    empty_store,
    in_seconds,
    median_runs,
    show,
    show_growth,
    sized,
    timed,
)
from corrpipe.fitting.sysml.solution import solve
from tests.fitting.sysml.stars import model_of, star
from tests.reference.dense_sysml import DenseStar


def in_memory() -> None:
    path, law = DATA / "alpha-cen-a/AlphaCenA.oifits", "power:0.1404"

    def call() -> Run:
        return Run(timed(lambda: corrpipe.fit_star(corrpipe.read(path), law))[0], 0)

    def checked() -> Run:
        return Run(timed(lambda: corrpipe.fit_star(corrpipe.read(path), law).cautions)[0], 0)

    def whole() -> Run:
        return harness.command(
            "fit", path, "--store", empty_store(), "--limb-darkening", law, cores=1
        )

    call()  # a notebook imports the libraries once
    *runs, other = median_runs(call, checked, whole)
    names = "`read` and `fit_star` on α Cen A", "the same, with its cautions"
    for name, ours in zip(names, runs, strict=True):
        against = f"`corrpipe fit`, {in_seconds(other.seconds)}"
        show(name, in_seconds(ours.seconds), against, f"{ours.seconds / other.seconds:.2f}×")


def unbinned() -> None:
    def fit(exposures: int, channels: int) -> Run:
        catalog = harness.SCRATCH / "unbinned.yaml"
        catalog.write_text(
            f"data: [{{files: {inputs.calibrated_file(1, exposures, channels).name}, "
            "kind: calibrated}]\nerror_models: [SYS/ML]\nbin_above_points: 50000\n"
        )
        return harness.command("run", catalog, "--store", empty_store(), "--workers", 0, cores=1)

    exposures, channels = sized((17, 20), (1, 2))
    few, *many = median_runs(
        lambda: fit(exposures, channels),
        lambda: fit(exposures, 10 * channels),
        lambda: fit(10 * exposures, channels),
    )
    points = 6 * exposures * channels
    for what, run in zip(("channels", "exposures"), many, strict=True):
        work = f"`SYS/ML` on {10 * points} unbinned points, by more {what}"
        show_growth(work, run, f"{points} points", few)


def markov() -> None:
    rng, shifts, ratios = np.random.default_rng(0), [], []
    for seed in range(sized(40, 1)):
        shape = {"nights": 9, "observations": 9, "channels": 9, "telescopes": 4}
        while (
            np.prod(list(shape.values())[:3]) * (shape["telescopes"] - 1) * shape["telescopes"] > 80
        ):
            shape = dict(zip(shape, rng.integers([1, 1, 1, 2], [4, 4, 6, 5]).tolist(), strict=True))
        errors = {"offsets": rng.choice([0, 0.02, 0.08]), "night_offsets": rng.choice([0, 0.05])}
        noise = rng.choice(["independent", "night"])
        data = star(seed, rng.uniform(0.5, 3), noise=noise, **shape, **errors)
        solution = solve(model_of(data))
        squared, error = DenseStar(data, solution.linear.about.squared_mas2).markov_chain(
            sized(3000, 30)
        )
        shifts.append(abs(solution.fit().squared_mas2 - squared) / error)
        ratios.append(solution.fit().squared_err_mas2 / error)
    show(
        f"`SYS/ML` on {len(shifts)} stars of up to 40 points",
        f"θ² within {max(shifts):.3f}σ",
        "a dense Markov chain",
        f"errors {min(ratios):.2f}–{max(ratios):.2f}×",
    )
