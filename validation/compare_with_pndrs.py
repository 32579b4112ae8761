"""Compare corrpipe's reduction of raw PIONIER files with that of pndrs.

    python -m validation.compare_with_pndrs RAW_FOLDER PNDRS_FOLDER

The second folder holds pndrs's NAME_oidata.fits for each raw NAME.fits. The exit status is 1 if
V² differs by over 0.001, a closure phase by over 0.05°, a wavelength by over 0.02%, a baseline
by over 0.02%, or if another scan is kept. Like pndrs, it leaves out precession.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

import corrpipe

LIMITS = {"V²": 1e-3, "closure phase (°)": 0.05, "wavelength": 2e-4, "baseline": 2e-4}
LIMITS["scans kept otherwise"] = 0
LEAST_SNR = 1.75


def by_stations(hdus: fits.HDUList, table: str) -> dict[tuple[str, ...], fits.FITS_rec]:
    array, rows = hdus["OI_ARRAY"].data, hdus[table].data
    names = dict(zip(array["STA_INDEX"], array["STA_NAME"], strict=True))
    indices = dict.fromkeys(map(tuple, rows["STA_INDEX"]))
    return {
        tuple(names[k] for k in index): rows[(rows["STA_INDEX"] == index).all(axis=1)]
        for index in indices
    }


def differences(ours: fits.HDUList, theirs: fits.HDUList) -> list[float]:
    """The largest of each kind in LIMITS, over the points that pndrs has not flagged."""
    pairs, triangles = by_stations(ours, "OI_VIS2"), by_stations(ours, "OI_T3")
    v2, phase, length = [0.0], [0.0], [0.0]
    for stations, (row,) in by_stations(theirs, "OI_VIS2").items():
        scans = pairs.get(stations, pairs.get(stations[::-1]))
        first_m, their_m = (np.hypot(r["UCOORD"], r["VCOORD"]) for r in (scans[0], row))
        length.append(first_m / their_m - 1)
        power, norm = scans["VIS2DATA"] * scans["NS_VIS2NORM"], scans["NS_VIS2NORM"]
        mean = np.nansum(power, axis=0) / np.nansum(norm, axis=0)
        v2 += list(np.ravel(mean - row["VIS2DATA"])[~np.ravel(row["FLAG"])])
    for stations, (row,) in by_stations(theirs, "OI_T3").items():
        scans = triangles[stations]
        turned = scans["T3AMP"] * np.exp(1j * np.radians(scans["T3PHI"] - row["T3PHI"]))
        phase += list(np.angle(np.ravel(np.nansum(turned, axis=0)), True)[~np.ravel(row["FLAG"])])
    ratio = ours["OI_WAVELENGTH"].data["EFF_WAVE"] / theirs["OI_WAVELENGTH"].data["EFF_WAVE"]
    snr = theirs["PIONI_SCANDATA"].data["SNR"]
    kept = np.array([~scans["FLAG"].reshape(len(scans), -1)[:, 0] for scans in pairs.values()])
    changed = np.sum((snr > LEAST_SNR) != kept.T) if kept.T.shape == snr.shape else np.nan
    return [*(np.abs(apart).max() for apart in (v2, phase, ratio - 1, length)), changed]


def main(raw: str, pndrs: str) -> int:
    found = []
    with tempfile.TemporaryDirectory() as output:
        result = corrpipe.scans(raw, output=output, precession=False)
        print(*result.warnings, *result.failures, f"{'file':36} {', '.join(LIMITS)}", sep="\n")
        for path in result.files:
            name = path.name.removesuffix("_scans.fits")
            if (reference := Path(pndrs, f"{name}_oidata.fits")).exists():
                with fits.open(path) as ours, fits.open(reference) as theirs:
                    found.append(differences(ours, theirs))
                print(f"{name:36}", *(f"{value:8.2g}" for value in found[-1]))
    agreed = bool(found) and not (np.array(found) > list(LIMITS.values())).any()
    print(f"{len(found)} files compared: they {'agree' if agreed else 'do not agree'}")
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
