"""Replacing equations of a traced program, inside its calls and control flow too."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxopt_swarm.backend.jaxpr.differentiation import as_flat_function
from jaxopt_swarm.backend.jaxpr.reading import summarize
from jaxopt_swarm.base.pytree import PyTree

Rule = Callable[[JaxprEqn], JaxprEqn]


@contextlib.contextmanager
def optional_rewrite() -> Iterator[None]:
    """Log and drop any error, so that the code after the block can go on with plain JAX.

    The block must only trace: an error of the user's own then comes again on the plain path.
    """
    try:
        yield
    except Exception:
        logging.getLogger(__name__).info("A rewrite failed, so plain JAX is used.", exc_info=True)


def check_same_types(actual: list[Any], expected: list[Any]) -> None:
    """Raise unless a rewrite gives results of the original's shapes and dtypes."""
    ours, theirs = ([(a.shape, a.dtype) for a in arrays] for arrays in (actual, expected))
    if ours != theirs:
        raise TypeError(f"The rewritten program gives {ours} in place of {theirs}.")


def rewritten(value: Any, names: frozenset[str], rule: Rule) -> Any:
    """A jaxpr, open or closed, with `rule` applied to each equation of the named primitives."""
    done: dict[Any, Any] = {}

    def visit(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            if value not in done and summarize(value).operations & names:
                eqns = list(map(visit_equation, value.eqns))
                done[value] = value if _same(eqns, value.eqns) else value.replace(eqns=eqns)
            return done.get(value, value)
        if isinstance(value, ClosedJaxpr):
            inner = visit(value.jaxpr)
            return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
        if isinstance(value, tuple):
            parts = list(map(visit, value))
            return value if _same(parts, value) else getattr(value, "_make", tuple)(parts)
        return value

    def visit_equation(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive.name in names:
            with optional_rewrite():
                return rule(eqn)
            return eqn
        params = {name: visit(value) for name, value in eqn.params.items()}
        return eqn if _same(params.values(), eqn.params.values()) else eqn.replace(params=params)

    return visit(value)


def with_rule(
    function: Callable[..., PyTree], names: frozenset[str], rule: Rule
) -> Callable[..., PyTree]:
    """A function of arrays, with `rule` applied to each equation of the named primitives."""

    def changed(*arguments: PyTree) -> PyTree:
        # Wrapped in one `jit` call, the program is not traced again when it is evaluated.
        closed, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arguments)
        outputs = as_flat_function(rewritten(closed, names, rule))(
            [*closed.consts, *jax.tree.leaves(arguments)]
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return changed


def in_place_of(eqn: JaxprEqn, function: Callable[..., Any]) -> JaxprEqn:
    """An equation that calls `function` on the same operands, for results of the same types."""
    with eqn.ctx.manager, precision_of(eqn), jax.disable_jit(False):
        closed = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in eqn.invars))
    check_same_types(closed.out_avals, [var.aval for var in eqn.outvars])
    (call,) = closed.eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def precision_of(eqn: JaxprEqn) -> contextlib.AbstractContextManager[Any]:
    """A context that allows the equation's dtypes, which a local `jax.enable_x64` may have made."""
    return contextlib.nullcontext() if has_default_dtypes(eqn) else jax.enable_x64(True)


def has_default_dtypes(eqn: JaxprEqn) -> bool:
    """Whether JAX's present precision keeps the dtypes of the operands and results as they are."""
    dtypes = [a.aval.dtype for a in (*eqn.invars, *eqn.outvars) if hasattr(a.aval, "dtype")]
    return all(jax.dtypes.canonicalize_dtype(dtype, True) == dtype for dtype in dtypes)


def _same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))
