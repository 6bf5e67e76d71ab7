"""A user's function as it is now: its traced program, with the arrays that it reads as inputs.

JAX recognises a function by its identity, so it would go on running the first trace after an
attribute or a global has changed, and would compile again for a new lambda with the same body.
"""

import collections
import functools
import hashlib
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun

from jaxopt_swarm.backend import compat, machine
from jaxopt_swarm.backend.jaxpr.rewriting import optional_rewrite
from jaxopt_swarm.base.numerics import standard_promotion
from jaxopt_swarm.base.pytree import PyTree, Record, is_traced, static
from jaxopt_swarm.core.fingerprint import draws
from jaxopt_swarm.core.fingerprint.jaxprs import describe, digest_of_constants
from jaxopt_swarm.core.fingerprint.literals import with_numbers_lifted
from jaxopt_swarm.core.fingerprint.objects import as_numpy, interchangeable, snapshot


class Unrepeatable(ValueError):
    """A function traces to another program each time, so no compiled form can stand for it."""

    line: str | None = None  # the file and line at which it draws, if it does


class Program:
    """A jaxpr without its constants. Equal programs are one object, which keys JAX's caches."""

    def __init__(self, closed: Any, outputs: Any) -> None:
        self.outputs = outputs
        self.digest, self.objects = describe(closed.jaxpr)
        # A custom primitive's rules can be replaced, and can read globals.
        custom = dict.fromkeys(value for value in self.objects if isinstance(value, Primitive))
        self._rules = snapshot([(vars(p), compat.lowering_rules(p)) for p in custom])
        # Newer JAX keeps the constants in the jaxpr itself, so they are replaced by placeholders.
        self.jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
        # The latest programs that were lifted to this one stay alive, and so are recognised.
        self._sources = collections.deque[Program](maxlen=8)

    @functools.cached_property
    def lifted(self) -> "tuple[Program, list[Any]]":
        """The program without its Python numbers, and its constants.

        An int among those is the index of one of this program's own constants.
        """
        found: list[Any] = [(self, list(range(len(self.jaxpr.constvars))))]

        def lift(constants: list[Any]) -> None:
            closed = ClosedJaxpr(self.jaxpr, constants)
            if (lifted := with_numbers_lifted(closed)) is not closed:
                program = _interned(Program(lifted, self.outputs))
                program._sources.append(self)
                places = {id(constant): place for place, constant in enumerate(constants)}
                found[0] = program, [places.get(id(array), array) for array in lifted.consts]

        with optional_rewrite(), standard_promotion(), jax.disable_jit(False):
            jax.eval_shape(lift, [variable.aval for variable in self.jaxpr.constvars])
        return found[0]

    def matches(self, other: "Program") -> bool:
        return (
            (self.digest, self.outputs) == (other.digest, other.outputs)
            and self._rules == other._rules
            and interchangeable(self.objects, other.objects)
        )


class Traced(Record):
    """A traced function, for arguments of the shapes that it was traced with."""

    constants: list[Any]
    program: Program = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        closed = ClosedJaxpr(self.program.jaxpr, self.constants)
        outputs = jaxpr_as_fun(closed)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.outputs, outputs)

    def lifted(self) -> "Traced":
        """The same function, with its Python numbers among the constants."""
        program, constants = self.program.lifted
        constants = [self.constants[c] if isinstance(c, int) else c for c in constants]
        return Traced(constants=constants, program=program)

    def same_as(self, other: "Traced") -> bool:
        """Whether the two have one program and equal constants. Callbacks are not compared."""
        return self.program.digest == other.program.digest and all(
            map(_same_array, self.constants, other.constants)
        )

    def fingerprint(self) -> str:
        """A digest of the program and its constants: the same in any process, for one JAX."""
        text = self.program.digest + digest_of_constants(self.constants)
        return hashlib.sha256(text.encode()).hexdigest()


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
    before = draws.states()
    traced = _trace_once(function, arguments)
    with _LOCK:
        known = next((p for p in _PROGRAMS if p.matches(traced.program)), None)
    if known is None or traced.constants or draws.states() != before:
        generators = [] if known else draws.generators_of((function, arguments))
        before = draws.states(generators)
        same, line = _trace_once(function, arguments).same_as(traced), None
        # Equal programs prove too little, since a coin flip may well come out the same twice.
        if draws.states(generators) != before:
            line = draws.line_that_draws(lambda: _jaxpr(function, arguments), generators)
        if not same or line is not None:
            error = Unrepeatable(
                f"{name} draws from np.random or random, or reads something else that changes with "
                f"every call. Compiled, it would keep the first value forever. {fix}"
            )
            error.line = line
            raise error
    if known is not None:
        return traced.replace(program=known)
    # A new program is about to be compiled, so this is the time to make room for it.
    machine.release_programs_if_crowded()
    return traced.replace(program=_interned(traced.program))


def _interned(program: Program) -> Program:
    """The one object that stands for all the programs equal to this."""
    with _LOCK:
        known = next((p for p in _PROGRAMS if p.matches(program)), program)
        _PROGRAMS.add(known)
    return known


@standard_promotion()
def _jaxpr(function: Callable[..., PyTree], arguments: PyTree) -> tuple[Any, PyTree]:
    with jax.disable_jit(False):
        # The wrapper is new each time, or JAX would answer from its cache.
        return jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*arguments)


@standard_promotion()
def _trace_once(function: Callable[..., PyTree], arguments: PyTree) -> Traced:
    closed, shapes = _jaxpr(function, arguments)
    with jax.disable_jit(False):
        program = Program(closed, jax.tree.structure(shapes))
    return Traced(constants=list(closed.consts), program=program)


def _same_array(first: Any, second: Any) -> bool:
    if first is second or is_traced((first, second)):
        return True
    return as_numpy(first).tobytes() == as_numpy(second).tobytes()
