"""The parts of a Newton step on the constraints: Jacobians, the linear solve, and the loops.

Every call of the problem goes through a `Scorer`, which counts it and keeps the best point. A call
that gives the values together with their exact Jacobian counts as one evaluation.
"""

import contextlib
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.fusion import in_any_trial
from jaxopt_swarm.backend.jaxpr.reading import summarize
from jaxopt_swarm.backend.loops.control import repeat, while_needed
from jaxopt_swarm.base.numerics import divide, take
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.search.constraints import JacobianMode
from jaxopt_swarm.core.search.members import Members
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Scores, Task

Scorer = Callable[[State, Array, Array], tuple[State, Members, Scores]]

# The Jacobians that are held at once have about this many entries, unless one alone has more.
_MOST_ENTRIES = 2**16
# Without a budget, repairs stop at this count, so that `evals` cannot overflow.
_MOST_EVALS = 2**30


def constraint_values(scores: Scores) -> Array:
    """The inequalities and then the equalities, with their signs."""
    assert scores.h is not None
    inequalities = scores.residuals.shape[1] - scores.h.shape[1]
    return jnp.concatenate([scores.residuals[:, :inequalities], scores.h], axis=1)


def jacobian_mode(score: Scorer, state: State, exact: bool) -> JacobianMode | None:
    """The cheapest way to a Jacobian that works. None if the constraints' signs are unknown."""
    points, live = jnp.stack([state.leader.x] * 2), jnp.ones(2, bool)
    state = state.replace(population=None, memory=None)
    trace = jax.make_jaxpr(lambda x: score(state, x, live)[2], return_shape=True)
    try:
        plain, scores = trace(points)
    except TypeError:
        # Under `jax.disable_jit` a function may need concrete numbers. Otherwise scoring fails too.
        return "differences"
    if scores.h is None:
        return None
    # A host function's values travel as integers, so JAX would take its derivative to be zero.
    if not exact or "pure_callback" in summarize(plain.jaxpr).operations:
        return "differences"
    modes: list[JacobianMode] = ["reverse", "forward"]
    for mode in modes if scores.excess.shape[1] <= points.shape[1] else reversed(modes):
        # JAX has no common type for the errors of functions that lack a rule.
        with contextlib.suppress(Exception):
            traced = jax.make_jaxpr(lambda x, m=mode: with_jacobians(score, state, x, live, m)[3])
            # The forward mode of a `custom_vjp` leaves this primitive, and fails only when run.
            if "custom_lin" not in summarize(traced(points).jaxpr).operations:
                return mode
    return "differences"


def with_jacobians(
    score: Scorer, state: State, points: Array, live: Array, mode: JacobianMode
) -> tuple[State, Members, Scores, Array]:
    """Score the points, and also return Jacobians of shape (point, constraint, variable).

    A derivative that is not finite counts as 0, as do those of integers and choices.
    """

    def values(points: Array) -> tuple[Array, tuple[State, Members, Scores]]:
        scored = score(state, points, live)
        return constraint_values(scored[2]), scored

    def each_column(linear: Callable[[Array], Array], like: Array, axis: int) -> Array:
        # The points are independent, so one pass serves the same column of them all.
        basis = jnp.eye(like.shape[1], dtype=like.dtype)
        return jax.vmap(lambda e: linear(jnp.broadcast_to(e, like.shape)), out_axes=axis)(basis)

    if mode == "reverse":
        found, pull_back, scored = jax.vjp(values, points, has_aux=True)
        jacobians = each_column(lambda cotangent: pull_back(cotangent)[0], found, 1)
    else:
        _, push_forward, scored = jax.linearize(values, points, has_aux=True)
        jacobians = each_column(push_forward, points, 2)
    return *scored, finite_or_zero(jacobians)


def differences(
    score: Scorer, state: State, problem: Task, points: Array, values: Array, live: Array
) -> tuple[State, Array]:
    """The Jacobians by forward differences, given the constraints' `values` at the points.

    Each live point costs one evaluation for each continuous variable that is free to move.
    """
    box, (count, dim) = problem.box, points.shape
    size = jnp.maximum(jnp.abs(points), box.width / 10) * math.sqrt(jnp.finfo(points.dtype).eps)
    size = jnp.minimum(size, box.width / 2)
    moved = box.clip(jnp.where(points + size > box.upper, points - size, points + size))
    wanted = live[:, None] & (problem.decode(moved) != problem.decode(points))
    width = rows_at_once(dim, count * dim)
    groups = np.arange(dim + -dim % width).reshape(-1, width)

    def probed(state: State, columns: Array) -> tuple[State, Array]:
        here = columns[:, None] == jnp.arange(dim)
        probes = jnp.where(here, moved[:, None], points[:, None]).reshape(-1, dim)
        state, members, scores = score(state, probes, jnp.any(here & wanted[:, None], 2).ravel())
        found = jnp.where(members.cost[:, None] < jnp.inf, constraint_values(scores), jnp.nan)
        return state, jnp.swapaxes(found.reshape(count, width, -1), 0, 1)

    state, found = lax.scan(probed, state, jnp.asarray(groups))
    found = jnp.moveaxis(found.reshape(groups.size, count, -1)[:dim], 0, 2)
    change = finite_or_zero(found - values[:, :, None])
    return state, finite_or_zero(divide(change, (moved - points)[:, None]))


