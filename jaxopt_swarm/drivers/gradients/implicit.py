"""The derivative of a solution with respect to its problem, from the optimality conditions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_swarm.base.numerics import standard_promotion
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.drivers.gradients.derivatives import FORWARD
from jaxopt_swarm.drivers.gradients.model import Functions, batched_like, eps
from jaxopt_swarm.drivers.gradients.stationary import Optimality, Solution, generic

# Some of the problem's arrays, by their places among all of them.
Varied = dict[int, Array]


class Family(NamedTuple):
    """How a problem depends on its arrays. It must close over no tracer."""

    functions: Callable[[list[Any], Array], Functions]  # of the arrays and the point that was found
    position: Callable[[list[Any], Array, Array], Array]  # of those and a point of the unit box
    arguments: tuple[int, ...]  # the places of the arrays of `args`
    undefined: str  # as for `argmin`


class Outputs(NamedTuple):
    x: Array
    cost: Array
    u: Array
    multipliers: Array  # of the scaled functions


class _SolvedProblem(NamedTuple):
    arrays: list[Any]
    found: Array
    solution: Solution

    def arrays_with(self, varied: Varied) -> list[Any]:
        return [varied.get(place, array) for place, array in enumerate(self.arrays)]


def differentiable(
    family: Family, arrays: list[Any], found: Array, solution: Solution
) -> tuple[Outputs, Array]:
    """The solution as a function of the problem's arrays, and its final status."""
    point = _SolvedProblem(arrays, found, solution)
    arguments = tuple(place for place in family.arguments if _is_real(arrays[place]))
    return _outputs(family, point, _pulled_apart(family, point, arguments))


def _status(solution: Solution, apart: dict[int, Array]) -> Array:
    if not apart:
        return solution.status
    degenerate = (solution.status == 0) & jnp.stack([mask.any() for mask in apart.values()]).any()
    return jnp.where(degenerate, int(Optimality.DEGENERATE), solution.status)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _outputs(
    family: Family, point: _SolvedProblem, apart: dict[int, Array]
) -> tuple[Outputs, Array]:
    arrays, found, solution = point
    x = family.position(arrays, found, solution.u)
    x = lax.select(solution.status == int(Optimality.NOT_STATIONARY), found, x)
    outputs = Outputs(x, solution.cost, solution.u, solution.multipliers), _status(solution, apart)
    # JAX fails if `vmap` gives a derivative an axis that its value lacks.
    return batched_like([array for array in arrays if _is_real(array)], outputs)


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


