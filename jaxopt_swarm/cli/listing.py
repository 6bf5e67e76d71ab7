"""List the algorithms, problems, suites and devices."""

import argparse
import dataclasses

import jax
from rich.table import Table

import jaxopt_swarm.algorithms as algorithms
import jaxopt_swarm.problems as problems
from jaxopt_swarm.algorithms.registry import ENTRIES
from jaxopt_swarm.backend import machine
from jaxopt_swarm.cli import display
from jaxopt_swarm.problems.cec import tables as cec
from jaxopt_swarm.problems.cec.files import VARIABLE
from jaxopt_swarm.problems.registry import ALIASES, SUITES
from jaxopt_swarm.problems.scalable import SCALABLE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topic", nargs="?", choices=list(_TOPICS), help="list one kind only")


def execute(options: argparse.Namespace) -> int:
    console = display.console()
    for topic in [options.topic] if options.topic else _TOPICS:
        console.print(_TOPICS[topic]())
        console.print()
    return 0


def _algorithms() -> Table:
    table = display.table("algorithm", "what it is", "options and defaults")
    table.columns[0].no_wrap = True
    for name, entry in ENTRIES.items():
        algorithm = algorithms.get(name)
        fields = [field.name for field in dataclasses.fields(algorithm)]
        table.add_row(name, entry.title, " ".join(f"{f}={getattr(algorithm, f)}" for f in fields))
    return table


def _problems() -> Table:
    table = display.table("problem", "alias", "dim", "minimum", "notes")
    alias = {name: short for short, name in ALIASES.items()}
    for name in problems.names():
        problem = problems.get(name)
        notes = {
            "constrained": problem.ineq,
            "discrete": problem.choices or problem.integer.any(),
            "noisy": problem.noisy,
        }
        scalable = name in SCALABLE
        per_coordinate = scalable and problem.f_opt != 0
        table.add_row(
            name,
            alias.get(name, ""),
            "any" if scalable else str(problem.dim),
            f"{problem.f_opt / problem.dim:.8g} dim" if per_coordinate else f"{problem.f_opt:.8g}",
            ", ".join(note for note, applies in notes.items() if applies),
        )
    table.caption = "BBOB's and CEC's functions need extras: see `jaxopt-swarm list suites`."
    return table


def _suites() -> Table:
    table = display.table("suite", "problems", "needs")
    for name, members in SUITES.items():
        table.add_row(name, f"{len(members)}, from {members[0]} to {members[-1]}", _needs(name))
    return table


def _needs(suite: str) -> str:
    if suite in cec.SUITES:
        return f"the cec extra, or {VARIABLE}; dim {', '.join(map(str, cec.SUITES[suite].dims))}"
    if suite == "cec2020rw":
        return f"{VARIABLE}, for RC34 to RC43 and RC51 to RC57"
    return "the bbob extra" if suite == "bbob" else ""


def _devices() -> Table:
    table = display.table("device", "kind", "memory")
    for device in jax.local_devices():
        table.add_row(
            str(device), device.device_kind, machine.readable_bytes(machine.device_memory())
        )
    if machine.on_cpu():
        table.caption = f"{machine.cores()} cores"
    return table


_TOPICS = {"algorithms": _algorithms, "problems": _problems, "suites": _suites, "devices": _devices}
