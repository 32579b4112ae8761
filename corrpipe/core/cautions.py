"""What each word of the results' `cautions` column means, in plain ASCII, for every output."""

from collections.abc import Iterable

MEANINGS = {
    "not_a_disc": "the data depart from any disc, so the diameter may not be the star's",
    "asymmetric": "its closure phases rule out a centred disc",
    "companion": "a companion is detected, and its light biases the diameter of a single disc",
    "not_round": "the star is flattened, so one diameter does not describe it",
    "binary_calibrator": "one of its calibrators has a companion, which biases its calibration",
    "limb_darkened": "the data need another limb darkening than was used, so the diameter is off",
    "barely_resolved": "the squared diameter is under 3 sigma above zero; quote an upper limit",
    "other_lobe": "a diameter on another lobe of the visibility fits about as well, or better",
    "unsettled": "the fit did not converge, so the diameter and its error are only rough",
    "outliers": "some of its points or exposures are wild, and move it or widen its error",
    "doubtful_calibration": "a calibrator exposure that it rests on is lost, or near a null",
    "no_baselines": "its table does not tell baselines apart, so the error may be too small",
    "incomplete": "a file that may hold its data, or its calibrators', could not be used",
    "two_places": "its name, or a calibrator's, is given to two places on the sky",
    "nights_disagree": "its nights disagree beyond their errors, so the error may be too small",
    "instruments_disagree": "its instruments disagree beyond their errors",
    "visits_disagree": "its visits of one night disagree beyond their errors",
    "bands_disagree": "the two halves of the band give different diameters",
    "darkening_unconstrained": "the data cannot constrain the limb darkening that was to be fitted",
    "poor_parallax": "the parallax is too poor for the errors of the radius and the luminosity",
}
UNCHECKED = "An earlier release made these results, and gave no cautions. Run again to get them."


def explained(cells: Iterable[str]) -> dict[str, str]:
    """The meaning of each word that occurs in some cells of the column, in a fixed order."""
    words = {word for cell in cells for word in cell.split()}
    unknown = dict.fromkeys(sorted(words - MEANINGS.keys()), "see the manual")
    return {word: meaning for word, meaning in MEANINGS.items() if word in words} | unknown
