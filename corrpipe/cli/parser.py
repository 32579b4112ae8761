"""The commands and their options."""

import argparse
import re
from dataclasses import fields
from typing import Any

from corrpipe.simulation.design import PRESETS, Design
from corrpipe.simulation.raw_design import RAW_SETUPS, RawDesign
from corrpipe.version import __version__

_EXIT_STATUS = """exit status:
  0  done; there may be warnings
  1  some files or stars failed and the rest is stored; or the store or cluster failed
  2  the call or the catalogue is wrong; nothing was changed"""
_WORKERS = "worker processes; 0 works in this process (default: as the job and the machine suit)"


def _add_run(run: argparse.ArgumentParser) -> None:
    run.add_argument("catalog", metavar="CATALOG")
    run.add_argument("--store", metavar="DIR", required=True)
    where = run.add_mutually_exclusive_group()
    where.add_argument("--workers", metavar="N", type=int, help=_WORKERS)
    where.add_argument("--cluster", metavar="FILE", help="start batch jobs as this YAML file says")
    where.add_argument("--scheduler", metavar="ADDRESS", help="join a running Dask scheduler")
    run.add_argument(
        "--tls-files", nargs=3, metavar=("CA", "CERT", "KEY"), help="for a tls:// scheduler"
    )
    run.add_argument("--dry-run", action="store_true", help="say what would be done; write nothing")


