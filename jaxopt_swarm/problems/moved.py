"""Shifted and rotated forms of a problem with a known optimum."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.base.checks import MOST_ROTATED, at_most, whole_number
from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.core.problem.problem import Function, Problem

# A shifted optimum lies in this central share of each range.
_CENTRAL_SHARE = 0.8
# Mirroring gives Schwefel 2.26 a second copy of its optimum. With this penalty weight, the copy is
# about as good as the function's second-best valley.
_FENCE_WEIGHT = 25.0


class Fence(NamedTuple):
    """The original box, for problems that have lower values or no meaning outside it.

    A point outside is mirrored back in, and pays `weight` times its squared relative distance.
    """

    lower: Any
    upper: Any
    weight: Any


class Placement(NamedTuple):
    """The original is scored at `origin + matrix @ (x - optimum)`."""

    optimum: Any
    origin: Any
    matrix: Any
    fence: Fence | None

    def locate(self, x: Array) -> tuple[Array, Array | float]:
        """The point at which to score the original, and the penalty if it had to be mirrored."""
        offset = x - as_float(self.optimum)
        if self.matrix is not None:
            offset = jnp.dot(as_float(self.matrix), offset, precision=lax.Precision.HIGHEST)
        y = as_float(self.origin) + offset
        if self.fence is None:
            return y, 0.0
        lower, upper, weight = map(as_float, self.fence)
        width = upper - lower
        beyond = jnp.maximum(jnp.maximum(lower - y, y - upper), 0) / width
        mirrored = upper - jnp.abs(jnp.mod(y - lower, 2 * width) - width)
        return jnp.where(beyond > 0, mirrored, y), weight * jnp.mean(beyond**2)


# The two wrappers compare by value, so that a problem with another seed reuses compiled programs.
@dataclasses.dataclass(frozen=True)
class _MovedObjective:
    fun: Function

    @property
    def noise_is_optional(self) -> bool:
        return getattr(self.fun, "noise_is_optional", False)

    def __call__(self, x: Array, *rest: Any) -> Array:
        *key, placement = rest
        y, penalty = placement.locate(x)
        return self.fun(y, *key) + penalty


@dataclasses.dataclass(frozen=True)
class _MovedConstraints:
    ineq: Function

    def __call__(self, x: Array, placement: Placement) -> Any:
        return self.ineq(placement.locate(x)[0])


def moved(problem: Problem, shift: int | None, rotate: int | None, fenced: bool) -> Problem:
    """Move the optimum, rotate the problem about it, or both. Discrete variables do not move."""
    lower, upper, optimum = problem.lower, problem.upper, problem.x_opt.copy()
    width = upper - lower
    free = np.setdiff1d(np.flatnonzero(~problem.integer), list(problem.choices))
    name, matrix = problem.name, None
    if shift is not None:
        fractions = _generator("shift", shift).uniform(-0.5, 0.5, problem.dim) * _CENTRAL_SHARE
        optimum[free] = (lower + (0.5 + fractions) * width)[free]
        name = f"{name}_shifted"
    if rotate is not None:
        rotation = np.eye(at_most(MOST_ROTATED, "dim with rotate", problem.dim))
        rotation[np.ix_(free, free)] = _rotation(_generator("rotate", rotate), len(free))
        # The rotation acts on coordinates scaled to equal ranges. In a cube the scales cancel.
        matrix = width[:, None] / width[None, :] * rotation
        name = f"{name}_rotated"
    return placed(problem, optimum, matrix, fenced, name)


def placed(problem: Problem, optimum: Any, matrix: Any, fenced: bool, name: str | None) -> Problem:
    """The problem with its optimum at a given point."""
    fence = (
        Fence(problem.lower, problem.upper, _FENCE_WEIGHT * abs(problem.f_opt)) if fenced else None
    )
    return problem.replace(
        fun=_MovedObjective(problem.fun),
        ineq=problem.ineq and _MovedConstraints(problem.ineq),
        args=(Placement(optimum, problem.x_opt, matrix, fence),),
        name=name,
        f_opt=problem.f_opt,
        x_opt=optimum,
    )


def _generator(purpose: str, seed: int) -> np.random.RandomState:
    # NumPy keeps this generator's stream fixed, so a seed names the same problem for good.
    seed = whole_number(f"{purpose} (a seed)", seed, 0)
    return np.random.RandomState([*divmod(seed, 2**32), ("shift", "rotate").index(purpose)])


def _rotation(generator: np.random.RandomState, dim: int) -> np.ndarray:
    """A uniformly random rotation matrix (Mezzadri, 2007)."""
    q, r = np.linalg.qr(generator.standard_normal((dim, dim)))
    q *= np.sign(np.diag(r))
    q[:, 0] *= np.sign(np.linalg.det(q))
    return q
