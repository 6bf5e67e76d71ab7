import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from tests.drivers.minimize.helpers import BOX, minimize

pytestmark = pytest.mark.xdist_group("minimize")


def test_exact_gradients_solve_what_differences_could_not_afford():
    weights = np.logspace(0, 2, 300)
    result = minimize(
        lambda x: weights @ (jnp.log(x) - 1) ** 2,
        [(0.1, 9)] * 300,
        log=True,
        max_evals=600,
        target=1e-10,
    )
    assert result.fun <= 1e-10
    assert 0 < result.njev < result.nfev <= 600


def test_exact_gradients_of_constraints():
    """The least of a linear function on a ball cut by a plane through its centre."""
    slope = np.linspace(0, 1, 40)
    constraints = [
        NonlinearConstraint(lambda x: jnp.sum(x * x), -np.inf, 1),
        LinearConstraint(np.ones((1, 40)), 0, 0),
    ]
    result = minimize(
        lambda x: jnp.dot(slope, x), [(-1, 1)] * 40, constraints=constraints, max_evals=300
    )
    assert result.success
    assert result.fun == pytest.approx(-np.linalg.norm(slope - slope.mean()), abs=1e-7)


def by_a_while_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] ** 2), (0, x - 1))[
        1
    ].sum()


@pytest.mark.parametrize(
    "objective",
    [
        by_a_while_loop,
        lambda x: jnp.sum((x - 1) ** 2) + jnp.sqrt(0 * x[0]),
        lambda x: jnp.square(x[0] - 1) + jax.lax.stop_gradient(x[1] - 1) ** 2,
    ],
    ids=["absent", "not finite", "wrong"],
)
def test_differences_stand_in(objective):
    result = minimize(objective, BOX, max_evals=60)
    assert result.backend == "jax"
    assert result.fun < 1e-10


def test_a_scan_that_starts_from_a_float32_array():
    start = jnp.ones(2, jnp.float32)

    def objective(x):
        end, _ = jax.lax.scan(lambda y, _: (y + 0.1 * x, None), start, length=10)
        return jnp.sum((end - jnp.array([2.0, 0.5])) ** 2)

    result = minimize(objective, BOX, max_evals=200)
    np.testing.assert_allclose(result.x, [1, -0.5], atol=1e-5)
    assert (result.backend, "float32" in result.message) == ("jax", True)
    assert "float32" in minimize(jax.jit(objective), BOX, max_evals=6).message
