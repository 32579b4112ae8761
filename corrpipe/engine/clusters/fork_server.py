"""Local workers as forks of one clean process, so that the libraries are imported once.

That process imports them while the driver does its own imports and makes its TLS keys.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from multiprocessing import forkserver
from typing import Any

_PRELOAD = "corrpipe.engine.clusters.preload"

_lock = threading.Lock()
_running = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set some variables for the processes that are started here."""
    saved = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in saved.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def _is_free(server: Any) -> bool:
    known = all(hasattr(server, name) for name in ("_stop", "_forkserver_pid", "_preload_modules"))
    # macOS's system libraries do not survive a fork.
    return sys.platform == "linux" and known and server._forkserver_pid is None


def _stop(server: Any) -> None:
    with contextlib.suppress(OSError):
        os.kill(server._forkserver_pid, signal.SIGKILL)
        server._stop()


def _start(server: Any) -> None:
    _running.callback(server.set_forkserver_preload, server._preload_modules)
    server.set_forkserver_preload([_PRELOAD])
    # The server would otherwise import from the current folder, and not from where the driver does.
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    with environment({"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}):
        server.ensure_running()
    _running.callback(_stop, server)


@contextlib.contextmanager
def start_method() -> Iterator[str]:
    """How Dask should start its workers: "forkserver", or else "spawn", which is a second slower.

    Python has one fork server per process, and no public way to stop it. Ours must not outlive its
    last user, or the program's own processes would inherit the workers' settings. One that the
    program has started is left alone.
    """
    global _users
    server = getattr(forkserver, "_forkserver", None)
    with _lock:
        if not _users and _is_free(server):
            try:
                _start(server)
            except OSError:  # TMPDIR may be too long for a socket's name
                _running.close()
            else:
                _users = 1
        elif _users:
            _users += 1
        is_ours = _users > 0
    try:
        yield "forkserver" if is_ours else "spawn"
    finally:
        with _lock:
            _users -= is_ours
            if not _users:
                _running.close()
