"""The last net: the winners' scores against the user's functions, compiled plainly.

A difference counts only if rounding cannot explain it. A chaotic function amplifies rounding, and
a winner often sits on the very edge of a step, so the function's own sensitivity is measured.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.backend.jaxpr.lapack import one_matrix_at_a_time
from jaxopt_swarm.backend.jaxpr.rounding import rounded_otherwise
from jaxopt_swarm.base.numerics import standard_promotion
from jaxopt_swarm.core.problem.violations import judge, largest_violation
from jaxopt_swarm.core.task.task_list import TaskGroup
from jaxopt_swarm.drivers.result import Result

# In units of the precision: the difference that passes at once, and how far points are nudged.
_CLOSE, _NUDGES = 256, (1, 4, 16, 64)
_OTHER_ROUNDINGS = 3
# How many times the observed spread a difference may be.
_MARGIN = 16


class Disagreement(Exception):
    """The tuned program and the plain one give different scores at one point."""


def is_checked(group: TaskGroup) -> bool:
    """Built-in functions are tested in advance, and a noisy one has no value to compare with."""
    return bool(group.task.programs) and not group.task.noisy


@functools.partial(jax.jit, static_argnames="rounding")
@standard_promotion()
def plain_scores(group: TaskGroup, row: Array, x: Array, rounding: int) -> Array:
    """The objective and the largest violation, for each row of `x`; exact if `rounding` is 0."""

    def score(point: Array) -> Array:
        task = group.at(row)
        f, g, h = task.values(point, None)
        return jnp.stack([f, largest_violation(jnp, judge(jnp, g, h, task.eq_tol)[0])])

    batch = jax.vmap(rounded_otherwise(score, rounding) if rounding else score)
    return one_matrix_at_a_time(batch)(x)


def recheck(group: TaskGroup, row: Any, result: Result) -> None:
    """Raise Disagreement unless a chunk's winners, as NumPy arrays, have their plain scores."""
    x = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(result.best_x)])
    ours = np.column_stack([result.best_f, result.violation])
    plain, eps = np.asarray(plain_scores(group, row, x, 0)), np.finfo(x.dtype).eps
    # Scores that are not finite all rank last, and a trial with no other has no winner.
    doubted = ~np.isclose(ours, plain, _CLOSE * eps, np.finfo(x.dtype).tiny)
    doubted &= np.isfinite(ours[:, :1]) | np.isfinite(plain[:, :1])

    generator, lowest, highest = np.random.default_rng(0), plain, plain
    for rounding, nudge in itertools.product(range(1 + _OTHER_ROUNDINGS), _NUDGES):
        if not doubted.any():
            return
        shift = nudge * eps * generator.uniform(-1, 1, x.shape) * np.abs(x)
        for moved in (x + shift, x - shift):
            near = np.asarray(plain_scores(group, row, moved.astype(x.dtype), rounding))
            lowest, highest = np.minimum(lowest, near), np.maximum(highest, near)
            # Where some neighbours are finite and some are not, anything may be.
            doubted &= np.isfinite(near) == np.isfinite(plain)
        with np.errstate(invalid="ignore", over="ignore"):
            doubted &= ~(np.abs(ours - plain) <= _MARGIN * (highest - lowest))
    for trial, column in np.argwhere(doubted)[:1]:
        raise Disagreement(
            f"the tuned program gave {('a value', 'a violation')[column]} of "
            f"{ours[trial, column]:.9g} where the function itself gives {plain[trial, column]:.9g}"
        )
