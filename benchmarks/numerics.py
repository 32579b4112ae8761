"""The published models' own numerics against SciPy's, on the same problems of one star."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import optimize

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import show, timed
from corrpipe.fitting.published.expansion import Expansion, minimise, minimise_bootstraps
from corrpipe.fitting.published.prescriptions import systematics
from corrpipe.fitting.published.solvers import NOTHING, Solver
from corrpipe.fitting.published.tuning import tune


def _compare(
    work: str, ours: Callable[[], Any], name: str, theirs: Callable[[], Any], tolerance: float
) -> None:
    (ours_s, found), (theirs_s, expected) = (
        min((timed(side) for _ in range(3 * harness.OPTIONS.rounds)), key=lambda pair: pair[0])
        for side in (ours, theirs)
    )
    assert np.abs(found - np.array(expected)).max() < tolerance, work
    against = f"`{name}`, {1e3 * theirs_s:.3g} ms"
    show(work, f"{1e3 * ours_s:.3g} ms", against, f"{theirs_s / ours_s:.1f}× faster")


def _lowest(gram: np.ndarray) -> optimize.OptimizeResult:
    def chi2(z: float) -> float:
        basis = z ** np.arange(len(gram))
        return basis @ gram @ basis

    return optimize.minimize_scalar(chi2, bounds=(-1, 1), options={"xatol": 1e-7})


def numerics() -> None:
    catalog = inputs.survey("star", "error_models: [VAR]\njackknives: []\n", stars=1)
    store = corrpipe.run(catalog, harness.empty_store(), workers=0).store
    problem = inputs.problem_maker(corrpipe.Store(store).star("SCI 01"))()
    start, (fixed, tuned) = problem.start, systematics(problem)
    x = Expansion(problem.disc, problem.scale, problem.points.value, start, 0).residuals
    first, freedom = np.zeros(1, dtype=int), np.array([len(x) - 1])

    def our_tuning() -> np.ndarray:
        return np.sqrt(tune(Solver(fixed, tuned, x, [NOTHING], 4e-4).grams, freedom, 4e-4)[0])

    def their_tuning() -> float:
        solver = Solver(fixed, tuned, x, [NOTHING], 4e-4)
        return optimize.brentq(
            lambda s: _lowest(solver.grams(first, np.array([s**2]))[0]).fun - freedom[0],
            *(0, 0.1),
            xtol=1e-6,
        )

    _compare("tuning σ_sys", our_tuning, "brentq", their_tuning, 1e-5)

    strengths = our_tuning().repeat(len(problem.baselines)) ** 2
    solver = Solver(fixed, tuned, x, problem.baselines, strengths[0])
    grams = solver.grams(np.arange(len(strengths)), strengths)
    _compare(
        f"the least χ² of {len(grams)} jackknives",
        lambda: minimise(grams).z,
        "minimize_scalar",
        lambda: [_lowest(gram).x for gram in grams],
        1e-5,
    )

    (weights,) = solver.weights(strengths)
    projections = next(weights.times(problem.data.deviations, slice(1, None)))[1][0]
    z, size = minimise(grams).z[0], len(grams[0])

    def their_refits() -> np.ndarray:
        chi2 = np.zeros((2 * size - 1, projections.shape[1]))
        chi2 += [[np.flipud(grams[0]).trace(k)] for k in range(1 - size, size)]
        chi2[1:size] += 2 * projections
        slope, curvature = polynomial.polyder(chi2), polynomial.polyder(chi2, 2)
        return optimize.newton(
            lambda at: polynomial.polyval(at, slope, tensor=False),
            np.full(projections.shape[1], z),
            lambda at: polynomial.polyval(at, curvature, tensor=False),
            tol=1e-4,
        )

    _compare(
        f"refitting {projections.shape[1]} bootstraps",
        lambda: minimise_bootstraps(grams[0], projections, z),
        "newton",
        their_refits,
        1e-5,
    )
