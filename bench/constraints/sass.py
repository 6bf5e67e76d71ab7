"""SASS against its authors' 25 runs on the real-world problems, at the competition's budgets.

    python bench/constraints/sass.py [--trials 25] NUMBER...

The Jacobians are exact, as the authors' are. Each line is a row of docs/constraints/sass.csv. `p`
is that of a two-sided Mann-Whitney test, in which infeasible runs come last and values are rounded
to six digits, or to 1e-8. Problems of one dimension run together, to share a compilation.
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxopt_swarm as js
from jaxopt_swarm.studies import protocols

AUTHORS = {
    int(row[0]): row[1:]
    for row in np.loadtxt(Path(__file__).with_name("sass_authors.csv"), delimiter=",")
}


def rounded(values):
    return np.round([float(f"{value:.6g}") for value in values], 8)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("numbers", type=int, nargs="+")
    parser.add_argument("--trials", type=int, default=25)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    problems = {n: js.problems.get(f"cec2020_rc{n:02d}") for n in options.numbers}
    print("problem,dim,runs,feasible,median,authors_feasible,authors_median,p")
    by_dim = sorted(problems, key=lambda n: problems[n].dim)
    for dim, group in itertools.groupby(by_dim, lambda n: problems[n].dim):
        numbers, budget = list(group), protocols.named("cec2020rw").budgets[dim]
        listed = [problems[n] for n in numbers]
        result = js.run("sass", listed, 0, max_evals=budget, trials=options.trials, history=0)
        values = np.where(result.feasible, result.best_f, np.inf)
        for number, ours in zip(numbers, values, strict=True):
            samples = rounded(ours), rounded(AUTHORS[number])
            p = 1 if len(set(np.concatenate(samples))) == 1 else stats.mannwhitneyu(*samples).pvalue
            cells = (f"{np.isfinite(v).sum()},{np.median(v):.8g}" for v in (ours, AUTHORS[number]))
            print(f"RC{number:02d},{dim},{len(ours)},{','.join(cells)},{p:.2g}", flush=True)


if __name__ == "__main__":
    main()
