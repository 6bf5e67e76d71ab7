"""What each special case of the backend buys: CPU time of `run` without it, over that with it.

    python bench/backend/tricks.py [WORD ...]

A trick is patched out, and measured on the case that it was made for. The two sides alternate in
one process, and the fastest run of each counts. Compilation is left out. Words choose the tricks
whose name or case contains one. All of them take about a quarter of an hour.
"""

import contextlib
import functools
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_swarm as js
from jaxopt_swarm.backend import arithmetic, fusion, machine
from jaxopt_swarm.backend import compile as compiler
from jaxopt_swarm.backend.jaxpr import convolutions, long_sums
from jaxopt_swarm.backend.lanes import kernels, rules
from jaxopt_swarm.backend.loops import pairwise, rows

sys.path.append(str(Path(__file__).parents[1] / "run"))
import objectives

REPEATS, SECONDS = 4, 0.15
# JAX keys its caches on this, so that both sides stay compiled.
SIDE = jax.make_user_context(None)


@contextlib.contextmanager
def replaced(function, other):
    """Replace a function in every module that has imported it."""
    with contextlib.ExitStack() as stack:
        for module in [m for name, m in sys.modules.items() if name.startswith("jaxopt_swarm")]:
            for name in [name for name, value in vars(module).items() if value is function]:
                stack.enter_context(mock.patch.object(module, name, other))
        yield


def swap(function, other):
    return lambda: replaced(function, other)


def constant(module, name, value):
    return lambda: mock.patch.object(module, name, value)


def rule(*names):
    others = {name: rule for name, rule in rules._RULES.items() if name not in names}
    return constant(rules, "_RULES", others)


def option(word):
    """Drop the compiler option or the skipped pass whose name contains the word."""
    usual = compiler._options

    def fewer(*arguments, **keywords):
        options = {name: v for name, v in usual(*arguments, **keywords) if word not in name}
        passes = options.pop("xla_disable_hlo_passes", "").split(",")
        if kept := ",".join(name for name in passes if word not in name):
            options["xla_disable_hlo_passes"] = kept
        return tuple(options.items())

    return swap(usual, fewer)


def same(value, *_):
    return value


def accelerators(module):
    return constant(module, "by_platform", lambda cpu, accelerator: accelerator())


@contextlib.contextmanager
def library_trigonometry():
    with (
        replaced(arithmetic.sin_pi, lambda x: jnp.sin(np.pi * x)),
        replaced(arithmetic.cos_2pi, lambda x: jnp.cos(2 * np.pi * x)),
    ):
        yield


@contextlib.contextmanager
def library_arctangent():
    with rule("atan")(), replaced(rules._arctangent, lambda *_: None):
        yield


def one_block(body, carry, count, length, into=None, size=None, scan=rows.scan_blocks):
    return scan(body, carry, count, length, into, length)


# A case is an algorithm, a built-in problem or one of bench/run/objectives.py, and a precision.
TRICKS = {
    "pso rastrigin float32": {
        "everything": compiler.plain_jax,
        "new emitters": option("fusion_emitters"),
        "optimization level 2": option("optimization_level"),
        "512-bit vectors": option("vector_width"),
        "one core a kernel": option("parallel-task"),
        "lanes: reductions": rule(*rules._COMBINE),
        "lanes: elementwise": constant(rules, "_ELEMENTWISE", frozenset()),
        "sin_pi, cos_2pi": library_trigonometry,
    },
    "de rastrigin float32": {
        "lanes: barriers": swap(kernels.barrier, same),
        "barriers kept": option("barrier"),
        "lanes: gather": rule("gather"),
        "computed_once": swap(fusion.computed_once, same),
    },
    "cmaes rastrigin float32": {
        "sums not split": option("tree_reduction"),
        "lanes: dot_general": rule("dot_general"),
        "lanes: broadcast": rule("broadcast_in_dim"),
        "lanes: stored before a broadcast": swap(rules._before_broadcast, same),
    },
    "lshade rastrigin float32": {
        "lanes: scatter": rule("scatter"),
        "lanes: dynamic slices": rule("dynamic_slice", "dynamic_update_slice"),
    },
    "lshade cec2017_f5 float64": {"blocks of live rows": swap(rows.scan_blocks, one_block)},
    "de cec2017_f5 float64": {"combined_rows": accelerators(arithmetic)},
    "sep_cmaes rastrigin float64": {"lanes: log": rule("log")},
    "sfa rastrigin float32": {"lanes: atan": library_arctangent},
    "eo rastrigin float32": {"lanes: concatenate": rule("concatenate")},
    "pso f3 float32": {"lanes: cumsum": rule("cumsum")},
    "gsa rastrigin float32": {"sum_first": accelerators(pairwise)},
    "spring_search rastrigin float32": {"pairwise loops": accelerators(pairwise)},
    "mvo rastrigin float32": {"if_needed": swap(rows.if_needed, lambda _, work, __: work())},
    "random_search written:rastrigin float32": {"lanes: sin, cos": rule("sin", "cos")},
    "random_search written:network float32": {"cached rows": constant(rows, "_LARGEST_BYTES", 0)},
    "random_search written:least_squares float32": {
        "long sums": swap(long_sums.with_short_sums, same),
        "no library sums": option("ynn"),
    },
    "random_search written:convolution float32": {
        "convolutions": swap(convolutions.with_library_convolutions, same)
    },
}


def runner(case):
    """A function of the number of steps. L-SHADE is given a budget instead, so that it shrinks."""
    name, problem_name, _ = case.split()
    if problem_name.startswith("written:"):
        function, dim, args = getattr(objectives, problem_name.removeprefix("written:"))()
        problem = js.Problem(function, -1, 1, dim=dim, args=jax.device_put(args))
    else:
        problem = js.problems.get(problem_name, 30)
    if name == "lshade":
        budget = 50_000 if problem_name.startswith("cec") else 20_000
        return lambda _: js.run(name, problem, 0, max_evals=budget, trials=16, history=0)
    algorithm = js.algorithms.get(name, pop_size=50)
    return lambda steps: js.run(algorithm, problem, 0, steps=steps, trials=16)


def seconds(run, steps, trick=None, without=contextlib.nullcontext):
    SIDE.set_global(trick)
    with without():
        start = time.process_time()
        jax.block_until_ready(run(steps).best_f)
        return time.process_time() - start


def main():
    print("| Trick | Case | Time without it | ms with it |\n|---|---|--:|--:|")
    for case, tricks in TRICKS.items():
        chosen = [t for t in tricks if any(word in f"{t} {case}" for word in sys.argv[1:] or [""])]
        if not chosen:
            continue
        jax.clear_caches()
        with (
            compiler.precision(case.split()[-1]),
            replaced(machine.release_programs_if_crowded, int),
        ):
            run, steps = runner(case), 5
            seconds(run, steps)
            for _ in range(0 if case.startswith("lshade") else 3):
                steps = max(int(steps * SECONDS / seconds(run, steps)), 5)
            for trick in chosen:
                on = functools.partial(seconds, run, steps)
                off = functools.partial(on, trick=trick, without=tricks[trick])
                off()
                with_it, without_it = np.min([(on(), off()) for _ in range(REPEATS)], axis=0)
                ratio = without_it / with_it
                print(f"| {trick} | {case} | {ratio:.2f} | {1e3 * with_it:.0f} |", flush=True)


if __name__ == "__main__":
    main()
