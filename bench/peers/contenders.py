"""Each library's way to run an algorithm on 30-D Rastrigin with 50 members for 100 steps.

A contender is a function of the algorithm's name there, and of whether the objective is the
library's own. It returns `turn(seed)`, which gives the evaluations spent and each trial's best.
Each imports its own library, since no one environment holds them all. Coefficients are the
library's defaults.
"""

import ctypes
import functools
import importlib
import subprocess
import tempfile
from pathlib import Path

import numpy as np

DIM, SIZE, STEPS, BOUND = 30, 50, 100, 5.12
BATCH, COMPILED_TRIALS = 256, 16
FULL_TRIAL = SIZE * (STEPS + 1)
# evosax's names for the algorithms that we share. Its GA and random search follow other rules.
EVOSAX = {"pso": "PSO", "de": "DifferentialEvolution", "cmaes": "CMA_ES", "sep_cmaes": "Sep_CMA_ES"}


def rastrigin(xp, x, axis=None):
    """As a user would write it."""
    return xp.sum(x**2 - 10 * xp.cos(2 * np.pi * x) + 10, axis=axis)


class Counted:
    """The objective in NumPy, which counts the points that it is given."""

    evals = 0

    def __call__(self, x):
        self.evals += x.size // DIM
        return rastrigin(np, x, axis=0)


def ours(name, built_in, trials=BATCH):
    import jax.numpy as jnp

    import jaxopt_swarm as js

    algorithm = js.algorithms.get(name, pop_size=SIZE)
    written = js.Problem(lambda x: rastrigin(jnp, x), -BOUND, BOUND, dim=DIM)
    problem = js.problems.get("rastrigin", DIM) if built_in else written

    def turn(seed):
        result = js.run(algorithm, problem, seed, steps=STEPS, trials=trials)
        return np.sum(np.asarray(result.evals)), result.best_f

    return turn


def _vmapped(trial, trials):
    import jax

    compiled = jax.jit(jax.vmap(trial))
    return lambda seed: (
        trials * FULL_TRIAL,
        np.asarray(compiled(jax.random.split(jax.random.key(seed), trials))),
    )


def plain(name, built_in):
    import jax.numpy as jnp

    rule = getattr(importlib.import_module("plain"), name)
    objective = functools.partial(rastrigin, jnp)
    return _vmapped(functools.partial(rule, objective, BOUND, (SIZE, DIM), STEPS), COMPILED_TRIALS)


def evosax(name, built_in):
    return _vmapped(evosax_trial(name), BATCH)


def evosax_trial(name, size=SIZE, dim=DIM, steps=STEPS):
    """A function from a key to one trial's best value."""
    import jax
    import jax.numpy as jnp
    from evosax import algorithms

    strategy = getattr(algorithms, name)(population_size=size, solution=jnp.zeros(dim))
    params, score = strategy.default_params, functools.partial(rastrigin, jnp, axis=1)

    def step(state, key):
        asking, telling = jax.random.split(key)
        x, state = strategy.ask(asking, state, params)
        return strategy.tell(telling, x, score(x), state, params)[0], None

    def trial(key):
        keys = jax.random.split(key, steps + 3)
        x = jax.random.uniform(keys[0], (size, dim), minval=-BOUND, maxval=BOUND)
        if "CMA_ES" in name:  # it scores no first population, and so takes one more step
            state, keys = strategy.init(keys[1], x[0], params), keys[2:]
        else:
            state, keys = strategy.init(keys[1], x, score(x), params), keys[3:]
        return jax.lax.scan(step, state, keys)[0].best_fitness

    return trial


def mealpy(name, built_in):
    import mealpy

    def turn(seed):
        objective = Counted()
        bounds = mealpy.FloatVar(lb=[-BOUND] * DIM, ub=[BOUND] * DIM)
        problem = {"obj_func": objective, "bounds": bounds, "minmax": "min", "log_to": None}
        best = mealpy_model(name, STEPS).solve(problem, seed=seed)
        return objective.evals, best.target.fitness

    return turn


def mealpy_model(name, steps):
    module, kind = name.split(".")
    kind = getattr(getattr(importlib.import_module("mealpy"), module), kind)
    return kind(epoch=steps, pop_size=SIZE)


