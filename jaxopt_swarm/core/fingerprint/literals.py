"""Lifting the Python numbers out of a traced function, so that new values compile nothing.

JAX writes a Python number into the program as a literal, but keeps an array apart as a constant.
So the function is traced again with each number in an array of its own. This happens at every
call, whatever came before, and so a call's bits do not depend on the earlier ones.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxopt_swarm.backend.jaxpr.reading import bind, names, summarize
from jaxopt_swarm.backend.jaxpr.rewriting import (
    check_same_types,
    has_default_dtypes,
    optional_rewrite,
)
from jaxopt_swarm.backend.lanes import sharing
from jaxopt_swarm.core.fingerprint.libraries import library_at

# Each number becomes an argument of the compiled programs, and each argument slows their launch.
MOST_NUMBERS = 100
# XLA turns a known value into faster code here. It also does for a whole or half exponent.
_KEEP_LITERALS = names("broadcast_in_dim gather pad reduce reduce_window")


def with_numbers_lifted(closed: Any) -> Any:
    """A closed jaxpr that computes the same, with its floating-point literals among its constants.

    Those inside a library's jitted function, or inside a function with a custom derivative, stay.
    """
    count = 0

    def lift(value: Any) -> jax.Array:
        nonlocal count
        count += 1
        return lax.reshape(np.array([value]), ())

    # Another library's primitive may need to know an operand, and an effect must keep its place.
    if summarize(closed.jaxpr).only_jax and not closed.effects:
        with optional_rewrite():
            lifted = jax.make_jaxpr(lambda *inputs: _run(closed, inputs, lift))(*closed.in_avals)
            check_same_types(lifted.out_avals, closed.out_avals)
            if 0 < count <= MOST_NUMBERS:
                return lifted
    return closed


def _run(closed: Any, inputs: Sequence[Any], lift: Callable[[Any], Any]) -> list[Any]:
    body = closed.jaxpr
    known = dict(zip([*body.constvars, *body.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for eqn in body.eqns:
        if not has_default_dtypes(eqn):
            raise TypeError("The function sets a precision of its own.")
        values = [
            lift(atom.aval.dtype.type(atom.val)) if _is_lifted(eqn, place) else read(atom)
            for place, atom in enumerate[Any](eqn.invars)
        ]
        with eqn.ctx.manager:
            known.update(zip(eqn.outvars, _apply(eqn, values, lift), strict=True))
    return list(map(read, body.outvars))


def _is_lifted(eqn: JaxprEqn, place: int) -> bool:
    atom, name = eqn.invars[place], eqn.primitive.name
    if not isinstance(atom, Literal) or name in _KEEP_LITERALS:
        return False
    is_number = atom.aval.shape == () and atom.aval.dtype in (np.float32, np.float64)  # type: ignore[attr-defined]
    return is_number and not (name == "pow" and place == 1 and float(atom.val) % 0.5 == 0)


def _apply(eqn: JaxprEqn, values: list[Any], lift: Callable[[Any], Any]) -> list[Any]:
    """The equation's results. Loops, branches and the user's own jitted functions are entered."""
    name, params = eqn.primitive.name, eqn.params

    def run(closed: ClosedJaxpr, *inputs: Any) -> list[Any]:
        return _run(closed, inputs, lift)

    if name == "jit" and not library_at(params["jaxpr"].jaxpr.debug_info.func_filename or ""):
        return run(params["jaxpr"], *values)
    if name == "cond" and params.keys() == {"branches"}:
        branches = [lambda branch=branch: run(branch, *values[1:]) for branch in params["branches"]]
        return list(lax.switch(values[0], branches))
    if name == "while":
        tested, fixed, initial = (values[part] for part in sharing.while_layout(eqn))
        return lax.while_loop(
            lambda carry: run(params["cond_jaxpr"], *tested, *carry)[0],
            lambda carry: run(params["body_jaxpr"], *fixed, *carry),
            initial,
        )
    if name == "scan" and (layout := sharing.scan_layout(eqn)):
        fixed, initial, sliced = (values[part] for part in layout)

        def body(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = run(params["jaxpr"], *fixed, *carry, *slices)
            return outputs[: len(carry)], outputs[len(carry) :]

        settings = {key: params[key] for key in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(body, initial, sliced, **settings)
        return [*carry, *stacked]
    return bind(eqn, *values)
