"""Every algorithm under `run`, whose compiled form is not the one that `step` has.

The program that an accelerator gets is also run here, on the CPU, against the CPU's own.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend.devices import as_accelerator
from jaxopt_swarm.drivers.budget import read_budget
from tests.algorithms.tiers import case, every_algorithm
from tests.support import assert_same_bits


def offset_bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def rounded_bowl(x, centre):
    """Two programs can score one point an ulp apart, which would decide a tie with its parent."""
    return jnp.round(offset_bowl(x, centre) * 2**20) / 2**20


def assert_same_on_both(function, tolerance):
    expected = function()
    with as_accelerator():
        found = function()
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance),
        found,
        expected,
    )


@pytest.mark.parametrize("name", every_algorithm(unmarked=1, slow=1))
def test_every_algorithm_in_a_batch_on_both_platforms(name, float64):
    algorithm = js.algorithms.get(name, pop_size=10)
    centres = 1.5, -2.0, np.nan
    good, other, bad = (js.Problem(rounded_bowl, -5, 5, dim=3, args=(c,)) for c in centres)

    def run(problems, trials):
        return js.run(algorithm, problems, 3, max_evals=205, trials=trials)

    result = run([good, bad], 40)
    assert (result.status[0] == js.Status.FINISHED).all()
    assert (result.status[1] == js.Status.NO_FINITE_VALUE).all()
    assert (result.evals == 205).all()
    assert len(np.unique(result.history.mean_f[0, :, 0])) == 40
    assert result.best_f[0].tolist() == [rounded_bowl(x, 1.5) for x in result.best_x[0]]
    assert_same_on_both(lambda: run([good, other], 40), 1e-6)

    # A trial depends neither on the size of its batch nor on its neighbours. Fewer than five
    # trials of this function can get another layout, and so other last digits.
    fewer = run([bad, good], 5)
    assert_same_bits(jax.tree.map(lambda a: a[1], fewer), jax.tree.map(lambda a: a[0, :5], result))

    # Trial 0 is what plain steps give.
    budget = read_budget(algorithm, 3, None, 205)
    state = algorithm.init(3, good, steps=budget.horizon).replace(max_evals=jnp.int32(205))
    while int(state.evals) < 205 and int(state.step) < budget.steps:
        state = algorithm.step(budget.with_horizon(algorithm, state, 3), good)
    assert state.step >= state.horizon
    np.testing.assert_allclose(result.best_x[0, 0], state.best_x, rtol=1e-6)
    assert result.evals[0, 0] == state.evals


@pytest.mark.parametrize(
    "name",
    [case("slow", "krill_herd"), *(case("full", name) for name in ("gsa", "mvo", "spring_search"))],
)
def test_a_population_that_is_taken_in_groups(name, float64):
    """MVO uses its roulette only if the values have both signs and a negative sum."""
    algorithm = js.algorithms.get(name, pop_size=71)
    problem = js.Problem(lambda x: offset_bowl(x, 1.5) - 45, -5, 5, dim=3)
    first = algorithm.init(0, problem, steps=10)
    assert first.population.cost.sum() < 0 < first.population.cost.max()
    assert_same_on_both(lambda: algorithm.step(algorithm.step(first, problem), problem), 1e-10)
