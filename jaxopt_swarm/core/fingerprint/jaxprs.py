"""Telling whether two traced programs compute the same thing."""

import contextlib
import enum
import functools
import hashlib
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxopt_swarm.backend import compat
from jaxopt_swarm.base.pytree import is_traced
from jaxopt_swarm.core.fingerprint.objects import PLAIN, array_digest

_PRINTABLE: Any = (*PLAIN, np.dtype, enum.Enum)
# A name does not affect the result, and a derivative rule is described by what it traces to.
_IGNORED = {
    "jit": ("name",),
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
# A rule usually calls its own function, and `argmin` takes second derivatives.
_DERIVATIVE_ORDERS = 2


class Description(NamedTuple):
    digest: str  # the same in every process, under one version of JAX
    objects: tuple[Any, ...]  # what has no text of its own, such as a callback


# JAX hands back the same jaxpr for each call of a jitted function, and most of jax.numpy is one.
_KNOWN = weakref.WeakKeyDictionary[Any, dict[int, Description]]()
_CONSTANTS = weakref.WeakKeyDictionary[Any, str]()


def describe(jaxpr: Any, orders: int = _DERIVATIVE_ORDERS) -> Description:
    """All that an open jaxpr computes, apart from its inputs and the constants that it is given."""
    known = _KNOWN.setdefault(jaxpr, {})
    if orders not in known:
        objects: list[Any] = []
        text = "\n".join(_lines(jaxpr, orders, objects))
        known[orders] = Description(hashlib.sha256(text.encode()).hexdigest(), tuple(objects))
    return known[orders]


def _lines(jaxpr: Any, orders: int, objects: list[Any]) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def declared(variables: Any) -> str:
        for variable in variables:
            numbers[variable] = len(numbers)
        return str([_type(variable.aval) for variable in variables])

    def read(atoms: Any) -> str:
        return str([array_digest(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms])

    def text(value: Any) -> str:
        if isinstance(value, _PRINTABLE):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({', '.join(map(text, value))})"
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            if not isinstance(value, jax.core.Tracer):
                return array_digest(value)
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            inner = describe(getattr(value, "jaxpr", value), orders)
            objects.extend(inner.objects)
            return inner.digest + _held_constants(value)
        objects.append(value)
        return type(value).__name__

    yield declared([*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        params = [item for item in eqn.params.items() if item[0] not in _IGNORED.get(name, ())]
        params.sort(key=lambda item: item[0])
        # The context holds the settings that JAX applies when it lowers this equation.
        yield name + read(eqn.invars) + text(params) + declared(eqn.outvars) + repr(eqn.ctx)
        if eqn.primitive not in compat.JAX_PRIMITIVES:
            # Its name does not tell it from another that is defined later under the same name.
            objects.append(eqn.primitive)
        if orders and name in ("custom_jvp_call", "custom_vjp_call"):
            derivative = _derivative(eqn)
            if derivative is not None:
                inner = describe(derivative.jaxpr, orders - 1)
                objects.extend(inner.objects)
                yield inner.digest + text(list(derivative.consts))
    yield read(jaxpr.outvars)


def _held_constants(closed: Any) -> str:
    """The digest of a jitted function's own constants. It is cached, since they may be large."""
    if not getattr(closed, "consts", ()):
        return ""
    if closed not in _CONSTANTS:
        # A traced value reaches a primitive only as an operand, and is described there. Newer JAX
        # may leave a copy among the constants, as in lineax's solves, but nothing can read it.
        _CONSTANTS[closed] = digest_of_constants(closed.consts)
    return _CONSTANTS[closed]


def _type(aval: Any) -> str:
    weak = "~" * getattr(aval, "weak_type", False)
    return f"{weak}{getattr(aval, 'dtype', type(aval).__name__)}{getattr(aval, 'shape', '')}"


def digest_of_arrays(arrays: Any) -> str:
    text = "".join(map(array_digest, jax.tree.leaves(arrays)))
    return hashlib.sha256(text.encode()).hexdigest()


def digest_of_constants(constants: Any) -> str:
    """The digest of those of a program's constants that are not traced."""
    return digest_of_arrays([constant for constant in constants if not is_traced(constant)])


def _derivative(eqn: JaxprEqn) -> Any:
    """The program of a custom rule; None if it cannot be traced, and so can never be used."""
    shapes = [atom.aval for atom in eqn.invars]
    fixed = eqn.params.get("num_consts", 0)

    def call(constants: tuple[Any, ...], *operands: Any) -> Any:
        params = eqn.primitive.get_bind_params(eqn.params)
        return eqn.primitive.bind(*constants, *operands, **params)

    def backward(*inputs: Any) -> Any:
        outputs, pull = jax.vjp(functools.partial(call, inputs[:fixed]), *inputs[fixed:])
        return pull(outputs)

    def forward(*inputs: Any) -> Any:
        return jax.linearize(functools.partial(call, inputs[:fixed]), *inputs[fixed:])[1](
            *inputs[fixed:]
        )

    for mode in (backward, forward):
        with contextlib.suppress(Exception):
            return jax.make_jaxpr(mode)(*shapes)
    return None
