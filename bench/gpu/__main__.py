"""Compile the algorithms for GPUs, with none present, and count what a step launches and moves.

The problem is Rastrigin. Bytes and operations are for a coordinate and a step. The floor is the
state, read once and written once. Temporaries are in populations, and so is the memory, which adds
the states and the results. evosax's counts are in brackets.
"""

import argparse
import importlib.util
import itertools
import os
import re
import subprocess
import sys

import jax

import jaxopt_swarm as js
from bench import environments
from bench.gpu import counting, gpus, programs
from bench.peers.contenders import EVOSAX
from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.compile import precision

COLUMNS = (
    "Algorithm",
    "Launches",
    "Bytes",
    "Floor",
    "Operations",
    "Temporaries",
    "Memory",
    "Host waits",
    "Largest constant, B",
    "Compilation, s",
    "Libraries",
)


def read_options():
    parser = argparse.ArgumentParser("python -m bench.gpu", description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=js.algorithms.names())
    parser.add_argument("--gpus", "--cards", nargs="+", choices=gpus.GPUS, default=list(gpus.GPUS))
    parser.add_argument("--dtypes", nargs="+", choices=("float32", "float64"), default=["float32"])
    parser.add_argument(
        "--jax",
        nargs="+",
        choices=(environments.OLDEST, environments.NEWEST),
        help="install these versions, with the GPU compiler and evosax, and count under each",
    )
    for name, default in programs.Size._field_defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
    parser.add_argument("--problems", nargs="+", help="count one call on this list of problems")
    parser.add_argument("--profile", action="store_true", help="list each algorithm's kernels")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    return parser.parse_args()


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def figures(cost, size):
    return [
        f"{cost.launches:.0f}",
        f"{cost.moved / size.coordinates:.0f}",
        f"{cost.operations / size.coordinates:,.0f}",
        f"{cost.temporaries / size.population_bytes:.1f}",
        f"{cost.memory / size.population_bytes:.1f}",
        f"{cost.waits:.2g}",
        f"{cost.largest_constant:,}",
        f"{cost.seconds:.1f}",
    ]


def table(options, gpu):
    size = programs.Size(*(getattr(options, name) for name in programs.Size._fields))
    row(*COLUMNS)
    row("---", *["--:"] * (len(COLUMNS) - 2), "---")
    costs = {}
    for name in options.algorithms:
        cost = costs[name] = programs.of_algorithm(name, size, gpu, options.problems)
        whole = size._replace(trials=size.trials * len(options.problems or [None]))
        cells = figures(cost, whole)
        if name in EVOSAX and not options.problems and importlib.util.find_spec("evosax"):
            theirs = figures(programs.of_evosax(EVOSAX[name], size, gpu), size)
            cells = [f"{a} ({b})" for a, b in zip(cells, theirs, strict=True)]
        cells.insert(2, f"{programs.floor(name, size) / size.coordinates:.0f}")
        row(f"`{name}`", *cells, ", ".join(counting.libraries(cost.events)))
        machine.release_programs_if_crowded()
    for name, cost in costs.items() if options.profile else ():
        profile(name, cost.events, whole)


def profile(name, events, size):
    """The kernels that move at least half a byte a coordinate and step, and the waits."""
    print(f"\n| Kernel of `{name}` | Launches | Bytes | Results |\n|---|--:|--:|---|")
    for event in sorted(events, key=lambda event: -event.times * event.moved):
        moved = event.times * event.moved / size.coordinates
        if moved >= 0.5 or event.waits:
            results = " ".join(re.findall(r"\w+\[[\d,]*\]", event.instruction.shape))
            row(event.instruction.name, f"{event.times:.2g}", f"{moved:.1f}", results)


def main():
    options = read_options()
    if options.jax and not options.here:
        for version in options.jax:
            python = environments.python(f"{version}-cuda")
            command = [python, "-m", "bench.gpu", *sys.argv[1:], "--here"]
            subprocess.run(command, check=True, cwd=environments.ROOT)
        return
    if not gpus.has_compiler():
        sys.exit(f"XLA's GPU compiler is missing: pass --jax, or run `{gpus.INSTALL}`.")
    # The plugin would look for CUDA's libraries, and a cache would hide the compilation.
    jax.config.update("jax_platforms", os.getenv("JAX_PLATFORMS", "cpu"))
    jax.config.update("jax_enable_compilation_cache", False)
    for gpu, dtype in itertools.product(options.gpus, options.dtypes):
        # The compiler's own start-up must not count against the first algorithm.
        programs.of_function(lambda key: key + 1, programs.KEY, gpu=gpu)
        print(f"\n{gpu}, {dtype}, JAX {jax.__version__}. Counts, not timings.\n")
        with precision(dtype):
            table(options, gpu)


main()
