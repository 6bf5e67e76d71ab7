"""For the owner of a GPU: check its results against the CPU's, and then time it beside evosax.

The problem is 30-D Rastrigin, with 50 members for 100 steps. The table goes to bench/out/device.md.
Without an accelerator, the CPU runs the accelerator's program for the check, and its own for time.
"""

import argparse
import contextlib
import importlib.util
import platform
import statistics
import sys
import time

import jax
import numpy as np
from environments import OUT
from peers.contenders import DIM, EVOSAX, FULL_TRIAL, SIZE, STEPS, evosax_trial, rastrigin

import jaxopt_swarm as js
from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.backend.devices import as_accelerator

# Rounding errors grow with every step, so devices are compared in float64 and over a few.
CHECKED_STEPS, CHECKED_TRIALS, TOLERANCE = 5, 16, 1e-6
FLOAT32_TOLERANCE = 1e-4
REPEATS = 3
SUITE, SUITE_TRIALS = [f"f{number}" for number in range(1, 14)], 30


def build(name, functions):
    problems = [js.problems.get(function, DIM) for function in functions]
    return js.algorithms.get(name, pop_size=SIZE), problems if problems[1:] else problems[0]


def relative_error(found, expected):
    """NaN counts as an infinite error."""
    errors = np.abs(found - expected) / np.maximum(np.abs(expected), 1)
    return np.nan_to_num(errors, nan=np.inf).max()


def difference_from_cpu(name, functions):
    def outcome():
        settings = {"steps": CHECKED_STEPS, "trials": CHECKED_TRIALS}
        run = js.run(*build(name, functions), 0, **settings, mesh=[machine.default_device()])
        parts = (run.best_x, run.evals, run.history.best_f, run.history.mean_f)
        return np.concatenate([np.ravel(part) for part in parts])

    with precision("float64"):
        with as_accelerator() if machine.on_cpu() else contextlib.nullcontext():
            found = outcome()
        with jax.default_device(jax.devices("cpu")[0]):
            return relative_error(found, outcome())


def ours(name, functions, trials):
    (algorithm, problem), one = build(name, functions), [machine.default_device()]

    def call():
        result = js.run(algorithm, problem, 0, steps=STEPS, trials=trials, history=0, mesh=one)
        return jax.device_get(result), np.sum(np.asarray(result.evals), dtype=np.int64)

    return call


def theirs(name, trials):
    compiled = jax.jit(jax.vmap(evosax_trial(name)))
    keys = jax.random.split(jax.random.key(0), trials)
    return lambda: (np.asarray(compiled(keys)), trials * FULL_TRIAL)


def race(*contenders):
    """For each: its result, a million evaluations a second, and the first call's extra seconds."""
    outcomes, seconds = {}, {call: [] for call in contenders}
    for _ in range(1 + REPEATS):
        for call in contenders:
            started = time.perf_counter()
            outcomes[call] = call()
            seconds[call].append(time.perf_counter() - started)
    for call, (first, *later) in seconds.items():
        (result, evals), usual = outcomes[call], statistics.median(later)
        yield result, evals / usual / 1e6, first - usual


def timed_cells(name, functions, trials):
    """The last cells of a row, and whether each reported value is Rastrigin's at its point."""
    contenders, single = [ours(name, functions, trials)], functions == ["rastrigin"]
    if single and name in EVOSAX and importlib.util.find_spec("evosax"):
        contenders.append(theirs(EVOSAX[name], trials))
    (result, rate, compiling), *peers = race(*contenders)
    beside = [f"{peer:,.2f} | {rate / peer:.2f}" for _, peer, _ in peers] or [" | "]
    cells = f"{rate:,.2f} | {beside[0]} | {compiling:.1f} | {np.median(result.best_f):.3g}"
    true = rastrigin(np, result.best_x.astype(np.float64), axis=-1)
    # Terms as large as 10 cancel in Rastrigin, so its rounding error never falls below theirs.
    return cells, not single or relative_error(result.best_f + 10, true + 10) < FLOAT32_TOLERANCE


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=js.algorithms.names())
    parser.add_argument("--trials", type=int, default=256 if machine.on_cpu() else 16_384)
    options = parser.parse_args()
    cases = {name: (name, ["rastrigin"], options.trials) for name in options.algorithms}
    if "pso" in cases:
        cases[f"pso, {len(SUITE)} functions x {SUITE_TRIALS}"] = ("pso", SUITE, SUITE_TRIALS)

    differences = {}
    for label, (name, functions, _) in cases.items():
        differences[label] = difference_from_cpu(name, functions)
        print(f"{label} differs from the CPU by {differences[label]:.0e}", file=sys.stderr)
        machine.release_programs_if_crowded()

    OUT.mkdir(exist_ok=True)
    all_right = True
    with (OUT / "device.md").open("w") as file:

        def write(line):
            for stream in (file, sys.stdout):
                print(line, file=stream, flush=True)

        device = machine.default_device()
        write(
            f"jaxopt_swarm {js.__version__}, JAX {jax.__version__}, {platform.platform()}, "
            f"{device.device_kind} ({device.client.platform_version.splitlines()[-1]}), "
            f"{options.trials:,} trials on one device.\n\n"
            "| Algorithm | Right | Difference from the CPU | Million evaluations a second "
            "| evosax's | Ratio | Compilation, s | Median best |\n|---|---|" + "--:|" * 6
        )
        for label, case in cases.items():
            cells, honest = timed_cells(*case)
            right = honest and differences[label] < TOLERANCE
            all_right &= right
            write(f"| {label} | {'yes' if right else 'NO'} | {differences[label]:.0e} | {cells} |")
            machine.release_programs_if_crowded()
    print(f"\nThe table is in {OUT / 'device.md'}.", file=sys.stderr)
    return 0 if all_right else "Some results are wrong on this device: see the column Right."


sys.exit(main())
