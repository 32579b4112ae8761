"""Digests of corrpipe's own source, so that no result outlives the code that made it."""

import functools
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy

from corrpipe.core.keys import content_key

_PACKAGE = Path(__file__).parent.parent
# Patterns, because parsing every module would double the time of a run that has nothing to do.
_TYPES_ONLY = re.compile(rb"^if TYPE_CHECKING:\r?\n(?:[ \t].*\n|\r?\n)+", re.MULTILINE)
_IMPORT = re.compile(rb"(?:from|import) (corrpipe[\w.]*)(?: import (\([^)]*\)|.*))?")


def _file_of(module: str) -> str | None:
    stem = module.replace(".", "/").replace("corrpipe", ".", 1)
    names = f"{stem}.py", f"{stem}/__init__.py"
    return next((name.removeprefix("./") for name in names if (_PACKAGE / name).is_file()), None)


def _imports(source: bytes) -> Iterator[str | None]:
    for module, names in _IMPORT.findall(_TYPES_ONLY.sub(b"", source)):
        file = _file_of(module.decode())
        yield file
        if file and file.endswith("__init__.py"):
            yield from (
                _file_of(f"{module.decode()}.{n}") for n in re.findall(r"\w+", names.decode())
            )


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
def _read(name: str) -> tuple[str, frozenset[str]]:
    """A file's digest, and the files that it uses."""
    content = (_PACKAGE / name).read_bytes()
    used = (
        [*_imports(content), *_data_files((_PACKAGE / name).parent)] if name[-3:] == ".py" else []
    )
    return hashlib.sha256(content).hexdigest(), frozenset(filter(None, used))


def source_files(module: str) -> set[str]:
    """The files of a module and of all that it imports from corrpipe, other than for types."""
    found: set[str] = set()
    waiting = set(filter(None, [_file_of(module)]))
    while waiting:
        found |= waiting
        waiting = {used for name in waiting for used in _read(name)[1]} - found
    return found


@functools.cache
def source_digest(module: str) -> str:
    """Changes with any byte of `source_files(module)`. A process reads each file only once."""
    return content_key({name: _read(name)[0] for name in source_files(module)})


@functools.cache
def code_key(module: str) -> str:
    """The part of a key that stands for a module's code, and for the numerical libraries."""
    return content_key(source_digest(module), np.__version__, scipy.__version__)
