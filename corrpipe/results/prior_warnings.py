"""Warnings about the priors and the settings of SYS/ML that a survey contradicts, or never uses."""

import itertools
from collections.abc import Iterator

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice
from corrpipe.data.names import short_list
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.sysml.learning import contradictions
from corrpipe.fitting.sysml.priors import BY_INSTRUMENT, EVERY_INSTRUMENT
from corrpipe.results.records import Records
from corrpipe.stages.fit import FIT


def prior_warnings(records: Records, catalog: Catalog) -> Iterator[Notice]:
    """One warning for each instrument whose stars contradict the priors in use."""
    measures, instruments = [], {EVERY_INSTRUMENT.upper()}
    for star in records.stars.values():
        instruments |= {setup.instrument.upper() for setup in star.subject.job.setups}
        record = star.record(FIT)
        if record and record.details and record.details.shows_the_instrument:
            measures += record.details.measures
    found = contradictions(measures, catalog.systematics.priors)
    for instrument, own in itertools.groupby(found, lambda item: item.prior.instrument):
        terms = ", ".join(f"{p.term} is about {sigma:.2g}, not {p.median:.2g}" for p, sigma in own)
        yield Notice(
            instrument,
            f"the survey contradicts the priors of {DEFAULT_MODEL}: {terms}",
            "Learn better ones with 'corrpipe systematics', and add them to the catalogue.",
        )
    named = [("systematics", prior.instrument) for prior in catalog.systematics.priors]
    for key in BY_INSTRUMENT:
        named += [(key, name) for name, _ in getattr(catalog.systematics, key).own]
    unknown: dict[str, str] = {}
    for key, name in named:
        if name.upper() not in instruments and records.stars:
            unknown.setdefault(name, key)
    known = short_list(sorted(instruments - {EVERY_INSTRUMENT.upper()}))
    for name, key in unknown.items():
        message = f"matches no instrument of the stars ({known})"
        yield Notice(f"{key}.{name}", message, "Check its spelling.")
