"""Which observations go into each star's calibration."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from corrpipe.calibration.transfer import log_closeness
from corrpipe.catalog.catalog import Catalog
from corrpipe.core.arrays import Array
from corrpipe.core.errors import UsageError
from corrpipe.core.notice import Notice
from corrpipe.data.observation import Mode
from corrpipe.data.star_job import Member, StarJob
from corrpipe.survey.assembly import Survey
from corrpipe.survey.entry import Entry
from corrpipe.survey.exclusions import Cuts, Exclusions

# A calibrator observation with under a millionth of the nearest one's weight is not used, so
# that a change at one end of a night does not redo the stars at the other.
_NEGLIGIBLE_LOG_WEIGHT = math.log(1e-6)


class _Offer(NamedTuple):
    """The calibrator observations of a set-up."""

    kept: list[tuple[Entry, Cuts]]
    stars: Array
    places: Array  # (observation, 2)
    holders: Array  # (set of pairs, observation): which observations have those pairs


def _places(entries: Sequence[Entry]) -> Array:
    """The hour and the pointing of each."""
    return np.array([(24 * e.info.mjd, e.info.pointing_deg) for e in entries]).reshape(-1, 2)


class Selector:
    """Applies the catalogue's exclusions, and finds each star's calibrator observations."""

    def __init__(self, catalog: Catalog, survey: Survey) -> None:
        self._catalog, self._survey = catalog, survey
        self._exclusions = Exclusions(catalog)
        self._offers: dict[tuple[str, str], _Offer] = {}
        self._calibrators: dict[str, list[Entry]] = defaultdict(list)
        for entry in survey.entries:
            if entry.is_calibrator:
                self._calibrators[entry.setup.key].append(entry)

    def _kept(self, entries: Sequence[Entry], star: str) -> list[tuple[Entry, Cuts]]:
        found = ((entry, self._exclusions.cuts(entry, star)) for entry in entries)
        return [(entry, cuts) for entry, cuts in found if cuts is not None]

    def _offer(self, setup: str, star: str) -> _Offer:
        """It is the same for all the stars that have no rules of their own."""
        allowed = self._catalog.calibrators_of(star)
        scope = star if allowed or self._exclusions.has_own_rules(star) else ""
        if (setup, scope) not in self._offers:
            observed = self._calibrators.get(setup, ())
            kept = self._kept([e for e in observed if not allowed or e.star in allowed], scope)
            pairs = [{*entry.pairs} - {*cuts.pairs} for entry, cuts in kept]
            holders = {tuple(pair in own for own in pairs) for pair in set().union(*pairs)}
            self._offers[setup, scope] = _Offer(
                kept,
                np.array([entry.star for entry, _ in kept], str),
                _places([entry for entry, _ in kept]),
                np.array(list(holders), bool).reshape(len(holders), len(kept)),
            )
        return self._offers[setup, scope]

    def _near(self, own: Sequence[Entry], star: str) -> list[tuple[Entry, Cuts]]:
        """The calibrator observations that weigh in any of one set-up's observations."""
        offer, scales = self._offer(own[0].setup.key, star), own[0].setup.interpolation
        apart = _places(own)[:, None] - offer.places
        weight = log_closeness(
            apart[..., 0], apart[..., 1], scales.time_scale_h, scales.angle_scale_deg
        )
        # The nearest observation may lack a station pair, so each pair has its own nearest.
        near = np.zeros(len(offer.kept), dtype=bool)
        for holders in filter(np.any, offer.holders & (offer.stars != star)):
            masked = np.where(holders, weight, -np.inf)
            relative = masked - masked.max(axis=1, keepdims=True)
            near |= (relative > _NEGLIGIBLE_LOG_WEIGHT).any(axis=0)
        return [offer.kept[k] for k in np.flatnonzero(near).tolist()]

    def job(self, star: str, entries: Sequence[Entry]) -> tuple[StarJob, list[Entry]] | None:
        """The job that calibrates `entries`, and its observations; None if all is excluded."""
        by_setup = defaultdict(list)
        for entry, cuts in self._kept(entries, star):
            by_setup[entry.setup].append((entry, cuts))
        if not by_setup:
            return None
        used, widths = [], []
        for number, own in enumerate(by_setup.values()):
            used += [(number, *item) for item in own + self._near([e for e, _ in own], star)]
            asked = {entry.file.selection.bin_channels for entry, _ in own}
            if len(asked) > 1:
                raise UsageError(
                    f"{own[0][0].file.label}: its set-up has several bin_channels values"
                )
            widths.append(asked.pop())
        modes: dict[str, dict[int, Mode]] = defaultdict(dict)
        for setup, entry, _ in used:
            if entry.is_calibrator:
                modes[entry.star][setup] = entry.info.mode
        numbers = {name: k for k, name in enumerate(sorted(modes))}
        members = tuple(
            Member(
                e.key,
                setup,
                numbers[e.star] if e.is_calibrator else -1,
                e.info.calibrated,
                *cuts,
                e.file.selection.wavelength_scale,
                e.calibrated_with,
            )
            for setup, e, cuts in used
        )
        job = StarJob(
            star,
            tuple(by_setup),
            tuple(widths),
            tuple(self._survey.roles.calibrator(n, modes[n], len(by_setup)) for n in numbers),
            members,
            self._catalog.resampling.seed,
            self._catalog.bin_above_points,
        )
        return job, [entry for _, entry, _ in used]

    def unused_rules(self) -> list[Notice]:
        return self._exclusions.unused_rules()
