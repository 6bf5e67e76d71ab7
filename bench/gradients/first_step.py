"""The CPU time of the first training step through `argmin`, and of a later one.

    python bench/gradients/first_step.py [--beside CHECKOUT] [--rounds 3] [CASE ...]

Each first step has a new process and no kept programs, and imports are not counted. With
`--beside`, the processes alternate between this checkout and the other. Medians are printed.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

CASES = ("bounds", "inequality", "equality")


def measure(case):
    """A linear layer, and then a rippled bowl in 2 dimensions, for a batch of 32."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    import jaxopt_swarm as js

    def energy(x, c):
        return jnp.sum(0.3 * (x - c) ** 2 - jnp.cos(3 * (x - c)) + 0.02 * x**2)

    constraint = {
        "bounds": {},
        "inequality": {"ineq": lambda x, c: 1 - x @ x},
        "equality": {"eq": lambda x, c: x[1] - x[0] ** 2 + 2},
    }[case]

    def solve(c):
        problem = js.Problem(energy, -8, 8, dim=2, args=(c,), **constraint)
        return js.argmin(js.DE(pop_size=24), problem, 0, steps=50)

    @jax.jit
    def step(weights, features):
        return weights - 0.1 * jax.grad(lambda w: jnp.mean(jax.vmap(solve)(features @ w) ** 2))(
            weights
        )

    draws = np.random.default_rng(0)
    inputs = draws.normal(size=(3, 2)).astype("f"), draws.uniform(-1.5, 1.5, (32, 3)).astype("f")
    jax.devices()
    times = []
    for _ in range(41):
        start = time.process_time()
        step(*inputs).block_until_ready()
        times.append(time.process_time() - start)
    print(json.dumps([times[0], min(times[1:])]))


def in_new_process(checkout, case):
    settings = {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, __file__, "--measure", case]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)
    checkouts = [Path(__file__).parents[2], *filter(None, [options.beside])]
    for case in options.cases:
        rounds = [[in_new_process(c, case) for c in checkouts] for _ in range(options.rounds)]
        for checkout, results in zip(checkouts, zip(*rounds, strict=True), strict=True):
            first, later = map(statistics.median, zip(*results, strict=True))
            print(f"{case:11} first {first:5.2f} s  later {later * 1e3:6.2f} ms  {checkout}")
    return None


if __name__ == "__main__":
    main()
