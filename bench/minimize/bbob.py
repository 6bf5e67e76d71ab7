"""The 24 BBOB functions in 10 dimensions: the share of 51 targets, 1e2 to 1e-8, that is reached."""

import argparse
import contextlib
import warnings

import ioh
import numpy as np
from scipy import optimize

import jaxopt_swarm as js

with warnings.catch_warnings(action="ignore"):
    import cma

TARGETS = np.logspace(2, -8, 51)


class Spent(Exception):
    pass


def solved(problem):
    """Any solver may stop here, to save time: its share cannot change any more."""
    return problem.state.current_best.y - problem.optimum.y <= TARGETS[-1]


def limited(problem, budget):
    def objective(x):
        if problem.state.evaluations >= budget or solved(problem):
            raise Spent
        return problem(x)

    return objective


def bipop(problem, budget, seed):
    generator, dim = np.random.default_rng(seed), problem.meta_data.n_variables
    options = {"bounds": [-5, 5], "seed": seed + 1, "verbose": -9}
    start = lambda: generator.uniform(-4, 4, dim)  # noqa: E731
    cma.fmin2(limited(problem, budget), start, 2, options, restarts=9, bipop=True)


def scipy_de(problem, budget, seed):
    bounds = [(-5, 5)] * problem.meta_data.n_variables
    optimize.differential_evolution(limited(problem, budget), bounds, rng=seed, tol=0)


def ours(method):
    def solve(problem, budget, seed):
        settings = {"method": method, "polish": method is None, "max_evals": budget, "seed": seed}
        js.minimize(problem, target=problem.optimum.y + TARGETS[-1], **settings)

    return solve


SOLVERS = {
    "minimize": ours(None),
    **{name: ours(name) for name in ("cmaes", "lshade", "rdex", "de", "random_search")},
    "pycma_bipop": bipop,
    "scipy_de": scipy_de,
}


def share(solve, function, instance, options):
    problem = ioh.get_problem(function, instance, options.dim)
    with contextlib.suppress(Spent):
        solve(problem, options.budget, 100 * instance + function)
    assert problem.state.evaluations <= options.budget
    return np.mean(problem.state.current_best.y - problem.optimum.y <= TARGETS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=list(SOLVERS))
    # Instances 1 to 3 were used in tuning.
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--budget", type=int, default=20_000)
    options = parser.parse_args()
    for name in options.solvers:
        shares = [
            np.mean([share(SOLVERS[name], function, i, options) for i in options.instances])
            for function in range(1, 25)
        ]
        each = " ".join(f"f{number}:{value:.2f}" for number, value in enumerate(shares, 1))
        print(f"{name:14} {np.mean(shares):.3f}   {each}", flush=True)


if __name__ == "__main__":
    main()
