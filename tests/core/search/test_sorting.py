"""The tuned kernels against NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxopt_swarm.backend.arithmetic import cos_2pi, sin_pi
from jaxopt_swarm.core.search import sorting
from jaxopt_swarm.core.search.constraints import finite_fitness


def test_polynomial_sine_and_cosine(dtype):
    x = np.linspace(-40, 40, 100_001).astype(dtype)
    angle = np.longdouble("3.14159265358979323846264") * np.fmod(x, 2).astype(np.longdouble)
    assert np.abs(np.asarray(sin_pi(x)) - np.sin(angle)).max() < 4 * np.finfo(dtype).eps
    assert np.abs(np.asarray(cos_2pi(x)) - np.cos(2 * angle)).max() < 12 * np.finfo(dtype).eps
    assert (cos_2pi(np.arange(-3, 4, dtype=dtype)) == 1).all()


live_order, live_ranks = jax.jit(sorting.order), jax.jit(sorting.ranks)


@jax.jit
def orderings(keys):
    return sorting.order(keys), sorting.ranks(keys), sorting.argmin(keys)


@pytest.mark.parametrize("size", [9, 150])
@given(data=st.data())
def test_ranking_is_a_stable_sort(size, data):
    values = st.sampled_from([-np.inf, -1.0, -0.0, 0.0, 2.0, 2.0 + 2**-22, np.inf])
    first, second = data.draw(arrays(np.float32, (2, size), elements=values))
    order, ranks, least = orderings((first, second))
    expected = np.lexsort((second, first))
    np.testing.assert_array_equal(order, expected)
    np.testing.assert_array_equal(ranks, np.argsort(expected))
    assert least == expected[0]

    live = data.draw(st.integers(0, size))
    expected = [*np.lexsort((second[:live], first[:live])), *range(live, size)]
    np.testing.assert_array_equal(live_order((first, second), live), expected)
    np.testing.assert_array_equal(live_ranks((first, second), live), np.argsort(expected))


@given(
    cost=arrays(np.float32, 6, elements=st.sampled_from([-(2.0**127), -2, 0, 5, 2.0**127, np.inf])),
    violation=arrays(np.float32, 6, elements=st.sampled_from([0, 0.5, 7, 2.0**100])),
)
def test_fitness_is_finite_and_never_reverses_the_order(cost, violation):
    violation = np.where(np.isinf(cost), np.inf, violation).astype(np.float32)
    fitness = np.asarray(jax.jit(finite_fitness)((violation, cost)))
    assert np.isfinite(np.ptp(fitness))
    assert (np.diff(fitness[np.lexsort((cost, violation))]) >= 0).all()
    ordinary = (violation == 0) & (np.abs(cost) < 1e30)
    np.testing.assert_array_equal(fitness[ordinary], cost[ordinary])
