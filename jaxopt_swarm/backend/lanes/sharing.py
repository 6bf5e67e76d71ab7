"""Which values of a jaxpr differ between lanes, found without running anything."""

import weakref
from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxopt_swarm.backend import compat
from jaxopt_swarm.backend.fusion import COMPUTED_ONCE, IN_ANY_TRIAL
from jaxopt_swarm.backend.jaxpr.reading import cpu_branch

Jaxpr = Any  # closed; its class differs between JAX versions
Flags = list[bool]

_CALLS = ("jit", "custom_jvp_call", "custom_vjp_call", "remat2")
_KNOWN_OUTPUTS = weakref.WeakKeyDictionary[Any, dict[tuple[bool, ...], Flags]]()


def kind_of(eqn: JaxprEqn, inputs: Flags) -> str:
    """Which method of `Interpreter` takes the equation, given which inputs differ by lane."""
    name = eqn.primitive.name
    if not any(inputs):
        return "shared"
    if name == "jit":
        return {IN_ANY_TRIAL: "any", COMPUTED_ONCE: "once"}.get(eqn.params["name"], "call")
    if name in _CALLS or cpu_branch(eqn) is not None:
        return "call"
    if name == "cond" and not inputs[0] and eqn.params.keys() == {"branches"}:
        return "cond"
    if name == "scan" and scan_layout(eqn):
        return "scan"
    if name == "while":
        tested, _, _ = while_layout(eqn)
        flags = inputs[tested] + _while_carry(eqn, inputs)
        if not mapped_outputs(eqn.params["cond_jaxpr"], flags)[0]:
            return "while"
    return "operation"


def callee(eqn: JaxprEqn) -> tuple[Jaxpr, slice]:
    """The jaxpr that a call runs on a CPU, and which of the call's inputs are passed to it."""
    if (branch := cpu_branch(eqn)) is not None:
        return eqn.params["branches"][branch], slice(1, None)
    inner = eqn.params.get("call_jaxpr") or eqn.params["jaxpr"]
    return inner if hasattr(inner, "consts") else ClosedJaxpr(inner, ()), slice(None)


def scan_layout(eqn: JaxprEqn) -> tuple[slice, ...]:
    """Where a scan's constants, carry and sliced arrays lie among its inputs; () if unknown."""
    counts = compat.scan_counts(eqn)
    return _three_runs(*counts) if counts else ()


def while_layout(eqn: JaxprEqn) -> tuple[slice, ...]:
    """Where the constants of a loop's test, those of its body, and its carry lie."""
    return _three_runs(eqn.params["cond_nconsts"], eqn.params["body_nconsts"])


def _three_runs(first: int, second: int) -> tuple[slice, ...]:
    return slice(first), slice(first, first + second), slice(first + second, None)


def mapped_outputs(jaxpr: Jaxpr, inputs: Flags) -> Flags:
    """Which outputs of a jaxpr differ between lanes, given which inputs do."""
    body = jaxpr.jaxpr
    known = _KNOWN_OUTPUTS.setdefault(body, {})
    if tuple(inputs) not in known:
        mapped = {id(v) for v, flag in zip(body.invars, inputs, strict=True) if flag}
        for eqn in body.eqns:
            flags = mapped_results(eqn, [id(atom) in mapped for atom in eqn.invars])
            mapped.update(id(v) for v, flag in zip(eqn.outvars, flags, strict=True) if flag)
        known[tuple(inputs)] = [id(atom) in mapped for atom in body.outvars]
    return known[tuple(inputs)]


def mapped_results(eqn: JaxprEqn, inputs: Flags) -> Flags:
    """Which results of an equation differ between lanes, given which inputs do."""
    kind = kind_of(eqn, inputs)
    if kind in ("call", "once"):
        inner, passed = callee(eqn)
        return mapped_outputs(inner, inputs[passed])
    if kind == "cond":
        branches = [mapped_outputs(branch, inputs[1:]) for branch in eqn.params["branches"]]
        return [any(flags) for flags in zip(*branches, strict=True)]
    if kind == "scan":
        constants, initial, sliced = (inputs[run] for run in scan_layout(eqn))

        def body(carry: Flags) -> Flags:
            return mapped_outputs(eqn.params["jaxpr"], constants + carry + sliced)

        carry = fixpoint(body, initial)
        return carry + body(carry)[len(carry) :]
    if kind == "while":
        return _while_carry(eqn, inputs)
    return [kind == "operation"] * len(eqn.outvars)


def _while_carry(eqn: JaxprEqn, inputs: Flags) -> Flags:
    _, constants, initial = (inputs[run] for run in while_layout(eqn))
    body = eqn.params["body_jaxpr"]
    return fixpoint(lambda carry: mapped_outputs(body, constants + carry), initial)


def fixpoint(body: Callable[[Flags], Flags], carry: Flags) -> Flags:
    """Which carried values differ after any number of iterations. `body` returns them first."""
    while (grown := [old or new for old, new in zip(carry, body(carry), strict=False)]) != carry:
        carry = grown
    return carry
