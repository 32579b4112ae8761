"""The cluster file: a batch system and the size of its jobs. docs/clusters.md lists its keys."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from corrpipe.catalog.yaml_nodes import Node, load_yaml

SCHEDULERS = ("slurm", "pbs", "sge", "lsf", "htcondor")
_WORDS = ("queue", "account", "interface", "resource_spec")
_KEYS = (
    *("scheduler", "cores", "memory", "walltime", "jobs", "tls", "python", "prologue"),
    *("directives", "log_directory", "wait_minutes", "disk", *_WORDS),
)
_LEAST_WALLTIME_S = 60


@dataclass(frozen=True)
class ClusterConfig:
    scheduler: str
    cores: int
    memory: str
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
    log_directory: Path | None = None
    wait_minutes: float = float("inf")


def _matching(node: Node, pattern: str, example: str) -> str:
    """Values that go into a job script are checked, so that they stay values."""
    if not re.fullmatch(pattern, node.text()):
        raise node.error(f"'{node.text()}' should look like {example}")
    return node.text()


def _size(node: Node) -> str:
    return _matching(node, r"[1-9]\d*(\.\d+)? ?[MGT]i?B", "8GB")


def _walltime_s(node: Node) -> int:
    hours, minutes, seconds = map(
        int, _matching(node, r"\d+:[0-5]\d:[0-5]\d", "02:00:00").split(":")
    )
    total = 3600 * hours + 60 * minutes + seconds
    if total < _LEAST_WALLTIME_S:
        raise node.error("must be at least a minute")
    return total


def read_cluster_config(path: Path) -> ClusterConfig:
    root = load_yaml(path)
    entries = root.mapping(_KEYS)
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
        "python": Node.text,
        "wait_minutes": lambda node: node.number(0, above=True),
        "prologue": lambda node: [item.text() for item in node.items()],
        "directives": lambda node: [_matching(item, ".+", "one line") for item in node.items()],
        "log_directory": lambda node: path.absolute().parent / Path(node.text()).expanduser(),
    }
    values |= {key: read(entries[key]) for key, read in readers.items() if key in entries}
    config = ClusterConfig(
        root.require(entries, "scheduler").choice(SCHEDULERS),
        root.require(entries, "cores").integer(1, 4096),
        _size(root.require(entries, "memory")),
        _walltime_s(root.require(entries, "walltime")),
        **values,
    )
    if config.log_directory and not re.fullmatch(r"[\w@.,=/+-]+", str(config.log_directory)):
        raise entries["log_directory"].error(
            "batch directives cannot hold spaces or quotes in a path"
        )
    if config.scheduler == "htcondor" and (config.queue or config.resource_spec):
        raise root.error("HTCondor has no queue or resource_spec; use directives")
    if config.resource_spec and config.scheduler not in ("pbs", "sge"):
        raise entries["resource_spec"].error("applies only to pbs and sge")
    return config
