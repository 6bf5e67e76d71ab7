"""`argmin` of functions that have only a backward rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxopt_swarm as js
from tests.support import full


def by_odeint(k):
    return odeint(lambda u, t, k: -k * u, 1.0, jnp.array([0.0, 1.0]), k)[-1]


def by_diffrax(k):
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda t, u, k: -k * u)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.05, 1.0, args=k).ys[0]


def with_rule(exponential):
    decay = jax.custom_vjp(exponential)
    decay.defvjp(lambda k: (exponential(k), k), lambda k, weight: (-exponential(k) * weight,))
    return decay


def on_the_host(k):
    return jax.pure_callback(lambda k: np.exp(-np.asarray(k)), k, k, vmap_method="expand_dims")


DECAYS = {
    "odeint": by_odeint,
    "diffrax": by_diffrax,
    "custom_vjp": with_rule(lambda k: jnp.exp(-k)),
    "callback": with_rule(on_the_host),
}


def argmin(problem):
    return js.argmin(js.DE(pop_size=8), problem, 0, steps=8, full_output=True)


@pytest.mark.parametrize("name", ["custom_vjp", full("odeint"), full("diffrax"), full("callback")])
def test_the_rate_of_a_decay(name):
    def rate(y):
        problem = js.Problem(lambda k, y: (DECAYS[name](k[0]) - y) ** 2, 0, 3, dim=1, args=(y,))
        k, info = argmin(problem)
        return k[0], info.status

    ends = jnp.array([0.5, 0.2, 0.01])
    (k, status), slope = jax.jit(jax.vmap(jax.value_and_grad(rate, has_aux=True)))(ends)
    assert not status.any()
    np.testing.assert_allclose(k, [np.log(2), np.log(5), 3], rtol=1e-5)
    np.testing.assert_allclose(slope, [-2, -5, 0], rtol=1e-3)


@pytest.mark.full
@pytest.mark.parametrize("name", DECAYS)
def test_in_a_constraint_through_a_closure_in_forward_mode(name, float64):
    """The nearest point to (0, c) with exp(-a x0) <= y has x0 = -log(y) / a."""

    def solve(p):
        def ineq(x):
            return DECAYS[name](p[0] * x[0]) - p[1]

        return argmin(js.Problem(lambda x: x[0] ** 2 + (x[1] - p[2]) ** 2, 0, 3, dim=2, ineq=ineq))[
            0
        ]

    p = jnp.array([2.0, 0.3, 1.0])
    expected = jax.jacfwd(lambda p: jnp.array([-jnp.log(p[1]) / p[0], p[2]]))(p)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(solve))(p), expected, atol=1e-6)
