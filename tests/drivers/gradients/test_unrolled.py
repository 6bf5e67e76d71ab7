"""Derivatives through the steps of `run`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxopt_swarm as js
from tests.support import EVERY_ALGORITHM

pytestmark = pytest.mark.usefixtures("float64")
SIZE = 6


def objective(x, centre, height, edge):
    """Flat when the height is 0, and NaN, with a NaN slope, to the left of the edge."""
    return height * (jnp.sum((x - centre) ** 2) + jnp.sqrt(x[0] - edge + 0 * centre[0]))


def outcome(inputs):
    algorithm, args, lower, upper, x0 = inputs
    problem = js.Problem(objective, lower, upper, args=args)
    result = js.run(algorithm, problem, 1, steps=3, x0=x0, history=2, positions=True)
    return result.best_f + result.best_x.sum() + jnp.sin(result.history.positions[-1]).sum()


def inputs_for(name, height=1.0, edge=-9.0, spread=1.0):
    x0 = 0.5 + spread * np.random.default_rng(0).uniform(-2, 2, (SIZE, 2))
    args = (np.array([0.3, -0.4]), np.array(height), np.array(edge))
    return (
        js.algorithms.get(name, pop_size=SIZE),
        args,
        np.array([-3.0, -4]),
        np.array([5.0, 3]),
        x0,
    )


def check_gradients(name):
    flat, unravel = ravel_pytree(inputs_for(name))
    value_and_grad = jax.jit(jax.value_and_grad(lambda flat: outcome(unravel(flat))))

    # Coefficients that round to a count, or that sit on a threshold, are moved off it.
    flat = flat * (1 + 1e-3 * np.random.default_rng(1).uniform(-1, 0, len(flat)))
    differences = [
        (value_and_grad(flat + step)[0] - value_and_grad(flat - step)[0]) / 2e-7
        for step in 1e-7 * np.eye(len(flat))
    ]
    gradient = value_and_grad(flat)[1]
    assert np.abs(gradient).max() > 0.1
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-6)

    for hard in ({"spread": 0.0}, {"height": 0.0}, {"spread": 0.0, "height": 0.0}, {"edge": 0.2}):
        value, gradient = value_and_grad(ravel_pytree(inputs_for(name, **hard))[0])
        assert np.isfinite(value), hard
        assert np.isfinite(gradient).all(), hard


@pytest.mark.full
@pytest.mark.parametrize("name", EVERY_ALGORITHM)
def test_every_algorithm_against_finite_differences(name):
    check_gradients(name)


@pytest.mark.slow
def test_gsa_against_finite_differences():
    check_gradients("gsa")


def shifted(x, centre):
    return jnp.sum((x - centre) ** 2) + 0 * jnp.sqrt(x[0] + 4 + 0 * centre)


def mean_best(centre, steps, trials=None, **settings):
    problem = js.Problem(shifted, -5, 5, dim=2, args=(centre,))
    return js.run(js.PSO(pop_size=SIZE), problem, 0, steps=steps, trials=trials, **settings)


@pytest.mark.slow
def test_both_modes_through_trials_checkpoints_and_a_target():
    def run(centre):
        result = mean_best(centre, steps=19, trials=9, target=0.01)
        return result.best_f.sum(), result.best_x

    gradient, best_x = jax.grad(run, has_aux=True)(1.0)
    # The path does not depend on the centre, as PSO only compares scores.
    assert gradient == pytest.approx(float(-2 * (best_x - 1).sum()), rel=1e-9)
    assert jax.jvp(run, (1.0,), (1.0,))[1][0] == pytest.approx(float(gradient), rel=1e-9)


@pytest.mark.full
def test_the_memory_of_a_gradient_grows_as_the_root_of_the_steps():
    def memory(steps):
        def best(g0):
            algorithm = js.GSA(pop_size=20, g0=g0)
            return js.run(
                algorithm, js.problems.get("sphere", 50), 0, steps=steps, history=0
            ).best_f

        return jax.jit(jax.grad(best)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert 2 < memory(10_000) / memory(100) < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plain", "option", "schedule"),
    [
        (js.PSO(pop_size=SIZE), "inertia", optax.linear_schedule(0.9 - 0.7 / 8, 0.2, 7)),
        (js.GSA(pop_size=SIZE, alpha=8.0), "g0", optax.exponential_decay(100 / np.e, 1, 1 / np.e)),
        (js.GABSA(pop_size=SIZE, alpha=1.0, t0=900), "t0", optax.linear_schedule(900, 0, 8)),
    ],
)
def test_an_optax_schedule_can_restate_the_built_in_one(plain, option, schedule):
    def path(algorithm):
        problem = js.problems.get("sphere", 2)
        state = algorithm.init(0, problem, steps=8)
        for _ in range(11):
            state = algorithm.step(state, problem)
        return state.population.x

    # optax computes its schedules in float32.
    np.testing.assert_allclose(path(plain.replace(**{option: schedule})), path(plain), atol=1e-3)
