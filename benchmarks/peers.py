"""Against other ways of doing the same job."""

import contextlib
import io
import statistics

import numpy as np

import corrpipe
from benchmarks import harness
from benchmarks.direct import direct_star
from benchmarks.harness import show, timed
from corrpipe.fitting.models import ERROR_MODELS, fit_models, jackknife_baselines
from corrpipe.fitting.problem import Problem
from corrpipe.sources.discs import UNIFORM_DISC
from corrpipe.store.reader import star_internals
from corrpipe.store.stars import read_star

SAMPLED_BOOTSTRAPS = 20
PMOIRED_FITS = 200


def direct() -> None:
    """The direct way is timed on 20 bootstraps and one left-out baseline, and scaled up.

    VAR/NOISE, which the paper draws 5000 matrices for, is counted as free on the direct side.
    """
    catalog = harness.survey("star", "error_models: [VAR]\njackknives: []\n", stars=1)
    star = corrpipe.Store(corrpipe.run(catalog, harness.empty_store(), workers=0).store).star(
        "SCI 01"
    )
    data, models = read_star(star_internals(star)[0]["calibrate"]), list(ERROR_MODELS)[:-1]
    problem = Problem(data, UNIFORM_DISC, 0.0035)
    ours_s, (fits, left_out) = timed(
        lambda: (fit_models(problem, models), jackknife_baselines(problem, models))
    )

    plain, n_bootstraps = direct_star(star, fits["VAR"].diameter_mas), data.sample.cube.shape[1]
    smaller, direct_s = plain.without(plain.baseline[problem.baselines[0][0]]), 0.0
    for model in ("VAR/PROP", "VAR", "COV", "COV/BL", "SYS/PPP", "SYS"):
        for case, ours, count in (
            (plain, fits[model], 1),
            (smaller, left_out[model][0], len(problem.baselines)),
        ):
            seconds, (fit, sigma) = timed(lambda case=case, model=model: case.fit(model))
            assert abs(fit.diameter - ours.diameter_mas) < 0.01 * fit.error, model
            direct_s += seconds * count
            if refitted := {"VAR": "VAR/BS", "COV/BL": "COV/BL+BS", "SYS": "SYS/BS"}.get(model):
                sample = range(1, SAMPLED_BOOTSTRAPS + 1)
                seconds, diameters = timed(lambda c=case, s=sigma, b=sample: c.refit(s, b))
                direct_s += seconds * count * n_bootstraps / SAMPLED_BOOTSTRAPS
                if case is plain:
                    stored = np.sqrt(ERROR_MODELS[refitted].bootstrap_fits(problem)[sample])
                    assert np.abs(diameters - stored).max() < 0.01 * fit.error, refitted
    work = f"one star of {len(plain.v2)} points: ten models and their baseline jackknives"
    show(
        work,
        f"{ours_s:.2f} s",
        f"direct, {direct_s:.0f} s",
        f"{direct_s / ours_s:.0f}× faster",
        "200×",
    )


def pmoired() -> None:
    """PMOIRED resamples the files' rows; corrpipe draws from their errors, for three models."""
    with contextlib.redirect_stdout(io.StringIO()):
        import pmoired

    for name, file in (
        ("α Cen A", "alpha-cen-a/AlphaCenA.oifits"),
        ("AX Cir", "ax-cir/AXCir.oifits"),
    ):
        path = harness.DATA / file
        runs = [harness.command("fit", path, "--store", harness.empty_store()) for _ in range(5)]
        ours_s = statistics.median(run.seconds for run in runs)
        row = corrpipe.Store(harness.SCRATCH / "store").table()[0]
        with contextlib.redirect_stdout(io.StringIO()):
            data = pmoired.OI(str(path), verbose=False)
            data.setupFit({"obs": ["V2"]})
            data.doFit({"ud": 1.01 * row["diameter_mas"]}, verbose=0)
            # It averages the model over each channel, which moves the diameter a little.
            assert (
                abs(data.bestfit["best"]["ud"] - row["diameter_mas"])
                < 0.5 * row["diameter_err_mas"]
            )
            seconds, _ = timed(
                lambda d=data: d.bootstrapFit(PMOIRED_FITS, multi=len(harness.CORES), verbose=0)
            )
        theirs_s = seconds * 5000 / PMOIRED_FITS
        show(
            f"`corrpipe fit` on {name}",
            f"{ours_s:.2f} s",
            f"PMOIRED, {theirs_s:.0f} s",
            f"{theirs_s / ours_s:.0f}× faster",
            "100×",
        )


def start() -> None:
    seconds = statistics.median(harness.command("--help").seconds for _ in range(9))
    show("`corrpipe --help`", f"{seconds:.2f} s", "", "", "0.3 s")