def least_norm(jacobians: Array, residuals: Array, damping: Array | float = 0.0) -> Array:
    """J' (J J' + diag(damping))^-1 r for each point: undamped, the shortest d with J d = r.

    A row that is zero, or that depends on the rows before it, is left out. LAPACK has no such
    solver, and its batched calls can hang under a caller's `vmap`.
    """
    count = residuals.shape[1]
    identity = jnp.eye(count, dtype=residuals.dtype)
    gram = jnp.einsum("pik,pjk->pij", jacobians, jacobians, precision="highest")
    gram += identity * (jnp.zeros_like(residuals) + damping)[:, None]
    negligible = 16 * jnp.finfo(gram.dtype).eps * jnp.sum(gram * identity, axis=1)

    def eliminate(k: Array, system: Array) -> Array:
        def kth(array: Array, axis: int) -> Array:
            return lax.dynamic_index_in_dim(array, k, axis, allow_negative_indices=False)

        row, column = kth(system, 1), kth(system, 2)
        pivot = kth(row, 2)
        row = divide(row, jnp.where(pivot > kth(negligible, 1)[:, None], pivot, 0))
        return jnp.where((jnp.arange(count) == k)[:, None], row, system - column * row)

    system = lax.fori_loop(0, count, eliminate, jnp.concatenate([gram, residuals[..., None]], 2))
    return finite_or_zero(jnp.sum(jacobians * system[..., -1:], axis=1))


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def affordable(live: Array, remaining: Array | int) -> Array:
    """The first `remaining` of the live rows."""
    return live & (jnp.cumsum(live, dtype=np.int32) <= remaining)


def within_budget(score: Scorer, reserve: int = 0) -> Scorer:
    """A scorer that leaves `reserve` evaluations unspent. Rows that it skips rank last."""

    def limited(state: State, points: Array, live: Array) -> tuple[State, Members, Scores]:
        limit = _MOST_EVALS if state.max_evals is None else state.max_evals - reserve
        return score(state, points, affordable(live, limit - state.evals))

    return limited


def repeat_while(
    needed: Callable[[PyTree], Array],
    step: Callable[[PyTree], PyTree],
    carry: PyTree,
    most: int | None,
) -> PyTree:
    """Apply `step` while any trial needs it. Reverse mode needs a limit of `most` times."""
    if most is None:
        return while_needed(needed, step, carry)
    return repeat(
        lambda now: lax.cond(in_any_trial(needed(now)), step, lambda same: same, now),
        carry,
        most,
        remat=False,
    )


def rows_at_once(count: int, entries: int) -> int:
    """How many of `count` rows to take together, if each needs an array of so many entries."""
    return math.ceil(count / math.ceil(count / max(_MOST_ENTRIES // entries, 1)))


def on_wanted_rows(
    work: Callable[[State, PyTree, Array], tuple[State, PyTree]],
    state: State,
    rows: PyTree,
    wanted: Array,
    width: int,
) -> tuple[State, PyTree]:
    """Update the wanted rows by `work(state, rows, wanted)`, which gets `width` rows at a time."""
    count = len(wanted)

    def group(carry: tuple[State, PyTree, Array]) -> tuple[State, PyTree, Array]:
        state, rows, left = carry
        if width >= count:
            return *work(state, rows, left), jnp.zeros_like(left)
        places = jnp.nonzero(left, size=width, fill_value=count)[0]
        some = jax.tree.map(lambda leaf: take(leaf, jnp.minimum(places, count - 1)), rows)
        state, some = work(state, some, places < count)
        rows = jax.tree.map(lambda all, new: all.at[places].set(new, mode="drop"), rows, some)
        return state, rows, left & ~affordable(left, width)

    # The loops would copy what scoring does not need, and might make the trials' steps differ.
    carry = state.replace(population=None, memory=None, repair=None), rows, wanted
    after, rows, _ = repeat_while(lambda c: c[2].any(), group, carry, math.ceil(count / width))
    kept = ("population", "memory", "repair", "step", "horizon", "key", "steering", "max_evals")
    return after.replace(**{name: getattr(state, name) for name in kept}), rows
