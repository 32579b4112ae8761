"""The cluster file: a batch system and the size of its jobs. docs/clusters.md lists its keys."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from corrpipe.catalog.yaml_nodes import Node, load_yaml
from corrpipe.engine.clusters.systems import (
    SYSTEMS,
    kinds_of,
    options_of,
    parse_size,
    parse_time_s,
)

_WORDS = ("queue", "account", "interface", "resource_spec")
_KEYS = (
    *("scheduler", "cores", "memory", "walltime", "jobs", "tls", "python", "prologue"),
    *("directives", "drop_directives", "log_directory", "wait_minutes", "disk", *_WORDS),
)
_LEAST_WALLTIME_S = 60
_LEAST_BYTES = 10**6


@dataclass(frozen=True)
class ClusterConfig:
    scheduler: str
    cores: int
    memory: str  # as Dask writes sizes
    walltime_s: int
    least_jobs: int = 1
    most_jobs: int = 1
    tls: bool = True
    queue: str = ""
    account: str = ""
    interface: str = ""
    resource_spec: str = ""
    disk: str = "1GB"
    python: str = ""
    prologue: list[str] = field(default_factory=list)
    directives: list[str] = field(default_factory=list)
    drop_directives: list[str] = field(default_factory=list)
    log_directory: Path | None = None
    wait_minutes: float = float("inf")


def _one_line(node: Node) -> str:
    if re.search(r"[\x00-\x08\x0a-\x1f]", node.text()):
        raise node.error(f"{node.text()!r} must be one line, with no control characters")
    return node.text()


def _matching(node: Node, pattern: str, example: str) -> str:
    """Values that go into a job script are checked, so that they stay values."""
    if not re.fullmatch(pattern, node.text()):
        raise node.error(f"'{node.text()}' should look like {example}")
    return _one_line(node)


def _size(node: Node, scheduler: str = "") -> str:
    size = parse_size(node.text(), scheduler)
    if size is None or not _LEAST_BYTES <= size < 2**50:
        raise node.error(f"'{node.text()}' should look like 8G or 8GB, and be at least 1 MB")
    return f"{size}B"


def _walltime_s(node: Node, scheduler: str, directives: list[str]) -> int:
    """A directive that sets the wall time wins in the job, so the workers must follow it too."""
    total = parse_time_s(node.text(), scheduler)
    if total is None:
        raise node.error(f"'{node.text()}' should look like 02:00:00, 1-12:00:00 or 90m")
    for line in directives:
        stated = kinds_of(line, scheduler).get(SYSTEMS[scheduler].walltime, "")
        total = parse_time_s(stated, scheduler) or total
    if total < _LEAST_WALLTIME_S:
        raise node.error(f"must be at least a minute, and {scheduler} reads it as {total} s")
    return total - total % 60 if scheduler == "lsf" else total


def _slurm_memory(directives: list[str], cores: int) -> str | None:
    """What the directives ask for, in place of `memory`."""
    options = {k: v for line in directives for k, v in options_of(line, "slurm").items()}
    for name, count in (("--mem", 1), ("--mem-per-cpu", cores)):
        size = parse_size(options.get(name, "").rstrip("B"), "slurm")
        if size:
            return f"{size * count}B"
    return None


def _directives(node: Node, scheduler: str) -> list[str]:
    """Lines may be pasted from a job script, with their #SBATCH."""
    pattern, example = ".+", "one line"
    if scheduler == "htcondor":
        pattern, example = r"[^=\s]+ *=.*", "name = value"
    prefix = SYSTEMS[scheduler].prefix
    return [_matching(item, pattern, example).removeprefix(prefix).strip() for item in node.items()]


def _log_directory(node: Node, cluster_file: Path) -> Path:
    """Every system reads a relative path from where the job was submitted."""
    folder = cluster_file.absolute().parent / Path(node.text()).expanduser()
    for spelling in (str(folder), os.path.relpath(os.path.realpath(folder))):
        if re.fullmatch(r"[\w@.,=/+][\w@.,=/+-]*", spelling):
            return Path(spelling)
    raise node.error(
        "batch directives cannot hold spaces or quotes in a path; choose another folder, or run "
        "from one from which the way to it has none"
    )


def read_cluster_config(path: Path) -> ClusterConfig:
    root = load_yaml(path)
    entries = root.mapping(_KEYS)
    scheduler = root.require(entries, "scheduler").choice(SYSTEMS)
    cores = root.require(entries, "cores").integer(1, 4096)
    values: dict[str, Any] = {
        key: _matching(entries[key], r"[\w@.,:=/+][\w@.,:=/+-]*", "one word")
        for key in _WORDS
        if key in entries
    }
    if "jobs" in entries and entries["jobs"].is_mapping:
        ends = entries["jobs"].mapping(("min", "max"))
        least = ends["min"].integer(0, 10_000) if "min" in ends else 0
        most = entries["jobs"].require(ends, "max").integer(max(least, 1), 10_000)
        values |= {"least_jobs": least, "most_jobs": most}
    elif "jobs" in entries:
        values |= dict.fromkeys(("least_jobs", "most_jobs"), entries["jobs"].integer(1, 10_000))
    readers: dict[str, Any] = {
        "tls": Node.boolean,
        "disk": _size,
        "python": _one_line,
        "wait_minutes": lambda node: node.number(0, above=True),
        "prologue": lambda node: [item.text() for item in node.items()],
        "directives": lambda node: _directives(node, scheduler),
        "drop_directives": lambda node: [item.text() for item in node.items()],
        "log_directory": lambda node: _log_directory(node, path),
    }
    values |= {key: read(entries[key]) for key, read in readers.items() if key in entries}
    directives = values.get("directives", [])
    stated = _slurm_memory(directives, cores) if scheduler == "slurm" else None
    config = ClusterConfig(
        scheduler,
        cores,
        stated or _size(root.require(entries, "memory"), scheduler),
        _walltime_s(root.require(entries, "walltime"), scheduler, directives),
        **values,
    )
    if config.scheduler == "htcondor" and (config.queue or config.resource_spec):
        raise root.error("HTCondor has no queue or resource_spec; use directives")
    if config.resource_spec and config.scheduler not in ("pbs", "sge"):
        raise entries["resource_spec"].error("applies only to pbs and sge")
    return config
