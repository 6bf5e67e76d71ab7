"""A small convex quadratic program, by block principal pivoting (Judice and Pires, 1994)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.drivers.gradients.model import Model, batched_like, eps

# All wrong guesses are changed at once for so many rounds. That can cycle, so later rounds change
# only the first, which cannot (Murty's rule).
_BLOCK_ROUNDS = 8


class Step(NamedTuple):
    direction: Array
    multipliers: Array
    sides: Array  # -1 or 1 for a variable held at its lower or upper limit, else 0
    active: Array
    solved: Array


@jax.jit
def solve(
    model: Model, equality: np.ndarray, lower: Array, upper: Array, sides: Array, active: Array
) -> Step:
    """The step between `lower` and `upper` that minimises a scaled model with a positive Hessian.

    `sides` and `active` are the first guess. Each constraint yields a little to a change of its
    multiplier, so the equations have a solution even if constraints are dependent or conflict.
    """
    hessian, jacobian = model.hessian, model.jacobian
    n, m, tolerance = len(sides), len(active), 10 * eps()
    identity = np.eye(n + m, n + m + 1, dtype=hessian.dtype)
    matrix = jnp.block([[hessian, jacobian.T], [jacobian, -30 * eps() * identity[n:, n:-1]]])
    slopes = jnp.concatenate([model.gradient, model.values])
    equations = jnp.concatenate([matrix, -slopes[:, None]], axis=1)
    last_column = np.arange(n + m + 1) == n + m
    # The unknowns are the step and the change of the multipliers, and all have limits.
    low = jnp.concatenate([lower, jnp.where(equality, -jnp.inf, -model.multipliers)])
    high = jnp.concatenate([upper, np.full(m, np.inf, hessian.dtype)])
    # The solution is a minimum over the step and a maximum over the multipliers.
    signs = np.repeat(np.array([1, -1], hessian.dtype), [n, m])

    def pivot(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, held, _, count = carry
        limits = jnp.where(held > 0, high, low)
        at_limit = jnp.where(last_column, limits[:, None], identity)
        system = jnp.where(held[:, None] == 0, equations, at_limit)
        z = jnp.where(held == 0, _solution(system), limits)
        beyond = jnp.where(z > high + tolerance, 1, jnp.where(z < low - tolerance, -1, held))
        pulled_off = held * signs * (matrix @ z + slopes) > tolerance
        better = jnp.where(pulled_off & (low < high), 0, beyond)
        order = np.arange(n + m, dtype=np.int32)
        first = jnp.where(better != held, order, n + m).min()
        held = jnp.where((count < _BLOCK_ROUNDS) | (order == first), better, held)
        return z, held, first == n + m, count + 1

    held = jnp.concatenate([sides, jnp.where(active, 0, -1).astype(sides.dtype)])
    z, held, solved, _ = lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < _BLOCK_ROUNDS + 10 * (n + m)),
        pivot,
        batched_like(equations, (slopes, held, np.False_, np.int32(0))),
    )
    return Step(z[:n], model.multipliers + z[n:], held[:n], held[n:] == 0, solved)


def _solution(system: Array) -> Array:
    """Solve the equations [A | b]. On a CPU, LU's pivots would add a loop of ten kernels."""
    _, upper = lax.linalg.qr(system, full_matrices=False)
    return lax.linalg.triangular_solve(upper[:, :-1], upper[:, -1:], left_side=True)[:, 0]
