"""The rules that every algorithm must follow. A rule's docstring opens its error message."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_swarm.backend.compile import compilations
from jaxopt_swarm.backend.jaxpr.costs import cost_of
from jaxopt_swarm.backend.jaxpr.reading import summarize
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.task.single import as_task
from jaxopt_swarm.drivers.budget import read_budget
from jaxopt_swarm.drivers.run.api import run
from jaxopt_swarm.testing.logged import DIM, SIZES, logged_problem, require, search


def _bowl(x: Any) -> Any:
    return ((x - 1) ** 2).sum()


def shapes(algorithm: Algorithm) -> None:
    """It runs in any dimension, and its state keeps its shapes and types from step to step."""
    for dim in (1, DIM):
        problem = Problem(_bowl, -5, 5, dim=dim)
        result = jax.eval_shape(lambda k, p=problem: run(algorithm, p, k, steps=2), np.int32(0))
        chex.assert_shape(result.best_x, (dim,))
    require(np.isfinite(search(algorithm, _bowl, steps=0).state.best_f), "steps=0 gave no best.")


def counts(algorithm: Algorithm) -> None:
    """It scores points through `evaluate`, keeps the members that come back, and finds better."""

    def valley(x: np.ndarray) -> Any:
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)

    state, _, f = search(algorithm, valley)
    first = f[: algorithm.population_size(DIM)].min()
    require(state.best_f < first, "nothing better than the first population was found.")
    x, cost = np.asarray(state.population.x), np.asarray(state.population.cost)
    stale = np.isfinite(cost) & ~np.isclose(cost, list(map(valley, x)), 1e-4, 1e-30)
    require(not stale.any(), "a member's cost is not that of its position: it moved unscored.")


def budget(algorithm: Algorithm) -> None:
    """It spends `max_evals` exactly, and by then `state.progress` has reached 1."""
    first = algorithm.population_size(DIM)
    max_evals = first + 12 * algorithm.evals_per_step(DIM) + 1
    plan, task = (
        read_budget(algorithm, DIM, None, max_evals),
        as_task(Problem(_bowl, -5, 5, dim=DIM)),
    )
    state = algorithm.init(7, task, steps=plan.horizon).replace(max_evals=np.int32(max_evals))
    step = jax.jit(lambda state: algorithm.step(plan.with_horizon(algorithm, state, DIM), task))
    while int(state.evals) < max_evals and int(state.step) < plan.steps:
        state = step(state)
    require(state.evals == max_evals, f"it spent {state.evals} of {max_evals} evaluations.")
    require(
        state.step >= state.horizon,
        f"the budget ran out at step {state.step} of {state.horizon}. Leave `steps_for` out, and "
        "the horizon follows the evaluations.",
    )


def bounds(algorithm: Algorithm) -> None:
    """Its members stay in the box, also when the optimum lies outside or a range is one value."""
    state = search(algorithm, lambda x: np.sum((x - 7) ** 2)).state
    require(state.best_f >= 4 * DIM, "the best point lies outside the box.")
    require((jnp.abs(state.population.x) <= 5).all(), "state.population has left the box.")
    x = search(algorithm, _bowl, logged_problem([-5, 0.3, -5], [5, 0.3, 5])).x
    require((x[:, 1] == float_dtype().type(0.3)).all(), "a fixed variable moved.")
    require(
        search(algorithm, _bowl, logged_problem(2, 2)).state.best_f == DIM, "a fixed point moved."
    )


def nan(algorithm: Algorithm) -> None:
    """Scores that are NaN or infinite rank last and poison nothing. `state.fitness` is finite."""
    for bad in (np.nan, np.inf, -np.inf):
        state = search(algorithm, lambda x, bad=bad: _bowl(x) if x[0] >= 0 else bad).state  # type: ignore[misc]
        require(np.isfinite(state.best_f) and state.best_x[0] >= 0, f"a score of {bad} won.")
    state = search(algorithm, lambda x: np.nan).state
    require(np.isnan(state.best_f) and not state.feasible, "a best was found where none exists.")


def scale(algorithm: Algorithm) -> None:
    """It works on flat, zero, negative, huge and tiny objectives."""
    limits = np.finfo(float_dtype())
    for level in (7.0, 0.0, -3.0):
        state = search(algorithm, lambda x, level=level: level).state  # type: ignore[misc]
        require(state.best_f == level, f"a flat {level} gave {state.best_f}.")
    require(
        search(algorithm, lambda x: _bowl(x) - 1000).state.best_f < -900,
        "it made no progress on negative scores.",
    )
    require(
        search(algorithm, lambda x: limits.max * np.tanh(x[0])).state.best_f < 0,
        "it made no progress on huge scores.",
    )
    tiny = search(algorithm, lambda x: 1e3 * limits.tiny * (1 + _bowl(x))).state
    require(tiny.best_f > 0, "a tiny positive score became 0.")


def collapse(algorithm: Algorithm) -> None:
    """It works with a population whose members are all at one point."""
    together = np.full((algorithm.population_size(DIM), DIM), 2.0)
    require(
        search(algorithm, lambda x: 7.0, x0=together).state.best_f == 7,
        "a constant objective of 7 gave another best.",
    )
    state, x, _ = search(algorithm, _bowl, x0=together)
    require(state.best_f <= DIM, "the best is worse than the start.")
    chex.assert_trees_all_equal(x[: len(together)], together.astype(x.dtype))


def constraints(algorithm: Algorithm) -> None:
    """It works on a maximum under constraints, with an integer and a choice."""
    start = np.array([4.5, -3, 0.3], float_dtype())
    state, x, f = search(algorithm, lambda x: -_bowl(x), logged_problem(floor=2.0), x0=start)
    chex.assert_trees_all_equal(x[0], start)
    legal = (x[:, 1] == np.round(x[:, 1])) & np.isin(x[:, 2], np.array(SIZES, x.dtype))
    require(legal.all(), "an illegal value was scored.")
    feasible = (x[:, 0] >= 2) & (x[:, 1] + x[:, 2] <= 2)
    right = state.feasible and state.violation == 0 and state.best_f == f[feasible].max()
    require(right, "the best is not the best feasible point that was scored.")

    impossible = logged_problem(floor=6.0)
    state, x, f = search(algorithm, lambda x: np.nan if x[1] < -3 else -_bowl(x), impossible)
    nearest = not state.feasible and state.best_x[0] == x[np.isfinite(f), 0].max()
    require(nearest, "with nothing feasible, the best is not the least violating point.")
    chex.assert_trees_all_close(state.violation, 1e6 * (6 - state.best_x[0]), rtol=1e-6)


def repeatability(algorithm: Algorithm) -> None:
    """A seed repeats its search, and all its randomness comes from `state.random`."""
    size = algorithm.population_size(DIM)
    x0 = np.random.default_rng(0).uniform(-4, 4, (size, DIM))
    first, again = (search(algorithm, _bowl, x0=x0) for _ in range(2))
    require(np.array_equal(first.x, again.x), "the same seed gave other points.")
    chex.assert_trees_all_equal(first.state, again.state)
    step = jax.make_jaxpr(algorithm.step)(first.state, logged_problem())
    if "random_bits" in summarize(step.jaxpr).operations:
        other = search(algorithm, _bowl, x0=x0, seed=8)
        require(not np.array_equal(first.x, other.x), "it draws, but every seed gives one search.")


def retracing(algorithm: Algorithm) -> None:
    """New coefficients, bounds, seeds and horizons compile nothing, and nor do later steps."""
    search(algorithm, _bowl, steps=2)
    nudged = jax.tree.map(lambda leaf: leaf * 0.99, algorithm)
    with compilations() as compiled:
        search(nudged, _bowl, logged_problem(lower=-2.5), steps=5, seed=4)
    require(not compiled, f"{len(compiled)} programs were compiled again.")
    for field in dataclasses.fields(algorithm):
        fixed = field.metadata.get("static") and "range" not in field.metadata
        if fixed and isinstance(getattr(algorithm, field.name), float):
            raise AssertionError(f"every new {field.name} compiles again, since it is static.")


def memory(algorithm: Algorithm) -> None:
    """It holds no array of population x population x dimension. `kit.distances` needs none."""
    size, dim = 200, 150
    large, problem = algorithm.replace(pop_size=size), Problem(_bowl, -5, 5, dim=dim)
    state = jax.eval_shape(lambda: large.init(0, problem, steps=10))
    step = jax.make_jaxpr(large.step)(state, problem).jaxpr
    for cpu in (True, False):
        largest = cost_of(step, (True,) * len(step.invars), cpu).largest_bytes
        elements = largest // float_dtype().itemsize
        require(elements < size * size * dim / 20, f"an array has {elements:,} elements.")


def gradients(algorithm: Algorithm) -> None:
    """Derivatives through `run` are finite, as with `kit.norm`, `kit.root` and `kit.divide`."""

    @jax.jit
    @jax.grad
    def gradient(inputs: tuple[Algorithm, jax.Array, jax.Array]) -> jax.Array:
        tuned, height, x0 = inputs
        problem = Problem(lambda x: height * _bowl(x), -5, 5, dim=DIM)
        result = run(tuned, problem, 1, steps=3, x0=x0, history=2, positions=True)
        return result.best_f + jnp.sin(result.history.positions[-1]).sum()  # type: ignore[union-attr]

    x0 = np.random.default_rng(0).uniform(-2, 2, (algorithm.population_size(DIM), DIM))
    cases = {"a bowl": (1.0, x0), "a flat objective": (0.0, x0), "a collapsed swarm": (1.0, 0 * x0)}
    for case, inputs in cases.items():
        found = gradient((algorithm, *inputs))
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
        require(finite, f"a derivative is NaN or infinite for {case}.")


RULES: dict[str, Callable[[Algorithm], None]] = {
    rule.__name__: rule
    for rule in (
        *(shapes, counts, budget, bounds, nan, scale, collapse, constraints),
        *(repeatability, retracing, memory, gradients),
    )
}
