"""A guard against a deadlock in jaxlib's batched LAPACK calls. See `compat.LAPACK_CAN_HANG`.

On a CPU, jaxlib 0.10 shares a batch of matrices among XLA's threads and waits for them. The call
itself runs on one of those threads, so when all of them are waiting the process hangs for good.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxopt_swarm.backend import compat
from jaxopt_swarm.backend.compile import is_eager
from jaxopt_swarm.backend.devices import by_platform
from jaxopt_swarm.backend.jaxpr.differentiation import Flat, as_flat_function, jvp_of_varied
from jaxopt_swarm.backend.jaxpr.reading import LAPACK, bind, summarize
from jaxopt_swarm.backend.jaxpr.rewriting import in_place_of, rewritten
from jaxopt_swarm.base.pytree import PyTree

# jaxlib uses threads only for a batch that it estimates at 200,000 operations or more.
_MOST_WORK = 100_000


def one_matrix_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function, with each large batch of a LAPACK call on a CPU turned into a loop.

    Small matrices go in groups, and one matrix with many right-hand sides is still one call.
    Derivatives get the same treatment, except for the backward rule of a `custom_vjp`. Apply it
    outside any `vmap`, which would make batches again, and inside `jit`.

    This stays on under the off switch: it only splits calls, and without it the process can hang.
    """
    if not compat.LAPACK_CAN_HANG:
        return function

    @functools.wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> PyTree:
        if is_eager():
            return function(*arguments, **keywords)
        # Wrapped in one `jit` call, the program is not traced again when it is evaluated.
        call = jax.jit(lambda: function(*arguments, **keywords))
        closed, shapes = jax.make_jaxpr(call, return_shape=True)()
        flat = as_flat_function(closed)
        if summarize(closed.jaxpr).operations & LAPACK:
            flat = _with_guarded_derivative(_rewritten(closed), flat)
        return jax.tree.unflatten(jax.tree.structure(shapes), flat(list(closed.consts)))

    return guarded


def _with_guarded_derivative(looped: Flat, plain: Flat) -> Flat:
    """Custom rules are traced only on demand, so the derivative is rewritten once it exists."""

    def rule(values: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        derivative = functools.partial(jvp_of_varied, plain, *values, *tangents)
        closed, shapes = jax.make_jaxpr(derivative, return_shape=True)()
        outputs = _rewritten(closed)(list(closed.consts))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    function = jax.custom_jvp(looped)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _rewritten(closed: Any) -> Flat:
    return as_flat_function(rewritten(closed, LAPACK, _as_loop))


def _as_loop(eqn: JaxprEqn) -> JaxprEqn:
    operands: list[Any] = [atom.aval for atom in eqn.invars]
    batch = max((operand.shape for operand in operands), key=len)[:-2]
    count, most = math.prod(batch), max(_MOST_WORK // max(_work(eqn, len(batch)), 1), 1)
    if count <= most:
        return eqn
    # A remainder would be compiled as a second call.
    group = next((size for size in range(most, most // 2, -1) if count % size == 0), most)

    def looped(*whole: Array) -> list[Array]:
        rows = [array.reshape(count, *array.shape[len(batch) :]) for array in whole]
        outputs = lax.map(lambda own: bind(eqn, *own), rows, batch_size=group)
        return [output.reshape(*batch, *output.shape[1:]) for output in outputs]

    def call(*whole: Array) -> list[Array]:
        return by_platform(cpu=lambda: looped(*whole), accelerator=lambda: bind(eqn, *whole))

    with _shard_map_context(operands):
        return in_place_of(eqn, call)


def _work(eqn: JaxprEqn, batch_axes: int) -> int:
    """An upper bound on jaxlib's estimate of the operations for one matrix."""
    arrays: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    matrices = [array.shape[-2:] for array in arrays if array.ndim == batch_axes + 2]
    if eqn.primitive.name == "triangular_solve":
        work = matrices[0][0] * math.prod(matrices[1])
    else:
        work = max(rows * columns * min(rows, columns) for rows, columns in matrices)
        work *= 1 if eqn.primitive.name in ("cholesky", "lu") else 10
    return work * (3 if jnp.issubdtype(arrays[0].dtype, jnp.complexfloating) else 1)


def _shard_map_context(operands: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Trace as inside a `shard_map`, if the operands' types say that they vary across devices."""
    if not any(operand.manual_axis_type.varying for operand in operands):
        return contextlib.nullcontext()
    return compat.tracking_varying_axes()
