"""Write a study as one HTML page, as tables, for a manuscript, or in other tools' formats."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jaxopt_swarm.cli import arguments, display
from jaxopt_swarm.studies.storage.folder import load

if TYPE_CHECKING:
    import xarray as xr

_SHEETS = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".xlsm", ".ods", ".mat")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With no flag that names an output, it writes report.html beside the study."
    parser.add_argument(
        "study", type=Path, help="a study's folder or study.nc, or a CSV or Excel file"
    )
    parser.add_argument("--html", type=Path, metavar="FILE", help="write the page here")
    arguments.add_format_flag(parser, default=None)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write a row for each trial")
    parser.add_argument("--ioh", type=Path, metavar="FOLDER", help="write IOHprofiler's format")
    parser.add_argument(
        "--paper", type=Path, metavar="FOLDER", help="write LaTeX tables, figures and BibTeX"
    )
    parser.add_argument(
        "--digits",
        type=arguments.count,
        default=3,
        help="significant digits in --paper (default 3)",
    )
    parser.add_argument(
        "--reference", help="the algorithm to test the others against (default: the best ranked)"
    )
    group = parser.add_argument_group("results from elsewhere")
    group.add_argument(
        "--add",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a CSV or Excel file with the columns algorithm, problem, trial, and best_f or error; "
        "or with a column for each problem",
    )
    group.add_argument("--encoding", help="for CSV files that are not UTF-8, such as gbk")
    group.add_argument(
        "--errors", action="store_true", help="the problems' columns hold errors, not values"
    )
    group.add_argument("--decimal", metavar="MARK", help="'.' or ',', if a file is ambiguous")


def execute(options: argparse.Namespace) -> int:
    from jaxopt_swarm.studies.analysis import export, overview, paper, report

    study = _read(options)
    if not (options.html or options.format or options.csv or options.ioh or options.paper):
        home = options.study if options.study.is_dir() else options.study.parent
        options.html = home / "report.html"
        if options.html.exists() and not report.is_a_report(options.html):
            raise FileExistsError(
                f"{options.html} is some other page, not a report: name a file with --html."
            )
    inputs = {path.resolve() for path in (options.study, *options.add)}
    for path in filter(None, (options.html, options.csv)):
        if path.resolve() in inputs:
            raise FileExistsError(f"{path} is read by this command: write to another file.")
    if options.format:
        display.show(overview.sections(study, options.reference), options.format)
    if options.paper:
        paper.paper(study, options.paper, reference=options.reference, digits=options.digits)
    if options.format or options.paper:
        display.show([], "terminal", overview.cautions(study))
    if options.html:
        report.report(study, options.html, reference=options.reference)
    if options.csv:
        export.to_csv(study, options.csv)
    if options.ioh:
        export.to_ioh(study, options.ioh)
    for path in filter(None, (options.paper, options.html, options.csv, options.ioh)):
        display.remark(f"Wrote {path}")
    return 0


def _read(options: argparse.Namespace) -> "xr.Dataset":
    from jaxopt_swarm.studies.analysis.importing import from_csv

    dialect = {"encoding": options.encoding, "decimal": options.decimal, "errors": options.errors}
    if options.study.suffix.lower() in _SHEETS and not options.study.is_dir():
        study = from_csv(options.study, **dialect)
    else:
        # The report's own cautions mention trials that have not run, so `load` need not warn.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            study = load(options.study)
    for path in options.add:
        study = from_csv(path, beside=study, **dialect)
    return study
