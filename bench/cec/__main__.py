"""Run L-SHADE and the CEC winners on CEC 2017 in float64: their errors, and their CPU time.

jSO and L-SRTDE are compared with their authors' submitted runs (authors.csv: Brest, Maucec and
Boskovic, 2017; Stanovov and Semenkin, 2024), and L-SHADE and RDEx with minionpy's. Every run of
ours spends its whole budget. minionpy stops a run whose members have become equal, so its time is
given for the evaluations made and for the budget. Each function's errors go to bench/out.
"""

import argparse
import csv
import time
from pathlib import Path

import jax
import minionpy
import numpy as np

import jaxopt_swarm as js
from bench.cec.agreement import Sample, agree
from bench.environments import OUT

PEER_NAMES = {"lshade": "LSHADE", "jso": "jSO", "lsrtde": "LSRTDE", "rdex": "RDEX"}
SUITE = [1, *range(3, 31)]


def ours(algorithm, dim, numbers, budget, trials):
    """Each function's errors, and the CPU seconds an evaluation."""
    problems = [js.problems.get(f"cec2017_f{number}", dim) for number in numbers]
    # All budgets share one program, which this compiles.
    js.run(algorithm, problems, 0, max_evals=40 * dim, trials=trials, history=0)
    start = time.process_time()
    result = js.run(algorithm, problems, 0, max_evals=budget, trials=trials, history=0)
    seconds = (time.process_time() - start) / np.sum(np.asarray(result.evals))
    errors = np.asarray(result.best_f) - [[problem.f_opt] for problem in problems]
    return dict(zip(numbers, errors, strict=True)), seconds


def minion(algorithm, dim, budget, runs):
    """minionpy's errors on each function, and its CPU seconds an evaluation, F2 included."""
    start = time.process_time()
    result = minionpy.benchmark(
        "cec", runs, dim, PEER_NAMES[algorithm], max_evals=budget, dump_results=False
    )
    seconds, values = time.process_time() - start, np.reshape(result.results, (runs, 30))
    return {n: values[:, n - 1] - 100 * n for n in SUITE}, seconds / (values.size * budget)


def share_spent(algorithm, dim, budget):
    """How much of its budget minionpy spends. Its benchmark does not say, so it is run again."""
    box, options = [(-100.0, 100.0)] * dim, {"x_tol": 0.0, "f_tol": 0.0}

    def evals(number):
        function, name = minionpy.CEC2017Functions(number, dim), PEER_NAMES[algorithm]
        search = minionpy.Minimizer(function, box, None, name, budget, seed=number, options=options)
        return search.optimize().nfev

    return min(np.mean([evals(number) for number in range(1, 31)]) / budget, 1)


def authors(algorithm, dim):
    with Path(__file__).with_name("authors.csv").open() as file:
        return {
            int(row["problem"].removeprefix("cec2017_f")): Sample(
                float(row["mean_error"]), float(row["std"]), int(row["runs"])
            )
            for row in csv.DictReader(file)
            if (row["algorithm"], int(row["dim"])) == (algorithm, dim)
        }


def compare(label, found, reference):
    shared = [number for number in found if number in reference]
    rows = [(number, Sample.of(found[number]), reference[number]) for number in shared]
    verdicts = [agree(mine, theirs, len(rows)) for _, mine, theirs in rows]
    print(f"{label}: {sum(verdicts)} of {len(rows)} functions agree")
    with (OUT / f"cec_{label}.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            ["function", *Sample._fields, *map("their_{}".format, Sample._fields), "agree"]
        )
        for (number, mine, theirs), agreed in zip(rows, verdicts, strict=True):
            writer.writerow([number, *(f"{value:.4g}" for value in (*mine, *theirs)), agreed])
            if not agreed:
                print(f"  F{number}: ours {mine.mean:.3g}, theirs {theirs.mean:.3g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="+", choices=list(PEER_NAMES))
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--functions", type=int, nargs="+", default=SUITE, choices=SUITE)
    parser.add_argument("--trials", type=int, default=32)
    parser.add_argument("--peer-runs", type=int, default=10, help="minionpy's, of the whole suite")
    parser.add_argument("--max-evals", type=int, help="a smaller budget, to measure speed only")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    OUT.mkdir(exist_ok=True)
    dim, budget = options.dim, options.max_evals or 10_000 * options.dim
    for algorithm in options.algorithms:
        found, mine = ours(algorithm, dim, options.functions, budget, options.trials)
        print(f"{algorithm}: {mine * 1e6:.2f} us an evaluation")
        reference = authors(algorithm, dim)
        if options.peer_runs:
            errors, theirs = minion(algorithm, dim, budget, options.peer_runs)
            if options.functions == SUITE:
                share = share_spent(algorithm, dim, budget)
                print(f"\nminionpy spends {share:.0%} of its budget")
                for label, seconds in (("made", theirs / share), ("in the budget", theirs)):
                    print(f"  {seconds * 1e6:.2f} us for each {label}: {seconds / mine:.1f}x ours")
            if not reference and options.peer_runs > 1:
                reference = {number: Sample.of(values) for number, values in errors.items()}
        if reference and options.max_evals is None:
            compare(f"{algorithm}_{dim}", found, reference)


if __name__ == "__main__":
    main()
