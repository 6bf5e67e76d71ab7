"""Seconds from starting Python to the answer, imports included, for us and three peers.

Each runs its PSO on 30-D Rastrigin as a user would write it, with 50 members for 500 steps, in
float64. A library that runs trials in turn runs only a sample, and its other trials are counted at
the sample's mean time. Those figures are marked with a star.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

from environments import OLDEST, VARIABLES, python
from peers import contenders
from peers.contenders import BOUND, DIM, SIZE, rastrigin

STEPS, TRIALS = 500, (1, 30, 1000)


def ours(trials):
    import jax.numpy as jnp

    import jaxopt_swarm as js

    problem = js.Problem(lambda x: rastrigin(jnp, x), -BOUND, BOUND, dim=DIM)
    return js.run(js.PSO(pop_size=SIZE), problem, 0, steps=STEPS, trials=trials).best_f


def evosax(trials):
    import jax

    trial = contenders.evosax_trial("PSO", steps=STEPS)
    return jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), trials))


# Each row's label, environment, largest sample, and contender with its arguments.
IN_TURN = {
    "pygmo": (OLDEST, 5, "pygmo", "pso", "written"),
    "pygmo, with its own Rastrigin in C++": (OLDEST, 30, "pygmo", "pso", "built-in"),
    "mealpy": ("mealpy", 2, "mealpy", "PSO.OriginalPSO", "written"),
}


def answer(trials, library, name=None, function=None):
    """Print a trial's CPU and wall time, if trials take turns, and then the mean best value."""
    if name is None:
        print(0, 0, float({"ours": ours, "evosax": evosax}[library](int(trials)).mean()))
        return
    __import__(library)
    contenders.STEPS = STEPS
    options = {"trials": 1} if library == "pygmo" else {}
    turn = getattr(contenders, library)(name, function == "built-in", **options)
    cpu, wall, count = time.process_time(), time.perf_counter(), int(trials)
    best = [turn(seed)[1] for seed in range(count)]
    spent = time.process_time() - cpu, time.perf_counter() - wall
    print(*(seconds / count for seconds in spent), contenders.np.mean(best))


def seconds(environment, variables, trials, *contender):
    """The process's CPU and wall time, and then those of one of its trials."""

    def clocks():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()

    command = [python(environment), __file__, str(trials), *contender]
    cpu, wall = clocks()
    printed = subprocess.check_output(command, env={**variables, "JAX_ENABLE_X64": "1"})
    return clocks()[0] - cpu, clocks()[1] - wall, *map(float, printed.split()[-3:-1])


def compiled_rows(library):
    """With an empty cache, and again. evosax is given JAX's own cache, which is off by default."""
    rows = {library: [], f"{library}, again": []}
    for trials in TRIALS:
        with tempfile.TemporaryDirectory() as cache:
            variables = {**VARIABLES, "XDG_CACHE_HOME": cache}
            variables["JAX_ENABLE_COMPILATION_CACHE"] = "true"
            variables["JAX_COMPILATION_CACHE_DIR"] = cache if library == "evosax" else ""
            for row in rows.values():
                row.append((*seconds(OLDEST, variables, trials, library)[:2], ""))
    return rows


def row_in_turn(environment, most, *contender):
    samples = {min(trials, most) for trials in TRIALS}
    measured = {sample: seconds(environment, VARIABLES, sample, *contender) for sample in samples}
    for trials in TRIALS:
        cpu, wall, cpu_each, wall_each = measured[min(trials, most)]
        more = max(trials - most, 0)
        yield cpu + more * cpu_each, wall + more * wall_each, "*" * (more > 0)


def main():
    print(f"CPU seconds (wall seconds on {os.cpu_count()} cores) for {TRIALS} trials")
    rows = compiled_rows("ours") | compiled_rows("evosax")
    rows |= {label: list(row_in_turn(*how)) for label, how in IN_TURN.items()}
    for label, row in rows.items():
        print(label, *(f"{cpu:.1f}{star} ({wall:.1f})" for cpu, wall, star in row), sep=" | ")


if __name__ == "__main__":
    answer(*sys.argv[1:]) if sys.argv[1:] else main()
