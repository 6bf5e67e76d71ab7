"""A function is recognised by what it computes."""

import random
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_swarm.core.fingerprint.programs import Unrepeatable, trace
from tests.support import python

X = np.float32([0.5, 2.0])


def traced(function):
    return trace("It", function, X)


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x * 2)
    function.defjvp(lambda x, t: (function(*x), t[0] * slope))
    return function


def with_pull(slope):
    function = jax.custom_vjp(lambda x: x * 2)
    function.defvjp(lambda x: (function(x), None), lambda _, g: (g * slope,))
    return function


def calling_back(offset):
    return lambda x: jax.pure_callback(lambda x: x + offset, x, x)


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: x + c,
        lambda c: lambda x: x * (1 + 2e-7 * c),
        lambda c: lambda x: jnp.copysign(x, 0.0 if c == 1 else -0.0),
        lambda c: lambda x: x**c,
        lambda c: lambda x: x[c - 1],
        lambda c: lambda x: x - x[::-1] if c == 1 else x[::-1] - x,
        lambda c: lambda x: lax.fori_loop(0, 3, lambda _, y: y * c, x),
        lambda c: lambda x: lax.fori_loop(0, c, lambda _, y: y * y, x),
        lambda c: jax.jit(lambda x: x * np.full(2, c, np.float32)),
        lambda c: lambda x: jnp.linalg.solve(jnp.outer(x, x) + c * jnp.eye(2), x),
        lambda c: lambda x: jax.nn.relu(x) * jax.random.normal(jax.random.key(c)),
        lambda c: with_slope(c),
        lambda c: with_slope(np.full(2, c, np.float32)),
        lambda c: with_pull(c),
        calling_back,
    ],
)
def test_programs_are_shared_exactly_when_they_are_equal(make):
    one, again, two = traced(make(1)), traced(make(1)), traced(make(2))
    assert one.program is again.program
    assert one.program is not two.program


def test_callbacks_to_equal_lists_are_kept_apart():
    def logging_to(log):
        return traced(lambda x: jax.debug.callback(log.append, x))

    first, second = [], []
    kept = logging_to(first)
    assert logging_to(first).program is kept.program
    assert logging_to(second).program is not kept.program


def test_arrays_are_inputs():
    table = np.float32([1, 2])
    before = traced(lambda x: x @ table)
    fingerprint = before.fingerprint()
    table[0] = 7
    after = traced(lambda x: x @ table)
    assert after.program is before.program
    assert after.fingerprint() != fingerprint
    assert jax.jit(lambda function: function(X))(after) == 7.5


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + np.random.randn(),
        lambda x: x + np.random.randn(2),
        lambda x: x + (random.random() < 1e-9),
        lambda x: x + GENERATOR.normal(size=2),
        lambda x: x + np.random.default_rng().random(),
        lambda x: x + time.perf_counter_ns() % 10**6,
    ],
)
def test_a_function_that_draws_is_refused(function):
    kept = traced(lambda x: x + np.ones(2))
    for _ in range(2):
        with pytest.raises(Unrepeatable, match=r"It draws.*noisy=True"):
            traced(function)
    assert kept.constants


def test_a_function_that_seeds_its_own_draws_is_fine():
    def seeded(x):
        np.random.seed(0)
        return x + np.random.randn(2) + np.random.default_rng(1).random()

    assert traced(seeded).same_as(traced(seeded))


def test_a_fingerprint_is_the_same_in_another_process():
    source = "lambda x: jax.nn.softmax(jnp.sort(x) @ np.eye(2)).at[0].add(jnp.linalg.norm(x))"
    script = (
        "import jax, jax.numpy as jnp, numpy as np\n"
        "from jaxopt_swarm.core.fingerprint.programs import trace\n"
        f"print(trace('It', {source}, np.ones(2, 'f')).fingerprint())"
    )
    assert python("-c", script).stdout.strip() == traced(eval(source)).fingerprint()
