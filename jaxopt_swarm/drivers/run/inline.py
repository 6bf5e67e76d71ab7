"""All the chunks as one JAX computation, for a call under a transformation."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.cache import keeping
from jaxopt_swarm.backend.compile import is_staged
from jaxopt_swarm.backend.devices import by_platform
from jaxopt_swarm.backend.jaxpr.differentiation import Flat, differentiated_as
from jaxopt_swarm.drivers.result import Result, with_records
from jaxopt_swarm.drivers.run.job import Job
from jaxopt_swarm.drivers.run.plan import Layout, Plan
from jaxopt_swarm.drivers.run.programs import whole_chunk


def run_inline(job: Job, trials: int, plan: Plan) -> Result:
    """The leaves have the axes (problem, trial, ...)."""
    records, leaves, structure = job.records, *jax.tree.flatten(job)
    steps = int(job.steps)
    # These two fields do not shape the program, so they must not cause a recompilation.
    shape = {"trials": trials, "plan": plan._replace(workers=0, trace=None)}
    shapes = []

    def by(steps: int | None, leaves: list[jax.Array]) -> list[jax.Array]:
        job = jax.tree.unflatten(structure, leaves)
        job = job if steps is None else job.replace(slots=records)
        result = _all_chunks(job, steps=steps, **shape)
        result = with_records(result, records, jnp, has_gaps=job.may_end_early)
        shapes.append(jax.tree.structure(result))
        return jax.tree.leaves(result)

    outputs: Flat = functools.partial(by, steps)
    # A loop of unknown length stops when the budget is spent, and under a bare `vmap` it also
    # serves a new budget without compiling. Reverse mode still needs the loop of known length.
    loops = job.budget.cost_varies or (machine.on_cpu(plan.device) and not is_staged())
    if loops and not (plan.calls_python or plan.closes_over_tracers):
        outputs = differentiated_as(functools.partial(by, None), outputs)
    with keeping():
        flat = outputs(leaves)
    return jax.tree.unflatten(shapes[0], flat)


@functools.partial(jax.jit, static_argnames=("steps", "trials", "plan"))
def _all_chunks(job: Job, *, steps: int | None, trials: int, plan: Plan) -> Result:
    problems = len(job.problems)

    def by(layout: Layout) -> Result:
        firsts = range(0, trials, layout.span)
        indices = range(1 if layout.batched else problems)
        starts = np.array(list(itertools.product(indices, firsts)), np.int32)

        def chunk(start: jax.Array) -> Result:
            return whole_chunk(job, start[0], start[1], layout, steps, remat=not plan.calls_python)

        if len(starts) == 1:
            chunks = jax.tree.map(lambda leaf: leaf[None], chunk(jnp.asarray(starts[0])))
        else:
            chunks = lax.map(chunk, starts)

        def gathered(leaf: jax.Array) -> jax.Array:
            rest = leaf.shape[2 + layout.batched :]
            leaf = jnp.swapaxes(leaf, 0, 1) if layout.batched else leaf
            return leaf.reshape(problems, len(firsts) * layout.span, *rest)[:, :trials]

        return jax.tree.map(gathered, chunks)

    if plan.for_accelerators == plan.layout:
        return by(plan.layout)
    # A program traced here may be exported for an accelerator.
    return by_platform(cpu=lambda: by(plan.layout), accelerator=lambda: by(plan.for_accelerators))
