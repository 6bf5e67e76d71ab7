"""The best point as a differentiable function of the problem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_swarm.backend.jaxpr.differentiation import undifferentiated
from jaxopt_swarm.base.numerics import divide, standard_promotion
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.problem.variables import mask_of
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.gradients import stationary
from jaxopt_swarm.drivers.run import trial
from jaxopt_swarm.drivers.run.job import Job, make_job


class ArgminInfo(NamedTuple):
    status: Array  # an `Optimality`
    evals: Array  # of the global search


def argmin(
    algorithm: Algorithm | str,
    problem: Problem,
    key: Any,
    *,
    steps: int | None = None,
    max_evals: int | None = None,
    x0: PyTree = None,
    full_output: bool = False,
) -> Any:
    """Find the global best point, refine it, and differentiate the optimality conditions there.

    Derivatives reach the problem's `args`, its bounds and whatever its functions close over, in
    forward and reverse mode. Their memory does not depend on the steps. Active bounds and
    constraints are respected, and integer and choice variables are held fixed. The functions must
    be twice differentiable near the best point.

    Where the conditions do not define a derivative, the derivative is NaN and the status says why.

    Args:
        algorithm, problem, key, steps, max_evals, x0: as for `run`, for one problem.
        full_output: return `(x, info)`, where `info.status` is an `Optimality` and `info.evals`
            counts the global search's evaluations.
    """
    # The functions are traced here, and an accelerator's default products are too coarse.
    with jax.default_matmul_precision("highest"):
        job = make_job(
            algorithm, [problem], key, steps=steps, max_evals=max_evals, x0=x0, history=0
        )
    task = job.problems.groups[0].task
    if task.noisy or task.host is not None:
        raise ValueError("argmin needs derivatives, so it takes no noisy or host problem.")
    x, info = _argmin(job, task)
    return (x, info) if full_output else x


@jax.jit
@standard_promotion()
@jax.default_matmul_precision("highest")
def _argmin(job: Job, problem: SingleTask) -> tuple[PyTree, ArgminInfo]:
    box, (integers, choices, _) = problem.box, problem.variables
    discrete = mask_of((*integers, *dict(choices)), problem.dim)

    def position(found: Array, u: Array) -> Array:
        """The values at fractions `u` of the box. This form is exact at both bounds."""
        x = problem.variables.decode(jnp, (1 - u) * box.lower + u * box.upper, problem.limits)
        return jnp.where(discrete, found, x)

    def values(found: Array, u: Array) -> Array:
        f, g, h = problem.values(position(found, u), None)
        return jnp.concatenate([problem.sign * f[None], g, h])

    def solve() -> tuple[Array, Array, stationary.Solution]:
        spec = trial.TrialSpec.of(job, jnp.int32(0))
        carry = trial.init(job, spec, jnp.int32(0))
        result = trial.finish(spec, trial.advance(job, spec, carry, job.steps, trial.LoopConfig()))
        found = bounds.flatten(result.best_x)
        inequalities = jax.eval_shape(problem.values, found, None)[1].size
        u = divide(problem.encode(found) - box.lower, box.width)
        movable = ~discrete & (box.width > 0)
        raw = functools.partial(values, found)
        return found, result.evals, stationary.refine(raw, u, movable, inequalities)

    found, evals, solution = undifferentiated(solve)
    conditions = functools.partial(
        stationary.conditions,
        lambda u: values(found, u) / solution.scales,
        solution.u,
        solution.free,
        solution.active,
    )
    z = lax.custom_root(
        conditions,
        jnp.append(solution.u, solution.multipliers),
        lambda _, z: z,
        lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y),
    )
    x = _nan_derivative_unless(solution.status == 0, position(found, z[: problem.dim]))
    return bounds.unflatten(x, problem.lower), ArgminInfo(solution.status, evals)


@jax.custom_jvp
def _nan_derivative_unless(trusted: Array, x: Array) -> Array:
    return x


_nan_derivative_unless.defjvps(
    None, lambda tangent, _, trusted, x: tangent * jnp.where(trusted, 1, jnp.nan)
)
