"""The entry point: parse, call, print, and turn errors into exit statuses."""

import ctypes
import io
import os
import platform
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any

import corrpipe
from corrpipe.cli import display
from corrpipe.cli.fit_advice import in_flags
from corrpipe.cli.parser import build_parser
from corrpipe.core.errors import CorrpipeError, UsageError

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def _stop(number: int, _: FrameType | None) -> None:
    """Unwind once, so that workers and batch jobs are stopped; a repeat must not cut that short."""
    for other in _STOP_SIGNALS:
        signal.signal(other, signal.SIG_IGN)
    raise KeyboardInterrupt(number)


def _signals_to_catch() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():
        return []
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [number for number in _STOP_SIGNALS if not (under_nohup and number == signal.SIGHUP)]


def _keep_freed_memory() -> None:
    """glibc returns freed arrays to the system at once, and each new one pays in page faults."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-3, 32 * 2**20)  # M_MMAP_THRESHOLD, at its largest
        mallopt(-1, 2**29)  # M_TRIM_THRESHOLD


def _dispatch(command: str, options: dict[str, Any]) -> int:
    if "calibrators" in options and command == "fit":
        options["calibrators"] = dict(options["calibrators"])
    if command in ("run", "fit"):
        result = getattr(corrpipe, command)(**options, progress=True)
        display.show_run(result, in_flags if command == "fit" else lambda notice: notice)
        return 0 if result.ok else 1
    if command == "scans":
        written = corrpipe.scans(**options)
        display.show_scans(written, options["output"])
        return 0 if written.ok else 1
    if command == "status":
        display.show_status(corrpipe.status(**options))
    elif command == "verify":
        problems = corrpipe.verify(**options)
        lines = [f"damaged: {problem}" for problem in problems]
        print(
            *lines, "the next run will rebuild these" if problems else "no damage found", sep="\n"
        )
        return 1 if problems else 0
    elif command == "export":
        with warnings.catch_warnings(record=True) as caught:
            print(corrpipe.export(**options))
        for warning in caught:
            print(f"warning: {warning.message}", file=sys.stderr)
    elif command == "init":
        from corrpipe.commands.draft import write_draft

        print(write_draft(**options).account)
    elif command == "clean":
        print(f"freed {corrpipe.clean(**options) / 1e6:,.1f} MB")
    else:
        print(getattr(corrpipe, "write_table" if command == "table" else command)(**options))
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:  # the process is the command's own, and no caller's
        _keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parsed = vars(build_parser().parse_args(arguments))
    command = parsed.pop("command")
    previous = {number: signal.signal(number, _stop) for number in _signals_to_catch()}
    try:
        return _dispatch(
            command, {name: value for name, value in parsed.items() if value is not None}
        )
    except CorrpipeError as error:
        print(f"corrpipe: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt as interrupt:
        print("corrpipe: stopped; finished work is kept for the next run", file=sys.stderr)
        return 128 + (interrupt.args[0] if interrupt.args else signal.SIGINT)
    except BrokenPipeError:
        # The reader left, as `head` does; Python would complain again on closing the stream.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        print(f"corrpipe: error: {error}", file=sys.stderr)
        return 1
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
