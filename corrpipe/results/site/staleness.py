"""Saying on a report's pages that a later run has changed the results."""

import contextlib
import re
from pathlib import Path

from corrpipe.core.errors import StoreError
from corrpipe.formats.files import write_atomically

FOLDER = "report"
_WORDS = (
    "This report is out of date: a later run changed the results. Run 'corrpipe report' to "
    "refresh it."
)
_LOOK = "display: block; padding: 0.6rem; margin: 0.5rem 0; background: #a33b00; color: #fff"
_BANNER = f'<p id="out-of-date" style="{_LOOK}">{_WORDS}</p>'.encode()
# The other pages, of which there may be thousands, all have a <nav> and this style sheet.
_RULE = f'nav::before {{ content: "{_WORDS}"; {_LOOK}; }}\n'.encode()
_IDENTIFIER = re.compile(rb'<meta name="corrpipe-run" content="([^"]+)">')


def mark_report(root: Path, identifier: str) -> bool:
    """Put a banner on the store's report unless it is of the run `identifier`; say if it has one.

    A report that cannot be read or written is left as it is: it must not fail a run.
    """
    front, sheet = root / FOLDER / "index.html", root / FOLDER / "style.css"
    try:
        page = front.read_bytes()
    except OSError:
        return False
    is_stale = identifier.encode() not in _IDENTIFIER.findall(page)
    with contextlib.suppress(OSError, StoreError):
        if is_stale != (_BANNER in page):
            write_atomically(sheet, sheet.read_bytes().replace(_RULE, b"") + _RULE * is_stale)
            page = page.replace(_BANNER, b"")
            write_atomically(front, page.replace(b"<body>", b"<body>" + _BANNER * is_stale, 1))
    return is_stale
