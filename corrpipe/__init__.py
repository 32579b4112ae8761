"""Stellar diameters from optical interferometry, with correlated errors.

The names in `__all__`, and those of `corrpipe.peelle` and `corrpipe.figures`, are the public
API. Every other module is internal. Names load on first use, so that importing is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from corrpipe.version import __version__

if TYPE_CHECKING:
    from corrpipe.commands.convert_raw import ScansResult, scans
    from corrpipe.commands.draft import init
    from corrpipe.commands.export import export
    from corrpipe.commands.learn_priors import systematics
    from corrpipe.commands.reduce import fit, run
    from corrpipe.commands.simulate import simulate
    from corrpipe.core.errors import CorrpipeError, StoreError, UsageError
    from corrpipe.core.notice import Notice
    from corrpipe.data.scans import Scans
    from corrpipe.formats.oifits.writer import write_scans
    from corrpipe.library.data import Data
    from corrpipe.library.model_fit import ModelFit, fit_model
    from corrpipe.library.reading import read
    from corrpipe.library.star_fit import StarFit, fit_star
    from corrpipe.paper.methods_text import methods
    from corrpipe.paper.writing import write_table
    from corrpipe.results.run_result import Change, RunResult
    from corrpipe.results.site.build import report
    from corrpipe.store.maintenance import Status, clean, status, verify
    from corrpipe.store.reader import Star, Store
    from corrpipe.store.runs import Run

_HOMES = {
    "commands.draft": ("init",),
    "commands.export": ("export",),
    "commands.reduce": ("fit", "run"),
    "commands.convert_raw": ("ScansResult", "scans"),
    "commands.simulate": ("simulate",),
    "commands.learn_priors": ("systematics",),
    "core.errors": ("CorrpipeError", "StoreError", "UsageError"),
    "core.notice": ("Notice",),
    "data.scans": ("Scans",),
    "formats.oifits.writer": ("write_scans",),
    "library.data": ("Data",),
    "library.model_fit": ("ModelFit", "fit_model"),
    "library.reading": ("read",),
    "library.star_fit": ("StarFit", "fit_star"),
    "paper.methods_text": ("methods",),
    "paper.writing": ("write_table",),
    "results.run_result": ("Change", "RunResult"),
    "results.site.build": ("report",),
    "store.maintenance": ("Status", "clean", "status", "verify"),
    "store.reader": ("Star", "Store"),
    "store.runs": ("Run",),
}
__all__ = [
    "Change",
    "CorrpipeError",
    "Data",
    "ModelFit",
    "Notice",
    "Run",
    "RunResult",
    "Scans",
    "ScansResult",
    "Star",
    "StarFit",
    "Status",
    "Store",
    "StoreError",
    "UsageError",
    "__version__",
    "clean",
    "export",
    "fit",
    "fit_model",
    "fit_star",
    "init",
    "methods",
    "read",
    "report",
    "run",
    "scans",
    "simulate",
    "status",
    "systematics",
    "verify",
    "write_scans",
    "write_table",
]


def __getattr__(name: str) -> Any:
    if name in ("figures", "peelle"):
        return importlib.import_module(f"corrpipe.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"corrpipe.{module}"), name)
    raise AttributeError(f"module 'corrpipe' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)
