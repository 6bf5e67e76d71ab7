import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_swarm as js
from tests.support import EVERY_ALGORITHM

pytestmark = pytest.mark.usefixtures("float64")
ROSENBROCK = js.problems.get("rosenbrock", 4).replace(lower=-2, upper=2)


@pytest.mark.slow
def test_lbfgs_finishes_what_a_search_began():
    rough = js.run(js.DE(pop_size=20), ROSENBROCK, 0, steps=60, trials=3)
    fine = js.polish(rough, ROSENBROCK)
    assert (rough.best_f > 1e-3).all()
    np.testing.assert_allclose(fine.best_x, 1, atol=1e-6)
    assert (fine.evals > rough.evals + 20).all()


def test_plain_descent_takes_the_textbook_steps():
    problem = js.Problem(lambda x: -jnp.sum(x**2), -5, 5, dim=2, maximize=True, integer=[0, 1])
    result = js.polish([4.0, 3.0], problem, optax.sgd(0.1), steps=5)
    np.testing.assert_allclose(result.best_x, [4 * 0.8**5, 3])


@pytest.mark.slow
def test_an_infeasible_start_moves_to_feasible_ground():
    problem = js.Problem(jnp.sum, -2, 2, dim=2, ineq=lambda x: x @ x - 1)
    assert js.polish([1.5, 1.5], problem, optax.adam(0.05)).feasible


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.5), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_bounds_hold_and_every_evaluation_is_counted(optimizer):
    log = []

    def beyond(x):
        jax.debug.callback(lambda x: log.append(np.array(x)), x)
        return jnp.sum((x - jnp.array([7.0, 1.0])) ** 2)

    algorithm = js.Polished(js.RandomSearch(pop_size=5), optimizer, every=4, steps=30)
    result = js.run(algorithm, js.Problem(beyond, -5, 5, dim=2), 0, max_evals=400)
    jax.effects_barrier()
    searched = 5 * (1 + result.history.step[-1])
    assert searched + 8 < result.evals == len(log) <= 400
    assert np.abs(log).max() <= 5
    assert result.best_f == pytest.approx(4, abs=1e-3)


@pytest.mark.slow
def test_trials_of_a_polished_algorithm_beat_the_plain_one_on_the_same_budget():
    plain = js.GSA(pop_size=10)
    entrants = {"plain": plain, "polished": js.Polished(plain, optax.lbfgs(), members=2, steps=25)}
    result = js.study(entrants, ROSENBROCK, trials=16, max_evals=1500)
    assert (result.evals <= 1500).all()
    plain, polished = result.best_f.median("trial").values[:, 0]
    assert polished < 1e-6 < 1e-2 < plain


@pytest.mark.full
@pytest.mark.parametrize("name", EVERY_ALGORITHM)
def test_any_algorithm_can_be_wrapped(name):
    algorithm = js.Polished(js.algorithms.get(name, pop_size=8), optax.adam(0.1), members=2)
    state = jax.eval_shape(lambda: algorithm.init(0, ROSENBROCK, steps=5))
    after = jax.eval_shape(algorithm.step, state, ROSENBROCK)
    assert jax.tree.leaves(after) == jax.tree.leaves(state)


def test_mistakes():
    with pytest.raises(TypeError, match="come from optax"):
        js.Polished(js.DE(), optax.adam)
    with pytest.raises(ValueError, match="gradients"):
        js.AskTell(js.Polished(js.DE(), optax.adam(0.1)), ROSENBROCK, 0, steps=3).ask()
