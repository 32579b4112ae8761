"""The report's folder: what it holds, and what may be written there."""

import contextlib
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from corrpipe.core import arguments
from corrpipe.core.errors import StoreError, UsageError
from corrpipe.core.keys import content_key
from corrpipe.formats.files import write_atomically, writing_to
from corrpipe.results.site.staleness import FOLDER
from corrpipe.store.outputs import output_path
from corrpipe.store.reader import Store, store_state

CONTENTS = "figures.json"  # by page: its files, and what they were made from
ASSETS = ("style.css", "sort.js")
_OWN = re.compile(r"((stars|nights)/[a-z0-9-]+|\.)/[\w-]+\.(png|pdf|html)")
Contents = dict[str, dict[str, Any]]


def page_folder(kind: str, name: str) -> str:
    """A name that is safe in a path and a link; the digest keeps like names apart."""
    letters = re.sub("[^a-z0-9]+", "-", name.lower()).strip("-")[:40] or kind
    return f"{kind}s/{letters}-{content_key(name)[:6]}"


def write(root: Path, name: str, content: bytes) -> None:
    path = root / name
    with writing_to(root):
        path.parent.mkdir(parents=True, exist_ok=True)
        unchanged = path.exists() and path.read_bytes() == content
    if not unchanged:
        write_atomically(path, content, durable=False)


def read_contents(root: Path) -> Contents | None:
    """None if the folder holds no report."""
    try:
        contents = json.loads((root / CONTENTS).read_bytes())
        return contents if all(isinstance(p["files"], list) for p in contents.values()) else None
    except (OSError, ValueError, AttributeError, KeyError, TypeError):
        return None


def write_contents(root: Path, contents: Contents) -> None:
    write(root, CONTENTS, json.dumps(contents).encode())


def report_folder(store: Store, output: object, front_files: Iterable[str]) -> Path:
    """Where to write, unless that would replace an input or a file that is not a report's."""
    root = store.path / FOLDER if output is None else arguments.path("output", output).absolute()
    if os.path.exists(root) and not os.path.isdir(root):
        raise UsageError(f"{root} is a file; the report needs a folder")
    names = {CONTENTS, *ASSETS, "index.html", "stars", "nights", *front_files}
    taken = [output_path(store, root / name) for name in sorted(names)]
    taken = [path for path in taken if os.path.lexists(path)]
    if taken and output is not None and read_contents(root) is None:
        raise UsageError(f"{taken[0]} exists and is not part of a report; choose another output")
    pages = tuple(os.path.realpath(root / name) + os.sep for name in ("stars", "nights"))
    for path in store_state(store).get("inputs", ()):
        if path.startswith(pages):
            raise UsageError(f"{root} holds the input {path}; choose another output")
    return root


def require_writable(root: Path, is_default: bool) -> None:
    """Fail before anything is drawn."""
    try:
        with writing_to(root):
            root.mkdir(parents=True, exist_ok=True)
        write_atomically(root / CONTENTS, json.dumps(read_contents(root) or {}).encode(), False)
    except StoreError as error:
        remedy = "; write the report elsewhere with --output FOLDER" * is_default
        raise StoreError(f"{error}{remedy}") from None


def remove_leftovers(root: Path, before: Contents, now: Contents) -> None:
    """Remove the pages and figures of an earlier report that this one lacks."""
    for folder, page in before.items():
        for name in set(page["files"]) - set(now.get(folder, {}).get("files", ())):
            if _OWN.fullmatch(f"{folder}/{name}"):
                with writing_to(root):
                    (root / folder / name).unlink(missing_ok=True)
                with contextlib.suppress(OSError):
                    (root / folder).rmdir()
