"""Advice is written for a catalogue. Whoever typed `fit` has flags instead."""

import re
import shlex
from dataclasses import replace

from corrpipe.core.notice import RULES_HEADING, Notice

_FLAGS = {
    r"'?aliases: \[(.*?)\]'?": lambda match: " ".join(
        f"--alias {name}" for name in re.findall(r'"(?:[^"\\]|\\.)*"', match[1])
    ),
    r"'(instrument|bootstraps): ([^']*)'": r"--\1 \2",
    r"'aliases'": "--alias",
    r"'(instrument)'": r"--\1",
    r"'exclude'": "--exclude",
    r"'calibrators'( of the catalogue's data entry)?": "--calibrator NAME=MAS+-ERROR",
    r"'corrpipe systematics', and add them to the catalogue": (
        "'corrpipe systematics', and give its file as --systematics"
    ),
    r"'?\b(limb_darkening|bin_channels|wavelength_(?:range_um|scale|error|um))\b(?!\.ecsv)'?": (
        lambda match: "--" + match[1].replace("_", "-")
    ),
    r"'?\bparallax_mas\b'?": "--parallax",
}
_OTHER_KEY = re.compile(r"catalogue|\bgrid\b|'(targets|files)'|\b[a-z]+_[a-z_]+\b(?!\.\w)")
_NEEDS_CATALOGUE = " What has no flag needs a catalogue: 'corrpipe init FOLDER' drafts one."


def in_flags(notice: Notice) -> Notice:
    """The notice, with advice that names the flags of `fit`."""
    advice, _, rules = notice.advice.partition(RULES_HEADING)
    for key, flag in _FLAGS.items():
        advice = re.sub(key, flag, advice)  # type: ignore[call-overload]
    if rules:
        lines = (line.removeprefix("  - ") for line in rules.strip("\n").split("\n"))
        advice += ", with:" + "".join(f"\n  --exclude {shlex.quote(line)}" for line in lines)
    elif _OTHER_KEY.search(advice):
        advice += _NEEDS_CATALOGUE
    return replace(notice, advice=advice)
