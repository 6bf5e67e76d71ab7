"""Calling the user's functions, and saying clearly when they return the wrong thing."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.base.numerics import as_float, float_dtype

NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def read_function(name: str, function: Any) -> Callable[..., Any]:
    """Return a callable that can be a static field of a pytree."""
    if not callable(function):
        hint = "" if name == "fun" else " Return several constraints from it as one vector."
        raise TypeError(f"{name} must be a function, got {function!r}.{hint}")
    try:
        hash(function)
    except TypeError:
        return functools.partial(function)
    return function


def read_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is a single argument."""

    def read(path: Any, leaf: Any) -> Any:
        if jax.extend.core.valid_jaxtype(leaf):
            return leaf
        where = f"args{jax.tree_util.keystr(path)}"
        if not hasattr(leaf, "__array__"):
            raise TypeError(
                f"{where} is {leaf!r}, but args can hold only numbers and arrays. "
                "Bind other values with functools.partial."
            )
        # This converts a column or a table of pandas or xarray.
        array = np.asarray(leaf)
        if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
            with contextlib.suppress(TypeError, ValueError):
                array = array.astype(float)
        if np.ma.is_masked(leaf) or not jax.extend.core.valid_jaxtype(array):
            raise TypeError(
                f"{where} is a {type(leaf).__name__} that holds more than numbers: "
                "drop or convert its text, dates and masked entries."
            )
        return array

    return jax.tree.map_with_path(read, args if isinstance(args, tuple) else (args,))


def values(
    fun: Callable[..., Any],
    ineq: Callable[..., Any] | None,
    eq: Callable[..., Any] | None,
    x: Any,
    noise: tuple[Any, ...],
    args: tuple[Any, ...],
) -> tuple[Array, Array, Array]:
    """f, g and h at one point."""
    f = objective(fun, x, *noise, *args)
    return f, constraint("ineq", ineq, x, *args), constraint("eq", eq, x, *args)


def objective(fun: Callable[..., Any], *arguments: Any) -> Array:
    value = flat_values("The objective", fun, arguments)
    if value.size != 1:
        raise ValueError(not_a_scalar(value.size))
    return value[0]


def not_a_scalar(size: int, name: str = "The objective") -> str:
    return (
        f"{name} must return a scalar value for one point, but it returned {size} values. "
        "Reduce the vector to one number, with a sum for example."
    )


def wrong_kind(name: str, dtype: np.dtype, booleans: bool) -> str | None:
    """The error message, if a function must not return values of this type."""
    if dtype.kind == "c":
        return f"{name} returned a complex value: take its real part or its modulus."
    if dtype.kind == "b" and not booleans:
        return f"{name} returned True or False. Return the amount instead: for a <= b, a - b."
    return None


def missing(*arguments: Any) -> Any:
    raise TypeError("This problem has no objective: drive it with AskTell, or give it a function.")


def constraint(name: str, function: Callable[..., Any] | None, *arguments: Any) -> Array:
    if function is None:
        return jnp.zeros(0, float_dtype())
    return flat_values(name, function, arguments)


def flat_values(name: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Array:
    try:
        value = function(*arguments)
    except NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX ({type(error).__name__}). Write it with jax.numpy "
            "in place of NumPy or math, jnp.where in place of `if`, and jnp.asarray(table)[i] to "
            "index a NumPy table; or use Problem.from_host."
        ) from error
    leaves = jax.tree.leaves(value)
    if value is None or not all(map(jax.extend.core.valid_jaxtype, leaves)):
        raise TypeError(f"{name} must return numbers, but it returned {value!r}.")
    for leaf in leaves:
        if problem := wrong_kind(name, jnp.result_type(leaf), name == "The objective"):
            raise TypeError(problem)
    flat = [jnp.ravel(as_float(leaf)) for leaf in leaves]
    return jnp.concatenate(flat) if flat else jnp.zeros(0, float_dtype())
