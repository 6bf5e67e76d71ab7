"""The 57 real-world problems of CEC 2020, within the competition's budgets.

A problem is solved if the median run is feasible and within 0.2% of the best known value (or of
1e-3, if that is larger). `minimize` gets the bounds and plain functions. It is not told which
variables they round. Set JAXOPT_SWARM_CEC_DATA to the folder with the organisers' data.

To save time, a run stops once it has solved its problem, a problem's seeds stop once the median is
decided, and a run that exceeds --seconds of CPU time is judged by what it has found by then.
"""

import argparse
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

import jaxopt_swarm as js

BUDGETS = {10: 100_000, 30: 200_000, 50: 400_000, 150: 800_000, math.inf: 1_000_000}


class BlackBox:
    """f, g and h as NumPy values, for a point in each column. They share one computation."""

    def __init__(self, problem):
        def values(x):
            parts = (problem.fun, problem.ineq, problem.eq)
            return [jnp.hstack([*jax.tree.leaves(p and p(x, *problem.args)), x[:0]]) for p in parts]

        self.sizes = [len(part) for part in jax.eval_shape(values, jnp.zeros(problem.dim))]
        self._batched = jax.jit(jax.vmap(lambda x: jnp.hstack(values(x))))
        self._size, self._at, self._values = max(problem.dim, 12), None, None

    def __call__(self, x):
        if (at := x.tobytes()) != self._at:
            count = x.shape[1]
            # Two sizes of batch are compiled, and the rest are padded.
            size = 1 if count < 3 else self._size
            rows = np.resize(x.T, (-(-count // size), size, len(x)))
            self._at, self._values = at, np.concatenate([self._batched(r) for r in rows])[:count].T
        return self._values


class Units:
    """Other units for one problem: factors of 1e-4, 1 or 1e4, and another order of variables."""

    def __init__(self, dim, inequalities, seed):
        generator = np.random.default_rng(seed)
        self.order = generator.permutation(dim)
        self.x, self.g = (generator.choice([1e-4, 1, 1e4], (n, 1)) for n in (dim, inequalities))
        self.f = generator.choice([1e-4, 1e4])


def run(problem, box, seed, options):
    """The result of one run, with `x` in the problem's own units."""
    budget = next(budget for dim, budget in BUDGETS.items() if problem.dim <= dim)
    deadline = time.process_time() + options.seconds

    def is_late(intermediate_result):
        return time.process_time() > deadline

    settings = {"max_evals": budget, "seed": seed, "callback": is_late}
    if options.exact:
        continuous = problem.replace(integer=None, choices=None)
        return js.minimize(continuous, target=target(problem), **settings)
    _, inequalities, equalities = box.sizes
    lower, upper, factor, values = problem.lower, problem.upper, 1.0, box
    if options.units:
        units = Units(problem.dim, inequalities, seed)
        lower, upper = ((side * units.x[:, 0])[units.order] for side in (lower, upper))
        factor, back = units.f, units.order.argsort()
        factors = np.vstack([[factor], units.g, np.ones((equalities, 1))])
        values = lambda x: factors * box(x[back] / units.x)  # noqa: E731
    limits = np.repeat([-np.inf, 0], [inequalities, equalities])
    result = js.minimize(
        lambda x: values(x)[0],
        Bounds(lower, upper),
        constraints=NonlinearConstraint(lambda x: values(x)[1:], limits, 0),
        vectorized=True,
        eq_tol=1e-4,
        target=factor * target(problem),
        **settings,
    )
    if options.units:
        result.x = result.x[back] / units.x[:, 0]
    return result


def target(problem):
    return float(problem.f_opt) + 2e-3 * max(abs(float(problem.f_opt)), 1e-3)


def measure(number, problem, options):
    """Whether the median run solves it, and whether that run is feasible."""
    box, started, runs = BlackBox(problem), time.process_time(), []
    seeds = options.seeds[: options.large_seeds if problem.dim > 50 else None]
    for seed in seeds:
        result = run(problem, box, 100 * seed + number, options)
        f, g, h = np.split(box(result.x[:, None])[:, 0], np.cumsum(box.sizes[:2]))
        # Sums in batches of other sizes may round differently.
        feasible = (g <= 1e-9).all() and (abs(h) <= 1e-4 + 1e-9).all() and result.maxcv <= 1e-4
        result.fun = f.item()
        runs.append((feasible and result.fun <= target(problem), feasible, result))
        counts = np.sum([run[:2] for run in runs], axis=0)
        if (np.maximum(counts, len(runs) - counts) > len(seeds) / 2).all():
            break
    solved, feasible = counts > len(runs) / 2
    ends = "; ".join(
        f"{r.fun:.6g}{'' if ok else f' violates by {r.maxcv:.1g}'} at {r.nfev}"
        + " (out of time)" * (r.status == 3)
        for _, ok, r in runs
    )
    verdict = "solved" if solved else "feasible" if feasible else "infeasible"
    seconds = time.process_time() - started
    print(f"RC{number:02} {verdict:10} {problem.f_opt:<10.6g} {seconds:5.1f} s  {ends}", flush=True)
    return solved, feasible


def main(get=lambda number: js.problems.get(f"cec2020_rc{number:02}")):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", type=int, nargs="*", default=range(1, 58))
    # Seeds from 101, and the even-numbered problems, played no part in tuning.
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103, 104, 105])
    parser.add_argument("--large-seeds", type=int, default=5, help="beyond 50 variables")
    parser.add_argument("--seconds", type=float, default=math.inf)
    parser.add_argument("--exact", action="store_true", help="give it JAX functions")
    parser.add_argument("--units", action="store_true", help=Units.__doc__)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    outcomes = {number: measure(number, get(number), options) for number in options.numbers}
    for name, remainders in {"Odd": [1], "Even": [0], "All": [0, 1]}.items():
        rows = [outcome for number, outcome in outcomes.items() if number % 2 in remainders]
        solved, feasible = np.reshape(rows, (-1, 2)).sum(axis=0)
        print(f"{name}: {solved:.0f} solved and {feasible:.0f} feasible, of {len(rows)}")


if __name__ == "__main__":
    main()
