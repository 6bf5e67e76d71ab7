import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js

DE = js.DE(pop_size=20)


def argmin(problem, steps=60):
    return js.argmin(DE, problem, 0, steps=steps, full_output=True)


def test_free_and_at_a_bound(dtype):
    matrix = np.array([[3.0, 1], [1, 2]])

    def solve(b, upper):
        problem = js.Problem(lambda x, b: x @ matrix @ x / 2 - b @ x, -5, upper, args=(b,))
        return argmin(problem)[0]

    slopes = jax.jit(jax.jacrev(solve, (0, 1)))
    by_b, by_upper = slopes(jnp.array([1.0, 2.0]), jnp.array([5.0, 5.0]))
    np.testing.assert_allclose(by_b, np.linalg.inv(matrix), atol=1e-5)
    np.testing.assert_allclose(by_upper, 0, atol=1e-5)
    by_b, by_upper = slopes(jnp.array([1.0, 2.0]), jnp.array([5.0, 0.5]))
    np.testing.assert_allclose(by_b, [[1 / 3, 0], [0, 0]], atol=1e-5)
    np.testing.assert_allclose(by_upper, [[0, -1 / 3], [0, 1]], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_on_a_circle_through_a_closure_in_forward_mode(kind, float64):
    def solve(c):
        limit = {kind: lambda x: 1e6 * (x @ x - 1) if kind == "ineq" else x @ x - 1}
        return argmin(js.Problem(lambda x: c @ x, -2, 2, dim=2, maximize=True, **limit), 200)[0]

    c = jnp.array([3.0, 4.0])
    x, slope = jax.jvp(solve, (c,), (jnp.array([1.0, 0.0]),))
    np.testing.assert_allclose(x, c / 5, atol=1e-12)
    np.testing.assert_allclose(slope, (np.eye(2)[0] - c * 3 / 25) / 5, atol=1e-10)


@pytest.mark.slow
def test_the_global_valley_with_an_integer_under_vmap(float64):
    def rippled(x, c):
        y = x["y"] - c
        return y**2 - 10 * jnp.cos(2 * jnp.pi * y) + (x["n"] - c) ** 2

    def solve(c):
        lower = {"n": -5, "y": -5}
        problem = js.Problem(rippled, lower, 5, args=(c,), integer={"n": True, "y": False})
        x = argmin(problem)[0]
        return x["y"] ** 2 + x["n"], x

    centres = jnp.array([-3.3, 0.4, 2.9])
    slopes, x = jax.vmap(jax.grad(solve, has_aux=True))(centres)
    np.testing.assert_allclose(x["y"], centres, atol=1e-12)
    np.testing.assert_array_equal(x["n"], [-3, 0, 3])
    np.testing.assert_allclose(slopes, 2 * centres, atol=1e-10)


@pytest.mark.full
def test_the_truss_against_solving_again(float64):
    truss = js.problems.get("three_bar_truss")

    def loaded(load):
        def stresses(x, load):
            return (jnp.stack(truss.ineq(x)) + 2) * load / 2 - 2

        return truss.replace(fun=lambda x, load: truss.fun(x), ineq=stresses, args=(load,))

    slope = jax.jacrev(lambda load: argmin(loaded(load), 100)[0])(2.0)
    heavier, lighter = (js.minimize(loaded(load), seed=0, max_evals=5000).x for load in (2.1, 1.9))
    np.testing.assert_allclose(slope, (heavier - lighter) / 0.2, rtol=1e-4)
    np.testing.assert_allclose(slope, truss.x_opt / 2, rtol=1e-9)


FAULTS = {
    js.Optimality.REGULAR: [lambda x, c: jnp.sum((x - c) ** 2)],
    js.Optimality.SINGULAR: [
        lambda x, c: (x[0] + x[1] - c) ** 2,
        lambda x, c: jnp.sum((x - c) ** 4),
        lambda x, c: 0 * c * x[0],
    ],
    js.Optimality.NOT_STATIONARY: [
        lambda x, c: jnp.abs(x[0] - c) + (x[1] - c) ** 2 + x[0] ** 2 / 4,
        lambda x, c: jnp.nan * c * x[0],
    ],
    js.Optimality.WEAKLY_ACTIVE: [lambda x, c: (x[0] - 1.7 - c) ** 2 + x[1] ** 2],
}


@pytest.mark.slow
def test_points_without_a_derivative_are_flagged(float64):
    functions = [function for group in FAULTS.values() for function in group]

    def solve(c, which):
        problem = js.Problem(lambda x: jax.lax.switch(which, functions, x, c), -2, 2, dim=2)
        x, info = argmin(problem)
        return x.sum(), (x, info.status)

    slope_of = jax.jit(jax.grad(solve, has_aux=True))
    for which, expected in enumerate(status for status, group in FAULTS.items() for _ in group):
        slope, (x, status) = slope_of(0.3, which)
        assert status == expected, which
        assert np.isnan(slope) == (expected != js.Optimality.REGULAR)
        assert np.isfinite(x).all()


@pytest.mark.full
def test_memory_does_not_depend_on_the_steps():
    def memory(steps):
        def solve(c):
            problem = js.Problem(lambda x: jnp.sum((x - c) ** 2), -2, 2, dim=3)
            return js.argmin("gsa", problem, 0, steps=steps).sum()

        return jax.jit(jax.grad(solve)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10_000) == memory(10)


def test_a_noisy_problem_is_refused():
    with pytest.raises(ValueError, match="noisy"):
        argmin(js.problems.get("quartic", 2))


@pytest.mark.full
def test_a_closure_is_reached_without_jit():
    def solve(c):
        problem = js.Problem(lambda x: (x[0] - 3 * c) ** 2, -2, 2, dim=1)
        return js.argmin(js.RandomSearch(pop_size=30), problem, 0, steps=0)[0]

    with jax.disable_jit():
        np.testing.assert_allclose(jax.grad(solve)(0.1), 3, rtol=1e-5)


@pytest.mark.full
def test_arguments_of_every_kind_under_strict_promotion():
    def cost(x, c, key, index, z):
        return (x[0] - c[index] - z.real) ** 2 + (x[1] - jax.random.uniform(key)) ** 2

    def solve(c, z):
        args = (c, jax.random.key(0), 1, z)
        return argmin(js.Problem(cost, -2, 2, dim=2, args=args, ineq=lambda x, *_: x[1]), 5)[0][0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        by_c, by_z = jax.jit(jax.grad(solve, (0, 1)))(jnp.array([0.1, 0.2]), 0.5 + 1j)
    np.testing.assert_allclose([*by_c, by_z], [0, 1, 1], atol=1e-6)
