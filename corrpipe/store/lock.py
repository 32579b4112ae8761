"""One writer per store, on any file system.

flock is missing or only node-local on many Lustre and NFS mounts, so it is not used. Instead a
writer creates a claim file and then lists the claims: of two rivals, at least one sees the
other. A claim lapses at once only if its process is provably gone, and otherwise when its
heartbeat stops. Ages are measured on the file server's clock.
"""

import contextlib
import json
import os
import random
import secrets
import socket
import sys
import threading
import time
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import psutil

from corrpipe.core.errors import StoreError, UsageError
from corrpipe.formats.files import write_atomically, writing_to
from corrpipe.store.layout import LOCKS

HEARTBEAT_S = 5.0
LEASE_S = 60.0


def _machine() -> str:
    """Equal for two processes only if each can look the other up by its number.

    Two hosts may share a name but not a boot, and two containers a boot but not their process
    numbers. Some systems deny that another user's process exists.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        numbering = os.readlink("/proc/self/ns/pid")
    except OSError:
        if sys.platform == "linux":
            return secrets.token_hex(8)  # without /proc, even a container cannot be told apart
        boot, numbering = str(psutil.boot_time()), ""
    return f"{socket.gethostname()} {boot} {numbering} {os.getuid()}"


def _start_time(pid: int) -> float | None:
    """Seconds from boot to the start of a visible process; this outlasts changes of the clock."""
    try:
        return float(psutil.Process(pid).create_time() - psutil.boot_time())
    except (psutil.Error, OSError):
        return None


def _is_alive(pid: int, started: float | None) -> bool | None:
    """Of a process on this machine. None if it is hidden, or its number may now be another's."""
    try:
        os.kill(pid, 0)  # sends nothing, and unlike /proc, cannot be made to hide a process
        seen = _start_time(pid)
        if seen is None or started is None or abs(seen - started) >= 2:
            return None
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except ProcessLookupError:
        return False
    except (psutil.Error, OSError):
        return None


def _holder(path: Path, now: float) -> str | None:
    """Who holds a claim, or None if it has lapsed."""
    who, alive = "a process whose claim cannot be read", None
    try:
        # A claim that we cannot read, such as another user's, still has a heartbeat.
        with contextlib.suppress(PermissionError, ValueError, LookupError, TypeError):
            # Opening the file also makes NFS fetch fresh attributes.
            owner: dict[str, Any] = json.loads(path.read_bytes())
            who = f"process {owner['pid']} on {owner['host']}"
            if owner["machine"] == _machine():
                alive = _is_alive(owner["pid"], owner["started"])
        age_s = now - path.stat().st_mtime
    except FileNotFoundError:
        return None
    if alive is not None:
        return who if alive else None
    if age_s > LEASE_S:
        return None
    if age_s < -HEARTBEAT_S:
        return (
            f"{who}, whose claim is dated {-age_s:.0f} s in the future; if that run has died, "
            f"check the clocks and delete {path}"
        )
    return f"{who}; if that run has died, its claim lapses in {LEASE_S - age_s:.0f} s"


def _bring_back(path: Path, now: float) -> None:
    """Give a claim that is dated in the future the present time, from which its lease runs.

    If its owner lives, the next heartbeat renews it as usual.
    """
    with contextlib.suppress(OSError):
        if path.stat().st_mtime > now + HEARTBEAT_S:
            os.utime(path)


def active_writer(root: Path) -> str | None:
    """Who is writing to a store, found without writing to it."""
    holders = (_holder(path, time.time()) for path in (root / LOCKS).glob("*.claim"))
    return next(filter(None, holders), None)


class WriterLock:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._path = root / LOCKS / f"{secrets.token_hex(8)}.claim"
        self._released = threading.Event()

    def _claim(self) -> str | None:
        """Lay a claim; withdraw it and name the rival if there is one."""
        owner = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid()}
        self._path.parent.mkdir(exist_ok=True)
        write_atomically(
            self._path, json.dumps(owner | {"started": _start_time(os.getpid())}).encode()
        )
        now = self._path.stat().st_mtime
        for path in self._path.parent.glob("*.claim"):
            if path != self._path:
                _bring_back(path, now)
                rival = _holder(path, now)
                if rival:
                    self._path.unlink()
                    return rival
                path.unlink(missing_ok=True)
        return None

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_S):
            with contextlib.suppress(OSError):
                os.utime(self._path)

    def __enter__(self) -> Self:
        # Two that start together may both withdraw, so each tries again after a random pause.
        for _ in range(4):
            with writing_to(self._root):
                rival = self._claim()
            if rival is None:
                threading.Thread(target=self._beat, daemon=True).start()
                return self
            time.sleep(random.uniform(0.01, 0.1))
        raise UsageError(f"{self._root} is in use: another corrpipe is writing to it ({rival})")

    def confirm(self) -> None:
        """A writer that was suspended past its lease must not publish over its successor."""
        if not self._path.exists():
            raise StoreError(f"another corrpipe took over {self._root} while this one was stalled")

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            self._path.unlink()
