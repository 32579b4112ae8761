"""Small catalogues, and a grid whose coefficients are a known function."""

import itertools

from corrpipe.catalog.catalog import read_catalog

LEVELS = {"R": 0.6, "H": 0.35, "K": 0.3}


def coefficient(band, teff, logg, feh):
    """Linear along each axis, so that interpolation is exact."""
    return LEVELS[band] * (1 - 1e-4 * (teff - 5000) * (1 + 0.1 * feh)) + 0.01 * logg + 0.02 * feh


def grid_text():
    """As VizieR's CSV. Hot giants are missing, and other sets of models are mixed in."""
    lines = ["logg,Teff,Z,xi,u,Filt,Met,Mod"]
    axes = LEVELS, (4000, 4500, 5000, 6000, 7000), (2, 4, 4.5, 5), (-1, 0, 0.5)
    for band, teff, logg, feh in itertools.product(*axes):
        if logg > 2 or teff <= 5000:
            u = coefficient(band, teff, logg, feh)
            lines.append(f"{logg},{teff},{feh},2.0,{u:.6f},{band} ,L,A")
            lines.append(f"{logg},{teff},{feh},2.0,{u + 0.05:.6f},{band} ,F,A")
            lines.append(f"{logg},{teff},{feh},8.0,{u + 0.1:.6f},{band} ,L,A")
    return "\n".join(lines) + "\n"


def catalog_with(folder, text):
    (folder / "star.fits").touch()
    (folder / "grid.csv").write_text(grid_text())
    (folder / "catalog.yaml").write_text(f"data: [{{files: star.fits}}]\n{text}\n")
    return read_catalog(folder / "catalog.yaml")