def niapy(name, built_in):
    from niapy.algorithms import basic, modified, other
    from niapy.problems import Problem
    from niapy.task import Task

    kind = next(getattr(group, name) for group in (basic, modified, other) if hasattr(group, name))

    class Objective(Problem):
        def _evaluate(self, x):
            return rastrigin(np, x)

    def turn(seed):
        # L-SHADE shrinks by the share of the evaluations spent, so the budget is given in those.
        task = Task(Objective(DIM, -BOUND, BOUND), max_evals=FULL_TRIAL)
        _, best = kind(population_size=SIZE, seed=seed).run(task)
        return task.evals, best

    return turn


def scipy(name, built_in):
    from scipy.optimize import differential_evolution

    def turn(seed):
        objective, rng = Counted(), np.random.default_rng(seed)
        result = differential_evolution(
            objective,
            [(-BOUND, BOUND)] * DIM,
            strategy=name,
            init=rng.uniform(-BOUND, BOUND, (SIZE, DIM)),
            maxiter=STEPS,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        )
        return objective.evals, result.fun

    return turn


def pygmo(name, built_in, trials=None):
    import pygmo

    class Written:
        def fitness(self, x):
            return [rastrigin(np, x)]

        def get_bounds(self):
            return [-BOUND] * DIM, [BOUND] * DIM

    problem = pygmo.problem(pygmo.rastrigin(DIM) if built_in else Written())
    options = {"ftol": 0, "xtol": 0} if name in ("de", "cmaes") else {}

    def trial(seed):
        algorithm = pygmo.algorithm(getattr(pygmo, name)(gen=STEPS, seed=seed, **options))
        population = algorithm.evolve(pygmo.population(problem, SIZE, seed=seed))
        return population.problem.get_fevals(), population.champion_f[0]

    def turn(seed):
        count = trials or (COMPILED_TRIALS if built_in else 2)
        evals, best = zip(*(trial(seed * count + k) for k in range(count)), strict=True)
        return sum(evals), best

    return turn


def minionpy(name, built_in):
    import minionpy

    def turn(seed):
        objective, box = Counted(), [(-BOUND, BOUND)] * DIM
        options = {"population_size": SIZE, "x_tol": 0.0}
        result = minionpy.Minimizer(
            lambda x: objective(np.transpose(x)).tolist(),
            box,
            None,
            name,
            FULL_TRIAL,
            seed=seed,
            options=options,
        ).optimize()
        return objective.evals, result.fun

    return turn


def modcma(name, built_in):
    from modcma import c_maes

    modules = c_maes.parameters.Modules()
    if name == "active":
        modules.active = True
    else:
        modules.matrix_adaptation = c_maes.options.MatrixAdaptationType.SEPARABLE
    box = {"lb": np.full(DIM, -BOUND), "ub": np.full(DIM, BOUND)}

    def turn(seed):
        objective = Counted()
        c_maes.utils.set_seed(seed)
        settings = c_maes.parameters.Settings(DIM, modules, budget=FULL_TRIAL, lambda0=SIZE, **box)
        strategy = c_maes.ModularCMAES(c_maes.Parameters(settings))
        strategy.run(lambda x: objective(np.asarray(x)))
        return objective.evals, strategy.p.stats.global_best.y

    return turn


def fcmaes(name, built_in):
    from scipy.optimize import Bounds

    minimize = importlib.import_module(f"fcmaes.{name}").minimize

    def turn(seed):
        objective = Counted()
        result = minimize(
            lambda x: objective(np.asarray(x)),
            bounds=Bounds([-BOUND] * DIM, [BOUND] * DIM),
            popsize=SIZE,
            max_evaluations=FULL_TRIAL,
            rg=np.random.default_rng(seed),
        )
        return objective.evals, result.fun

    return turn


def c(name, built_in):
    @functools.cache
    def library():
        with tempfile.TemporaryDirectory() as folder:
            source, output = Path(__file__).with_name("pso.c"), f"{folder}/pso.so"
            flags = ["-O3", "-march=native", "-shared", "-fPIC"]
            subprocess.run(["cc", *flags, source, "-o", output], check=True)
            return ctypes.CDLL(output)

    def turn(seed):
        best = np.empty(BATCH, np.float32)
        library().pso(seed, BATCH, STEPS, best.ctypes.data_as(ctypes.c_void_p))
        return BATCH * FULL_TRIAL, best

    return turn
