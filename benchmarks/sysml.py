"""What the posterior of SYS/ML costs, and how close its quick average comes."""

import contextlib
import os
import subprocess
from collections.abc import Iterator

import numpy as np

import corrpipe
from benchmarks import inputs
from benchmarks.harness import (
    DATA,
    ROOT,
    SCRATCH,
    Run,
    command,
    empty_store,
    in_seconds,
    median_runs,
    show,
    show_growth,
    timed,
)
from corrpipe.fitting.sysml.solution import solve
from tests.fitting.sysml.stars import model_of, star
from tests.reference.dense_sysml import DenseStar

LAST_RELEASE, LAST_COMMIT = "1.1.0", "486a81d"


@contextlib.contextmanager
def _last_release() -> Iterator[None]:
    """`python -m corrpipe` prefers the package of the folder that it starts in."""
    folder = SCRATCH / f"release-{LAST_RELEASE}"
    folder.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "archive", LAST_COMMIT, "corrpipe"], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", os.fspath(folder)], input=archive, check=True)
    with contextlib.chdir(folder):
        yield


def release() -> None:
    catalog = inputs.survey("paper")

    def now() -> Run:
        return command("run", catalog, "--store", empty_store(), "--workers", 0, cores=1)

    def then() -> Run:
        with _last_release():
            return now()

    ours, old = median_runs(now, then)
    show_growth("paper-size survey, one core", ours, f"release {LAST_RELEASE}", old)


def in_memory() -> None:
    path, law = DATA / "alpha-cen-a/AlphaCenA.oifits", "power:0.1404"

    def call() -> Run:
        return Run(timed(lambda: corrpipe.fit_star(corrpipe.read(path), law))[0], 0)

    def whole() -> Run:
        return command("fit", path, "--store", empty_store(), "--limb-darkening", law, cores=1)

    call()  # a notebook imports the libraries once
    ours, other = median_runs(call, whole)
    show(
        "`read` and `fit_star` on α Cen A",
        in_seconds(ours.seconds),
        f"`corrpipe fit`, {in_seconds(other.seconds)}",
        f"{ours.seconds / other.seconds:.2f}×",
    )


def unbinned() -> None:
    def fit(exposures: int, channels: int) -> Run:
        catalog = SCRATCH / "unbinned.yaml"
        catalog.write_text(
            f"data: [{{files: {inputs.calibrated_file(1, exposures, channels).name}, "
            "kind: calibrated}]\nerror_models: [SYS/ML]\nbin_above_points: 50000\n"
        )
        return command("run", catalog, "--store", empty_store(), "--workers", 0, cores=1)

    for what, large in (("channels", (17, 200)), ("exposures", (170, 20))):
        many, few = median_runs(lambda large=large: fit(*large), lambda: fit(17, 20))
        show_growth(f"`SYS/ML` on 20,400 points, by more {what}", many, "2040 points", few)


def markov() -> None:
    rng, shifts, ratios = np.random.default_rng(0), [], []
    for seed in range(40):
        shape = {"nights": 9, "observations": 9, "channels": 9, "telescopes": 4}
        while (
            np.prod(list(shape.values())[:3]) * (shape["telescopes"] - 1) * shape["telescopes"] > 80
        ):
            shape = dict(zip(shape, rng.integers([1, 1, 1, 2], [4, 4, 6, 5]).tolist(), strict=True))
        errors = {"offsets": rng.choice([0, 0.02, 0.08]), "night_offsets": rng.choice([0, 0.05])}
        noise = rng.choice(["independent", "night"])
        data = star(seed, rng.uniform(0.5, 3), noise=noise, **shape, **errors)
        solution = solve(model_of(data))
        squared, error = DenseStar(data, solution.linear.about.squared_mas2).markov_chain(3000)
        shifts.append(abs(solution.fit().squared_mas2 - squared) / error)
        ratios.append(solution.fit().squared_err_mas2 / error)
    show(
        "`SYS/ML` on 40 stars of up to 40 points",
        f"θ² within {max(shifts):.3f}σ",
        "a dense Markov chain",
        f"errors {min(ratios):.2f}–{max(ratios):.2f}×",
    )
