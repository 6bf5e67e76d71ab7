"""`rescore` leaves no old score in a state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.kit import Members
from tests.support import full


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def bowl_at(centre, **options):
    return js.Problem(bowl, -5, 5, dim=3, args=(centre,), **options)


def groups_of(state):
    leaves = jax.tree.leaves(state, is_leaf=lambda leaf: isinstance(leaf, Members))
    return [leaf for leaf in leaves if isinstance(leaf, Members)]


@pytest.mark.parametrize("name", [n if n == "pso" else full(n) for n in js.algorithms.names()])
def test_every_member_gets_the_new_problems_score(name):
    algorithm = js.algorithms.get(name)
    before = algorithm.init(0, bowl_at(1.0), steps=6)
    for _ in range(3):
        before = algorithm.step(before, bowl_at(1.0))
    after = js.rescore(before, bowl_at(-7.0))

    costs = []
    for old, new in zip(groups_of(before), groups_of(after), strict=True):
        live, wanted = np.isfinite(old.cost), np.sum((np.asarray(new.x) + 7) ** 2, axis=-1)
        np.testing.assert_allclose(new.cost, np.where(live, wanted, np.inf), rtol=1e-5)
        if new is not after.leader:
            np.testing.assert_array_equal(np.asarray(new.x)[live], np.asarray(old.x)[live])
        costs.extend(wanted[live])
    assert after.evals - before.evals == len(costs) + 1
    np.testing.assert_allclose([after.best_f, after.leader.cost], min(costs), rtol=1e-5)
    np.testing.assert_allclose(after.best_f, bowl(after.best_x, -7.0), rtol=1e-5)
    assert jax.eval_shape(lambda: after) == jax.eval_shape(lambda: before)
    assert algorithm.step(after, bowl_at(-7.0)).best_f <= after.best_f


@pytest.mark.slow
def test_a_loop_over_minibatches_reports_its_batchs_loss_and_nears_least_squares():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(400, 4))
    y = a @ np.array([1.0, -2.0, 0.5, 3.0]) + rng.normal(size=400)
    rows, de = rng.integers(400, size=(300, 8)), js.DE()

    def loss(w, a, y):
        return jnp.mean((a @ w - y) ** 2)

    def on(a, y):
        return js.Problem(loss, -5, 5, dim=4, args=(a, y))

    def step(state, batch):
        return de.step(js.rescore(state, on(*batch)), on(*batch)), None

    state = de.init(0, on(a[:8], y[:8]), steps=len(rows))
    state, _ = jax.lax.scan(step, state, (a[rows], y[rows]))
    assert state.best_f == pytest.approx(float(loss(state.best_x, a[rows[-1]], y[rows[-1]])), 1e-4)
    state = js.rescore(state, on(a, y))
    assert state.best_f == pytest.approx(float(loss(state.best_x, a, y)), 1e-4)
    assert state.best_f < 1.2 * loss(np.linalg.lstsq(a, y)[0], a, y)


@pytest.mark.slow
def test_a_moved_constraint_is_noticed_and_a_batch_of_nan_does_not_lose_the_best_point():
    def above(level):
        return bowl_at(level, ineq=lambda x, level: level - x[0], maximize=True)

    start = js.DE().init(0, above(-5.0), steps=5)
    state = js.rescore(start, above(6.0))
    assert start.feasible
    assert not state.feasible
    assert state.violation == pytest.approx(6 - float(state.population.x[:, 0].max()))
    assert (state.population.violation > 0).all()

    state = js.rescore(start, above(np.nan))
    assert np.isnan(state.best_f)
    assert js.rescore(state, above(-5.0)).best_f == pytest.approx(float(start.best_f))


def test_another_kind_of_problem_is_refused():
    state = js.PSO().init(0, bowl_at(1.0), steps=6)
    with pytest.raises(ValueError, match="3 variables and the problem has 2"):
        js.rescore(state, js.problems.get("sphere", 2))
    with pytest.raises(ValueError, match="gained or lost its constraints"):
        js.rescore(state, bowl_at(1.0, ineq=lambda x, centre: x[0]))
    with pytest.raises(TypeError, match=r"rescore\(state, problem\)"):
        js.rescore(bowl_at(1.0), state)
