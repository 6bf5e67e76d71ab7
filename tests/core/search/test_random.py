import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxopt_swarm.algorithms.operators.draws import crossover_and_spares
from jaxopt_swarm.base.numerics import key_words
from jaxopt_swarm.core.search.mistakes import AlgorithmError
from jaxopt_swarm.core.search.random import Random, cauchy_from, threefry, trial_words
from tests.algorithms.reference.draws import Draws

# Counter, key and output, from the known answers that come with Random123.
KNOWN_ANSWERS = [
    (0, 0, 0, 0, 0x6B200159, 0x99BA4EFE),
    (*[0xFFFFFFFF] * 4, 0x1CB996FC, 0xBB002BE7),
    (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xC4923A9C, 0x483DF7A0),
]


def stream(seed=0, step=0, trial=0):
    return Random(trial_words(jnp.asarray(key_words(seed)), jnp.int32(trial)), jnp.int32(step))


def test_known_answers():
    first, second, key0, key1, *expected = np.array(KNOWN_ANSWERS, np.uint32).T
    np.testing.assert_array_equal(threefry(key0, key1, first, second), expected)


@pytest.mark.parametrize(
    ("method", "law"), [("uniform", "uniform"), ("normal", "norm"), ("cauchy", "cauchy")]
)
def test_distributions(method, law, dtype):
    draws = getattr(stream(), method)("draws", (100_000,))
    assert draws.dtype == dtype
    assert np.isfinite(draws).all()
    assert stats.kstest(np.asarray(draws, float), law).pvalue > 1e-3


def test_a_cauchy_number_is_the_tangent_to_the_last_digits(dtype):
    ends = 2.0 ** -np.arange(2, 23)
    uniform = np.concatenate([ends, 1 - ends, np.arange(1, 1024) / 1024])
    # Each half by the form that is well conditioned there.
    turn = uniform - 0.5
    far = np.sign(turn) / np.tan(np.pi * (0.5 - np.abs(turn)))
    expected = np.where(np.abs(turn) < 0.25, np.tan(np.pi * turn), far)
    found = cauchy_from(jnp.asarray(uniform, dtype))
    np.testing.assert_allclose(found, expected, rtol=6 * np.finfo(dtype).eps)
    assert -np.inf < cauchy_from(jnp.zeros((), dtype)) < -1e6


def test_spare_draws_are_uniform_whether_or_not_a_coordinate_is_crossed(dtype):
    rate, forced = jnp.full(20_000, 0.3, dtype), jnp.full(20_000, 2, np.int32)
    crossed, spare = map(np.asarray, crossover_and_spares(stream(), 4, rate, forced))
    np.testing.assert_allclose(crossed.mean(axis=0), [0.3, 0.3, 1, 0.3], atol=0.015)
    assert spare.dtype == dtype
    for part in (spare[crossed], spare[~crossed]):
        assert stats.kstest(part.astype(float), "uniform").pvalue > 1e-3


def test_integers_are_even_and_in_range():
    counts = np.bincount(stream().integers("draws", (100_000,), 7))
    assert len(counts) == 7
    assert stats.chisquare(counts).pvalue > 1e-3


def test_neighbouring_streams_are_unrelated():
    shape = (100_000,)
    others = [stream(), stream(seed=1), stream(step=1), stream(trial=1), stream().substream(0)]
    draws = [*(other.uniform("a", shape) for other in others), *stream().uniform_pair("b", shape)]
    correlations = np.corrcoef(draws) - np.eye(len(draws))
    assert np.abs(correlations).max() < 4.5 / np.sqrt(shape[0])


def descend(random, path):
    return functools.reduce(Random.substream, path, random)


def test_nested_substreams_are_unrelated_to_parents_siblings_and_other_steps():
    size = 20_000
    paths = [path for depth in range(4) for path in itertools.product((0, 1, 2, -1), repeat=depth)]
    roots = [stream(), stream(step=1), stream(trial=1), stream(seed=1)]
    draw = jax.jit(lambda random: random.uniform("a", (size,)))
    draws = np.array([draw(descend(root, path)) for root in roots for path in paths])
    correlations = np.corrcoef(draws)[np.triu_indices(len(draws), 1)] * np.sqrt(size)
    # Between independent streams these 57,630 numbers are standard normal.
    assert np.abs(correlations).max() < 5.5
    assert stats.kstest(correlations, "norm").pvalue > 1e-3


def test_substreams_equal_the_reference_however_they_are_reached(dtype):
    root = stream(seed=7, step=3)

    @jax.jit
    def in_a_loop(random, path, depth):
        random = jax.lax.fori_loop(0, depth, lambda i, random: random.substream(path[i]), random)
        return random.uniform("a", (5, 2))

    for path in [(), (0,), (-1,), (1, 2), (2, 1), (-1, -1), (0, -1, 0), (-1, 3, -2)]:
        expected = Draws(root.key, 3, dtype, path).uniform("a", (5, 2))
        np.testing.assert_array_equal(descend(root, path).uniform("a", (5, 2)), expected)
        padded = np.array([*path, 9, 9, 9][:3])
        np.testing.assert_array_equal(in_a_loop(root, padded, len(path)), expected)
        for cut in range(len(path) + 1):
            later_rows = descend(descend(root, path[:cut]).from_row(2), path[cut:])
            np.testing.assert_array_equal(later_rows.uniform("a", (3, 2)), expected[2:])


def test_an_array_of_indices_gives_each_row_its_substream():
    rows = np.array([[-1], [0], [4]])
    found = stream().substream(rows).substream(1).uniform("a", (3, 2))
    for row, (index,) in enumerate(rows):
        expected = stream().substream(index).substream(1).uniform("a", (3, 2))
        np.testing.assert_array_equal(found[row], expected[row])


def test_one_level_of_substreams_keeps_the_numbers_of_the_first_release():
    found = [stream(seed=7, step=3).substream(index).uniform("a") for index in (0, 5, -2)]
    assert [int(draw * 2**24) for draw in found] == [8142652, 15980418, 10652663]


@pytest.mark.parametrize("index", [0.5, 2**32])
def test_an_index_that_would_share_a_stream_is_refused(index):
    with pytest.raises(AlgorithmError, match="whole number of 32 bits"):
        stream().substream(index)


def test_every_style_of_key_gives_the_same_words():
    for key in (jax.random.key(42), jax.random.PRNGKey(42), np.int64(42), jnp.int32(42)):
        np.testing.assert_array_equal(key_words(key), key_words(42))
    assert key_words(jax.random.key(1, impl="rbg")).shape == (2,)


@pytest.mark.parametrize("key", [None, 1.5, "0", True, -1, np.zeros((3, 2), np.uint32)], ids=repr)
def test_bad_keys(key):
    with pytest.raises((TypeError, ValueError), match="seed"):
        key_words(key)
