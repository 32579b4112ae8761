"""Digests of corrpipe's own source, so that no result outlives the code that made it."""

import functools
import hashlib
import platform
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from corrpipe.core.errors import ClusterError
from corrpipe.core.keys import content_key

_PACKAGE = Path(__file__).parent.parent
# Patterns, because parsing every module would double the time of a run that has nothing to do.
_TYPES_ONLY = re.compile(rb"^if TYPE_CHECKING:\r?\n(?:[ \t].*\n|\r?\n)+", re.MULTILINE)
_IMPORT = re.compile(
    rb"^[ \t]*(?:from|import) (corrpipe[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE
)
# Keys do not follow an import with this comment. Its module must see to it that the imported code
# is in the keys of whatever it decides.
_KEYED_APART = b"# keyed apart"


class _Module(NamedTuple):
    digest: str
    uses: frozenset[str]
    keyed_apart: frozenset[str]


def _file_of(module: str) -> str | None:
    stem = module.replace(".", "/").replace("corrpipe", ".", 1)
    names = f"{stem}.py", f"{stem}/__init__.py"
    return next((name.removeprefix("./") for name in names if (_PACKAGE / name).is_file()), None)


def _imported_files(module: str, names: str) -> set[str]:
    """The files behind ``from module import names``."""
    files = [_file_of(module)]
    if files[0] and files[0].endswith("__init__.py"):
        files += [_file_of(f"{module}.{name}") for name in re.findall(r"\w+", names)]
    return set(filter(None, files))


@functools.cache
def _data_files(folder: Path) -> list[str]:
    """The tables that modules keep beside them."""
    found = []
    for path in folder.iterdir():
        if path.suffix in (".py", ".pyc") or path.name.startswith((".", "__")):
            continue
        if not path.is_dir():
            found.append(path.relative_to(_PACKAGE).as_posix())
        elif not (path / "__init__.py").exists():
            found += _data_files(path)
    return found


@functools.cache
def _read(name: str) -> _Module:
    """A process reads each file only once."""
    path = _PACKAGE / name
    content = path.read_bytes()
    uses: set[str] = set()
    keyed_apart: set[str] = set()
    if path.suffix == ".py":
        uses.update(_data_files(path.parent))
        for module, names in _IMPORT.findall(_TYPES_ONLY.sub(b"", content)):
            found = keyed_apart if _KEYED_APART in names else uses
            found.update(_imported_files(module.decode(), names.decode()))
    return _Module(hashlib.sha256(content).hexdigest(), frozenset(uses), frozenset(keyed_apart))


def source_files(module: str, keyed_apart: bool = False) -> set[str]:
    """The files of a module and of all that it imports from corrpipe, other than for types.

    Imports that are marked as `keyed_apart` are followed only on request.
    """
    found: set[str] = set()
    waiting = _imported_files(module, "")
    while waiting:
        name = waiting.pop()
        found.add(name)
        waiting |= _read(name).uses - found
        if keyed_apart:
            waiting |= _read(name).keyed_apart - found
    return found


def _digest(files: set[str]) -> str:
    return content_key({name: _read(name).digest for name in files})


@functools.cache
def source_digest(module: str) -> str:
    """Changes with any byte of any code that the module can run."""
    return _digest(source_files(module, keyed_apart=True))


@functools.cache
def code_key(module: str) -> str:
    """The part of a key that stands for a module's code, and for the numerical libraries."""
    return content_key(_digest(source_files(module)), np.__version__, scipy.__version__)


def require_same_source(module: str, digest: str) -> None:
    """Refuse to work for a driver whose `source_digest(module)` differs from this process's."""
    if digest != source_digest(module):
        raise ClusterError(
            f"the worker on {platform.node()} runs other corrpipe code than this process; "
            "install the same on both, and restart them"
        )
