"""RC27 and RC33: structures that are analysed by finite elements."""

import functools
from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxopt_swarm.core.problem.problem import Problem

# The truss has two square bays. Its last two nodes are fixed to the wall.
_NODES = 9.144 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
_BARS = np.array([[2, 4], [0, 2], [3, 5], [1, 3], [2, 3], [0, 1], [3, 4], [2, 5], [1, 2], [0, 3]])
_SPANS = _NODES[_BARS[:, 1]] - _NODES[_BARS[:, 0]]
_LENGTHS = np.linalg.norm(_SPANS, axis=1)
_DENSITY, _MODULUS, _NODE_MASS = 2770, 6.98e10, 454


def truss_weight(area: Array) -> Array:
    """RC27: a truss of ten bars. The variables are their cross-sections, in square metres."""
    return _DENSITY * jnp.sum(_LENGTHS * area)


def truss_limits(area: Array) -> Array:
    """The three lowest natural frequencies must reach 7, 15 and 20 Hz."""
    stiffness, mass = (jnp.sum(area[:, None, None] * each, axis=0) for each in _bar_matrices())
    factor = jnp.linalg.cholesky(mass + _NODE_MASS * np.eye(8))
    half = solve_triangular(factor, stiffness, lower=True)
    squares = jnp.linalg.eigvalsh(solve_triangular(factor, half.T, lower=True))
    return 2 * pi * np.array([7, 15, 20]) / jnp.sqrt(squares[:3]) - 1


@functools.cache
def _bar_matrices() -> tuple[np.ndarray, np.ndarray]:
    """Each bar's stiffness and consistent mass for a unit area, over the 8 free displacements."""
    stiffness, mass = [], []
    for ends, span, length in zip(np.eye(6)[_BARS, :4], _SPANS, _LENGTHS, strict=True):
        stretch = np.kron(ends[1] - ends[0], span / length)
        stiffness.append(_MODULUS / length * np.outer(stretch, stretch))
        mass.append(_DENSITY * length / 6 * np.kron(ends.T @ [[2, 1], [1, 2]] @ ends, np.eye(2)))
    return np.array(stiffness), np.array(mass)


# The cantilever is 3 elements long and 10 high. Elements and nodes count down each column.
_COLUMN, _ROW = np.divmod(np.arange(30), 10)
_CORNERS = (11 * _COLUMN + _ROW)[:, None] + np.array([0, 11, 12, 1])
_DISPLACEMENTS = (2 * _CORNERS[:, :, None] + np.arange(2)).reshape(30, 8)
_FIXED, _ALL = 22, 88


def compliance(density: Array) -> Array:
    """RC33: topology optimization of a loaded cantilever. The variables are element densities."""
    return jnp.sum(density**3 * _strain_energies(density))


def sensitivities(density: Array) -> Array:
    """The compliance's derivatives, averaged over neighbours. None is ever positive."""
    weights = np.maximum(1.5 - np.hypot(_COLUMN[:, None] - _COLUMN, _ROW[:, None] - _ROW), 0)
    weighted = -3 * density**3 * _strain_energies(density)
    return jnp.dot(weights / weights.sum(axis=1, keepdims=True), weighted) / density


def _strain_energies(density: Array) -> Array:
    """Twice the energy that each element would hold if it were solid."""
    element, at = _element_stiffness(), _DISPLACEMENTS
    parts = density[:, None, None] ** 3 * element[None]
    stiffness = jnp.zeros((_ALL, _ALL)).at[at[:, :, None], at[:, None, :]].add(parts)
    load = -1e4 * np.eye(_ALL - _FIXED)[-1]
    moved = jnp.pad(jnp.linalg.solve(stiffness[_FIXED:, _FIXED:], load), (_FIXED, 0))[at]
    return jnp.sum(jnp.dot(moved, element) * moved, axis=1)


@functools.cache
def _element_stiffness() -> np.ndarray:
    """A bilinear unit square in plane stress, integrated exactly at four Gauss points."""
    modulus, poisson = 2.06e8, 0.3
    law = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]])
    sign_x, sign_y = corners = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    total = np.zeros((8, 8))
    for x, y in corners.T / np.sqrt(3):
        along_x, along_y = sign_x * (1 + sign_y * y) / 2, sign_y * (1 + sign_x * x) / 2
        strain = np.kron(along_x, [[1, 0], [0, 0], [0, 1]])
        strain += np.kron(along_y, [[0, 0], [0, 1], [1, 0]])
        total += strain.T @ law @ strain / 4
    return modulus / (1 - poisson**2) * total


PROBLEMS = {
    27: Problem(truss_weight, 0.645e-4, 50e-4, dim=10, ineq=truss_limits),
    33: Problem(compliance, 0.001, 1, dim=30, ineq=sensitivities),
}
