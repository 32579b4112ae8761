"""Do the errors of `fit_model` hold? Fit simulated binaries that have hidden errors.

    python -m validation.binaries --stars 200

Each has two nights of four telescopes, and goes through an OIFITS file. The simulation shares no
code with the fit. Each fit starts about half a milliarcsecond from the true position.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import j1

import corrpipe
from tests.helpers import oifits

MAS_RAD = np.radians(1 / 3.6e6)
NAMES = ("size", "flux", "east", "north")
# Relative errors of V², and of the wavelengths, both by night and in common.
SCALE, BASELINE, PAIR, WAVELENGTH = 0.02, 0.018, 0.01, 0.0035
# Closure phases, in degrees: a triangle's offset, and the noise of each baseline and triangle.
OFFSET_DEG, BASELINE_NOISE_DEG, TRIANGLE_NOISE_DEG = 0.3, 0.5, 0.5
_PAIRS = list(itertools.combinations(range(4), 2))
_SIDES = np.array(
    [
        [_PAIRS.index(p) for p in ((a, b), (b, c), (a, c))]
        for a, b, c in itertools.combinations(range(4), 3)
    ]
)


def disc(u, v, wavelength_m, size):
    x = np.pi * size * MAS_RAD * np.hypot(u, v)
    return 2 * j1(x) / x


def binary(u, v, wavelength_m, size, flux, east, north):
    companion = flux * np.exp(-2j * np.pi * MAS_RAD * (u * east + v * north))
    return (disc(u, v, wavelength_m, size) + companion) / (1 + flux)


def night(truth, rng, day, stretch=0.0, scale=0.0, noise=1.0, times=5):
    """One file's HDUs. `noise` multiplies all the errors that are drawn here."""
    hdus = oifits(times=times, channels=5, mjd=60000.1 + day)
    pairs, triangles, spectrum = (hdus[name].data for name in ("OI_VIS2", "OI_T3", "OI_WAVELENGTH"))
    stretch += noise * WAVELENGTH * rng.normal()
    within = (np.arange(200) + 0.5) / 200 - 0.5
    width = spectrum["EFF_BAND"] / spectrum["EFF_WAVE"]
    wavenumber = (1 + stretch) * (1 + np.outer(width, within)) / spectrum["EFF_WAVE"][:, None]
    u, v = (np.multiply.outer(pairs[name], wavenumber) for name in ("UCOORD", "VCOORD"))
    visibility = binary(u, v, None, **truth).mean(axis=-1).reshape(times, 6, -1)

    def drawn(size, *shape):
        return noise * size * rng.normal(size=shape)

    level = 1 + scale + drawn(BASELINE, 6, 1) + drawn(PAIR, times, 6, 1)
    v2 = (np.abs(visibility) ** 2 * level).reshape(pairs["VIS2DATA"].shape)
    pairs["VIS2DATA"] = v2 + drawn(pairs["VIS2ERR"], *v2.shape)
    phases = np.angle(visibility, deg=True) + drawn(BASELINE_NOISE_DEG, *visibility.shape)
    closure = np.einsum("tksc,s->tkc", phases[:, _SIDES], [1, 1, -1])
    closure += drawn(OFFSET_DEG, 4, 1) + drawn(TRIANGLE_NOISE_DEG, *closure.shape)
    triangles["T3PHI"] = (closure.reshape(triangles["T3PHI"].shape) + 180) % 360 - 180
    return hdus


def observe(folder, truth, rng, noise=1.0):
    """The data of two nights, whose files are written in `folder`."""
    stretch, scale = noise * rng.normal(0, [WAVELENGTH, SCALE])
    paths = [Path(folder, f"{day}.fits") for day in range(2)]
    for day, path in enumerate(paths):
        night(truth, rng, day, stretch, scale, noise).writeto(path, overwrite=True)
    return corrpipe.read(paths)


def trial(folder, seed):
    """Each parameter's pull, and whether the fit has a caution."""
    rng = np.random.default_rng(seed)
    place = rng.uniform(4, 20) * np.exp(2j * np.pi * rng.random())
    values = rng.uniform(0.8, 2.0), 10 ** rng.uniform(-1.7, -0.7), place.real, place.imag
    truth = dict(zip(NAMES, values, strict=True))
    start = np.multiply(values, [1.1, 0.7, 1, 1]) + rng.normal(0, [0, 0, 0.3, 0.3])
    fit = corrpipe.fit_model(
        observe(folder, truth, rng), binary, dict(zip(NAMES, start, strict=True))
    )
    return [(fit.values[name] - truth[name]) / fit.errors[name] for name in NAMES], bool(
        fit.cautions
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stars", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        trials = [trial(folder, [options.seed, k]) for k in range(options.stars)]
    pulls = np.array([own for own, _ in trials])
    print("| parameter | bias | rms pull | within 1σ |\n|---|---|---|---|")
    for name, own in zip(NAMES, pulls.T, strict=True):
        rms = np.sqrt(np.mean(own**2))
        print(f"| {name} | {own.mean():+.2f}σ | {rms:.2f} | {np.mean(np.abs(own) < 1):.0%} |")
    print(f"\n{sum(cautioned for _, cautioned in trials)} of {len(trials)} fits have a caution.")


if __name__ == "__main__":
    main()
