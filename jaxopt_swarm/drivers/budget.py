"""How long a trial runs: turning `steps` and `max_evals` into a loop that spends the budget."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_swarm.algorithms.polished import Polished
from jaxopt_swarm.algorithms.registry import name_of
from jaxopt_swarm.base.checks import LONGEST_SIDE, MOST_ELEMENTS, at_most, whole_number
from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.base.pytree import Record, static
from jaxopt_swarm.core.search.algorithm import Algorithm, fewest_evals
from jaxopt_swarm.core.search.state import State

UNLIMITED = np.iinfo(np.int32).max
_PAIRWISE = ("gsa", "gabsa", "krill_herd", "spring_search", "spring_search_literal")


class Budget(Record):
    """A trial ends when it has taken `steps` steps or spent `max_evals`, whichever comes first.

    The numbers are leaves, so a new budget compiles nothing.

    Attributes:
        steps: enough to spend `max_evals` even if every step is as cheap as it can be, unless the
            caller asked for fewer. The last step may be cut short.
        horizon: the number of steps that schedules span at the start.
        max_evals: None for no limit.
        cost_varies: whether steps differ in cost, so that the evaluations may run out early.
        follows_evals: whether the horizon is estimated again before every step.
        replans: whether that is only because repairs upset the algorithm's own plan of its steps.
    """

    steps: Any
    horizon: Any
    max_evals: Any
    cost_varies: bool = static(default=False)
    follows_evals: bool = static(default=False)
    replans: bool = static(default=False)

    def with_horizon(
        self, algorithm: Algorithm, state: State, dim: int, has_equalities: Any = True
    ) -> State:
        """The state, with the horizon that its next step should see.

        The horizon is the step at which the evaluations would run out, at the mean cost of the
        steps so far. That keeps `state.progress` near the share of the budget that is spent.
        """
        if not self.follows_evals:
            return state
        taken, left = jnp.maximum(state.step, 1), self.max_evals - state.evals
        spent = jnp.maximum(state.evals - algorithm.population_size(dim), 1)
        ahead = as_float(left) * as_float(taken) / as_float(spent)
        if self.replans:
            share = as_float(spent) / as_float(spent + jnp.maximum(left, 0))
            ahead = as_float(taken) * (1 / algorithm._progress_at(share, dim) - 1)
        ahead = jnp.clip(ahead, 1, UNLIMITED // 2)
        # A step that may be the last one must see the end of every schedule.
        ahead = jnp.where(left <= algorithm.evals_per_step(dim), 1, ahead.astype(np.int32))
        ahead = jnp.where((state.step == 0) & (ahead > 1), state.horizon, ahead)
        # A longer horizon than this would turn `state.progress` back, or pass the last step.
        longest = state.horizon + jnp.minimum(state.horizon // taken, self.steps - state.horizon)
        horizon = state.step + jnp.minimum(ahead, longest - state.step)
        if self.replans:
            # In a list of problems, those without equalities keep the algorithm's plan.
            horizon = jnp.where(has_equalities, horizon, state.horizon)
        return state.replace(horizon=horizon)


def read_budget(
    algorithm: Algorithm,
    dim: int,
    steps: int | None,
    max_evals: int | None,
    repairs: bool = False,
) -> Budget:
    """Check the caller's `steps` and `max_evals`, and the size of the search.

    With `repairs`, a step may cost more than its `evals_per_step`.
    """
    inner = algorithm
    while isinstance(inner, Polished):
        inner = inner.algorithm
    _check_size(inner, dim)
    if steps is None and max_evals is None:
        raise ValueError("Say how long to run: pass steps= or max_evals=.")
    first, most = algorithm.population_size(dim), algorithm.evals_per_step(dim)
    limit = math.inf if steps is None else whole_number("steps", steps, 0)
    allowed = math.inf if max_evals is None else whole_number("max_evals", max_evals, 0)
    if allowed < first:
        raise ValueError(
            f"max_evals={allowed} does not cover the first population of {first}: "
            "raise the budget or lower pop_size."
        )
    if min(first + limit * most, allowed) > UNLIMITED:
        raise ValueError(
            f"A trial can count up to {UNLIMITED:,} evaluations: lower steps or max_evals."
        )
    max_evals = None if max_evals is None else int(min(allowed, UNLIMITED))
    steps_fit = max_evals is not None and first + limit * most <= max_evals
    if max_evals is None or (steps_fit and not repairs):
        return Budget(steps=np.int32(limit), horizon=np.int32(limit), max_evals=max_evals)
    fewest = fewest_evals(inner, dim)
    # An algorithm that writes `steps_for` has planned its own steps, as a shrinking one does.
    has_plan = type(inner).steps_for is not Algorithm.steps_for
    enough = math.ceil((max_evals - first) / fewest) if fewest else idle_limit(max_evals)
    limit = min(limit, enough)
    return Budget(
        steps=np.int32(limit),
        horizon=np.int32(limit if steps_fit else min(limit, algorithm.steps_for(max_evals, dim))),
        max_evals=max_evals,
        cost_varies=repairs or fewest < most,
        follows_evals=repairs or (fewest < most and not has_plan),
        replans=repairs and has_plan,
    )


def idle_limit(max_evals: int) -> int:
    """The steps after which an algorithm that may mask all its points is taken to be stuck."""
    return min(10 * max_evals, UNLIMITED // 2)


def _check_size(algorithm: Algorithm, dim: int) -> None:
    """Refuse a search that no machine could finish, before it is traced."""
    name, members = name_of(algorithm), algorithm.population_size(dim)
    if name in _PAIRWISE:
        at_most(
            LONGEST_SIDE, f"{name}'s pop_size", members, "it visits every pair, so lower pop_size"
        )
    if name == "cmaes":
        at_most(LONGEST_SIDE, "dim for cmaes", dim, "it keeps a matrix of dim x dim")
    at_most(MOST_ELEMENTS, "pop_size x dim", members * dim, "lower pop_size")
