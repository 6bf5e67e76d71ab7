"""The default strategy's own methods, against the library's and against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_swarm.algorithms.operators import gaussian
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.drivers.minimize.methods import cmaes
from tests.drivers.minimize.helpers import minimize

pytestmark = pytest.mark.xdist_group("minimize")


def test_cmaes_draws_the_samples_that_the_compiled_one_does(float64):
    generator, width = np.random.default_rng(0), jnp.ones(4)
    ours = cmaes.NumpyGaussian(np.full(4, 0.5), 0.2)
    theirs = gaussian.Gaussian.fresh(jnp.full(4, 0.5), 0.2)
    updated = jax.jit(gaussian.Gaussian.updated)
    for _ in range(40):
        z = generator.standard_normal((9, 4))
        np.testing.assert_allclose(ours.sample(z), theirs.sample(z, width), atol=1e-9)
        z = z[np.argsort((ours.sample(z) - 4) ** 2 @ [1, 10, 100, 1000])]
        assert ours.update(z)
        theirs = updated(theirs, z, jnp.arange(9), jnp.int32(9), width)


def test_the_fold_is_the_compiled_one(float64):
    y = np.linspace(-3, 3, 601)[:, None]
    expected = jax.jit(gaussian.fold)(Box.between(np.zeros(1), np.ones(1)), y)
    np.testing.assert_allclose(cmaes.fold(y), expected, atol=1e-14)


def test_evolution_alone_finds_the_deepest_of_many_valleys():
    def ackley(x):
        z = x.T - 7
        return (
            20
            + np.e
            - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2, -1)))
            - np.exp(np.cos(2 * np.pi * z).mean(-1))
        )

    everywhere = {"type": "ineq", "fun": lambda x: np.ones(x.shape[1])}
    settings = {"constraints": everywhere, "polish": False, "vectorized": True}
    result = minimize(ackley, [(-30, 30)] * 5, max_evals=8000, **settings)
    assert result.method == "random points + adaptive DE"
    assert result.fun < 1e-4


@pytest.mark.slow
def test_a_large_smooth_problem_gets_the_budget_that_it_needs():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    matrix = np.logspace(0, 2, 100)[:, None] * rotation

    def ellipsoid(x):
        return np.sum((matrix @ (x - 1)) ** 2, axis=0)

    result = minimize(ellipsoid, [(-5, 5)] * 100, max_evals=30_000, vectorized=True)
    assert result.fun < 0.05  # L-BFGS-B's, from SciPy


def test_g07_on_a_small_budget():
    """Hock and Schittkowski's problem 113, which is g07 of CEC 2006."""
    centre, weights = [10, 5, 3, 1, 0, 11, 10, 7], [1, 4, 1, 2, 5, 7, 2, 1]

    def objective(x):
        a, b = x[:2]
        return a * a + b * b + a * b - 14 * a - 16 * b + (x[2:] - centre) ** 2 @ weights + 45

    def slack(x):
        a, b, c, d, e, f, g, h, i, j = x
        return [
            105 - 4 * a - 5 * b + 3 * g - 9 * h,
            -10 * a + 8 * b + 17 * g - 2 * h,
            8 * a - 2 * b - 5 * i + 2 * j + 12,
            -3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c * c + 7 * d + 120,
            -5 * a * a - 8 * b - (c - 6) ** 2 + 2 * d + 40,
            -a * a - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
            -0.5 * (a - 8) ** 2 - 2 * (b - 4) ** 2 - 3 * e * e + f + 30,
            3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
        ]

    result = minimize(objective, [(-10, 10)] * 10, constraints={"type": "ineq", "fun": slack})
    assert result.success
    assert result.fun == pytest.approx(24.30620906818, abs=1e-7)
