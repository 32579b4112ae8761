"""A batch job's script. dask-jobqueue writes the directives, which the user's own overrule."""

import importlib
import re
import shlex
import signal
import sys
import tempfile
import threading
from collections.abc import Sequence
from types import ModuleType
from typing import Any
from unittest import mock

import dask
from dask.utils import parse_bytes

from corrpipe.core.errors import UsageError
from corrpipe.engine.clusters import retirement, tls
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.local import ONE_THREAD
from corrpipe.engine.clusters.systems import SYSTEMS, kinds_of

_SHELL = "/bin/bash"


def _import_jobqueue() -> ModuleType:
    """Import dask-jobqueue without the handler that it installs for Ctrl-C.

    That would end the process with status 0, and installing it fails outside the main thread.
    """
    install, importer = signal.signal, threading.current_thread()

    def install_for_others(number: int, handler: Any) -> Any:
        if threading.current_thread() is importer:
            return signal.getsignal(number)
        return install(number, handler)

    with mock.patch.object(signal, "signal", install_for_others):
        return importlib.import_module("dask_jobqueue")


_jobqueue = _import_jobqueue()


def site_setting(config: ClusterConfig, name: str) -> Any:
    """From a jobqueue.yaml, which some sites install."""
    return dask.config.get(f"jobqueue.{config.scheduler}.{name}", None)


def _requests(config: ClusterConfig) -> tuple[dict[str, Any], list[str]]:
    """dask-jobqueue's arguments, and the directives that it does not write."""
    minutes, seconds = divmod(config.walltime_s, 60)
    clock = f"{minutes // 60:02d}:{minutes % 60:02d}"
    shared = {"queue": config.queue or None, "walltime": f"{clock}:{seconds:02d}"}
    account, memory = config.account or None, parse_bytes(config.memory)
    match config.scheduler:
        case "slurm":
            # dask-jobqueue would round 1500M up to 2G, which may be past the site's limit.
            exact = f"{memory // 2**20}M" if memory % 2**30 and not memory % 2**20 else None
            return shared | {"account": account, "job_mem": exact}, ["-N 1"]
        case "pbs":
            own = {"account": account, "resource_spec": config.resource_spec or None}
            return shared | own, [f"-S {_SHELL}"]
        case "sge":
            # SGE has no standard words for cores and memory; these are the most common. By
            # default it ignores a script's first line, and runs the queue's shell, often csh.
            spec = config.resource_spec or f"h_vmem={memory // config.cores // 2**20}M"
            slots = [f"-pe smp {config.cores}"] if config.cores > 1 else []
            return shared | {"project": account, "resource_spec": spec}, [f"-S {_SHELL}", *slots]
        case "lsf":
            return shared | {"project": account, "walltime": clock}, []
        case _:
            lines = [f"allowed_execute_duration = {config.walltime_s}"]
            if account:
                lines.append(f"accounting_group = {account}")
            return {"disk": config.disk}, [*lines, "transfer_executable = False"]


def _standard_directives(config: ClusterConfig) -> list[str]:
    system = SYSTEMS[config.scheduler]
    module, _, name = system.job_class.partition(".")
    arguments, more = _requests(config)
    # dask-jobqueue creates the log folder, and a dry run writes nothing.
    with tempfile.TemporaryDirectory() as stand_in:
        job = getattr(getattr(_jobqueue, module), name)(
            name="corrpipe",
            job_name="corrpipe",
            cores=config.cores,
            memory=config.memory,
            log_directory=config.log_directory and stand_in,
            job_extra_directives=[],
            **arguments,
        )
    header = job.job_header or "\n".join(f"{k} = {v}" for k, v in job.job_header_dict.items())
    lines = header.replace(stand_in, str(config.log_directory)).splitlines()
    return [line.removeprefix(system.prefix) for line in lines] + more


