"""Our programs and evosax's, compiled for a GPU and counted."""

import math
import os
from typing import NamedTuple

import jax
import numpy as np

import jaxopt_swarm as js
from bench.gpu import counting, gpus
from bench.peers.contenders import evosax_trial
from jaxopt_swarm.backend.devices import as_accelerator
from jaxopt_swarm.backend.jaxpr.reading import size_in_bytes
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.drivers.run.job import make_job
from jaxopt_swarm.drivers.run.plan import make_plan
from jaxopt_swarm.drivers.run.programs import STATIC_SEGMENT, as_launched, lower

KEY = jax.ShapeDtypeStruct((2,), np.uint32)


class Size(NamedTuple):
    trials: int = 4096
    members: int = 50
    dim: int = 30
    steps: int = 100

    @property
    def coordinates(self):
        return self.trials * self.members * self.dim

    @property
    def population_bytes(self):
        return self.coordinates * float_dtype().itemsize


class Cost(NamedTuple):
    events: list[counting.Event]  # of one step, with its share of the set-up
    temporaries: int  # bytes, apart from the programs' arguments and results
    memory: int  # bytes, with them
    largest_constant: int  # bytes
    seconds: float  # of CPU time, to trace and compile

    @property
    def launches(self):
        return counting.launches(self.events)

    @property
    def moved(self):
        return counting.moved(self.events)

    @property
    def operations(self):
        return counting.operations(self.events)

    @property
    def waits(self):
        return counting.waits(self.events)


def _cpu_seconds():
    """CPU time, including that of the assembler, which is a process of its own."""
    return sum(os.times()[:4])


def _shapes_on(gpu, tree):
    there = jax.sharding.make_single_device_sharding(gpus.device(gpu))
    types = jax.tree.map(lambda a: a if hasattr(a, "sharding") else jax.typeof(a), tree)
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), types)


def _counted(runs, steps, started):
    """The cost of a step, from pairs of a compiled program and how often it runs."""
    seconds, events, sizes = _cpu_seconds() - started, [], []
    for compiled, times in runs:
        program, memory = counting.Program(compiled.as_text()), compiled.memory_analysis()
        events += counting.repeated(program.events(), times / steps)
        # The newest JAX passes large constants as further arguments.
        passed = sum(map(size_in_bytes, jax.tree.leaves(compiled.in_avals)))
        constant = max(program.largest_constant(), memory.argument_size_in_bytes - passed)
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes
        held += memory.temp_size_in_bytes - memory.alias_size_in_bytes
        sizes.append((memory.temp_size_in_bytes, held, constant))
    return Cost(events, *map(max, zip(*sizes, strict=True)), seconds)


def of_function(function, *arguments, steps=1, gpu="A100", memory=None):
    """The cost of `jit(function)`, on arguments that need only a shape and a dtype."""
    started = _cpu_seconds()
    with as_accelerator(memory or gpus.GPUS[gpu].memory):
        compiled = jax.jit(function).lower(*_shapes_on(gpu, arguments)).compile()
    return _counted([(compiled, 1)], steps, started)


def of_run(algorithm, problems, *, steps, trials, gpu="A100", memory=None, **settings):
    """The cost of a plain call to `js.run`, on a machine with that GPU."""
    problems = problems if isinstance(problems, list) else [problems]
    started = _cpu_seconds()
    with as_accelerator(memory or gpus.GPUS[gpu].memory):
        job = make_job(algorithm, problems, 0, steps=steps, max_evals=None, **settings)
        layout = make_plan(job, trials, None).layout
        lowered = lower(_shapes_on(gpu, as_launched(job, layout)), layout)
        begin, advance = (program.compile() for program in lowered)
    chunks = math.ceil(trials / layout.span) * (1 if layout.batched else len(problems))
    segments = math.ceil(steps / STATIC_SEGMENT)
    return _counted([(begin, chunks), (advance, chunks * segments)], steps, started)


def _setting(name, size):
    return js.algorithms.get(name, pop_size=size.members), js.problems.get("rastrigin", size.dim)


def of_algorithm(name, size, gpu="A100", problems=None):
    """On Rastrigin, or on a list of the named problems."""
    algorithm, problem = _setting(name, size)
    if problems:
        problem = [js.problems.get(each, size.dim) for each in problems]
    return of_run(algorithm, problem, steps=size.steps, trials=size.trials, gpu=gpu)


def of_evosax(name, size, gpu="A100"):
    trial = jax.vmap(evosax_trial(name, size.members, size.dim, size.steps))
    return of_function(
        lambda key: trial(jax.random.split(key, size.trials)), KEY, steps=size.steps, gpu=gpu
    )


def floor(name, size):
    """The bytes of all the trials' states, read once and written once."""
    algorithm, problem = _setting(name, size)
    state = jax.eval_shape(lambda: algorithm.init(0, problem, steps=size.steps))
    return 2 * size.trials * sum(map(size_in_bytes, jax.tree.leaves(state)))
