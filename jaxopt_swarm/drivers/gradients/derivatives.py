"""Second derivatives of a user's functions, by whichever means they allow.

A `custom_vjp` has no forward mode, and whether its rules can be differentiated again depends on
what they call: diffrax's allow forward mode, `odeint`'s reverse mode, and a callback neither.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.base.pytree import PyTree

Transform = Callable[..., Callable[..., Any]]


class Derivatives(NamedTuple):
    """Two transforms like `jax.jacfwd`."""

    first: Transform  # for the user's functions
    second: Transform  # for their gradients


FORWARD = Derivatives(jax.jacfwd, jax.jacfwd)


def backward_only(function: Callable[[Array], Array], u: Any) -> Derivatives:
    """The best transforms that work on a scalar function with a `custom_vjp` in it."""
    for second in (jax.jacfwd, jax.jacrev):
        try:
            jax.eval_shape(second(jax.grad(function)), u)
        except Exception:
            # Each library refuses in its own way. A fault of the function itself is raised again
            # when its gradient is taken for the differences.
            continue
        return Derivatives(jax.jacrev, second)
    return Derivatives(jax.jacrev, _differences)


def _differences(function: Callable[[Array], Any], has_aux: bool = False) -> Callable[..., Any]:
    """Like `jax.jacfwd`, by differences of second order that stay inside the unit box."""

    def jacobian(u: Array) -> Any:
        step = float(np.finfo(u.dtype).eps) ** (1 / 3) / 4
        centre = function(u)

        def column(axis: Array) -> PyTree:
            # A parabola goes through u and a point on each side, or two on one side near a bound.
            a = jnp.where(u @ axis > 1 - step, -2 * step, step)
            b = jnp.where(u @ axis < step, 2 * step, -step)
            offsets = jnp.stack([a, b])
            nearby = lax.map(function, u + offsets[:, None] * axis)
            weights = jnp.stack([b, -a]) / (offsets * (b - a))
            return jax.tree.map(
                lambda others, own: jnp.tensordot(weights, others - own, 1),
                *((nearby[0], centre[0]) if has_aux else (nearby, centre)),
            )

        columns = lax.map(column, jnp.eye(len(u), dtype=u.dtype))
        columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), columns)
        return (columns, centre[1]) if has_aux else columns

    return jacobian
