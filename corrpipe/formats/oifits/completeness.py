"""Signs that a file was cut between two extensions, where FITS itself cannot tell."""

import itertools
from collections.abc import Sequence

from corrpipe.data.names import short_list
from corrpipe.data.observation import FileContent
from corrpipe.formats.fits import Hdu
from corrpipe.formats.oifits.headers import ERROR_MODEL_KEYWORD
from corrpipe.formats.oifits.rows import OifitsTable

_AGAIN = "if it was cut short, download it again"


def _is_past_its_v2(hdus: Sequence[Hdu]) -> bool:
    """Whether its tables are sorted by type, and another type follows the last OI_VIS2."""
    places = [hdu.position for hdu in hdus if hdu.name == "OI_VIS2"]
    together = len(places) > 1 and places[-1] - places[0] == len(places) - 1
    return together and any(hdu.name == "OI_T3" for hdu in hdus[places[-1] :])


def _spectra_without_v2(hdus: Sequence[Hdu], v2: Sequence[OifitsTable]) -> list[str]:
    """INSNAMEs that no OI_VIS2 has, unless a table that usually follows it does."""
    named = [hdu.text("INSNAME") for hdu in hdus if hdu.name == "OI_WAVELENGTH"]
    used = {
        hdu.text("INSNAME").upper() for hdu in hdus if hdu.name in ("OI_VIS2", "OI_T3", "OI_FLUX")
    }
    if not {table.insname.upper() for table in v2} <= {name.upper() for name in named}:
        return []  # the names are at fault, and a warning says so
    unused = [name for name in dict.fromkeys(named) if name.upper() not in used]
    # Nights that were joined one after the other repeat their names.
    last = hdus[-1]
    repeats = last.name in ("OI_WAVELENGTH", "OI_ARRAY", "OI_TARGET") and any(
        hdu.name == last.name for hdu in hdus[: v2[-1].hdu.position]
    )
    return unused or ([last.text("INSNAME") or last.name] if repeats else [])


def _closes_a_triangle(table: OifitsTable) -> bool:
    pairs = {frozenset(label.split("-")) for label in table.labels[:100]}
    return any(first ^ second in pairs for first, second in itertools.combinations(pairs, 2))


def signs_of_a_cut(hdus: Sequence[Hdu], v2: Sequence[OifitsTable], content: FileContent) -> None:
    """Warn where V² seem to be missing. A lack of closure phases alone is common, and a note."""
    promised, found, last = hdus[0].number("NEXTEND"), len(hdus) - 1, hdus[-1]
    has_phases = any(hdu.name == "OI_T3" for hdu in hdus)
    if promised > found:
        content.warnings.append(
            f"it ends at {last}, but its header has NEXTEND = {promised:g}; {_AGAIN}"
        )
    elif promised == found or hdus[0].text(ERROR_MODEL_KEYWORD) or _is_past_its_v2(hdus):
        return
    elif unused := _spectra_without_v2(hdus, v2):
        content.warnings.append(f"it ends at {last}, with no V² for {short_list(unused)}; {_AGAIN}")
    elif last is v2[-1].hdu and not has_phases and _closes_a_triangle(v2[-1]):
        content.notes.append(f"it ends at {last}, with no closure phases; {_AGAIN}")