class _Columns(argparse.Action):
    """Gathers KEY=TITLE pairs, which commas may separate, into each key's titles."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        namespace.columns = namespace.columns or {}
        for pair in re.split(r",(?=\s*\w+\s*=)", values):
            key, _, title = map(str.strip, pair.partition("="))
            if not key or not title:
                parser.error(f"{option}: '{pair}' is not KEY=TITLE, as in baseline_m=B")
            namespace.columns.setdefault(key, []).append(title)


def _with_error(text: str) -> tuple[float, float]:
    try:
        value, error = map(float, re.split(r"\+/?-|±", text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not VALUE+-ERROR, as in 1.2+-0.1") from None
    return value, error


def _calibrator(text: str) -> tuple[str, tuple[float, float]]:
    name, _, diameter = text.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=MAS+-ERROR")
    return name.strip(), _with_error(diameter)


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("files", metavar="FILE", nargs="+")
    fit.add_argument("--store", metavar="DIR", required=True)
    fit.add_argument(
        "--limb-darkening",
        metavar="LAW:VALUE",
        help="power:0.1404, power:fit, quadratic:0.1,0.3, power-2:0.4,0.6, "
        "profile:FILE,COLUMN,RADIUS_RATIO, or by band in µm: "
        "'linear:0.68+-0.02@0.6-0.9; linear:0.32@2-2.4'",
    )
    fit.add_argument(
        "--target",
        metavar="NAME",
        help="picks a star of OIFITS files, or names that of a table (default: the file's name)",
    )
    fit.add_argument(
        "--only", metavar="NAME", action="append", help="fit this star alone; may be repeated"
    )
    fit.add_argument(
        "--parallax",
        "--parallax-mas",
        metavar="MAS+-ERROR",
        dest="parallax_mas",
        type=_with_error,
        help="gives the star's radius",
    )
    fit.add_argument(
        "--calibrator",
        metavar="NAME=MAS+-ERROR",
        dest="calibrators",
        type=_calibrator,
        action="append",
        help="a star that the files were calibrated with, whose error then counts; may be repeated",
    )
    fit.add_argument(
        "--exclude",
        metavar="RULE",
        action="append",
        help="leave data out, as in '{night: 2024-01-31, baseline: A0-G1}'; may be repeated",
    )
    fit.add_argument(
        "--alias",
        metavar="NAME",
        dest="aliases",
        action="append",
        help="another name of the target; may be repeated",
    )
    fit.add_argument(
        "--columns",
        metavar="KEY=TITLE,...",
        action=_Columns,
        help="a table's columns, as in visibility=Vis,visibility_error=Vis_e,baseline_m=B",
    )
    fit.add_argument("--wavelength-um", metavar="X", type=float, help="for tables that give none")
    fit.add_argument(
        "--wavelength-scale", metavar="X", type=float, help="multiplies the files' wavelengths"
    )
    fit.add_argument(
        "--wavelength-error",
        metavar="X",
        type=float,
        help="relative error of the wavelength scale (default: 0.0035)",
    )
    fit.add_argument("--systematics", metavar="FILE", help="priors from 'corrpipe systematics'")
    fit.add_argument(
        "--outputs", choices=("full", "lean"), help="how much the store keeps (default: full)"
    )
    fit.add_argument(
        "--no-shape-checks",
        dest="shape_checks",
        action="store_const",
        const=[],
        help="skip the search for a companion and the test of flattening",
    )
    fit.add_argument("--instrument", metavar="NAME", help="use only tables with this in INSNAME")
    fit.add_argument("--wavelength-range-um", nargs=2, type=float, metavar=("MIN", "MAX"))
    fit.add_argument("--bin-channels", metavar="N", type=int, help="average N channels at a time")
    fit.add_argument("--bootstraps", metavar="N", type=int, help="default: 5000")
    fit.add_argument("--seed", metavar="N", type=int, help="default: 0")
    fit.add_argument("--workers", metavar="N", type=int, help=_WORKERS)


def _add_simulate(simulate: argparse.ArgumentParser) -> None:
    simulate.add_argument("folder", metavar="FOLDER")
    simulate.add_argument("--preset", choices=PRESETS, help="paper: 20 stars of 1080 points")
    simulate.add_argument(
        "--file-per-star", action="store_true", help="one file per star and night"
    )
    shared = [item for item in fields(RawDesign) if hasattr(Design, item.name)]
    raw = simulate.add_argument_group(
        "raw PIONIER frames",
        "Of the options above, these apply: "
        + ", ".join(f"--{item.name} (default: {item.default})" for item in shared),
    )
    raw.add_argument("--raw", action="store_true", help="write a small night of raw files instead")
    raw.add_argument("--setup", choices=RAW_SETUPS, help="detector and read-out (default: rapid)")
    own = [item for item in fields(RawDesign) if item.metadata and item not in shared]
    for item in (*fields(Design), *own):
        (raw if item in own else simulate).add_argument(
            f"--{item.name.replace('_', '-')}",
            type=int if item.type is int else float,
            metavar="N" if item.type is int else "X",
            help=f"{item.metadata['meaning']} (default: {item.default})",
        )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="corrpipe",
        description="Stellar diameters from optical interferometry, with correlated errors.",
        epilog=_EXIT_STATUS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"corrpipe {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, on_store: bool = False) -> argparse.ArgumentParser:
        # Abbreviations would break when an option is added.
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if on_store:
            added.add_argument("store", metavar="DIR")
        return added

    _add_run(command("run", "reduce the survey of a catalogue, redoing only what changed"))
    _add_fit(command("fit", "fit calibrated OIFITS files or tables, with no catalogue"))
    init = command("init", "draft a catalogue from a folder of files")
    init.add_argument("folder", metavar="FOLDER")
    init.add_argument("--output", metavar="FILE", help="default: FOLDER/data_catalog.yaml")
    scans = command("scans", "reduce raw PIONIER files to per-scan OIFITS, for other tools")
    scans.add_argument("folder", metavar="FOLDER")
    scans.add_argument("--output", metavar="DIR", required=True)
    _add_simulate(command("simulate", "write a simulated survey, its catalogue and the truth"))
    report = command("report", "draw the results as a static site", on_store=True)
    report.add_argument("--output", metavar="FOLDER", help="default: DIR/report")
    report.add_argument("--workers", metavar="N", type=int, help=_WORKERS)
    export = command("export", "write a star as OIFITS 2 with OI_CORR", on_store=True)
    export.add_argument("--target", metavar="NAME", required=True)
    export.add_argument("--output", metavar="FILE", required=True)
    export.add_argument("--error-model", metavar="MODEL", help="default: SYS/ML")
    export.add_argument(
        "--bin-channels", metavar="N", type=int, help="default: only as far as OI_CORR needs"
    )
    table = command("table", "write a result table for a paper", on_store=True)
    table.add_argument(
        "--output", metavar="FILE", required=True, help="ends in .tex, .csv, or .mrt for CDS"
    )
    table.add_argument(
        "--name",
        help="results (default), stars, observations, calibrators or weights; as CSV or for CDS "
        "also any other table of the store, such as budget, splits, shape or self_test",
    )
    methods = command("methods", "write a paragraph on how the results were made", on_store=True)
    methods.add_argument("--output", metavar="FILE", required=True, help="ends in .tex or .txt")
    learn = command("systematics", "learn the priors of SYS/ML from a store", on_store=True)
    learn.add_argument("--output", metavar="FILE", required=True, help="YAML, for a catalogue")
    command("status", "show a store's nights, stars, failures and disk use", on_store=True)
    command("verify", "check every stored byte", on_store=True)
    clean = command("clean", "remove what the current results do not use", on_store=True)
    clean.add_argument(
        "--earlier-runs", action="store_true", help="also drop the tables of all runs but the last"
    )
    return parser
