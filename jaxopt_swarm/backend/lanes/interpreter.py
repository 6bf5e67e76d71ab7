"""Evaluating one trial's jaxpr on many lanes: calls, branches and loops."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxopt_swarm.backend.jaxpr.reading import summarize
from jaxopt_swarm.backend.lanes import kernels, rules, sharing
from jaxopt_swarm.backend.lanes.rules import Value
from jaxopt_swarm.backend.lanes.sharing import Flags, Jaxpr

# A shorter function is quicker to evaluate again than to call.
_WORTH_A_CALL = 40


def _mapped(values: Sequence[Value]) -> Flags:
    return [value.mapped for value in values]


class Interpreter:
    """Evaluates jaxprs on `width` lanes, with a method for each kind of equation."""

    def __init__(self, width: int) -> None:
        self.width = width

    def run(self, jaxpr: Jaxpr, inputs: Sequence[Value], mapped: Flags) -> list[Array]:
        """The jaxpr's outputs, with a lane axis on those that `mapped` names."""
        return self._arrays(self._values(jaxpr, inputs), mapped)

    def _values(self, jaxpr: Jaxpr, inputs: Sequence[Value]) -> list[Value]:
        body = jaxpr.jaxpr
        known = {v: Value(c, False) for v, c in zip(body.constvars, jaxpr.consts, strict=True)}
        known.update(zip(body.invars, inputs, strict=True))

        def read(atom: Any) -> Value:
            return Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

        for eqn in body.eqns:
            values = [read(atom) for atom in eqn.invars]
            rule = getattr(self, "_" + sharing.kind_of(eqn, _mapped(values)))
            with eqn.ctx.manager:
                known.update(zip(eqn.outvars, rule(eqn, values), strict=True))
        return [read(atom) for atom in body.outvars]

    def _arrays(self, values: Sequence[Value], mapped: Flags) -> list[Array]:
        return [
            value.broadcast(value.shape, self.width) if flag else value.array
            for value, flag in zip(values, mapped, strict=True)
        ]

    def _shared(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        return rules.apply_shared(eqn, values, self.width)

    def _operation(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        return rules.apply(eqn, values, self.width)

    def _once(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        return [value.stored() for value in self._call(eqn, values)]

    def _any(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        return self._shared(eqn, [Value(jnp.any(values[0].array, axis=-1), False)])

    def _call(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        inner, passed = sharing.callee(eqn)
        if eqn.primitive.name != "jit" or summarize(inner.jaxpr).equations < _WORTH_A_CALL:
            return self._values(inner, values[passed])
        arrays, marks = _called(inner, self.width, *_split(values[passed]))
        return marks.joined(arrays)

    def _cond(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        mapped = sharing.mapped_results(eqn, _mapped(values))
        branches = [
            functools.partial(self.run, branch, values[1:], mapped)
            for branch in eqn.params["branches"]
        ]
        return list(map(Value, lax.switch(values[0].array, branches), mapped))

    def _scan(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        mapped = sharing.mapped_results(eqn, _mapped(values))
        constants, initial, sliced = (values[run] for run in sharing.scan_layout(eqn))
        count = len(initial)

        def body(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
            inputs = [
                *constants,
                *map(Value, carry, mapped),
                *map(Value, kernels.barrier(slices), _mapped(sliced)),
            ]
            outputs = self.run(eqn.params["jaxpr"], inputs, mapped)
            return outputs[:count], outputs[count:]

        carry, stacked = lax.scan(
            body,
            self._arrays(initial, mapped[:count]),
            [value.array for value in sliced],
            **{name: eqn.params[name] for name in ("length", "reverse", "unroll")},
        )
        return list(map(Value, [*carry, *stacked], mapped))

    def _while(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        """A loop that all lanes leave together."""
        mapped = sharing.mapped_results(eqn, _mapped(values))
        tested, constants, initial = (values[run] for run in sharing.while_layout(eqn))

        def condition(carry: list[Array]) -> Array:
            inputs = [*tested, *map(Value, carry, mapped)]
            return self.run(eqn.params["cond_jaxpr"], inputs, [False])[0]

        def body(carry: list[Array]) -> list[Array]:
            inputs = [*constants, *map(Value, carry, mapped)]
            return self.run(eqn.params["body_jaxpr"], inputs, mapped)

        return list(
            map(Value, lax.while_loop(condition, body, self._arrays(initial, mapped)), mapped)
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Marks:
    """All of some values but their arrays."""

    marks: tuple[tuple[bool, int], ...]

    def joined(self, arrays: list[Array]) -> list[Value]:
        return [Value(array, *mark) for array, mark in zip(arrays, self.marks, strict=True)]


def _split(values: Sequence[Value]) -> tuple[list[Array], _Marks]:
    return [v.array for v in values], _Marks(tuple((v.mapped, v.work) for v in values))


@functools.partial(jax.jit, static_argnames=("jaxpr", "width"))
def _called(
    jaxpr: Jaxpr, width: int, arrays: list[Array], marks: _Marks
) -> tuple[list[Array], _Marks]:
    """A function that is called often, such as the objective, is traced and lowered only once."""
    return _split(Interpreter(width)._values(jaxpr, marks.joined(arrays)))
