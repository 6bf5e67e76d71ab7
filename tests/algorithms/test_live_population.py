"""Populations that shrink or grow are taken in blocks on a CPU, which must change nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend.devices import as_accelerator
from tests.algorithms.tiers import case
from tests.support import ROOT

BUDGET = 500


def rough_bowl(x, key):
    return jnp.sum((x - 1.5) ** 2) + 0.1 * jax.random.normal(key)


def bowl(x):
    return ((x - 1.5) ** 2).sum()


@pytest.mark.parametrize(
    "algorithm",
    [
        pytest.param(js.JSO(pop_size=70), marks=pytest.mark.slow),
        pytest.param(js.RDEx(pop_size=70), marks=pytest.mark.full),
        pytest.param(js.CMAES(pop_size=20, max_pop_size=40), marks=pytest.mark.full),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_blocks_in_lanes_equal_one_block(algorithm, float64):
    """With noise, a constraint and a budget that ends inside a block."""
    # A constraint on one coordinate would tie a trial with its parent, for rounding to decide.
    problem = js.Problem(rough_bowl, -5, 5, dim=3, noisy=True, ineq=lambda x: x.sum() - 4)

    def run():
        return js.run(algorithm, problem, 3, max_evals=BUDGET + 7, trials=16)

    blocks = run()
    with as_accelerator():
        whole = run()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-7), blocks, whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group_size", "sizes"), [(16, [40, 16, 16, 8, 16, 9]), (None, [40, 40, 25])]
)
def test_ask_tell_asks_for_a_whole_group(group_size, sizes):
    algorithm = js.LSRTDE(pop_size=40, group_size=group_size)
    session = js.AskTell(algorithm, js.Problem(None, -5, 5, dim=3), 0, steps=5)
    for size in sizes:
        x = session.ask()
        assert len(x) == size
        session.tell([bowl(point) for point in x])


@pytest.mark.full
def test_the_gradient_through_blocks_is_the_slope_of_their_result(float64):
    algorithm = js.LSHADE(pop_size=20)

    def spread(centre):
        problem = js.Problem(lambda x: bowl(x - centre), -5, 5, dim=3)
        state = algorithm.init(0, problem, steps=9)
        state = jax.lax.fori_loop(0, 3, lambda _, state: algorithm.step(state, problem), state)
        return jnp.sum(state.population.x[:4]) + jnp.sum(state.memory.archive)

    def plain(centre):
        return float(jax.jit(spread)(centre))

    value, slope = map(float, jax.jit(jax.value_and_grad(spread))(0.2))
    assert value == pytest.approx(plain(0.2))
    assert abs(slope) > 1e-3
    assert slope == pytest.approx((plain(0.2 + 1e-6) - plain(0.2 - 1e-6)) / 2e-6, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        case("unmarked", "lshade", {"pop_size": 20}),
        case("slow", "cmaes", {"max_pop_size": 20}),
        case("unmarked", "pso", {"pop_size": 6}),
    ],
)
def test_a_state_of_the_first_release_goes_on_as_it_did(name, options, float64):
    algorithm, problem = js.algorithms.get(name, **options), js.Problem(bowl, -5, 5, dim=3)
    before, after = (
        js.load_state(ROOT / f"tests/data/states_v1/{name}_{step}.npz", algorithm, problem)
        for step in (3, 4)
    )
    found, live = algorithm.step(before, problem), np.isfinite(after.population.cost)
    np.testing.assert_allclose(found.population.cost, after.population.cost, rtol=1e-9)
    np.testing.assert_allclose(found.population.x[live], after.population.x[live], rtol=1e-9)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), found.memory, after.memory
    )


@pytest.mark.parametrize("name", [case("unmarked", "lsrtde"), case("slow", "rdex")])
def test_a_stored_state_of_a_winner_goes_on_as_it_did(name, float64):
    """Commit bca9607 wrote steps 8 and 11 of 14, in which RDEx orders some of its mutations."""
    algorithm = js.algorithms.get(name, pop_size=40, group_size=None)
    problem = js.Problem(bowl, -5, 5, dim=3)
    found, after = (
        js.load_state(ROOT / f"tests/data/states_v1/{name}_{step}.npz", algorithm, problem)
        for step in (8, 11)
    )
    for _ in range(3):
        found = algorithm.step(found, problem)
    for ours, stored in (found.population, after.population), (found.memory.top, after.memory.top):
        np.testing.assert_allclose(ours.cost, stored.cost, rtol=1e-9)
        np.testing.assert_allclose(*(m.x[np.isfinite(m.cost)] for m in (ours, stored)), rtol=1e-9)


@pytest.mark.xdist_group("lsrtde")
def test_the_queue_stays_whole_when_the_horizon_is_cut_between_steps(float64):
    """Repairs cut it, and members then leave that the last step meant to keep."""
    algorithm, problem = js.LSRTDE(pop_size=40), js.Problem(bowl, -5, 5, dim=3)
    state = js.load_state(ROOT / "tests/data/states_v1/lsrtde_8.npz", algorithm, problem)
    before = np.isfinite(state.population.cost).sum()
    after = algorithm.step(state.replace(horizon=state.horizon - 4), problem)
    size = int(after.evals - state.evals)
    assert size < before
    assert sorted(after.memory.queue[:size].tolist()) == list(range(size))
