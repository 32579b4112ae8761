"""Bootstrap: resample every observation. Some dozens share an artefact, called a pack."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from corrpipe.calibration.resample import Resampling, resample
from corrpipe.core.errors import ClusterError, DamageError, DataError, explain
from corrpipe.core.limits import MAX_CUBE_VALUES
from corrpipe.data.observation import Observation
from corrpipe.formats import readers
from corrpipe.stages.cache import Cache
from corrpipe.stages.stage import WHOLE, Failure, FileFailuresError, Output, Stage, Task
from corrpipe.store.artefact import Artefact, StoredArtefacts
from corrpipe.store.layout import OIFITS_FILE
from corrpipe.store.packs import Drawn, PackRecord, encode_pack
from corrpipe.store.scratch import read_object
from corrpipe.survey.index import FileRecord, Index, observation_key

if TYPE_CHECKING:
    from corrpipe.survey.entry import Entry

# A pack is closed at either size: small enough to share out, large enough to keep files few.
_PACK_VALUES = 12_000_000
_PACK_OBSERVATIONS = 400
_LEAST_PACK_VALUES = 2_500_000
_PACKS_PER_WORKER = 4
# After each failure the files are packed more thinly, until the one at fault is alone.
_FILES_AFTER_FAILURES = {1: 8, 2: 1}
_OBSERVATION_S, _VALUE_S = 1e-3, 2.5e-8


class FileToBootstrap(NamedTuple):
    path: str
    label: str
    sha256: str
    options: readers.ReadOptions
    keys: dict[int, str]  # of the wanted observations, by their place in the file
    parsed: tuple[str, ...]  # references to those and to its OI_CORR, if this run has parsed it
    stored: str = ""  # the artefact that holds them, if the file is a raw one


@dataclass(frozen=True)
class PackJob:
    files: tuple[FileToBootstrap, ...]
    resampling: Resampling
    is_lean: bool = False


def too_large(record: FileRecord, resampling: Resampling) -> str:
    """Why a file's bootstraps would pass the limit, if they would."""
    limit = MAX_CUBE_VALUES // resampling.bootstraps
    largest = max((info.n_points for info in record.observations), default=0)
    if largest <= limit:
        return ""
    return (
        f"an observation has {largest} points; the limit is {limit} for "
        f"{resampling.bootstraps} bootstraps"
    )


def _cube_values(
    entries: Iterable[Entry], resampling: Resampling, with_closure: bool = True
) -> int:
    return sum(
        (e.info.n_points + (e.info.n_closure_points if with_closure else 0))
        * (e.info.n_bootstraps or resampling.bootstraps)
        for e in entries
    )


def _batches(
    entries: Sequence[Entry], resampling: Resampling, tries: Mapping[str, int], workers: int
) -> Iterator[list[Entry]]:
    share = _cube_values(entries, resampling) // (_PACKS_PER_WORKER * workers)
    most_values = min(max(share, _LEAST_PACK_VALUES), _PACK_VALUES)
    by_file = defaultdict(list)
    for entry in entries:
        by_file[entry.file.label].append(entry)
    batch: list[Entry] = []
    labels: set[str] = set()
    values, kind = 0, (0, 0)
    for label, own in by_file.items():
        # OI_CORR ties a file's observations, so they are drawn together and stay in one pack.
        for part in [own] if own[0].info.linked else [[entry] for entry in own]:
            alike = part[0].info.n_bootstraps, tries.get(label, 0)
            most_files = _FILES_AFTER_FAILURES.get(alike[1], _PACK_OBSERVATIONS)
            full = values > most_values or len(batch) >= _PACK_OBSERVATIONS
            if batch and (full or alike != kind or len(labels | {label}) > most_files):
                yield batch
                batch, labels, values = [], set(), 0
            batch += part
            labels.add(label)
            values, kind = values + _cube_values(part, resampling), alike
    if batch:
        yield batch


def _observations(root: Path, file: FileToBootstrap) -> tuple[list[Observation], Any]:
    if file.parsed:
        *observations, correlations = (read_object(root, reference) for reference in file.parsed)
        return observations, correlations
    if file.stored:
        content = Artefact(root, *file.stored.split("/")).attachment(OIFITS_FILE)
        found = readers.parse(content, replace(file.options, kind="scans"))
    else:
        content = readers.load(Path(file.path), file.options)
        if hashlib.sha256(content).hexdigest() != file.sha256:
            raise DataError("it changed during the run")
        found = readers.parse(content, file.options)
    return [found.observations[place] for place in file.keys], found.correlations


