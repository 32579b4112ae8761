"""Small simulated raw nights, and ways of changing their files."""

import numpy as np
from astropy.io import fits

import corrpipe

TINY = {"raw": True, "pointings": 1, "observations": 1, "scans": 16, "lost": 0}
# The files of such a night, in time order.
LAMP, KAPPA_DARK, KAPPA, FRINGES, DARKS = 0, 1, range(2, 6), (6, 8, 10), (7, 9, 11)
SCIENCE, SCIENCE_DARK = FRINGES[1], DARKS[1]


def simulate(folder, **options):
    corrpipe.simulate(folder, **TINY | options)
    return raw_files(folder)


def raw_files(folder):
    return sorted(folder.glob("nights/*/PIONI*"))


def edit(path, change=None, to=None, shift_s=0, **keywords):
    """Rewrite a raw file. In keywords, _ stands for a space after ESO, and None deletes."""
    with fits.open(path, memmap=False) as hdus:
        for name, value in keywords.items():
            key = name if name in hdus[0].header else f"HIERARCH ESO {name.replace('_', ' ')}"
            if value is None:
                del hdus[0].header[key]
            else:
                hdus[0].header[key] = value
        for hdu in hdus:
            hdu.header["MJD-OBS"] += shift_s / 86400
        if change:
            change(hdus)
        hdus.writeto(to or path, overwrite=True)


def pixels(hdus):
    """The DATA columns, to change in place."""
    return [hdus[1].data[name] for name in hdus[1].data.names if name.startswith("DATA")]


def averages(path):
    """V²(pair, channel) as a ratio of sums, and the closure phases in degrees."""
    with fits.open(path) as hdus:
        v2, t3 = hdus["OI_VIS2"].data, hdus["OI_T3"].data
        n_scans = len(np.unique(v2["MJD"]))

        def total(values):
            return np.nansum(values.reshape(n_scans, len(values) // n_scans, -1), axis=0)

        norm, bispectrum = v2["NS_VIS2NORM"], t3["T3AMP"] * np.exp(1j * np.radians(t3["T3PHI"]))
        return total(v2["VIS2DATA"] * norm) / total(norm), np.angle(total(bispectrum), deg=True)
