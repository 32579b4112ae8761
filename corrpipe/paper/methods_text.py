"""`methods`: a paragraph for a paper, from what a store's last run really did."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from corrpipe.catalog.fit_settings import NOT_CHOSEN
from corrpipe.core.arguments import PathLike
from corrpipe.core.cautions import explained
from corrpipe.core.errors import UsageError
from corrpipe.core.notice import counted
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.formats.files import write_atomically
from corrpipe.paper.spelling import in_latex
from corrpipe.sources.darkening import readable
from corrpipe.store.outputs import output_path
from corrpipe.store.reader import Store, rows_of, run_report

_MOST_LISTED = 8
_REFERENCES = (
    "Lachaume R., Rabus M., Jordán A., Brahm R., Boyajian T., von Braun K., Berger J.-P., 2019, "
    "MNRAS, 484, 2656",
    "Lachaume R., 2021, PASA, Bias-free model fitting of correlated data in interferometry",
)
_ERRORS_FROM = {
    "parametric": "Exposures that came averaged were drawn {bootstraps} times from their stated "
    "errors.",
    "stated": "Calibrated data were taken with the errors that their files state.",
}


def _listed(items: Iterable[str], between: str = ", ") -> str:
    """'a, b and c'; a long list ends with a count of the rest."""
    listed = list(dict.fromkeys(items))
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED - 1 :] = [f"{len(listed) - _MOST_LISTED + 1} more"]
    *first, last = listed
    before_last = " and " if between == ", " else f"{between}and "
    return f"{between.join(first)}{before_last}{last}" if first else last


def _per_cent(setting: float | dict[str, float]) -> str:
    """A relative error, which may be given by instrument."""
    if not isinstance(setting, dict):
        return f"{100 * setting:.3g}%"
    own = [f"{_per_cent(v)} for {name}" for name, v in setting.items() if name != "default"]
    return f"{_per_cent(setting['default'])} ({', '.join(own)})"


def _data(store: Store) -> Iterator[str]:
    run, setups = store.run, run_report(store)["setups"]
    instruments = sorted(filter(None, {s.get("family", s["instrument"]) for s in setups}))
    made_with = f" with {_listed(instruments)}" if instruments else ""
    nights = [night for night in store.nights if night[:1].isdigit()]
    when = f" on {counted(len(nights), 'night')}" if nights == store.nights else ""
    which = f" (run {run.identifier})" if run.identifier else ""
    yield (
        f"We reduced the squared visibilities (V²) of {counted(len(store.targets), 'star')}, "
        f"observed{made_with}{when}, with corrpipe {run.version}{which}, which builds on the "
        "method of Lachaume et al. (2019)."
    )


def _calibration(store: Store, settings: dict[str, Any]) -> Iterator[str]:
    rows = rows_of(store, "results")
    kinds = {kind for row in rows for kind in row.get("errors_from", "").split("+")}
    if "bootstrap" in kinds:
        length = settings["block_length"]
        blocks = f", in blocks of {length}" if length > 1 else ""
        yield f"Each exposure's scans were bootstrapped {settings['bootstraps']} times{blocks}."
    yield from (text.format(**settings) for kind, text in _ERRORS_FROM.items() if kind in kinds)
    calibrators = {row["calibrator"] for row in rows_of(store, "weights")}
    if calibrators:
        transfer = settings["transfer_function"]
        angle = float(transfer["angle_scale_deg"])
        on_sky = f" and {angle:g}° on the sky" if math.isfinite(angle) else ""
        unless = ", except where set for particular set-ups" if transfer["overrides"] else ""
        yield (
            f"The transfer function was interpolated from {counted(len(calibrators), 'calibrator')}"
            f", with Gaussian weights on a scale of {transfer['time_scale_h']:g} h{on_sky}"
            f"{unless}, and every draw was carried through the calibration together with the "
            "errors of the calibrators' diameters."
        )


def _unknown_calibrators(store: Store) -> Iterator[str]:
    rows = rows_of(store, "observations")
    stated = {
        r["target"] for r in rows_of(store, "results") if "stated" in r.get("errors_from", "")
    }
    lacking = {row["target"] for row in rows if not row["calibrators"]} & stated
    if lacking:
        yield (
            f"For {counted(len(lacking), 'star')}, the calibrators of some or all of the data are "
            "not known, and the errors of their diameters are not included."
        )


def _discs(store: Store) -> Iterator[str]:
    rows = rows_of(store, "stars") or rows_of(store, "results")
    laws = {row["target"]: row["source_model"] for row in rows}
    darkened = {star: law for star, law in laws.items() if law != "uniform"}
    if not darkened:
        yield "Each star was fitted as a uniform disc."
        return
    listed = _listed((f"{star}: {readable(law)}" for star, law in darkened.items()), "; ")
    rest = ", and uniform discs for the others" if len(darkened) < len(laws) else ""
    yield f"We fitted limb-darkened discs ({listed}){rest}."
    fitted = [row["target"] for row in rows_of(store, "limb_darkening") if row["fitted"]]
    if fitted:
        yield f"The limb darkening was fitted to the data for {_listed(fitted)}."


def _error_model(store: Store, settings: dict[str, Any]) -> Iterator[str]:
    wavelength = _per_cent(settings["wavelength_error"])
    if DEFAULT_MODEL not in settings["error_models"]:
        yield (
            f"The errors are those of {_listed(settings['error_models'])} (Lachaume et al. 2019), "
            f"with a wavelength error of {wavelength} where the model has one."
        )
        return
    yield (
        f"The diameters and errors are those of {DEFAULT_MODEL} (systematic errors, by marginal "
        "likelihood), which is corrpipe's own error model and not one of that paper's. It adds "
        "errors that are shared by nights, telescopes, baselines and exposures, and scales them by "
        "the model rather than the data, to avoid Peelle's pertinent puzzle (Lachaume 2021)."
    )
    # Release 1.0.0 took the most likely sizes, and had no priors.
    if "systematics" in settings:
        origin = "set for this survey" if settings["systematics"] else "corrpipe's defaults"
        yield f"The fit is averaged over these errors' unknown sizes, whose priors are {origin}."
    if any(row["night"] for row in rows_of(store, "hidden_terms")):
        yield "The error of the transfer function was measured on each night's calibrators."
    terms = [f"a wavelength error of {wavelength} for each set-up"]
    for key, text in (
        ("wavelength_error_common", "one of {} common to an instrument's nights"),
        ("scale_error", "an error of {} in the scale of each star's V²"),
        ("calibrator_error_common", "an error of {} common to all the calibrators' diameters"),
    ):
        if settings.get(key):
            terms.append(text.format(_per_cent(settings[key])))
    yield f"We allowed for {_listed(terms)}."


def _rule_text(rule: dict[str, Any]) -> str:
    """'calibrator HD 190 (a binary)', for {calibrator: HD 190, reason: a binary}."""
    conditions = re.sub(r"[{}\[\]]|:(?= )", "", rule["text"])
    return f"{conditions} ({rule['reason']})" if rule["reason"] else conditions


def _exclusions(settings: dict[str, Any]) -> Iterator[str]:
    rules = [rule for rule in settings["exclude"] if rule.get("reason") != NOT_CHOSEN]
    if not rules:
        yield "No data were excluded by hand."
    elif not all(rule.get("text") for rule in rules):
        yield f"Data were excluded by {counted(len(rules), 'rule')}."
    else:
        yield f"We excluded these data: {_listed(map(_rule_text, rules), '; ')}."


def _checks(store: Store, settings: dict[str, Any]) -> Iterator[str]:
    left_out = [row["kind"] for row in rows_of(store, "jackknife")]
    if left_out:
        yield f"The fits were repeated without each {_listed(left_out)} in turn."
    names = {"band": "half of the band"}
    splits = [names.get(row["split"], row["split"]) for row in rows_of(store, "splits")]
    if splits:
        yield f"Where the data allowed, each star was also fitted by {_listed(sorted(splits))}."
    shapes = {"companion": "a companion", "flattening": "flattening"}
    if settings.get("shape_checks") and rows_of(store, "shape"):
        tested = _listed(shapes[check] for check in settings["shape_checks"])
        yield f"Stars with enough baselines were tested for {tested}."
    self_test = run_report(store).get("self_test")
    if self_test:
        yield f"In the run's self-test, {self_test}."


def _doubts(store: Store) -> Iterator[str]:
    cells = [row["cautions"] for row in rows_of(store, "stars")]
    counts = Counter(word for cell in cells for word in cell.split())
    doubts = [f"for {counted(counts[w], 'star')}, {why}" for w, why in explained(cells).items()]
    if doubts:
        yield f"Some results are in doubt: {'; '.join(doubts)}."
    if store.failures():
        yield f"{counted(len(store.failures()), 'file or star', 'files or stars')} failed."


def methods(store: PathLike, output: PathLike) -> Path:
    """Write a paragraph on how a store's numbers were made, with its references.

    It is made from the last run's real settings, exclusions and self-test. Read and edit it
    before it goes into a paper.

    Parameters
    ----------
    store : path
        The store's folder.
    output : path
        A ``.tex`` file, which needs no LaTeX package, or a ``.txt`` file.

    Returns
    -------
    Path
        The file written.

    Raises
    ------
    UsageError
        If the store has no star, or the output has another ending.

    Examples
    --------
    >>> print(corrpipe.methods("store", "methods.txt").read_text())
    We reduced the squared visibilities (V²) of 2 stars, ...
    """
    opened = Store(store)
    path, settings = output_path(opened, output), opened.run.settings
    if path.suffix.lower() not in (".tex", ".txt"):
        raise UsageError(f"{path}: the output must end in .tex or .txt")
    if not opened.targets:
        raise UsageError(f"{opened.path} holds no star to describe")
    sentences = [
        *_data(opened),
        *_calibration(opened, settings),
        *_exclusions(settings),
        *_discs(opened),
        *_error_model(opened, settings),
        *_unknown_calibrators(opened),
        *_checks(opened, settings),
        *_doubts(opened),
    ]
    references = f"References: {'; '.join(_REFERENCES)}."
    if path.suffix.lower() == ".txt":
        text = f"{' '.join(sentences)}\n\n{references}\n"
    else:
        # Names of stars and files cannot be hyphenated, so let the spaces stretch.
        lines = ["{\\sloppy", *map(in_latex, sentences), "", in_latex(references), "\\par}", ""]
        text = "\n".join(lines)
    write_atomically(path, text.encode())
    return path