class Bootstrap(Stage[PackJob, PackRecord]):
    name, record_type, unit, priority = "bootstrap", PackRecord, "observations", 9

    def settings_key(self, resampling: Resampling) -> str:
        """What all observations' keys have in common. A reader's code is in its files' keys."""
        return self.key(resampling)

    def _file(self, entries: list[Entry], index: Index, settings_key: str) -> FileToBootstrap:
        file, record = entries[0].file, index.record(entries[0].file)
        assert record is not None
        places = sorted(entry.place for entry in entries)
        if entries[0].info.linked:
            # Whole, wanted or not, so that no later run finds linked observations in two packs.
            places = list(range(len(record.observations)))
        keys = {place: observation_key(settings_key, record.key, place) for place in places}
        parsed = index.parsed.get(file.label, ())
        if parsed:
            *observations, correlations = parsed
            parsed = (*(observations[place] for place in places), correlations)
        return FileToBootstrap(
            str(file.path), file.label, record.sha256, file.options, keys, parsed, record.stored
        )

    def _new_pack(
        self, batch: list[Entry], resampling: Resampling, index: Index, is_lean: bool
    ) -> Task[PackJob]:
        by_file, settings_key = defaultdict(list), self.settings_key(resampling)
        for entry in batch:
            by_file[entry.file.label].append(entry)
        files = tuple(self._file(own, index, settings_key) for own in by_file.values())
        values = _cube_values(batch, resampling)
        return Task(
            self,
            self.key(sorted(key for file in files for key in file.keys.values()), is_lean),
            PackJob(files, resampling, is_lean),
            needs=tuple(file.stored for file in files if file.stored),
            parts={WHOLE: _OBSERVATION_S * len(batch) + _VALUE_S * values},
            size=len(batch),
            memory_bytes=16 * values,
            disk_bytes=4 * _cube_values(batch, resampling, with_closure=not is_lean),
            files=tuple(by_file),
        )

    def plan(
        self,
        entries: Iterable[Entry],
        resampling: Resampling,
        index: Index,
        artefacts: StoredArtefacts,
        workers: int,
        outputs: str,
    ) -> dict[str, Task[PackJob]]:
        """The pack of each observation, by its key: a stored pack if there is one.

        A full pack serves a lean run too.
        """
        is_lean = outputs == "lean"
        wanted = {entry.key: entry for entry in entries}
        held = {
            pack.key: wanted.keys() & pack.record["observations"]
            for pack in artefacts.whole_in(self.name)
            if is_lean or not pack.record.get("redrawing")
        }
        # Where several packs hold an observation, prefer the fuller, so the other can be cleaned.
        homes = {
            key: pack for pack in sorted(held, key=lambda p: len(held[p])) for key in held[pack]
        }
        stored = {
            pack: Task(self, pack, PackJob((), resampling), size=count)
            for pack, count in Counter(homes.values()).items()
        }
        packs = {key: stored[pack] for key, pack in homes.items()}
        missing = [entry for key, entry in wanted.items() if key not in homes]
        for batch in _batches(missing, resampling, index.tries, workers):
            task = self._new_pack(batch, resampling, index, is_lean)
            packs |= dict.fromkeys((entry.key for entry in batch), task)
        return packs

    def run(self, task: Task[PackJob], cache: Cache) -> Output:
        job, drawn, failures = task.job, [], {}
        for file in job.files:
            try:
                observations, links = _observations(cache.root, file)
                samples = resample(observations, links, job.resampling, job.is_lean)
                drawn.append(Drawn.of(list(file.keys.values()), observations, *samples))
            except (ClusterError, DamageError):
                raise
            except DataError as error:
                failures[file.label] = Failure(str(error))
            except Exception as error:  # the pack's other files are not to blame
                failures[file.label] = Failure(explain(error), transient=True)
        if failures:
            raise FileFailuresError(failures)
        return Output(*encode_pack(drawn, job.resampling))

    def provenance(self, job: PackJob) -> Any:
        files = [{"file": f.label, "sha256": f.sha256, "options": f.options} for f in job.files]
        return {"files": files, "resampling": job.resampling}


BOOTSTRAP = Bootstrap()
