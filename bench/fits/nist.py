"""The 27 nonlinear regression problems of NIST's Statistical Reference Datasets.

The models, data and certified values in tests/data/nist_fits.json are NIST's. The boxes are ours:
from 0 to ten times the largest starting or certified value, on the sides where those lie.

python -m bench.fits.nist --seeds 10
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np

import jaxopt_swarm as js

FITS = json.loads((Path(__file__).parents[2] / "tests/data/nist_fits.json").read_text())


def problem(name, xp=np):
    """The residual function, its bounds and its args."""
    fit = FITS[name]
    model = compile(fit["model"], name, "eval")
    functions = {key: getattr(xp, key) for key in ("exp", "cos", "sin", "arctan", "pi")}

    def residuals(b, x, y):
        named = {f"b{index + 1}": b[index] for index in range(len(b))}
        with np.errstate(all="ignore"):
            return eval(model, {**functions, **named, "x": x}) - y

    bounds = list(zip(fit["lower"], fit["upper"], strict=True))
    return residuals, bounds, (np.array(fit["x"]), np.array(fit["y"]))


def is_solved(name, cost):
    return 2 * cost <= FITS[name]["sum_of_squares"] * (1 + 1e-4) + 1e-16


def error_of_errors(name, x_error):
    """The largest relative error of a standard error. Terms of one shape may change places."""
    return np.abs(np.sort(x_error) / np.sort(FITS[name]["standard_errors"]) - 1).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FITS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("problem   solved  converged  median calls  of budget  errors off by  CPU s a fit")
    table = []
    for name in options.names:
        started = time.process_time()
        results = [js.least_squares(*problem(name), seed=seed) for seed in seeds]
        seconds = (time.process_time() - started) / len(seeds)
        table.append([is_solved(name, result.cost) for result in results])
        solved = [result for result in results if is_solved(name, result.cost)]
        calls = np.median([result.nfev for result in results])
        share = calls / max(10_000, 3_000 * len(results[0].x))
        off = max((error_of_errors(name, result.x_error) for result in solved), default=np.nan)
        print(
            f"{name:9} {len(solved):6} {sum(result.success for result in solved):10} "
            f"{calls:13.0f} {share:10.0%} {off:14.0e} {seconds:12.2f}",
            flush=True,
        )
    print(f"All were solved with {np.all(table, axis=0).sum()} of {len(seeds)} seeds.")


if __name__ == "__main__":
    main()
