"""Telling whether two traced programs compute the same thing."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import types
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.dtype, enum.Enum)
# Labels, and the rules for derivatives, which are described by what they trace to.
_IGNORED = {
    "jit": ("name",),
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
# A rule usually calls its own function, and `argmin` takes second derivatives.
_DERIVATIVE_ORDERS = 2
_JAX_FOLDER = str(Path(jax.__file__).parent / "_")[:-1]
_DEEPEST = 8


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
        return str([_array(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms])

    def text(value: Any) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({', '.join(map(text, value))})"
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            if not isinstance(value, jax.core.Tracer):
                return _array(value)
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
        yield name + read(eqn.invars) + text(params) + declared(eqn.outvars)
        if orders and _has_users_rule(eqn):
            derivative = _derivative(eqn)
            if derivative is not None:
                inner = describe(derivative.jaxpr, orders - 1)
                objects.extend(inner.objects)
                yield inner.digest + text(list(derivative.consts))
    yield read(jaxpr.outvars)


def _held_constants(closed: Any) -> str:
    """A jitted function keeps its own constants, which may be large."""
    if not getattr(closed, "consts", ()):
        return ""
    if closed not in _CONSTANTS:
        # JAX moves traced values out to the caller, so these are all known.
        _CONSTANTS[closed] = digest_of_arrays(closed.consts)
    return _CONSTANTS[closed]


def _type(aval: Any) -> str:
    return f"{getattr(aval, 'dtype', type(aval).__name__)}{getattr(aval, 'shape', '')}"


def _array(value: Any) -> str:
    array = as_numpy(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def as_numpy(value: Any) -> np.ndarray:
    """An array's contents, a key's included."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value)


def digest_of_arrays(arrays: Any) -> str:
    return hashlib.sha256("".join(map(_array, jax.tree.leaves(arrays))).encode()).hexdigest()


def _has_users_rule(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return False
    return _JAX_FOLDER not in str(eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info)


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


def same_objects(first: Any, second: Any, depth: int = _DEEPEST) -> bool:
    """Whether one may stand in for the other: equal, or the same code over the same values."""
    if first is second:
        return True
    if type(first) is not type(second) or depth == 0:
        return False
    if (mine := _parts(first)) is None:
        # Lists, arrays and the user's own objects may be equal now and differ later.
        by_value = isinstance(first, _PLAIN) or type(first).__module__.startswith("jax")
        return by_value and not isinstance(first, jax.Array) and bool(first == second)
    theirs: Any = _parts(second)
    return len(mine) == len(theirs) and all(
        same_objects(a, b, depth - 1) for a, b in zip(mine, theirs, strict=True)
    )


def _parts(value: Any) -> tuple[Any, ...] | None:
    if isinstance(value, tuple):
        return value
    if isinstance(value, types.FunctionType):
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        if str(value.__module__).startswith("jax."):
            # JAX's own wrappers never change the dicts that they hold.
            cells = [tuple(cell.items()) if isinstance(cell, dict) else cell for cell in cells]
        return value.__code__, value.__globals__, *defaults, *cells
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.BuiltinMethodType):
        return value.__name__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax"):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return None


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return cell
