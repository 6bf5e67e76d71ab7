"""CPU seconds of a first call on CEC 2017 in 30 dimensions, each in a new process, imports apart.

Give the folders of other checkouts to measure them too, in turn with this one.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

JOBS = ("run f5", "run f17", "run f25", "run suite", "minimize f5", "minimize f17", "minimize f25")


def measure(driver, name):
    import jax
    import scipy.optimize  # noqa: F401

    import jaxopt_swarm as js
    from jaxopt_swarm import kit

    class Teaching(kit.Algorithm):
        """Members move towards the leader, and then along the line to a partner."""

        def advance(self, state, problem):
            def improved(state, step):
                members = state.population
                state, tried = kit.evaluate(state, problem, members.x + step)
                return state.replace(population=tried.where(state.better(tried, members), members))

            x, random = state.population.x, state.random
            state = improved(state, random.uniform("teach", x.shape) * (state.leader.x - x.mean(0)))
            x, (partner,) = state.population.x, kit.partners(random, "partner", len(x))
            return improved(state, random.uniform("learn", x.shape) * (x[partner] - x))

    jax.config.update("jax_enable_x64", True)
    for _ in ("first", "again"):
        start = time.process_time()
        if name == "suite":
            problem = js.problems.suite("cec2017")
        else:
            problem = js.problems.get(name if name == "sphere" else f"cec2017_{name}")
        if driver == "run":
            js.run(Teaching(pop_size=50), problem, 0, trials=30, steps=100)
        else:
            js.minimize(problem, max_evals=5000, seed=0)
        print(time.process_time() - start)


def main():
    from bench.environments import ROOT, VARIABLES

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", type=Path)
    parser.add_argument("--jobs", nargs="+", default=JOBS, help="such as 'run f5'")
    options = parser.parse_args()
    for job in options.jobs:
        for source in (ROOT, *options.others):
            command = [sys.executable, __file__, "measure", *job.split()]
            variables = {**VARIABLES, "PYTHONPATH": str(source)}
            first, again = map(float, subprocess.check_output(command, env=variables).split())
            print(f"{job}, {source.name}: {first:.1f} s, and again {again:.1f}", flush=True)


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["measure"] else main()
