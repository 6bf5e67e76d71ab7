"""Reading what a traced program contains."""

import math
import weakref
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxopt_swarm.backend import compat


def bind(eqn: JaxprEqn, *operands: Any) -> list[Array]:
    """The equation's operation, applied to other operands."""
    outputs = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def cpu_branch(eqn: JaxprEqn) -> int | None:
    """For a choice by platform, the branch that a CPU takes."""
    platforms = enumerate(eqn.params.get("branches_platforms") or ())
    return next((index for index, names in platforms if names is None or "cpu" in names), None)


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


LAPACK = names(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve"""
)
# Adding so many terms one after another loses no more than about ten units in the last place.
LONGEST_PLAIN_SUM = 128


class ProgramSummary(NamedTuple):
    """What a program does, in its calls and control flow too."""

    operations: frozenset[str]
    dtypes: frozenset[str]
    longest_sum: float  # the most terms that are rounded into one number; see `terms_summed`
    has_callbacks: bool  # other than those that only raise an error
    only_jax: bool  # whether all its primitives are JAX's own
    equations: int


# Walking a jaxpr costs more than a short run, and JAX returns the same jaxpr for the same call.
_SUMMARIES = weakref.WeakKeyDictionary[Any, ProgramSummary]()


def summarize(jaxpr: Any) -> ProgramSummary:
    """Summarise an open jaxpr."""
    if jaxpr not in _SUMMARIES:
        inner = [summarize(sub) for eqn in jaxpr.eqns for sub in jaxprs_in_params(eqn.params)]
        atoms = [atom for eqn in jaxpr.eqns for atom in (*eqn.invars, *eqn.outvars)]
        dtypes = {atom.aval.dtype for atom in atoms if hasattr(atom.aval, "dtype")}
        _SUMMARIES[jaxpr] = ProgramSummary(
            frozenset(e.primitive.name for e in jaxpr.eqns).union(*(s.operations for s in inner)),
            frozenset(map(str, dtypes)).union(*(s.dtypes for s in inner)),
            max([0, *map(terms_summed, jaxpr.eqns), *(s.longest_sum for s in inner)]),
            any(map(_is_callback, jaxpr.eqns)) or any(s.has_callbacks for s in inner),
            all(e.primitive in compat.JAX_PRIMITIVES for e in jaxpr.eqns)
            and all(s.only_jax for s in inner),
            len(jaxpr.eqns) + sum(s.equations for s in inner),
        )
    return _SUMMARIES[jaxpr]


def _is_callback(eqn: JaxprEqn) -> bool:
    return "callback" in eqn.primitive.name and not compat.is_error_check(eqn)


def terms_summed(eqn: JaxprEqn) -> float:
    """How many terms the operation may round into one number; infinite below 32 bits."""
    name, params = eqn.primitive.name, eqn.params
    operands: list[Any] = [atom.aval for atom in eqn.invars]
    if name in ("reduce_sum", "reduce_prod") or (name == "reduce" and len(operands) == 2):
        axes = params["dimensions" if name == "reduce" else "axes"]
        sizes = [operands[0].shape[axis] for axis in axes]
    elif name in ("reduce_window", "reduce_window_sum"):
        sizes = params["window_dimensions"]
    elif name == "dot_general":
        sizes = [operands[0].shape[axis] for axis in params["dimension_numbers"][0][0]]
    elif name == "conv_general_dilated":
        sizes = operands[1].shape
    elif name == "cumsum":
        sizes = [operands[0].shape[params["axis"]]]
    else:
        return 0
    dtype = eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
    if not jnp.issubdtype(dtype, jnp.inexact):
        return 0
    return math.prod(sizes) if dtype.itemsize >= 4 else math.inf


def size_in_bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def calls_python(closed: Any) -> bool:
    """Whether the program prints, logs or calls back, so that someone sees each evaluation.

    An error check of Equinox, as in diffrax and optimistix, is seen only if it ends the run.
    """
    return bool(closed.effects) or summarize(closed.jaxpr).has_callbacks
