"""Both platforms' forms, against NumPy. 71 members fill no group evenly."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_swarm.backend.devices import as_accelerator
from jaxopt_swarm.backend.loops import pairwise

X = np.random.default_rng(0).normal(size=(71, 3))


@pytest.fixture(autouse=True, params=["cpu", "accelerator"])
def _platform(request, float64):
    with as_accelerator() if request.param == "accelerator" else contextlib.nullcontext():
        yield


def test_sum_first_and_its_gradient():
    def total(x, count):
        return pairwise.sum_first(lambda index: x[index] ** 2, count, len(x))

    value, gradient = jax.jit(total), jax.jit(jax.grad(lambda x, count: total(x, count).sum()))
    for count in (0, 40, 71):
        np.testing.assert_allclose(value(X, count), np.sum(X[:count] ** 2, axis=0))
        np.testing.assert_allclose(gradient(X, count), 2 * X * (np.arange(71) < count)[:, None])


def test_pulls_weighted_by_distance_far_from_the_origin():
    x = X + 1e6

    def pulled(group):
        weights = pairwise.distances(x, group)
        return pairwise.sum_pulls(jnp.multiply, weights / weights.sum(axis=0), x, group)

    offsets = x[:, None] - x
    weights = np.linalg.norm(offsets, axis=2)
    expected = np.einsum("ji,jid->id", weights / weights.sum(axis=0), offsets)
    np.testing.assert_allclose(jax.jit(lambda: pairwise.in_groups(pulled, x))(), expected, 1e-10)
    np.testing.assert_allclose(pairwise.distances(x), weights, 1e-12)


def test_count_up_to_counts_ties():
    edges, values = np.array([0.0, 1, 1, 3]), np.array([[-1.0, 0, 0.5], [1, 3, 4]])
    assert pairwise.count_up_to(edges, values).tolist() == [[0, 1, 1], [3, 4, 4]]
