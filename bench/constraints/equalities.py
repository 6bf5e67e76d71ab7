"""What the repair of equalities gains: the share of trials that end feasible, and solved.

    python bench/constraints/equalities.py surfaces --algorithms de pso
    python bench/constraints/equalities.py rc02 rc04 --algorithms de --max-evals 20000

`surfaces` is 25 random problems of 8 variables with 3 curved equalities, whose minimum is 1. A
trial has solved its problem if it is feasible and within 0.2% of the best known value.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_swarm as js

DIM, EQUALITIES, INSTANCES, TRIALS = 8, 3, 25, 100
MODES = {"off": False, "exact": True, "differences": "differences"}


def surface(x, centre, linear, quadratic, multipliers):
    def height(x):
        return jnp.sin(linear @ x) + linear @ x + quadratic @ x @ x

    return height(x) - height(centre)


def objective(x, centre, *args):
    """On the surface it is least at `centre`. Off the surface, the last term makes it lower."""
    return 1 + jnp.sum((x - centre) ** 2) + args[-1] @ surface(x, centre, *args)


def surfaces(seed):
    random = np.random.default_rng(seed)

    def instance():
        args = (
            random.uniform(-2, 2, DIM),
            random.normal(size=(EQUALITIES, DIM)) / 2,
            random.normal(size=(EQUALITIES, DIM, DIM)) / 4,
            random.normal(size=EQUALITIES),
        )
        return js.Problem(objective, -3, 3, dim=DIM, eq=surface, args=args, f_opt=1.0)

    return [instance() for _ in range(INSTANCES)]


def cell(algorithm, problems, max_evals):
    trials = TRIALS // len(problems)
    result = js.run(algorithm, problems, 0, max_evals=max_evals, trials=trials, history=0)
    assert (result.evals == max_evals).all()
    best = problems[0].f_opt
    solved = result.feasible & (result.best_f - best <= 0.002 * max(abs(best), 1e-3))
    return f"{np.mean(result.feasible):.0%}, {np.mean(solved):.0%}"


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="+")
    parser.add_argument("--algorithms", nargs="+", default=["de"])
    parser.add_argument("--max-evals", type=int, default=20_000)
    parser.add_argument("--modes", nargs="+", default=list(MODES), choices=MODES)
    parser.add_argument("--seed", type=int, default=1, help="of the random problems")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"| Problem | Algorithm | {' | '.join(options.modes)} |")
    for name in options.problems:
        problems = surfaces(options.seed) if name == "surfaces" else [js.problems.get(name)]
        for algorithm in options.algorithms:
            variants = (
                js.algorithms.get(algorithm, gradient_repair=MODES[m]) for m in options.modes
            )
            cells = (cell(variant, problems, options.max_evals) for variant in variants)
            print(f"| {name} | `{algorithm}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
