"""A function is recognised by what it computes."""

import functools
import random
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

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


def rounded_with_slope(slope):
    function = jax.custom_jvp(lax.floor)
    function.defjvps(lambda t, *_: t * slope)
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
        rounded_with_slope,
        lambda c: functools.wraps(jnp.sum)(calling_back(c)),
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


def test_callbacks_with_their_own_counts_are_kept_apart():
    def counting():
        count = 0

        def note(_):
            nonlocal count
            count += 1

        return traced(lambda x: jax.debug.callback(note, x))

    assert counting().program is not counting().program


def test_a_setting_that_changes_lowering_makes_a_new_program():
    key, results = jax.random.key(0), []
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            results.append(traced(lambda x: x + jax.random.bits(key, (2,))))
            np.testing.assert_array_equal(results[-1](X), X + jax.random.bits(key, (2,)))
    assert results[0].fingerprint() != results[1].fingerprint()


def test_a_custom_primitive_is_known_by_itself_and_its_rules():
    def defined():
        primitive = Primitive("shifted")
        primitive.def_abstract_eval(lambda x: x)
        return primitive

    def result(primitive):
        function = traced(primitive.bind)
        return function.program, call(function)[0]

    def lower_as(primitive, function):
        mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))

    call, shift, first, second = jax.jit(lambda f: f(X)), [1.0], defined(), defined()
    lower_as(first, lambda x: x + shift[0])
    lower_as(second, lambda x: x + 2)
    kept = result(first)
    assert (kept[1], result(first)[0], result(second)[1]) == (1.5, kept[0], 2.5)
    shift[0] = 3.0
    assert result(first)[1] == 3.5
    lower_as(first, lambda x: x + 4)
    assert result(first)[1] == 4.5


def root_found(x):
    import optimistix as optx

    return optx.root_find(lambda y, a: y**3 + y - a, optx.Newton(1e-5, 1e-5), x[1], x[0]).value


def integrated(x):
    import diffrax

    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, x[1], args=x[0]).ys[0]


@pytest.mark.slow
@pytest.mark.parametrize("function", [root_found, integrated])
def test_a_solver_of_another_library_keeps_its_program(function):
    assert traced(function).program is traced(function).program


@pytest.mark.slow
def test_a_kept_program_of_a_solver_reads_the_new_data():
    import optimistix as optx

    def root(slope):
        def function(x):
            def residual(y, _):
                return y**3 + slope[0] * y - x[0]

            return optx.root_find(residual, optx.Newton(1e-6, 1e-6), x[1]).value

        return jax.jit(traced(function))(np.float32([10, 1]))

    np.testing.assert_allclose([root(np.float32([1])), root(np.float32([9]))], [2, 1], 1e-5)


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
        lambda x: jnp.sin(x) + (np.random.rand() < 1e-9),
        lambda x: jnp.sin(x) if np.random.rand() < 0.5 else lax.sin(x),
        lambda x: lax.map(lambda y: y + (np.random.randn() > 9), x),
        lambda x: jnp.cosh(x) + (GENERATOR.random() < 1e-9),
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


def test_the_draws_of_other_threads_are_not_the_functions():
    def draw():
        while not done.is_set():
            np.random.randn(10), random.random()

    done, table = threading.Event(), np.ones(2, "f")
    threads = [threading.Thread(target=draw) for _ in range(2)]
    for thread in threads:
        thread.start()
    try:
        for power in range(3):
            traced(lambda x, power=power: jnp.sum((x - table) ** power))
        with pytest.raises(Unrepeatable):
            traced(lambda x: x + (np.random.rand() < 1e-9))
    finally:
        done.set()


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_another_process():
    source = "lambda x: jax.nn.softmax(jnp.sort(x) @ np.eye(2)).at[0].add(jnp.linalg.norm(x))"
    script = (
        "import jax, jax.numpy as jnp, numpy as np\n"
        "from jaxopt_swarm.core.fingerprint.programs import trace\n"
        f"print(trace('It', {source}, np.ones(2, 'f')).fingerprint())"
    )
    assert python("-c", script).stdout.strip() == traced(eval(source)).fingerprint()
