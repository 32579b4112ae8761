"""Calling the batch system: submit a job, ask after it, cancel it, and find its log."""

import contextlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from corrpipe.core.errors import ClusterError
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.systems import SYSTEMS

_COMMAND_PATIENCE_S = 120


class RefusalError(ClusterError):
    """The batch system did not take a job; the message is its own."""


class JobId(NamedTuple):
    number: str
    options: tuple[str, ...] = ()  # that every command about this job needs


def _call(command: list[str], stdin: str = "") -> tuple[bool, str, str]:
    """Whether it succeeded, its output and its errors."""
    # Not pipes, which the daemon that PBS's qsub leaves behind could hold open.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        try:
            # In its own session, Ctrl-C cannot stop it between taking a job and naming it.
            status = subprocess.run(
                command,
                input=stdin.encode(errors="surrogateescape"),
                stdout=out,
                stderr=errors,
                timeout=_COMMAND_PATIENCE_S,
                start_new_session=True,
            ).returncode
        except (OSError, subprocess.TimeoutExpired) as error:
            return False, "", str(error)
        out.seek(0)
        errors.seek(0)
        return (
            not status,
            out.read().decode(errors="replace"),
            errors.read().decode(errors="replace"),
        )


class BatchQueue:
    def __init__(self, config: ClusterConfig) -> None:
        self._system, self._logs = SYSTEMS[config.scheduler], config.log_directory or Path.cwd()
        submit = shutil.which(self._system.submit)
        if not submit:
            raise ClusterError(
                f"'{self._system.submit}' was not found, so {config.scheduler} jobs cannot be "
                "submitted"
            )
        # Only the one beside it: several systems have a qstat, and another's would deny our jobs.
        self._status = shutil.which(self._system.status[0], path=Path(submit).parent)

    def submit(self, script: str) -> JobId:
        system = self._system
        with tempfile.NamedTemporaryFile(prefix="corrpipe-", suffix=".sh") as file:
            Path(file.name).write_bytes(script.encode(errors="surrogateescape"))
            if system.reads_stdin:
                taken, out, errors = _call([system.submit], script)
            else:
                taken, out, errors = _call([system.submit, file.name])
        matches = list(re.finditer(system.accepted, out, re.MULTILINE))
        if taken and matches:
            number, *cluster = matches[-1].groups()
            return JobId(number, tuple(f"--clusters={name}" for name in cluster if name))
        numbers = re.findall(r"\d+", out)
        if taken and len(numbers) == 1:  # a site's own wrapper
            return JobId(numbers[0])
        said = " ".join(f"{errors} {out}".split()) or "it gave no reason"
        if taken:
            # To try again could fill the queue with jobs that we cannot cancel.
            raise ClusterError(f"found no job number in {system.submit}'s answer: {said}")
        raise RefusalError(said)

    def ask(self, job: JobId) -> tuple[bool, str]:
        """Whether the job is known to have ended, and what the system says of it."""
        system = self._system
        if self._status is None:
            return False, ""
        arguments = [word.format(job.number) for word in system.status[1:]]
        answered, out, errors = _call([self._status, *job.options, *arguments])
        text = out if answered and out.strip() else out + errors
        ended = bool(answered or text.strip()) and re.search(system.ended, text, re.MULTILINE)
        found = re.finditer(system.state, text if answered else "", re.MULTILINE)
        return bool(ended), ", ".join(part for match in found for part in match.groups() if part)

    def cancel(self, job: JobId) -> bool:
        """Whether the system agreed, or no longer has the job."""
        return _call([self._system.cancel, *job.options, job.number])[0] or self.ask(job)[0]

    def log_of(self, job: JobId) -> str:
        """The end of the job's log, for a message."""
        number = job.number.partition(".")[0]
        ours = re.compile(rf"(corrpipe|slurm|worker)[-.][eo]?{number}\b.*(?<!\.log)|{number}\..*")
        with contextlib.suppress(OSError):
            # Errors come first in each system's names: .err, .ER and .e123.
            for path in sorted(p for p in self._logs.iterdir() if ours.fullmatch(p.name)):
                with path.open("rb") as stream:
                    stream.seek(max(path.stat().st_size - 4000, 0))
                    lines = stream.read().decode(errors="replace").strip().splitlines()
                causes = [line for line in lines if re.match(r"[\w.]*Error: ", line)]
                if lines:
                    return f"{path} says: {(causes[:1] or lines)[-1].strip()[:300]}"
        return f"it left no log in {self._logs}"
