"""A user's function as it is now: its traced program, with the arrays that it reads as inputs.

JAX recognises a function by its identity, so it would go on running the first trace after an
attribute or a global has changed, and would compile again for a new lambda with the same body.
"""

import hashlib
import random
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxopt_swarm.base.numerics import standard_promotion
from jaxopt_swarm.base.pytree import PyTree, Record, is_traced, static
from jaxopt_swarm.core.fingerprint.jaxprs import as_numpy, describe, digest_of_arrays, same_objects


class Unrepeatable(ValueError):
    """A function traces to another program each time, so no compiled form can stand for it."""


class Program:
    """A jaxpr without its constants. Equal programs are one object, which keys JAX's caches."""

    def __init__(self, closed: Any, outputs: Any) -> None:
        self.outputs = outputs
        self.digest, self.objects = describe(closed.jaxpr)
        # Stand-ins, since newer JAX keeps the constants in the jaxpr itself.
        self.jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr

    def matches(self, other: "Program") -> bool:
        return (self.digest, self.outputs) == (other.digest, other.outputs) and same_objects(
            self.objects, other.objects
        )


class Traced(Record):
    """A function of arguments like those that it was traced with. Its constants are leaves."""

    constants: list[Any]
    program: Program = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        closed = ClosedJaxpr(self.program.jaxpr, self.constants)
        outputs = jaxpr_as_fun(closed)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.outputs, outputs)

    def same_as(self, other: "Traced") -> bool:
        """Whether the two have one program and equal constants. Callbacks are not compared."""
        return self.program.digest == other.program.digest and all(
            map(_same_array, self.constants, other.constants)
        )

    def fingerprint(self) -> str:
        """A digest of the program and its constants: the same in any process, for one JAX."""
        known = [constant for constant in self.constants if not is_traced(constant)]
        return hashlib.sha256((self.program.digest + digest_of_arrays(known)).encode()).hexdigest()


# JAX's caches keep a program alive for as long as anything compiled from it.
_PROGRAMS = weakref.WeakSet[Program]()
_LOCK = threading.Lock()
_USE_A_KEY = (
    "For noise, pass noisy=True and draw with jax.random from the key that the function is then "
    "given; or use Problem.from_host. For fixed random data, draw it outside the function."
)


def trace(
    name: str, function: Callable[..., PyTree], *arguments: PyTree, fix: str = _USE_A_KEY
) -> Traced:
    """Trace the function afresh. The arguments may be arrays or their shapes.

    Raises:
        Unrepeatable: if it draws random numbers of its own, or reads a clock or a counter. The
            message begins with `name` and ends with `fix`.
    """
    traced, drew = _trace_once(function, arguments)
    with _LOCK:
        known = next((p for p in _PROGRAMS if p.matches(traced.program)), None)
    if known is None or drew or traced.constants:
        # A function that seeds the generator first leaves it as it was left the last time.
        again, drew = _trace_once(function, arguments)
        if drew or not again.same_as(traced):
            raise Unrepeatable(
                f"{name} draws from np.random or random, or reads something else that changes with "
                f"every call. Compiled, it would keep the first value for good. {fix}"
            )
    if known is not None:
        return traced.replace(program=known)
    with _LOCK:
        _PROGRAMS.add(traced.program)
    return traced


@standard_promotion()
def _trace_once(function: Callable[..., PyTree], arguments: PyTree) -> tuple[Traced, bool]:
    before = global_generators()
    # A new wrapper each time, or JAX would answer from its cache.
    closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(
        *arguments
    )
    drew = global_generators() != before
    program = Program(closed, jax.tree.structure(shapes))
    return Traced(constants=list(closed.consts), program=program), drew


def global_generators() -> Any:
    """The state of NumPy's and Python's global random generators."""
    _, words, *rest = np.random.get_state()
    return np.asarray(words).tobytes(), rest, random.getstate()


def _same_array(first: Any, second: Any) -> bool:
    if first is second or is_traced((first, second)):
        return True
    return as_numpy(first).tobytes() == as_numpy(second).tobytes()
