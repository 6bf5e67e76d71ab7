import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_swarm as js
from jaxopt_swarm.core.fingerprint.literals import MOST_NUMBERS
from jaxopt_swarm.core.fingerprint.programs import trace

X = np.array([0.3, 1.7, 0.9], np.float32)
DATA = np.array([2.0, -1.0, 0.5], np.float32)

PLACES = {
    "factor": lambda x, k: (k * x * DATA + 2).sum(),
    "divisor and shift": lambda x, k: ((x - k) / (k + 1)).sum(),
    "argument of jax.numpy": lambda x, k: jnp.where(x > k, jnp.exp(-k), jnp.clip(x, k, 9)).sum(),
    "exponent": lambda x, k: (x ** (k + 0.25) + x**2.0).sum(),
    "own jit": lambda x, k: jax.jit(lambda y: y * k + DATA)(x).sum(),
    "scan": lambda x, k: lax.scan(lambda c, y: (k * c + y, c), 1.0, x, reverse=True)[1] @ DATA,
    "while": lambda x, k: lax.while_loop(lambda c: c < 9 + k, lambda c: 2 * c + k, x[0]),
    "cond": lambda x, k: lax.cond(x[0] > k, lambda: k * x[1], lambda: x[2] - k),
}


@pytest.mark.parametrize("place", PLACES)
def test_any_number_gives_one_program_with_the_functions_own_values(place):
    programs = set()
    for k in (0.0, 0.1, 1, 2.0, np.float32(0.7)):
        lifted = trace("It", lambda x, k=float(k): PLACES[place](x, k), X).lifted()
        np.testing.assert_allclose(jax.jit(lifted)(X), PLACES[place](jnp.asarray(X), k), 1e-6)
        programs.add(lifted.program)
    assert len(programs) == 1


def test_new_data_is_read_though_the_lifted_program_is_remembered():
    for data in (DATA, 2 * DATA):
        lifted = trace("It", lambda x, data=data: 3.0 * x @ data, X).lifted()
        np.testing.assert_allclose(lifted(X), 3 * X @ data, 1e-6)


def test_a_custom_derivative_is_kept():
    rounded = jax.custom_jvp(lambda x: jnp.round(x))
    rounded.defjvp(lambda x, dx: (jnp.round(*x), 5 * dx[0]))
    lifted = trace("It", lambda x: (2.0 * rounded(x)).sum(), X).lifted()
    assert len(lifted.constants) == 1
    assert jax.grad(lifted)(X).tolist() == [10, 10, 10]


def test_a_function_of_too_many_numbers_is_left_as_it_is():
    traced = trace("It", lambda x: sum(x[0] * (k + 0.5) for k in range(MOST_NUMBERS + 1)), X)
    assert traced.lifted().program is traced.program


def test_a_sweep_compiles_once_and_its_order_changes_no_bit(compilations):
    def best(k):
        problem = js.Problem(lambda x: ((x - k) ** 2).sum() + k, -5, 5, dim=2)
        return np.asarray(js.run("random_search", problem, 0, steps=100, trials=16).best_f)

    first = best(0.5)
    compilations.clear()
    for k in (0, 1.0, 2, -3.25):
        np.testing.assert_allclose(best(k), k, atol=0.1)
    assert not compilations
    assert best(0.5).tobytes() == first.tobytes()
