"""The CPU time of one evaluation of the real-world problems: f, g and h in float64.

python bench/problems/real_world.py [NUMBER ...]. RC34 to RC43 and RC51 to RC57 need their data.
"""

import argparse
import time

import jax
import numpy as np

import jaxopt_swarm as js

POINTS = 500


def microseconds(call, evaluations):
    """The fastest of three calls, after one that compiles."""
    times = []
    for _ in range(4):
        start = time.process_time()
        jax.block_until_ready(call())
        times.append(time.process_time() - start)
    return 1e6 * min(times[1:]) / evaluations


def measure(problem):
    points = np.random.default_rng(0).uniform(problem.lower, problem.upper, (POINTS, problem.dim))
    search = js.algorithms.get("random_search", gradient_repair=False)
    values = jax.jit(lambda x: jax.numpy.hstack(problem.evaluate(x)[:3]))
    alone = microseconds(lambda: [np.asarray(values(x)) for x in points], POINTS)
    inside = microseconds(lambda: js.run(search, problem, 0, max_evals=10_000, trials=4), 40_000)
    return len(values(points[0])) - 1, alone, inside


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, default=range(1, 58))
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    print("| Problem | Variables | Constraints | One call from Python, µs | In `run`, µs |")
    for number in parser.parse_args().numbers:
        problem = js.problems.get(f"rc{number}")
        count, alone, inside = measure(problem)
        print(
            f"| RC{number:02} | {problem.dim} | {count} | {alone:.0f} | {inside:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
