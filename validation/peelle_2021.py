"""Reproduce Lachaume 2021: the two-point example and Figures 2 to 4, beside the paper's values.

python -m validation.peelle_2021 --trials 1000 --output peelle
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from corrpipe import peelle

# Six baselines of 100 channels, each with a 3% normalisation error; 0.02 of noise on each point.
X = np.linspace(0.1, 0.5, 1200).reshape(12, 100)[1::2].ravel()
NOISE, NORMALISATION = 0.02, 0.03
SHARED = np.kron(np.eye(6), np.full((100, 100), NORMALISATION**2))
COLOURS = dict(zip(peelle.PRESCRIPTIONS, ("#009E73", "#D55E00", "#0072B2", "#000000"), strict=True))


class Case(NamedTuple):
    function: Callable[..., np.ndarray]
    truth: tuple[float, float]
    # Read from the author's Figure 4: the median, the spread, and the fit's own error.
    published: dict[str, dict[str, tuple[float, float | None, float | None]]]


UNBIASED = {"a": (1.000, 0.018, 0.016), "b": (1.00, 0.100, 0.092)}
CASES = {
    "parabola": Case(
        lambda x, a, b: a - b * x**2,
        (1, 1),
        {
            "uncorrelated": {"a": (0.999, 0.023, 0.002), "b": (0.998, 0.155, 0.015)},
            "data": {"a": (0.917, 0.017, 0.015), "b": (0.917, 0.095, 0.087)},
            "model": UNBIASED,
            "recursive": UNBIASED,
        },
    ),
    "gaussian": Case(
        lambda x, a, b: a * np.exp(-((b * x) ** 2)),
        (1, 3),
        {
            "data": {"a": (0.917, None, None)},
            "model": {"a": (1.000, 0.023, 0.021), "b": (3.000, 0.029, 0.027)},
        },
    ),
}
PUBLISHED_CHI2_R = {"uncorrelated": 0.727, "data": 0.917, "model": 0.999, "recursive": 0.999}


def two_points() -> peelle.CorrelatedFit:
    """§2: two visibilities that share a 5% calibration error."""
    errors = {"measurement": 0.006, "normalisation": np.full((2, 2), 0.05**2)}
    return peelle.correlated_fit(
        lambda _, v: v, None, [0.990, 1.010], [1], **errors, prescription="data"
    )


def constant_bias(
    n: int, error: float, correlation: int, trials: int, rng: np.random.Generator
) -> tuple[float, float]:
    """Figure 2: the bias of a constant fitted to n points, simulated and from eq 18."""
    statistical = np.sqrt(NOISE**2 + (1 - correlation) * error**2)
    systematic = correlation * error
    # A shared factor scales the fit without changing its relative bias, so none is drawn.
    data = 1 + statistical * rng.normal(size=(trials, n))
    fits = [peelle.biased_constant(row, statistical * row, systematic) for row in data]
    return np.mean(fits) - 1, peelle.expected_bias(n, statistical, systematic)


def one_trial(
    case: str, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, peelle.CorrelatedFit]]:
    function, truth, _ = CASES[case]
    data = function(X, *truth) * np.repeat(rng.normal(1, NORMALISATION, 6), 100)
    data += NOISE * rng.normal(size=len(X))
    errors = {"measurement": NOISE, "normalisation": SHARED}
    return data, {
        name: peelle.correlated_fit(function, X, data, truth, **errors, prescription=name)
        for name in peelle.PRESCRIPTIONS
    }


def many_fits(case: str, trials: int, rng: np.random.Generator) -> dict[str, dict[str, np.ndarray]]:
    """Per prescription and quantity, a (trial, 2) array of the value and its own error.

    The errors are rescaled to χ²r = 1, which is what reproduces those in the paper's figure.
    """
    fits = [one_trial(case, rng)[1] for _ in range(trials)]
    return {
        name: {
            "chi2_r": np.array([(f[name].chi2_r, np.nan) for f in fits]),
            **{
                p: np.array(
                    [
                        (f[name].parameters[k], f[name].errors[k] * np.sqrt(f[name].chi2_r))
                        for f in fits
                    ]
                )
                for k, p in enumerate("ab")
            },
        }
        for name in peelle.PRESCRIPTIONS
    }


def figure_2(trials: int, rng: np.random.Generator) -> Figure:
    figure, errors = Figure((9, 3.8), layout="constrained"), np.linspace(0, 0.1, 11)
    for ax, correlation in zip(figure.subplots(1, 2), (1, 0), strict=True):
        for n, colour in zip((2, 10, 30, 100), COLOURS.values(), strict=True):
            biases = [constant_bias(n, e, correlation, 20 * trials // n + 1, rng) for e in errors]
            simulated, formula = 1 + np.transpose(biases)
            ax.plot(100 * errors, simulated, "o", ms=3, color=colour, label=f"n = {n}")
            ax.plot(100 * errors, formula, lw=1, color=colour)
            print(
                f"Figure 2, ϱ = {correlation}, n = {n:3}, 3%: {simulated[3]:.4f}; eq 18 gives "
                f"{formula[3]:.4f}"
            )
        ax.set(
            xlabel="normalisation error (%)",
            ylabel="fitted constant",
            ylim=(0.97 - 0.5 * correlation, 1.01),
        )
        ax.set_title(f"correlation {correlation}; the lines are eq 18")
    figure.axes[0].legend()
    return figure


def figure_3(rng: np.random.Generator) -> Figure:
    figure = Figure((9, 3.8), layout="constrained")
    for ax, case in zip(figure.subplots(1, 2), CASES, strict=True):
        data, fits = one_trial(case, rng)
        ax.plot(X, data, ".", ms=2, color="0.7")
        for (name, fit), line in zip(fits.items(), ("--", "-.", "-", ":"), strict=True):
            ax.plot(X, fit.model, line, color=COLOURS[name], label=name)
        ax.set(xlabel="x (reduced baseline)", ylabel="visibility", title=case)
    figure.axes[0].legend()
    return figure


def figure_4(trials: int, rng: np.random.Generator) -> Figure:
    figure = Figure((10, 6), layout="constrained")
    for row, case in zip(figure.subplots(2, 3), CASES, strict=True):
        print(f"\nFigure 4, {case}: median ± spread [the fit's own error]")
        for name, found in many_fits(case, trials, rng).items():
            published = dict(CASES[case].published.get(name, {}))
            published |= (
                {"chi2_r": (PUBLISHED_CHI2_R[name], None, None)} if case == "parabola" else {}
            )
            for ax, (quantity, values) in zip(row, found.items(), strict=True):
                low, median, high = np.percentile(values[:, 0], [15.87, 50, 84.13])
                ours = (
                    median,
                    (high - low) / 2,
                    None if quantity == "chi2_r" else np.median(values[:, 1]),
                )
                print(
                    f"  {name:13} {quantity:7} ours {show(ours):24} paper "
                    f"{show(published.get(quantity, ()))}"
                )
                ax.hist(values[:, 0], 25, histtype="step", color=COLOURS[name], label=name)
                ax.set(xlabel=f"{quantity} ({case})", ylabel="trials")
    figure.axes[0].legend(fontsize="small")
    return figure


def show(values: tuple) -> str:
    forms = zip(("{:.3f}", " ± {:.3f}", " [{:.3f}]"), values, strict=False)
    return "".join(form.format(value) for form, value in forms if value is not None) or "-"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument(
        "--output", type=Path, default=Path("peelle"), help="folder for the figures"
    )
    options, rng, fit = parser.parse_args(), np.random.default_rng(2021), two_points()
    print(f"Two points: ours {fit.parameters[0]:.3f} ± {fit.errors[0]:.3f}; paper 0.986 ± 0.050\n")
    options.output.mkdir(parents=True, exist_ok=True)
    figures = figure_2(options.trials, rng), figure_3(rng), figure_4(options.trials, rng)
    for number, figure in enumerate(figures, 2):
        figure.savefig(options.output / f"figure{number}.pdf")
    print(f"\nThe figures are in {options.output}")


if __name__ == "__main__":
    main()
