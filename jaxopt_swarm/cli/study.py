"""Run a grid of algorithms, problems and trials, and print its statistics."""

import argparse
import re
from pathlib import Path
from typing import Any

from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.cli import arguments, cluster, display
from jaxopt_swarm.studies.protocols import PROTOCOLS
from jaxopt_swarm.studies.running import definition, grid
from jaxopt_swarm.studies.running.study import study
from jaxopt_swarm.studies.storage import submission


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Flags take precedence over the file. With --out, the same command resumes."
    parser.add_argument("file", nargs="?", type=Path, help="a TOML file with the flags as keys")
    parser.add_argument("--algorithms", nargs="+", metavar="NAME", help="names, or file.py:name")
    parser.add_argument(
        "--problems", nargs="+", metavar="NAME", help="names, suites, or file.py:name"
    )
    parser.add_argument(
        "--protocol", metavar="NAME", help=f"a competition's rules: {', '.join(PROTOCOLS)}"
    )
    parser.add_argument(
        "--complexity",
        action="store_true",
        help="time the protocol's table of algorithm complexity, in place of the study",
    )
    parser.add_argument("--trials", type=arguments.count, help="default 30, or the protocol's")
    arguments.add_budget_flags(parser)
    parser.add_argument("--seed", type=arguments.count, help="default 0")
    arguments.add_problem_flags(parser)
    parser.add_argument(
        "--sweep", action="append", default=[], metavar="NAME=A,B", help="values of an option"
    )
    arguments.add_dtype_flag(parser)
    parser.add_argument("--history", type=arguments.count, help="records in a curve (default 101)")
    parser.add_argument(
        "--diversity", action="store_true", default=None, help="record the population's diversity"
    )
    arguments.add_out_flag(parser)
    parser.add_argument(
        "--redo",
        nargs="+",
        default=[],
        metavar="LABEL",
        help="replace these algorithms' stored trials",
    )
    arguments.add_format_flag(parser)
    cluster.add_flags(parser)


def execute(options: argparse.Namespace) -> int:
    from jaxopt_swarm.studies.analysis import overview

    settings = definition.read_file(options.file) if options.file else {}
    flags = {key: getattr(options, key) for key in definition.KEYS}
    flags.update({axis: arguments.names(flags[axis]) for axis in ("algorithms", "problems")})
    flags["sweep"] = arguments.settings(options.sweep, several=True) or None
    if flags["steps"] is not None or flags["max_evals"] is not None:
        settings.update(steps=None, max_evals=None)
    settings.update({key: value for key, value in flags.items() if value is not None})
    if options.complexity:
        return _show_complexity(settings, options.format)
    # As in --algorithms, an algorithm may be given as file.py:name. Its label has the name only.
    redo = [re.sub(r".*\.py:", "", name) for name in options.redo]
    with cluster.joined(options, settings.get("out")) as rank, precision(settings.get("dtype")):
        result = study(**definition.arguments(settings), progress=True, redo=redo)
    if rank:
        return 0
    display.show(overview.sections(result), options.format, overview.cautions(result))
    if settings.get("out"):
        display.remark(
            f"Stored in {settings['out']}. For plots: jaxopt-swarm report {settings['out']}"
        )
        if "protocol" in settings:
            display.remark(
                f"The organisers' files are in {Path(settings['out'], submission.FOLDER)}."
            )
    return 0


def _show_complexity(settings: dict[str, Any], style: str) -> int:
    from jaxopt_swarm.studies.analysis.complexity import complexity
    from jaxopt_swarm.studies.analysis.overview import Section

    if not (settings.get("protocol") and settings.get("algorithms")):
        raise ValueError("--complexity needs --protocol and --algorithms.")
    algorithms = definition.read_algorithms(settings["algorithms"])
    algorithms = grid.read_algorithms(algorithms, settings.get("sweep"))
    table = complexity(algorithms, settings["protocol"], settings.get("dim"))
    unit = "T0" if "T0" in table else "T1"
    remark = (
        f"Seconds, without compilation. The ratio is (T2 - T1) / {unit}. "
        "The report sets the problems and evaluations, and nothing is stored."
    )
    display.show([Section("Algorithm complexity", table, remark)], style, digits=3)
    return 0
