"""What a traced program costs, read from its shapes so that no choice depends on a timing."""

import math
import weakref
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxopt_swarm.backend.jaxpr.reading import LAPACK, cpu_branch, names, size_in_bytes
from jaxopt_swarm.backend.loops.pairwise import FUSED_SUM

# A loop of unknown length is assumed to make this many iterations.
_ASSUMED_ITERATIONS = 30
_FREE = names("broadcast_in_dim convert_element_type copy reshape slice squeeze stop_gradient")
# The inner program of these primitives only combines two elements, so it is not followed.
_LOOPS_OVER_ELEMENTS = ("reduce", "scatter", "select_and_scatter")


class Cost(NamedTuple):
    """The cost of the part of a program that depends on the inputs that vary."""

    work: float = 0  # operations on single elements, apart from `library_work`
    library_work: float = 0  # those in matrix products, convolutions, FFTs and LAPACK calls
    largest_bytes: int = 0  # of any result
    shared_bytes: int = 0  # of the largest result that does not depend on those inputs

    def then(self, other: "Cost", times: float = 1) -> "Cost":
        return Cost(
            self.work + times * other.work,
            self.library_work + times * other.library_work,
            max(self.largest_bytes, other.largest_bytes),
            max(self.shared_bytes, other.shared_bytes),
        )


_KNOWN = weakref.WeakKeyDictionary[Any, dict[tuple[Any, bool], tuple[Cost, list[bool]]]]()


def cost_of(jaxpr: Any, varying: tuple[bool, ...], cpu: bool = True) -> Cost:
    """The cost of an open jaxpr for one point or trial, given which inputs vary between them."""
    return _propagate(jaxpr, varying, cpu)[0]


def _propagate(jaxpr: Any, varying: tuple[bool, ...], cpu: bool) -> tuple[Cost, list[bool]]:
    """The cost, and which outputs vary."""
    known = _KNOWN.setdefault(jaxpr, {})
    if (varying, cpu) not in known:
        total, own = Cost(), {v for v, flag in zip(jaxpr.invars, varying, strict=True) if flag}

        def flags(atoms: Any) -> list[bool]:
            return [not isinstance(atom, Literal) and atom in own for atom in atoms]

        for eqn in jaxpr.eqns:
            cost, outputs = _equation(eqn, flags(eqn.invars), cpu)
            own.update(v for v, flag in zip(eqn.outvars, outputs, strict=True) if flag)
            total = total.then(cost)
        known[varying, cpu] = total, flags(jaxpr.outvars)
    return known[varying, cpu]


def _equation(eqn: JaxprEqn, inputs: list[bool], cpu: bool) -> tuple[Cost, list[bool]]:
    name, outputs = eqn.primitive.name, [any(inputs)] * len(eqn.outvars)
    largest = max((size_in_bytes(v.aval) for v in eqn.outvars), default=0)
    if not any(inputs):
        return Cost(shared_bytes=largest), outputs
    if name == "custom_linear_solve":
        # Of its four programs only this one runs. Its constants come after those of the first two.
        lengths = eqn.params["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        inputs = inputs[start : start + lengths.solve] + inputs[sum(lengths) :]
        inner = [eqn.params["jaxprs"].solve.jaxpr]
    elif (branch := cpu_branch(eqn)) is not None:
        inner = [eqn.params["branches"][branch if cpu else -1].jaxpr]
    else:
        inner = [] if name.startswith(_LOOPS_OVER_ELEMENTS) else list(jaxprs_in_params(eqn.params))
    if not inner:
        return _operation(eqn)._replace(largest_bytes=largest), outputs

    if name in ("scan", "while"):
        # Assume that the whole carry varies. It is recognised by having a result's shape.
        carried = [v.aval.shape for v in eqn.outvars]  # type: ignore[attr-defined]
        shapes = [getattr(atom.aval, "shape", None) for atom in eqn.invars]
        inputs = [flag or shape in carried for flag, shape in zip(inputs, shapes, strict=True)]
    padded = [True] * max(len(sub.invars) for sub in inner) + inputs
    parts = [_propagate(sub, tuple(padded[len(padded) - len(sub.invars) :]), cpu) for sub in inner]
    if name == "jit":
        cost, outputs = parts[0]
        # XLA never stores the terms of a fused sum.
        fused = eqn.params["name"] == FUSED_SUM
        return cost._replace(largest_bytes=largest) if fused else cost, outputs
    times = (
        eqn.params["length"] if name == "scan" else _ASSUMED_ITERATIONS if name == "while" else 1
    )
    total = Cost(largest_bytes=largest)
    costliest = max((cost for cost, _ in parts), key=lambda cost: cost.work + cost.library_work)
    for cost, _ in parts:
        # Of a conditional's branches only one runs.
        total = total.then(cost, cost is costliest if name == "cond" else times)
    return total, outputs


def _operation(eqn: JaxprEqn) -> Cost:
    name = eqn.primitive.name
    given: list[Any]
    given, made = (
        [getattr(atom.aval, "shape", ()) for atom in atoms] for atoms in (eqn.invars, eqn.outvars)
    )
    size = max(map(math.prod, made), default=0)
    if name == "dot_general":
        (summed, _), _ = eqn.params["dimension_numbers"]
        return Cost(library_work=size * math.prod(given[0][axis] for axis in summed))
    if name == "conv_general_dilated":
        features = given[1][eqn.params["dimension_numbers"].rhs_spec[0]]
        return Cost(library_work=size * math.prod(given[1]) / max(features, 1))
    if name == "fft":
        return Cost(library_work=size * math.log2(max(size, 2)))
    if name in LAPACK:
        return Cost(library_work=size * given[0][-1])
    if name.startswith(("reduce", "arg")):
        return Cost(work=max(map(math.prod, given)))
    if name == "dynamic_update_slice" or name.startswith("scatter"):
        return Cost(work=math.prod(given[1]))
    return Cost(work=0 if name in _FREE else size)
