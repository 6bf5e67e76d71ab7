"""The 30-D competition from a cold start, in wall time on every core, beside minionpy.

Ours is the whole command: 29 functions, 25 runs and 300,000 evaluations, with starting Python,
compiling and writing the files. For minionpy, one run on each core stands for the 25. Our errors
are then compared with the authors' runs, where there are any.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import minionpy

import jaxopt_swarm as js
from bench.cec.__main__ import PEER_NAMES, SUITE, authors, compare
from bench.environments import OUT

DIM, RUNS, BUDGET = 30, 25, 300_000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithm", choices=list(PEER_NAMES))
    algorithm, cores = parser.parse_args().algorithm, len(os.sched_getaffinity(0))
    OUT.mkdir(exist_ok=True)

    start = time.perf_counter()
    settings = {"max_evals": BUDGET, "nthreads": cores, "dump_results": False}
    minionpy.benchmark("cec", cores, DIM, PEER_NAMES[algorithm], **settings)
    # minionpy also runs F2, so its time is scaled from 30 functions to 29.
    theirs = (time.perf_counter() - start) * RUNS / cores * len(SUITE) / 30

    with tempfile.TemporaryDirectory() as folder:
        study = f"study --protocol cec2024 --algorithms {algorithm} --no-cache --out".split()
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "jaxopt_swarm", *study, folder], check=True)
        ours = time.perf_counter() - start
        errors = js.load(folder)["error"].sel(algorithm=algorithm)
    print(f"\nours: {ours:.0f} s; minionpy, from a sample: {theirs:.0f} s, {theirs / ours:.1f}x")
    if reference := authors(algorithm, DIM):
        found = {n: errors.sel(problem=f"cec2017_f{n}_{DIM}d").values for n in SUITE}
        compare(f"{algorithm}_{DIM}", found, reference)


if __name__ == "__main__":
    main()
