"""Checking the winners' scores against the user's own functions, compiled by plain JAX.

A difference counts only if rounding cannot explain it. A chaotic function amplifies rounding, and
a winner often sits on the very edge of a step, so the function's own sensitivity is measured.
"""

import functools
import hashlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.backend import register_backend_cache

from jaxopt_swarm.backend.cache import keeping
from jaxopt_swarm.backend.compile import compiling_quickly
from jaxopt_swarm.backend.jaxpr.differentiation import as_flat_function
from jaxopt_swarm.backend.jaxpr.lapack import one_matrix_at_a_time
from jaxopt_swarm.backend.jaxpr.rounding import perturb_rounding
from jaxopt_swarm.base.numerics import float_dtype, standard_promotion
from jaxopt_swarm.core.fingerprint.literals import with_numbers_lifted
from jaxopt_swarm.core.problem import bounds, calling
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.problem.violations import judge, largest_violation
from jaxopt_swarm.drivers.result import Result

# In units of the precision: the difference that passes at once, and how far points are nudged.
_CLOSE, _NUDGES = 256, (1, 4, 16, 64)
_OTHER_ROUNDINGS = 3
# A difference may be this many times the spread that nudging and other roundings cause.
_MARGIN = 16


class Disagreement(Exception):
    """The search and the user's function give different scores at one point."""


class Recheck:
    """The check for one problem, on chunks of `trials` winners.

    It calls the user's functions itself, so nothing that the search has kept can mislead it.
    """

    def __init__(self, problem: Problem, trials: int) -> None:
        self._scores = _scorer(problem, trials)

    def __call__(self, result: Result) -> None:
        """Raise Disagreement unless the winners, as NumPy arrays, have their true scores."""
        x = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(result.best_x)])
        ours = np.column_stack([result.best_f, result.violation])
        plain, eps = self._scores(x, 0), np.finfo(x.dtype).eps
        # Scores that are not finite all rank last, so they need not be the same kind.
        doubted = ~np.isclose(ours, plain, _CLOSE * eps, np.finfo(x.dtype).tiny)
        doubted &= np.isfinite(ours[:, :1]) | np.isfinite(plain[:, :1])

        generator, lowest, highest = np.random.default_rng(0), plain, plain
        for rounding, nudge in itertools.product(range(1 + _OTHER_ROUNDINGS), _NUDGES):
            if not doubted.any():
                return
            shift = nudge * eps * generator.uniform(-1, 1, x.shape) * np.abs(x)
            for moved in (x + shift, x - shift):
                near = self._scores(moved.astype(x.dtype), rounding)
                lowest, highest = np.minimum(lowest, near), np.maximum(highest, near)
                # At the edge of the region where a function is finite, rounding explains anything.
                doubted &= np.isfinite(near) == np.isfinite(plain)
            with np.errstate(invalid="ignore", over="ignore"):
                doubted &= ~(np.abs(ours - plain) <= _MARGIN * (highest - lowest))
        for trial, column in np.argwhere(doubted)[:1]:
            raise Disagreement(
                f"the search found {('a value', 'a violation')[column]} of "
                f"{ours[trial, column]:.9g} where the function gives {plain[trial, column]:.9g}"
            )


@standard_promotion()
def _scorer(problem: Problem, trials: int) -> Callable[[np.ndarray, int], np.ndarray]:
    """A function from rows of flat values to their objectives and largest violations.

    With a second argument above 0, it rounds as another compiler might.
    """

    def score(flat: Array, args: tuple[Any, ...]) -> Array:
        x = bounds.unflatten(flat, problem.lower)
        f, g, h = calling.values(problem.fun, problem.ineq, problem.eq, x, (), args)
        return jnp.stack([f, largest_violation(jnp, judge(jnp, g, h, problem.eq_tol)[0])])

    point = jax.ShapeDtypeStruct((problem.dim,), float_dtype())
    traced = with_numbers_lifted(jax.make_jaxpr(score)(point, problem.args))
    # The arrays and numbers that the functions read become arguments, so new ones compile nothing.
    constants, args = jax.device_put((list(traced.consts), jax.tree.leaves(problem.args)))
    axes = [None] * len(constants) + [0] + [None] * len(args)

    @standard_promotion()
    def lowered(function: Callable[..., Any]) -> Any:
        batch = jax.jit(one_matrix_at_a_time(jax.vmap(function, (axes,))), keep_unused=True)
        return batch.lower([*constants, point.update(shape=(trials, problem.dim)), *args])

    plain = lowered(as_flat_function(traced))
    kept = _kept_for(hashlib.sha256(plain.as_text().encode()).digest(), jax.default_device.value)
    if 0 not in kept:
        with keeping():
            kept[0] = plain.compile()

    def scores(x: np.ndarray, rounding: int) -> np.ndarray:
        if rounding not in kept:
            with compiling_quickly():
                rounded = perturb_rounding(as_flat_function(traced), rounding)
                kept[rounding] = lowered(rounded).compile()
        with jax.debug_nans(False), jax.debug_infs(False):
            return np.asarray(kept[rounding]([*constants, x, *args])[0])

    return scores


@functools.lru_cache(maxsize=64)
def _kept_for(digest: bytes, device: Any) -> dict[int, Any]:
    """A place for the program that has this lowered text, and for its other roundings."""
    return {}


# `jax.clear_caches` then releases these programs too.
register_backend_cache(_kept_for, "jaxopt_swarm's check on the winners")
