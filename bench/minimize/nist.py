"""NIST's 27 nonlinear regressions, given only the sum of squares, in the default budget.

A run solves its problem if it comes within a relative 1e-4 of the certified sum, plus 1e-16.

python -m bench.minimize.nist
"""

import argparse

import numpy as np

import jaxopt_swarm as js
from bench.fits.nist import FITS, problem


def run(name, seed):
    residuals, bounds, args = problem(name)

    def sum_of_squares(b):
        errors = residuals(b, *args)
        return errors @ errors

    target = FITS[name]["sum_of_squares"] * (1 + 1e-4) + 1e-16
    with np.errstate(all="ignore"):
        result = js.minimize(sum_of_squares, bounds, target=target, seed=seed)
    return result.fun <= target, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FITS))
    # Seeds from 101 played no part in tuning.
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103, 104, 105])
    options, table = parser.parse_args(), []
    for name in options.names:
        runs = [run(name, seed) for seed in options.seeds]
        table.append([solved for solved, _ in runs])
        best = FITS[name]["sum_of_squares"]
        ends = (f"{r.nfev} calls" if solved else f"{r.fun / best:.5g} times" for solved, r in runs)
        print(f"{name:9}", *(f"{end:>18}" for end in ends), flush=True)
    print(f"Solved, of {len(table)}, with each seed:", *np.sum(table, axis=0))


if __name__ == "__main__":
    main()
