"""Every step of a short run against a plain loop fed the same state and random numbers.

The loops compute in float64. A float32 step must match within 64 of its rounding errors. Where it
does not, rounding may have decided a near tie or been magnified by a division. The loop then runs
again with noise of the size of rounding errors in its draws and scores, and the step must lie
within the range of those results. A wrong formula or draw lies outside it.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.drivers.budget import read_budget
from tests.algorithms.reference import (
    Scene,
    baselines,
    flocks,
    gravity,
    spherical,
    winners,
    yardsticks,
)
from tests.algorithms.reference.draws import Draws
from tests.algorithms.tiers import SAMPLE, case, tier_of

LOOPS = {**vars(gravity), **vars(flocks), **vars(baselines), **vars(yardsticks), **vars(winners)}
LOOPS["sass"] = spherical.sass
LOWER, UPPER = np.array([-4.0, -1.0, 0.5, -9.0]), np.array([6.0, 2.0, 3.0, 1.0])
HORIZON, SEED = 14, 5
TOLERANCES = {"float32": 64 * np.finfo(np.float32).eps, "float64": 1e-12}
NOISY_RUNS = 16

VARIANTS = [
    ("gsa", {"pop_size": 12, "g0": 7.0, "alpha": 3.0, "final_percent": 20.0, "distance_power": 2}),
    ("gabsa", {"cooling": "geometric", "cooling_rate": 0.8, "alpha": 4.0, "g0": 5.0}),
    ("gabsa", {"cooling": "inverse", "alpha": 4.0, "g0": 5.0}),
    ("gabsa", {"cooling": "logarithmic", "t0": 2.0, "alpha": 4.0, "g0": 5.0}),
    ("krill_herd", {"variant": 1, "time_step": "mean"}),
    ("krill_herd", {"variant": "III", "scale_box": True}),
    ("krill_herd", {"variant": "IV"}),
    ("sparrow", {"single_batch": True, "guard_share": 0.4}),
    ("clssa", {"chaos": None, "adaptive_step": False}),
    ("clssa", {"chaos": "tent", "spiral": False}),
    ("sfa", {"repaired_radius": True, "p0": 0.8}),
    ("pso", {"repair": "clip", "max_speed": 0.1}),
    ("pso", {"repair": "clip", "wall": "stop", "speed_limit": 2.5}),
    ("pso", {"wall": "reverse"}),
    ("gwo", {"a0": 1.2}),
    ("woa", {"a0": 3.0, "spiral": 0.4}),
    ("hho", {"energy": 3.0, "levy_index": 1.1, "levy_scale": 0.01}),
    ("eo", {"a1": 1.5, "a2": 2.0, "generation_probability": 0.2}),
    ("aoa", {"alpha": 2.0, "mu": 0.45, "moa": 0.8, "final_moa": 0.1}),
    ("mvo", {"wormhole_rate": 0.6, "final_wormhole_rate": 0.3, "accuracy": 1.0}),
    ("bbo", {"elites": 0, "mutation_rate": 0.3}),
    ("fpa", {"local_rate": 0.2, "levy_index": 1.8, "levy_scale": 0.5}),
    ("bso", {"max_speed": 0.5, "velocity_share": 0.7, "stride": 3.0, "antenna_ratio": 2.0}),
    *(("de", {"strategy": name}) for name in ("rand2exp", "best1bin", "best2exp")),
    *(("de", {"strategy": name}) for name in ("currenttobest1bin", "randtobest1bin")),
    # These are long enough to be taken in blocks, of which the last overlaps.
    ("lshade", {"pop_size": 40, "archive_rate": 0.3, "memory_size": 2}),
    ("jso", {"pop_size": 40, "memory_size": 2}),
    ("rdex", {"pop_size": 40, "jitter": 0.01, "ordered_share": 0.5}),
    ("lsrtde", {"group_size": 1}),
    ("lsrtde", {"pop_size": 40, "group_size": None}),
    ("sass", {"archive_rate": 0.5, "memory_size": 2, "best_share": 0.4}),
    ("cmaes", {"pop_size": 18, "max_pop_size": 40}),
]


def objective(x, offset):
    return ((x - 0.7) ** 2 * np.arange(1, 5)).sum() + x[0] * x[1] + offset


def steps_of(algorithm):
    """For each step of two short runs: the objective, the state before, and the state after."""
    # Three members start close together, so that neighbourhoods are not empty.
    huddle = 1 + 0.01 * np.arange(12).reshape(3, 4) * [1, -1, 1, -1] - [0, 0, 0, 2]
    # Several rules treat positive and negative values differently.
    for offset in (3.0, -40.0):
        problem = js.Problem(objective, LOWER, UPPER, args=(offset,))
        state = algorithm.init(SEED, problem, steps=HORIZON, x0=huddle)
        for _ in range(HORIZON + 2):
            before, state = state, algorithm.step(state, problem)
            yield functools.partial(objective, offset=offset), before, state


def predict(loop, algorithm, scene):
    expected = {**loop(algorithm, scene), "evals": scene.evals}
    expected["population.x"] = expected.pop("x")
    return {path: np.asarray(value, float) for path, value in expected.items()}


def check_step(loop, algorithm, function, before, after, tolerance=None):
    """Assert that a step is the loop's. Return whether it matched without the noisy runs."""
    scene = functools.partial(Scene, before, LOWER, UPPER, function)
    tolerance = tolerance or TOLERANCES[before.best_f.dtype.name]
    exact = predict(loop, algorithm, scene())
    found = {path: np.asarray(operator.attrgetter(path)(after)) for path in exact}
    # A loop leaves out the rows that are not live.
    found = {path: a[: len(exact[path])] if a.ndim else a for path, a in found.items()}
    missed = [p for p in exact if not np.allclose(found[p], exact[p], tolerance, tolerance)]
    runs = [exact]
    if missed and before.best_f.dtype == np.float32:
        noise = np.random.default_rng(0)
        runs += [predict(loop, algorithm, scene(noise)) for _ in range(NOISY_RUNS)]
    for path in missed:
        values = [run[path] for run in runs]
        nearest = np.clip(found[path], np.min(values, axis=0), np.max(values, axis=0))
        np.testing.assert_allclose(
            found[path], nearest, tolerance, tolerance, equal_nan=False, err_msg=path
        )
    return not missed