@functools.partial(_outputs.defjvp, symbolic_zeros=True)
@standard_promotion()
@jax.default_matmul_precision("highest")
def _(family: Family, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    point, apart = primals
    solution = point.solution
    changes = {
        place: change
        for place, change in enumerate(tangents[0].arrays)
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }
    if others := tuple(place for place in changes if place not in apart):
        apart = apart | _pulled_apart(family, point, others)
    outputs, status = _outputs(family, point, apart)

    if family.undefined == "least_squares":
        usable = solution.status != int(Optimality.NOT_STATIONARY)
        undefined = dict.fromkeys(changes, ~usable)
    else:
        usable = solution.status == 0
        undefined = {place: ~usable | apart.get(place, False) for place in changes}
    # The problem's own slopes may be NaN here. The mask on the way in keeps them out of reverse
    # mode, and the one on the way out keeps them out of forward mode.
    defined = {place: jnp.where(undefined[place], 0, change) for place, change in changes.items()}
    slopes = _slopes(family, point, outputs, defined)
    slopes = jax.tree.map(lambda slope: jnp.where(usable, slope, 0), slopes)
    if family.undefined == "nan" and changes:
        # Two steps, since a sum of changes could cancel in either direction of the chain rule.
        spoilt = sum(mark.real.sum() for mark in _nan_unless_zero(undefined, changes).values())
        marks = jax.tree.map(lambda slope: jnp.full_like(slope, spoilt), slopes)
        marks = _nan_unless_zero(Outputs(*[np.True_] * 4), marks)  # type: ignore[arg-type]
        slopes = jax.tree.map(jnp.add, slopes, marks)
    return (outputs, status), (slopes, np.zeros(status.shape, jax.dtypes.float0))


def _nan_unless_zero(masks: PyTree, changes: PyTree) -> PyTree:
    """Multiply by NaN where a mask holds and by 0 elsewhere, but let 0 * NaN be 0.

    A linear solve is the one place where JAX takes any function as linear and as its own transpose.
    """

    def multiply(_: Any, changes: PyTree) -> PyTree:
        return jax.tree.map(
            lambda mask, c: jnp.where(mask & (c != 0), jnp.nan, jnp.zeros_like(c)), masks, changes
        )

    return lax.custom_linear_solve(lambda same: same, changes, multiply, symmetric=True)


def _lagrangian(
    family: Family, point: _SolvedProblem, varied: Varied, u: Array, weights: Array
) -> Array:
    """The scaled Lagrangian."""
    solution = point.solution
    functions = family.functions(point.arrays_with(varied), point.found)
    multipliers = weights * solution.scale / solution.scales
    return functions.lagrangian(u, multipliers, solution.active)[0] / solution.scale


def _conditions(
    family: Family, point: _SolvedProblem, varied: Varied, z: Array
) -> tuple[Array, Array]:
    """The Lagrangian and its gradient in z = (u, multipliers), which is zero at a solution."""
    n = len(point.solution.u)
    return jax.value_and_grad(lambda z: _lagrangian(family, point, varied, z[:n], z[n:]))(z)


def _slopes(family: Family, point: _SolvedProblem, outputs: Outputs, changes: Varied) -> Outputs:
    """How the outputs change with the arrays, if the active set stays as it is."""
    solution, u = point.solution, outputs.u
    varied = {place: point.arrays[place] for place in changes}
    z = jnp.concatenate([u, outputs.multipliers])
    functions = family.functions(point.arrays, point.found)
    if functions.derivatives == FORWARD:
        conditions = functools.partial(_conditions, family, point, z=z)
        _, (rise, residual) = jax.jvp(conditions, (varied,), (changes,))
    else:
        # Only reverse mode reaches the arrays, so these Jacobians are formed whole.
        def pulls(u: Array) -> tuple[Varied, Varied]:
            # With u among the inputs, every `custom_vjp` that it reaches gives way to its rules.
            gradient, _ = jax.grad(_lagrangian, (2, 3))(family, point, varied, u, z[len(u) :])
            return gradient, gradient

        def constraints(varied: Varied) -> Array:
            return family.functions(point.arrays_with(varied), point.found).constraints(u)

        def along(jacobians: Varied, axes: Callable[[int], Any]) -> Array:
            return sum(jnp.tensordot(jacobians[i], c, axes(c.ndim)) for i, c in changes.items())  # type: ignore[return-value]

        mixed, gradient = functions.derivatives.second(pulls, has_aux=True)(u)
        rise, residual = along(gradient, int), along(mixed, lambda k: (list(range(k)),) * 2)
        if len(solution.active):
            shifts = along(jax.jacrev(constraints)(varied), int) / solution.scales
            residual = jnp.concatenate([residual, shifts])

    residual = jnp.where(jnp.concatenate([solution.free, solution.active]), residual, 0)
    du, multipliers = jnp.split(_inverse(family, point, z) @ -residual, [len(u)])
    _, dx = jax.jvp(
        lambda varied, u: family.position(point.arrays_with(varied), point.found, u),
        (varied, u),
        (changes, du),
    )
    return Outputs(dx, rise * solution.scale, du, multipliers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse(family: Family, point: _SolvedProblem, z: Array) -> Array:
    """The inverse that is already known, with the rule that higher derivatives need."""
    return point.solution.inverse


@functools.partial(_inverse.defjvp, symbolic_zeros=True)
@standard_promotion()
@jax.default_matmul_precision("highest")
def _(family: Family, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (point, z), dz = primals, tangents[1]
    changes = {i: c for i, c in enumerate(tangents[0].arrays) if not isinstance(c, SymbolicZero)}
    dz = jnp.zeros_like(z) if isinstance(dz, SymbolicZero) else dz
    hessian = jax.jacfwd(lambda varied, z: _conditions(family, point, varied, z)[1], 1)
    _, change = jax.jvp(hessian, ({i: point.arrays[i] for i in changes}, z), (changes, dz))
    used = jnp.concatenate([point.solution.free, point.solution.active])
    inverse = _inverse(family, point, z)
    return inverse, -inverse @ jnp.where(used & used[:, None], change, 0) @ inverse


def _pulled_apart(
    family: Family, point: _SolvedProblem, places: tuple[int, ...]
) -> dict[int, Array]:
    """For the arrays at these places, the entries whose change parts redundant constraints.

    Under the weights `dependence`, such constraints add up to a function that is zero all along
    their surface. It must stay so when an entry changes.
    """
    if not len(point.solution.active):
        return {}
    point = lax.stop_gradient(point)
    solution, derivatives = point.solution, family.functions(point.arrays, point.found).derivatives
    varied = {place: point.arrays[place] for place in places}
    along = solution.tangent @ generic(len(solution.u))
    typical = jnp.where(solution.active, generic(len(solution.active)), 0)

    def total(varied: Varied, u: Array, weights: Array) -> Array:
        values = family.functions(point.arrays_with(varied), point.found).constraints(u)
        return weights @ (values / solution.scales)

    def pulls(t: Array) -> tuple[Any, Any]:
        u, weights = solution.u + t[0] * along, jnp.stack([solution.dependence, typical])
        gradients = jax.vmap(jax.grad(total, (0, 1)), (None, None, 0))(varied, u, weights)
        return gradients, gradients[0]

    (turns, bends), shifts = derivatives.second(pulls, has_aux=True)(jnp.zeros(1, along.dtype))

    def matters(array: Array, slopes: Array) -> Array:
        own, usual = jnp.abs(slopes)
        return (own > eps(0.5) * usual) & (own * jnp.maximum(jnp.abs(array), 1) > 100 * eps())

    # Constraints that only touch, as a ball in a box, part whichever way the point moves.
    bends = jnp.abs(jnp.where(solution.free, bends[..., 0], 0) @ solution.tangent).max(axis=1)
    touch = bends[0] > eps(0.5) * (1 + bends[1])
    masks = {
        place: touch | matters(array, shifts[place]) | matters(array, turns[place][..., 0])
        for place, array in varied.items()
    }
    # The extra entry reports that even if there are no parameters.
    return masks | {-1: touch}
