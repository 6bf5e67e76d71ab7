"""A problem near one point of the unit box: its derivatives, and the shape of its active set.

The constraints are one vector, with the inequalities first. Hessians are dense.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.drivers.gradients.derivatives import Derivatives


def eps(power: float = 1.0) -> float:
    """A power of the working precision, which all the tolerances are."""
    return float(np.finfo(float_dtype()).eps) ** power


def margin() -> float:
    """A constraint this near is active, and a multiplier this small counts as zero."""
    return eps(0.6)


def batched_like(arrays: PyTree, values: PyTree) -> PyTree:
    """The same values, with every axis that a `vmap` gives the arrays. It compiles to nothing.

    JAX traces a loop again each time that it finds such an axis missing from the carry.
    """
    flags = [lax.slice(jnp.ravel(a), (0,), (0,)).any() for a in jax.tree.leaves(arrays)]
    never = functools.reduce(lax.bitwise_or, flags)
    return jax.tree.map(lambda value: lax.select(never, value, value), values)


class Functions(NamedTuple):
    cost: Callable[[Array], Array]
    constraints: Callable[[Array], Array]
    equality: np.ndarray  # which constraints are equalities
    movable: Array  # which variables are continuous and have room
    derivatives: Derivatives

    def lagrangian(self, u: Array, multipliers: Array, active: Array) -> tuple[Array, Array]:
        """The Lagrangian, and the cost."""
        cost = self.cost(u)
        if not len(active):
            return cost, cost
        # An idle constraint may have no slope, as a norm at 0, and 0 * NaN must not reach the cost.
        values = self.constraints(lax.select(active.any(), u, lax.stop_gradient(u)))
        return cost + jnp.sum(multipliers * jnp.where(active, values, 0)), cost


class Model(NamedTuple):
    cost: Array
    gradient: Array  # of the Lagrangian
    hessian: Array  # of the Lagrangian
    values: Array  # of the constraints
    jacobian: Array
    multipliers: Array

    @classmethod
    def at(cls, functions: Functions, u: Array, multipliers: Array, active: Array) -> "Model":
        """The model in the user's units."""

        def gradient(u: Array) -> tuple[Array, tuple[Array, Array]]:
            slope, cost = jax.grad(functions.lagrangian, has_aux=True)(u, multipliers, active)
            return slope, (cost, slope)

        hessian, (cost, slope) = functions.derivatives.second(gradient, has_aux=True)(u)
        values, jacobian = np.zeros(0, u.dtype), np.zeros((0, len(u)), u.dtype)
        if len(active):
            twice = functions.derivatives.first(
                lambda u: (functions.constraints(u),) * 2, has_aux=True
            )
            jacobian, values = twice(u)
        return cls(cost, slope, hessian, values, jacobian, multipliers)  # type: ignore[arg-type]

    @jax.jit
    def scaled(self, movable: Array) -> tuple["Model", Array, Array]:
        """The model with each function divided by how much it changes across the box.

        Slopes that are not finite become 0. It also returns the cost's and constraints' divisors.
        """

        def usable(slopes: Array, mask: Array) -> Array:
            return lax.select(mask & lax.is_finite(slopes), slopes, jnp.zeros_like(slopes))

        def size(slopes: Array, axis: int | None) -> Array:
            largest = jnp.abs(slopes).max(axis)
            return jnp.where(largest > 0, largest, 1)

        gradient = usable(self.gradient, movable)
        hessian = usable(self.hessian, movable & movable[:, None])
        if not len(self.values):
            scale = size(jnp.maximum(jnp.abs(hessian), jnp.abs(gradient)), None)
            model = self._replace(gradient=gradient / scale, hessian=hessian / scale)
            return model._replace(cost=self.cost / scale), scale, self.values
        jacobian = usable(self.jacobian, movable)
        slope = gradient - self.multipliers @ jacobian
        scale = size(jnp.maximum(jnp.abs(hessian), jnp.abs(slope)), None)
        scales = size(jacobian, 1)
        model = Model(
            self.cost / scale,
            gradient / scale,
            hessian / scale,
            self.values / scales,
            jacobian / scales[:, None],
            self.multipliers * scales / scale,
        )
        return model, scale, scales


ModelAt = Callable[[Array, Array, Array], Model]  # `Model.at` for given functions


class Surface(NamedTuple):
    """Where the active constraints hold and the held variables stay, in a scaled model."""

    tangent: Array  # the projection onto it
    inverse: Array  # the pseudo-inverse of the active constraints' Jacobian
    singular_values: Array  # of that Jacobian; 0 for each dependent or idle constraint
    curvatures: Array  # along it; each direction across it has a curvature of 1
    axes: Array  # a column for each curvature

    @staticmethod
    @jax.jit
    def of(model: Model, free: Array, active: Array) -> "Surface":
        identity = np.eye(len(free), dtype=model.hessian.dtype)
        tangent, inverse, sizes = identity * free, model.jacobian.T, model.values
        if len(active):
            rows = jnp.where(active[:, None] & free, model.jacobian, 0)
            left, sizes, right = lax.linalg.svd(rows, full_matrices=False)
            sizes = jnp.where(sizes > 100 * eps(), sizes, 0)
            inverse = right.T @ jnp.where(sizes[:, None] > 0, left.T / sizes[:, None], 0)
            tangent -= right.T @ jnp.where(sizes[:, None] > 0, right, 0)
            reduced = tangent @ (model.hessian - identity) @ tangent + identity
        else:
            reduced = jnp.where(free & free[:, None], model.hessian, identity)
        axes, curvatures = lax.linalg.eigh(reduced, symmetrize_input=False)
        return Surface(tangent, inverse, sizes, curvatures, axes)

    @property
    def curved(self) -> Array:
        """Which curvatures can be told from zero."""
        return jnp.abs(self.curvatures) > 100 * eps() * jnp.maximum(self.curvatures[-1], 1)
