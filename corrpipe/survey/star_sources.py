"""The source model with which each star is fitted."""

import contextlib
import math
from collections.abc import Sequence

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice
from corrpipe.data.measured import StarProperties
from corrpipe.data.names import short_list
from corrpipe.data.star_job import StarJob
from corrpipe.formats.tables.calibrators import band_of
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.sources.profile import PROFILE
from corrpipe.survey.entry import Entry

Span = tuple[float, float]  # an observation's shortest and longest wavelength in µm
# From H to K is a ratio of 1.3, and already 0.5% of a cool star's diameter.
_FAR_APART = 1.25


def span_left(span: Span, without_um: Sequence[Span]) -> Span | None:
    """What exclusions leave of an observation's ends; None if they leave nothing."""
    shortest, longest = span
    for first, last in sorted(without_um):
        shortest = last if first < shortest < last else shortest
    for first, last in sorted(without_um, key=lambda cut: -cut[1]):
        longest = first if first < longest < last else longest
    return None if shortest > longest else (shortest, longest)


def spans_used(job: StarJob, entries: Sequence[Entry]) -> list[Span]:
    """The wavelengths of a star's own observations; `entries` are those of the job's members."""
    spans = []
    for member, entry in zip(job.members, entries, strict=True):
        mode, scale = entry.info.mode, member.wavelength_scale
        whole = scale * mode.shortest_um, scale * mode.longest_um
        left = span_left(whole, member.without_um) if member.calibrator < 0 else None
        if left:
            spans.append(left)
    return spans


def _as_exported(name: str, laws: set[str]) -> tuple[LimbDarkening, list[Notice]]:
    """The one law under which a star's files were exported, else a uniform disc."""
    if laws <= {"", "uniform"}:
        return LimbDarkening(), []
    with contextlib.suppress(ValueError):
        if len(laws) == 1:
            return LimbDarkening.parse(min(laws)), []
    if any(PROFILE in law for law in laws):
        message = "it is fitted as a uniform disc, as its files only name their model atmosphere"
        return LimbDarkening(), [Notice(name, message, "Give it that profile as limb_darkening.")]
    listed = short_list(sorted(law or "none" for law in laws))
    message = f"it is fitted as a uniform disc, as its files name no one known law ({listed})"
    return LimbDarkening(), [Notice(name, message, "Give it a limb_darkening.")]


def _over_far_bands(source: LimbDarkening, spans: Sequence[Span]) -> str:
    """The photometric bands of the first coefficient that serves some far apart, or ''."""
    centres = sorted({(first + last) / 2 for first, last in spans if not math.isnan(first)})
    for index in range(len(source.bands)):
        own = [um for um, k in zip(centres, source.band_of(centres), strict=True) if k == index]
        bands = list(dict.fromkeys(map(band_of, own)))
        if len(bands) > 1 and own[-1] > _FAR_APART * own[0]:
            return f"{', '.join(bands[:-1])} and {bands[-1]}"
    return ""


def source_of(
    catalog: Catalog, star: str, name: str, spans: Sequence[Span], exported_as: set[str]
) -> tuple[LimbDarkening, list[Notice]]:
    """The catalogue's limb darkening, else that under which the star's files were all exported."""
    properties, rule = catalog.properties_of(star), catalog.darkening_of(star)
    if rule is None:
        source, warnings = _as_exported(name, exported_as)
    else:
        ends = sorted({end for span in spans for end in span})
        source, warnings = rule.source(name, properties, ends, catalog.why_unlisted(star))
    expected = any(not table.has_only_positions for table in catalog.target_tables)
    if expected and properties == StarProperties():
        advice = "If they spell it differently, add that spelling to its 'aliases'."
        warnings.append(Notice(name, "the tables of targets give nothing for it", advice))
    bands = _over_far_bands(source, spans)
    if bands:
        what = "uniform disc" if source.is_uniform else "limb-darkening coefficient"
        message = f"one {what} serves the bands {bands}, whose darkening differs"
        advice = "Give its limb_darkening by band, or from a grid: see docs/stars.md."
        warnings.append(Notice(name, message, advice))
    if source.is_uniform and (properties.parallax_mas or properties.bolometric_flux_w_m2):
        message = (
            "its radius and temperature come from a uniform disc, which is smaller than the star"
        )
        warnings.append(Notice(name, message, "Give it a limb_darkening: see docs/stars.md."))
    return source, warnings
