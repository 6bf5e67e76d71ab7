"""The eight designs at 30,000 evaluations: trials that are feasible and within 1e-6 of the best."""

import argparse
import functools

import jax
import numpy as np
from scipy import optimize

import jaxopt_swarm as js

BUDGET, TOLERANCE = 30_000, 1e-6


def front_door(problem, seeds):
    results = [js.minimize(problem, max_evals=BUDGET, seed=seed) for seed in seeds]
    assert all(result.nfev <= BUDGET for result in results)
    return [result.x for result in results]


def alone(name):
    @functools.cache
    def designs(seeds):
        return js.study(name, "engineering", trials=len(seeds), seed=seeds[0], max_evals=BUDGET)

    def solve(problem, seeds):
        return designs(seeds).best_x.sel(problem=problem.name).values[0, :, : problem.dim]

    return solve


def scipy_de(problem, seeds):
    """A choice variable is searched by its position in the list. SciPy's polish comes on top."""
    lower, upper, whole = problem.lower.copy(), problem.upper.copy(), problem.integer
    for index, values in problem.choices.items():
        lower[index], upper[index], whole[index] = 0, len(values) - 1, True

    def design(x):
        x = np.array(x)
        for index, values in problem.choices.items():
            x[index] = values[round(x[index])]
        return x

    limits = jax.jit(lambda x: jax.numpy.stack(problem.ineq(x)))
    settings = {
        "bounds": optimize.Bounds(lower, upper),
        "constraints": optimize.NonlinearConstraint(
            lambda x: np.nan_to_num(limits(design(x)), nan=1e30), -np.inf, 0
        ),
        "integrality": whole,
        "maxiter": BUDGET // (15 * problem.dim) - 1,
        "tol": 1e-12,
    }
    return [
        design(
            optimize.differential_evolution(lambda x: problem.fun(design(x)), rng=s, **settings).x
        )
        for s in seeds
    ]


SOLVERS = {
    "minimize": front_door,
    **{name: alone(name) for name in ("de", "lshade", "jso", "lsrtde", "rdex", "cmaes")},
    "scipy_de": scipy_de,
}


def solved(problem, x):
    value = problem.evaluate(x)
    return bool(value.feasible) and value.f <= problem.f_opt * (1 + TOLERANCE)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=list(SOLVERS))
    parser.add_argument("--seeds", type=int, default=20)
    # Seeds from 101 played no part in tuning.
    parser.add_argument("--first-seed", type=int, default=101)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    problems = js.problems.suite("engineering")
    print("| Solver | All | " + " | ".join(problem.name for problem in problems) + " |")
    for name in options.solvers:
        counts = [sum(solved(p, x) for x in SOLVERS[name](p, seeds)) for p in problems]
        share = sum(counts) / (len(seeds) * len(problems))
        print(f"| {name} | {share:.1%} | " + " | ".join(map(str, counts)) + " |", flush=True)


if __name__ == "__main__":
    main()
