"""Small nights of single exposures, with a transfer function of 0.7, for tests to alter."""

import corrpipe
from tests.helpers import Survey, oifits, result

# Each star's diameter in mas and its position in degrees.
STARS = {"Cal": (0.5, 120.0, -30.0), "Star": (1.5, 126.0, -34.0), "Other": (2.0, 131.0, -25.0)}
TOLERANCE_MAS = 0.03


def exposure(star, mjd=60000.1, named=None, header=(), **design):
    """One exposure of a star of `STARS`, which the file calls `named`."""
    mas, ra_deg, dec_deg = STARS[star]
    design = {"diameter": mas, "level": 0.7, "times": 1, "seed": round(1e3 * mjd)} | design
    hdus = oifits([named or star], mjd=mjd, **design)
    hdus["OI_TARGET"].data["RAEP0"], hdus["OI_TARGET"].data["DECEP0"] = ra_deg, dec_deg
    for key, value in dict(header).items():
        hdus[0].header["HIERARCH " * (" " in key) + key] = value
    return hdus


def survey_of(folder, exposures, kind="averaged", **settings):
    """The files 0.fits, 1.fits…, and a quick catalogue in which Cal is the calibrator."""
    quick = {
        "data": [{"files": "*.fits", "kind": kind}],
        "bootstraps": 50,
        "error_models": ["VAR/PROP"],
        "jackknives": [],
        "shape_checks": [],
        "calibrators": {"Cal": {"diameter_mas": 0.5, "error_mas": 0.01}},
    }
    survey = Survey.create(folder, **quick | settings)
    for number, hdus in enumerate(exposures):
        hdus.writeto(folder / f"{number}.fits")
    return survey


def fitted(run, star="Star"):
    return result(run.store, "VAR/PROP", star)


def cautioned(run, word):
    rows = corrpipe.Store(run.store).table()
    return {str(row["target"]) for row in rows if word in str(row["cautions"]).split()}
