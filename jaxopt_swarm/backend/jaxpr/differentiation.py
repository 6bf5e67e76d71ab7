"""Control over derivatives, including those with respect to values that a function closes over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxopt_swarm.backend.compile import is_eager, is_plain
from jaxopt_swarm.backend.jaxpr.reading import calls_python
from jaxopt_swarm.base.pytree import PyTree, is_traced

Flat = Callable[[list[Any]], list[Array]]


def as_flat_function(closed: Any) -> Flat:
    """A jaxpr as a function of one list: what it closes over, and then its inputs."""
    count = len(closed.consts)
    return lambda values: jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, values[:count]))(*values[count:])


def jvp_of_varied(function: Flat, values: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
    """`jax.jvp` over only the values that vary, so that no 0 * inf arises from the others."""
    varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_varied(*chosen: Any) -> list[Array]:
        replaced = dict(zip(varied, chosen, strict=True))
        return function([replaced.get(i, value) for i, value in enumerate(values)])

    return jax.jvp(of_varied, [values[i] for i in varied], [tangents[i] for i in varied])


def differentiated_as(fast: Flat, plain: Flat) -> Flat:
    """A function that computes `fast`, but is differentiated as the equivalent `plain`."""
    if is_plain():
        return plain
    function = jax.custom_jvp(fast)
    function.defjvp(
        lambda values, tangents: jvp_of_varied(plain, *values, *tangents), symbolic_zeros=True
    )
    return function


def zero_gradient_if_not_finite(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call the function, with a zero derivative if any output is NaN or infinite.

    Such a point ranks last and is never used, yet the chain rule would multiply its NaN derivative
    by zero and so spoil the whole gradient.
    """
    # A concrete result has no derivative to protect.
    if is_eager() and not is_traced(arguments) and not is_traced(result := function(*arguments)):
        return result
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    plain, values = as_flat_function(closed), [*closed.consts, *jax.tree.leaves(arguments)]

    def rule(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        defined = jnp.stack([jnp.isfinite(output).all() for output in plain(*primals)]).all()

        def masked(tangent: Any) -> Any:
            return tangent if isinstance(tangent, SymbolicZero) else jnp.where(defined, tangent, 0)

        # The mask on the way in serves reverse mode, and the one on the way out forward mode.
        outputs, derivatives = jvp_of_varied(
            plain, *primals, [masked(tangent) for tangent in tangents[0]]
        )
        return outputs, [masked(derivative) for derivative in derivatives]

    guarded = jax.custom_jvp(plain)
    guarded.defjvp(rule, symbolic_zeros=True)
    outputs = plain(values) if calls_python(closed) else guarded(values)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def undifferentiated(thunk: Callable[[], PyTree]) -> PyTree:
    """Call the thunk with all that it closes over held constant, so it is never differentiated."""
    if is_eager():
        return lax.stop_gradient(thunk())
    closed, shapes = jax.make_jaxpr(thunk, return_shape=True)()
    outputs = as_flat_function(closed)(lax.stop_gradient(list(closed.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
