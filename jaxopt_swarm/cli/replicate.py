"""Rerun a paper's experiments, and set its published figures beside measured ones."""

import argparse
from typing import Any

from jaxopt_swarm.cli import arguments, display
from jaxopt_swarm.studies.audits.replication import PAPERS, replicate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paper", help=f"one of {', '.join(PAPERS)}")
    parser.add_argument("--trials", type=arguments.count, help="default: as many as the paper ran")
    parser.add_argument("--seed", type=arguments.count, default=0, help="default 0")
    arguments.add_out_flag(parser)
    arguments.add_format_flag(parser)


def execute(options: argparse.Namespace) -> int:
    from jaxopt_swarm.studies.analysis.overview import Section

    table = replicate(
        options.paper, trials=options.trials, seed=options.seed, out=options.out, progress=True
    )
    inferred = table.reindex(columns=["settings"])["settings"] == "inferred"
    title = f"Verdicts: {_counts(table['verdict'][~inferred])}"
    if inferred.any():
        title += f"; with inferred settings, {_counts(table['verdict'][inferred])}"
    section = Section(title, table, table.attrs["rule"])
    display.show([section], options.format, digits=8)
    return 0


def _counts(verdicts: Any) -> str:
    return ", ".join(f"{count} {verdict}" for verdict, count in verdicts.value_counts().items())