def check_run(name, algorithm, described=None):
    """Run `algorithm` against the loop, which takes its options from `described` if given."""
    steps = steps_of(algorithm)
    close = [check_step(LOOPS[name], described or algorithm, *step) for step in steps]
    assert np.mean(close) > 0.5, "the noisy runs must stay the exception"


def tier(name, options, precision):
    """Every algorithm's defaults are checked in float32 below the full tier."""
    if precision == "float32" and not options:
        return "unmarked" if name in SAMPLE else "slow"
    return "full" if precision == "float64" and options else tier_of(name, slow=3)


@pytest.mark.parametrize(
    ("name", "options", "dtype"),
    [
        case(tier(name, options, precision), name, options, precision)
        for name, options in [(name, {}) for name in js.algorithms.names()] + VARIANTS
        for precision in TOLERANCES
    ],
    indirect=["dtype"],
    ids=str,
)
def test_step_equals_the_plain_loop(name, options, dtype):
    check_run(name, js.algorithms.get(name, **{"pop_size": 11, **options}))


@pytest.mark.parametrize(("name", "option"), [("pso", "social"), ("gsa", "g0"), ("hho", "energy")])
def test_float32_notices_a_coefficient_that_is_a_ten_thousandth_off(name, option):
    right = js.algorithms.get(name, pop_size=11)
    wrong = right.replace(**{option: 1.0001 * getattr(right, option)})
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        check_run(name, wrong, described=right)


