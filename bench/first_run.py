"""The wait for a first answer: CPU time in a new process, imports apart, beside older source.

    python bench/first_run.py OLD_TREE [--jobs run sweep check] [--algorithms pso de]

Each job runs in a process of its own: on the old tree, on this one with an empty cache, and on this
one again with the programs that it kept. A `run` is 30 trials of 500 steps, on 30-D Rastrigin as a
user writes it. The last column compares a repeated call in the same process.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parents[1]
SWEEP = (10.0, 0.5, 1.0, 2.0, 5.0, 20.0)
REPEATS = 3


def measure(job: str, algorithm: str, trials: int) -> list[float]:
    """The seconds of a job's first call, and the fewest of its later ones."""
    import jax.numpy as jnp

    import jaxopt_swarm as js
    from jaxopt_swarm import run
    from jaxopt_swarm.testing import check_algorithm

    def rastrigin(height: float) -> None:
        def fun(x):
            return height * x.size + jnp.sum(x**2 - height * jnp.cos(2 * jnp.pi * x))

        run(algorithm, js.Problem(fun, -5.12, 5.12, dim=30), 0, steps=500, trials=trials)

    def seconds() -> float:
        start = time.process_time()
        if job == "check":
            check_algorithm(js.algorithms.get(algorithm, pop_size=10))
        else:
            for height in SWEEP if job == "sweep" else SWEEP[:1]:
                rastrigin(height)
        return time.process_time() - start

    first, later = seconds(), []
    # Slow searches are timed less often.
    while job == "run" and len(later) < REPEATS and sum(later) < 0.7:
        later.append(seconds())
    return [first, min(later, default=0)]


def in_process(tree: Path, cache: str, *arguments: str) -> list[float]:
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    settings = {**kept, "PYTHONPATH": str(tree), "XDG_CACHE_HOME": cache}
    command = [sys.executable, __file__, str(tree), "--here", *arguments]
    return json.loads(subprocess.check_output(command, env=settings))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", type=Path)
    parser.add_argument("--jobs", nargs="+", default=["run"], choices=["run", "sweep", "check"])
    parser.add_argument("--algorithms", nargs="+", help="by default, all that both trees have")
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--here", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure(*options.here[:2], int(options.here[2]))))
        return
    script = "import jaxopt_swarm as js; print(*js.algorithms.names())"
    listing = [sys.executable, "-P", "-c", script]
    old_tree = {**os.environ, "PYTHONPATH": str(options.old)}
    names = options.algorithms or subprocess.check_output(listing, env=old_tree, text=True).split()
    print("| Job | Old, s | Empty cache, s | Again, s | Times as fast | Again | Once compiled |")
    print("|---|" + "--:|" * 6)
    for job in options.jobs:
        ratios = []
        for name in names:
            with tempfile.TemporaryDirectory() as cache:
                old, new, again = (
                    in_process(tree, cache, job, name, str(options.trials))
                    for tree in (options.old, HERE, HERE)
                )
            warm = old[1] / new[1] if job == "run" else 1
            ratios.append((old[0] / new[0], old[0] / again[0], warm))
            cells = [f"{x:.2f}" for x in (old[0], new[0], again[0], *ratios[-1])]
            print(f"| {job}: {name} |", " | ".join(cells), "|", flush=True)
        means = [f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]
        print(f"| {job}: geometric mean | | | |", " | ".join(means), "|", flush=True)


if __name__ == "__main__":
    main()