def directives(config: ClusterConfig) -> list[str]:
    """Ours, less those that the user drops or sets otherwise, and then the user's."""
    scheduler, ours = config.scheduler, _standard_directives(config)
    unwanted = {kind for line in config.directives for kind in kinds_of(line, scheduler)}
    kept = [line for line in ours if not unwanted & set(kinds_of(line, scheduler))]
    for drop in config.drop_directives:
        kinds = {drop, *kinds_of(drop, scheduler)}
        named = [line for line in ours if kinds & {line.split()[0], *kinds_of(line, scheduler)}]
        if not named:
            raise UsageError(f"drop_directives: '{drop}' names none of: {'; '.join(ours)}")
        kept = [line for line in kept if line not in named]
    return kept + config.directives


def _worker_command(
    config: ClusterConfig, address: str, name: str, workers: int, tls_files: Sequence[str]
) -> str:
    options = {
        "--name": name,
        "--nworkers": workers,
        "--nthreads": 1,
        # The workers share the job's memory. Dask would pause one at its share, for good.
        "--memory-limit": 0,
        "--lifetime": f"{retirement.lifetime_s(config.walltime_s)}s",
        "--preload": retirement.__name__,
        "--death-timeout": site_setting(config, "death-timeout") or 60,
        "--interface": config.interface or site_setting(config, "interface"),
        "--protocol": "tls://" if tls_files else None,
        "--dashboard-address": "127.0.0.1:0",
        **dict(zip(("--tls-ca-file", "--tls-cert", "--tls-key"), tls_files, strict=False)),
    }
    words = [config.python or sys.executable, "-m", "distributed.cli.dask_worker", address]
    words += [str(word) for pair in options.items() if pair[1] is not None for word in pair]
    if tls_files:
        words += ["--preload", tls.__name__, "--preload-nanny", tls.__name__]
    # A site's folder is often a variable, for the job's shell to expand.
    scratch = site_setting(config, "local-directory")
    command = f"{shlex.join(words)} --no-dashboard"
    for word in [*words, str(scratch)]:
        # Quotes do not protect it: batch systems read a script line by line, before any shell.
        if re.search(r"[\n\r]", word):
            raise UsageError(f"a job script cannot hold {word!r}, which has a line break")
    return f"{command} --local-directory {scratch}" if scratch else command


def _condor_arguments(before: list[str], prologue: list[str], after: list[str]) -> str:
    """HTCondor takes one line, so the shell puts the prologue's lines together again."""
    lines = [line for item in prologue for line in item.splitlines()]
    if lines:
        printing = re.sub(r"([\\`])", r"\\\1", shlex.join(["printf", r"%s\n", *lines]))
        before = [*before, f"prologue=`{printing}`", 'eval "$prologue"']
    quoted = _jobqueue.htcondor.quote_arguments(["-c", "; ".join(before + after)])
    # HTCondor would expand $(…), $$(…) and $ENV(…) as macros of its own.
    return re.sub(r"\$(?=[\w$]*\()", "$(DOLLAR)", quoted)


def job_script(
    config: ClusterConfig,
    address: str = "",
    name: str = "corrpipe-0",
    workers: int | None = None,
    tls_files: Sequence[str] = (),
) -> str:
    """Without the scheduler's `address`, it and the `tls_files` get stand-ins, for a dry run."""
    if not address:
        address = f"{'tls' if config.tls else 'tcp'}://SCHEDULER:PORT"
        tls_files = ["TEMPORARY_CA", "TEMPORARY_CERT", "TEMPORARY_KEY"] if config.tls else []
    header = [SYSTEMS[config.scheduler].prefix + line for line in directives(config)]
    before = [f"export {retirement.JOB_START}=`date +%s`"]
    after = [
        "export " + " ".join(f"{variable}={value}" for variable, value in ONE_THREAD.items()),
        "exec " + _worker_command(config, address, name, workers or config.cores, tls_files),
    ]
    if config.scheduler == "htcondor":
        arguments = _condor_arguments(before, config.prologue, after)
        lines = [*header, "", f'Arguments = "{arguments}"', f"Executable = {_SHELL}", "", "Queue"]
    else:
        lines = [site_setting(config, "shebang"), *header, "", *before, *config.prologue, *after]
    return "\n".join(lines) + "\n"