def test_float32_notices_the_draws_of_float64(monkeypatch):
    def as_in_float64(draws, name, shape=()):
        return draws.uniform(name, shape), draws.uniform(f"{name}, second", shape)

    monkeypatch.setattr(Draws, "uniform_pair", as_in_float64)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        check_run("pso", js.PSO(pop_size=11))


@pytest.mark.parametrize("name", [case("unmarked", "gwo"), case("full", "eo")])
def test_leaders_on_a_staircase_equal_the_plain_loop(name, float64):
    """A member that ties with one leader does not contend for the next place."""

    def stairs(x):
        return objective(x, 0.0) // 4

    algorithm, problem = js.algorithms.get(name, pop_size=11), js.Problem(stairs, LOWER, UPPER)
    state = algorithm.init(5, problem, steps=HORIZON)
    for _ in range(HORIZON):
        expected = LOOPS[name](algorithm, Scene(state, LOWER, UPPER, stairs))
        state = algorithm.step(state, problem)
        np.testing.assert_allclose(state.memory.x, expected["memory.x"], rtol=1e-12, atol=1e-12)


def test_mvo_spins_its_wheel_when_values_have_both_signs(float64):
    algorithm = js.algorithms.get("mvo", pop_size=11)
    problem = js.Problem(objective, LOWER, UPPER, args=(-40.0,))
    good = 0.6 + 0.01 * np.arange(32).reshape(8, 4)
    state = algorithm.init(5, problem, steps=HORIZON, x0=[*good, *[[5.0, 1.0, 2.0, -3.0]] * 3])
    scene = Scene(state, LOWER, UPPER, lambda x: objective(x, -40.0))
    assert scene.f.sum() < 0 < scene.f.max()
    moved = algorithm.step(state, problem).population.x
    np.testing.assert_allclose(moved, baselines.mvo(algorithm, scene)["x"], rtol=1e-12)
    assert np.isin(moved[8:], good[1:]).any(), "a universe other than the best must give"


@pytest.mark.slow
def test_hho_follows_its_budget(float64):
    algorithm, budget = js.algorithms.get("hho", pop_size=11), 300
    problem = js.Problem(objective, LOWER, UPPER, args=(3.0,))
    plan = read_budget(algorithm, 4, None, budget)
    state = algorithm.init(5, problem, steps=plan.horizon).replace(max_evals=np.int32(budget))
    while state.evals < budget:
        state = plan.with_horizon(algorithm, state, 4)
        scene = Scene(state, LOWER, UPPER, lambda x: objective(x, 3.0))
        scene.u = max(scene.u, scene.evals / (budget - 11))
        is_whole_step = scene.evals + algorithm.evals_per_step(4) <= budget
        state = algorithm.step(state, problem)
        if is_whole_step:
            expected = baselines.hho(algorithm, scene)["x"]
            np.testing.assert_allclose(state.population.x, expected, rtol=1e-12, atol=1e-12)
    result = js.run(algorithm, problem, 5, max_evals=budget)
    assert result.evals == state.evals == budget
    np.testing.assert_allclose(result.best_x, state.best_x, rtol=1e-9)


@pytest.mark.parametrize("name", [case("full", "eo"), case("unmarked", "aoa")])
def test_a_schedule_that_ends_at_a_singularity_has_a_finite_gradient(name):
    """XLA rearranges the arithmetic when the horizon is a constant."""
    problem = js.Problem(objective, LOWER, UPPER, args=(3.0,))

    def loss(algorithm):
        state = algorithm.init(0, problem, steps=6)
        state, _ = jax.lax.scan(lambda s, _: (algorithm.step(s, problem), None), state, length=8)
        return jnp.sum(state.population.x)

    gradient = jax.jit(jax.grad(loss))(js.algorithms.get(name, pop_size=6))
    assert np.isfinite(jax.tree.leaves(gradient)).all()
