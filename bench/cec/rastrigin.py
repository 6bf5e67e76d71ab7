"""CPU time an evaluation on CEC 2017 F5, a rotated Rastrigin, in float64. Needs modcma.

It sets L-SHADE beside our DE, and CMA-ES with growing restarts beside C++. The peers reach
minionpy's C++ function through Python, so the time of those calls is measured and taken off theirs.
Ours includes the function. The contenders alternate, and each one's fastest run counts.
"""

import argparse
import time

import jax
import minionpy
import numpy as np
from modcma import c_maes

import jaxopt_swarm as js

BOUND, TRIALS = 100.0, 32


def ours(name, dim, budget):
    problem = js.problems.get("cec2017_f5", dim)

    def turn(seed):
        result = js.run(name, problem, seed, max_evals=budget, trials=TRIALS, history=0)
        return np.sum(np.asarray(result.evals)), np.median(result.best_f), 0

    turn(0)
    return turn


def seconds_of(function, argument, calls=200):
    start = time.process_time()
    for _ in range(calls):
        function(argument)
    return (time.process_time() - start) / calls


def modcma(dim, budget):
    batch = minionpy.CEC2017Functions(5, dim)

    def function(x):
        return batch([x])[0]

    def turn(seed):
        c_maes.utils.set_seed(seed)
        modules = c_maes.parameters.Modules()
        modules.active, modules.restart_strategy = True, c_maes.options.RestartStrategy.IPOP
        box = {"lb": np.full(dim, -BOUND), "ub": np.full(dim, BOUND)}
        settings = c_maes.parameters.Settings(
            dim, modules, budget=budget, sigma0=0.4 * BOUND, **box
        )
        strategy = c_maes.ModularCMAES(c_maes.Parameters(settings))
        strategy.run(function)
        stats = strategy.p.stats
        calls = stats.evaluations * seconds_of(function, np.ones(dim))
        return stats.evaluations, stats.global_best.y, calls

    return turn


def minion(dim, budget):
    function = minionpy.CEC2017Functions(5, dim)

    def turn(seed):
        box = [(-BOUND, BOUND)] * dim
        result = minionpy.Minimizer(
            function, box, None, "BIPOP_aCMAES", budget, seed=seed
        ).optimize()
        calls = result.nfev * seconds_of(function, np.ones((50, dim)).tolist(), 20) / 50
        return result.nfev, result.fun, calls

    return turn


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--max-evals", type=int, default=100_000)
    parser.add_argument("--turns", type=int, default=2)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    size = options.dim, options.max_evals
    turns = {f"our {name}": ours(name, *size) for name in ("de", "lshade", "cmaes")}
    turns |= {"modcma's IPOP": modcma(*size), "minionpy's BIPOP": minion(*size)}
    measured = {name: [] for name in turns}
    for seed in range(1, options.turns + 1):
        for name, turn in turns.items():
            start = time.process_time()
            evals, best, calls = turn(seed)
            measured[name].append(((time.process_time() - start - calls) / evals, best - 500))
    for name, rows in measured.items():
        seconds, errors = np.transpose(rows)
        print(f"{name}: {seconds.min() * 1e6:.2f} us, to an error of {np.median(errors):.3g}")


if __name__ == "__main__":
    main()
