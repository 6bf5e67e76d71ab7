"""The best point as a differentiable function of the problem."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_swarm.backend.cache import keeping
from jaxopt_swarm.backend.compile import is_eager
from jaxopt_swarm.backend.jaxpr.differentiation import undifferentiated
from jaxopt_swarm.backend.jaxpr.reading import summarize
from jaxopt_swarm.base.checks import unknown
from jaxopt_swarm.base.numerics import divide, float_dtype, standard_promotion
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.problem import bounds, calling
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.problem.variables import mask_of
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.gradients import implicit
from jaxopt_swarm.drivers.gradients.derivatives import FORWARD, Derivatives, backward_only
from jaxopt_swarm.drivers.gradients.descent import descend
from jaxopt_swarm.drivers.gradients.info import ArgminInfo
from jaxopt_swarm.drivers.gradients.model import Functions, Model
from jaxopt_swarm.drivers.gradients.stationary import Optimality, Solution, judge
from jaxopt_swarm.drivers.result import Result
from jaxopt_swarm.drivers.run import trial
from jaxopt_swarm.drivers.run.job import Job, make_job

_UNDEFINED = ("nan", "zero", "least_squares")


def argmin(
    algorithm: Algorithm | str,
    problem: Problem,
    key: Any,
    *,
    steps: int | None = None,
    max_evals: int | None = None,
    x0: PyTree = None,
    full_output: bool = False,
    undefined: Literal["nan", "zero", "least_squares"] = "nan",
) -> Any:
    """Find the global best point, refine it, and differentiate the optimality conditions there.

    Derivatives reach the problem's `args`, its bounds and whatever its functions close over, in
    forward and reverse mode. Their memory does not depend on the steps. Active bounds and
    constraints are respected, even if they are redundant, and integer and choice variables are held
    fixed. The functions must be twice differentiable near the best point, and need only a backward
    rule.

    Args:
        algorithm, problem, key, steps, max_evals, x0: as for `run`, for one problem.
        full_output: return `(x, info)`. `info` unpacks as `(status, evals)`: an `Optimality`, and
            the count of the global search's evaluations. It also has `fun`, `feasible`,
            `ineq_multipliers`, `eq_multipliers`, `search_feasible` and `moved`.
        undefined: the derivative where the status says that there is none. With "nan", an example
            that the loss masks out still contributes nothing. "zero" gives 0. "least_squares"
            solves the linearised conditions as nearly as it can, with no move in a flat direction
            and every active constraint kept; it gives 0 if the point is not stationary.
    """
    if undefined not in _UNDEFINED:
        raise ValueError(unknown("value of undefined", undefined, _UNDEFINED))
    # The functions are traced here, and an accelerator's default products are too coarse.
    with jax.default_matmul_precision("highest"):
        job = make_job(
            algorithm, [problem], key, steps=steps, max_evals=max_evals, x0=x0, history=0
        )
        task = job.problems.groups[0].task
        if is_eager():
            # Only a traced function shows what it closes over, which derivatives must reach.
            with jax.disable_jit(False):
                task = SingleTask.of(problem)
    if task.noisy or task.host is not None:
        raise ValueError("argmin needs derivatives, so it takes no noisy or host problem.")
    # A value that several functions share must count as one parameter, or a change of it would
    # seem to move one constraint without the other.
    firsts: dict[int, int] = {}
    sources = tuple(
        firsts.setdefault(id(leaf), place) if isinstance(leaf, jax.core.Tracer) else place
        for place, leaf in enumerate(jax.tree.leaves(task))
    )
    with keeping():
        x, info = _argmin(job, task, sources, undefined)
    return (x, info) if full_output else x


@functools.partial(jax.jit, static_argnames=("sources", "undefined"))
@standard_promotion()
@jax.default_matmul_precision("highest")
def _argmin(
    job: Job, problem: SingleTask, sources: tuple[int, ...], undefined: str
) -> tuple[PyTree, ArgminInfo]:
    arrays, structure = jax.tree.flatten(problem)
    found = jax.ShapeDtypeStruct((problem.dim,), float_dtype())
    _, g, h = jax.eval_shape(problem.values, found, None)
    equality, derivatives = np.arange(g.size + h.size) >= g.size, _derivatives(problem, found)

    def task(arrays: list[Any]) -> SingleTask:
        return jax.tree.unflatten(structure, [arrays[source] for source in sources])

    family = implicit.Family(
        lambda arrays, found: _functions(task(arrays), found, equality, derivatives),
        lambda arrays, found, u: _position(task(arrays), found, u),
        tuple(set(jax.tree.leaves(task(list(range(len(arrays)))).args))),
        undefined,
    )

    @jax.jit
    def solve() -> tuple[Result, Array, Solution]:
        spec = trial.TrialSpec.of(job, jnp.int32(0))
        carry = trial.init(job, spec, jnp.int32(0))
        result = trial.finish(spec, trial.advance(job, spec, carry, job.steps, trial.LoopConfig()))
        found, cost, box = bounds.flatten(result.best_x), problem.sign * result.best_f, problem.box
        start = divide(problem.encode(found) - box.lower, box.width)
        functions = family.functions(arrays, found)
        # Both stages use this, and as a `jit` it is traced once.
        model_at = jax.jit(functools.partial(Model.at, functions))
        last = descend(functions, model_at, start)
        # The refined point must be no worse than the search's own, apart from what the search
        # gained by using up its tolerance on equalities.
        gain = problem.eq_tol * jnp.abs(last.multipliers[g.size :]).sum() if h.size else 0
        highest = jnp.where(result.feasible, cost + 2 * gain, jnp.inf)
        solution = judge(functions, model_at, last, highest)
        refined = solution.status != int(Optimality.NOT_STATIONARY)
        u = jnp.where(refined, solution.u, start)
        solution = solution._replace(u=u, cost=jnp.where(refined, solution.cost, cost))
        return result, jnp.abs(u - start).max(), solution

    result, moved, solution = undifferentiated(solve)
    outputs, status = implicit.differentiable(
        family, arrays, bounds.flatten(result.best_x), solution
    )
    refined = status != int(Optimality.NOT_STATIONARY)
    multipliers = outputs.multipliers * solution.scale / solution.scales
    multipliers = jnp.where(refined, multipliers, jnp.nan)
    return bounds.unflatten(outputs.x, problem.lower), ArgminInfo(
        status,
        result.evals,
        fun=problem.sign * outputs.cost,
        feasible=refined | result.feasible,
        ineq_multipliers=multipliers[: g.size],
        eq_multipliers=multipliers[g.size :],
        search_feasible=result.feasible,
        moved=moved,
    )


def _discrete(problem: SingleTask) -> np.ndarray:
    integers, choices, _ = problem.variables
    return mask_of((*integers, *dict(choices)), problem.dim)


def _position(problem: SingleTask, found: Array, u: Array) -> Array:
    """The values at fractions `u` of the box. This form is exact at both bounds."""
    box, discrete = problem.box, _discrete(problem)
    x = problem.variables.decode(jnp, (1 - u) * box.lower + u * box.upper, problem.limits)
    return jnp.where(discrete, found, x) if discrete.any() else x


def _functions(
    problem: SingleTask, found: Array, equality: np.ndarray, derivatives: Derivatives
) -> Functions:
    def arguments(u: Array) -> tuple[Any, ...]:
        return bounds.unflatten(_position(problem, found, u), problem.lower), *problem.args

    def cost(u: Array) -> Array:
        return problem.sign * calling.objective(problem.fun, *arguments(u))

    def constraints(u: Array) -> Array:
        inputs = arguments(u)
        g = calling.constraint("ineq", problem.ineq, *inputs)
        return jnp.concatenate([g, calling.constraint("eq", problem.eq, *inputs)])

    movable = ~_discrete(problem) & (problem.box.width > 0)
    return Functions(cost, constraints, equality, movable, derivatives)


def _derivatives(problem: SingleTask, x: Any) -> Derivatives:
    def total(x: Array) -> Array:
        return sum(values.sum() for values in problem.values(x, None))  # type: ignore[return-value]

    operations = summarize(jax.make_jaxpr(total)(x).jaxpr).operations
    backward = any(name.startswith("custom_vjp") for name in operations)
    return backward_only(total, x) if backward else FORWARD
