"""Against other ways of doing the same job, and the time to start."""

import contextlib
import io
import statistics

import numpy as np

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import in_seconds, show, timed
from corrpipe.fitting.models import DEFAULT_MODEL, ERROR_MODELS, fit_models, jackknife_baselines
from tests.reference.direct import direct_star

_REFITTED = {"VAR": "VAR/BS", "COV/BL": "COV/BL+BS", "SYS": "SYS/BS"}


def direct() -> None:
    """The direct way is timed on the whole star and on one left-out baseline, which is scaled up.

    Both sides are given Σ. VAR/NOISE is counted as free on the direct side, and so are the fits
    of single baselines once they are known.
    """
    catalog = inputs.survey("star", "error_models: [VAR]\njackknives: []\n", stars=1)
    store = corrpipe.run(catalog, harness.empty_store(), workers=0).store
    star = corrpipe.Store(store).star("SCI 01")
    make, models = inputs.problem_maker(star), [m for m in ERROR_MODELS if m != DEFAULT_MODEL]

    def ours():
        problem = make()
        return problem, fit_models(problem, models), jackknife_baselines(problem, models)

    rounds = [timed(ours) for _ in range(harness.OPTIONS.rounds)]
    ours_s, (problem, fits, left_out) = statistics.median(s for s, _ in rounds), rounds[0][1]

    plain, direct_s = direct_star(star, fits["VAR"].diameter_mas), 0.0
    for whole, count in ((True, 1), (False, len(problem.baselines))):
        case = plain if whole else plain.without(plain.baseline[problem.baselines[0][0]])
        direct_s += timed(lambda case=case: case.baseline_fits)[0] * whole
        for model in ("VAR/PROP", "VAR", "COV", "COV/BL", "SYS/PPP", "SYS"):
            seconds, (fit, sigma) = timed(lambda case=case, model=model: case.fit(model))
            expected = fits[model] if whole else left_out[model][0]
            assert abs(fit.diameter - expected.diameter_mas) < 0.01 * fit.error, model
            direct_s += seconds * count
            if refitted := _REFITTED.get(model):
                seconds, diameters = timed(lambda c=case, s=sigma, f=fit: c.refit(s, f))
                direct_s += seconds * count
                if whole:
                    stored = np.sqrt(ERROR_MODELS[refitted].bootstrap_fits(problem))
                    assert np.abs(diameters - stored).max() < 0.01 * fit.error, refitted
    work = f"one star of {len(plain.v2)} points: ten models and their baseline jackknives"
    against = f"direct script, {in_seconds(direct_s)}"
    show(work, in_seconds(ours_s), against, f"{direct_s / ours_s:.0f}× faster")


def pmoired() -> None:
    """PMOIRED resamples the files' rows; corrpipe draws from their errors, for three models."""
    with contextlib.redirect_stdout(io.StringIO()):
        import pmoired

    fits = harness.sized(50, 2)
    processes = False if harness.OPTIONS.cpu else len(harness.CORES)
    for name, file in (
        ("α Cen A", "alpha-cen-a/AlphaCenA.oifits"),
        ("AX Cir", "ax-cir/AXCir.oifits"),
    ):
        path = harness.DATA / file
        ((ours_s, _),) = harness.median_runs(
            lambda path=path: harness.command("fit", path, "--store", harness.empty_store())
        )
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
            seconds, _ = timed(lambda d=data: d.bootstrapFit(fits, multi=processes, verbose=0))
        theirs_s = seconds * 5000 / fits
        show(
            f"`corrpipe fit` on {name}",
            f"{ours_s:.2f} s",
            f"PMOIRED, {theirs_s:.0f} s",
            f"{theirs_s / ours_s:.0f}× faster",
        )


def start() -> None:
    seconds = statistics.median(
        harness.command("--help").seconds for _ in range(3 * harness.OPTIONS.rounds)
    )
    show("`corrpipe --help`", f"{seconds:.2f} s", "", "")
