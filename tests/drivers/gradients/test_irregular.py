"""`argmin` at vertices, under redundant constraints, and where no derivative exists."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_swarm as js
from tests.support import full, slow

REGULAR = js.Optimality.REGULAR


def argmin(problem, **options):
    # So short a search leaves nearly all the work to the refinement.
    algorithm = js.DE(pop_size=8, gradient_repair=False)
    return js.argmin(algorithm, problem, 0, steps=5, full_output=True, **options)


def distance(x, c):
    return jnp.sum((x - c) ** 2)


def with_jacobian(pose, mode=jax.jacrev, **options):
    def solve(parameters):
        x, info = argmin(pose(parameters), **options)
        return x, (x, info)

    return jax.jit(jax.vmap(mode(solve, has_aux=True)))


def differences(function, at):
    steps = 1e-6 * np.eye(len(at))
    return np.stack([(function(at + step) - function(at - step)) / 2e-6 for step in steps], -1)


def sparsemax(c):
    ordered = np.sort(c)[::-1]
    levels = (np.cumsum(ordered) - 1) / np.arange(1, len(c) + 1)
    return np.maximum(c - levels[np.sum(ordered > levels) - 1], 0)


def simplex(c):
    return js.Problem(distance, 0, 1, dim=len(c), args=(c,), eq=lambda x, c: x.sum() - 1)


def simplex_said_twice(c):
    return simplex(c).replace(
        eq=lambda x, c: jnp.array([1, 3]) * (x.sum() - 1),
        ineq=lambda x, c: jnp.concatenate([-x, x - 1, jnp.array([1, -1]) * (x.sum() - 1)]),
    )


def ball_said_twice(p):
    def ineq(x, p):
        return jnp.linalg.norm(x) - jnp.exp(p[3]), x @ x - jnp.exp(2 * p[3])

    return js.Problem(lambda x, p: distance(x, p[:3]), -9, 9, dim=3, args=(p,), ineq=ineq)


def box(p):
    return js.Problem(distance, -jnp.exp(p[3:6]), jnp.exp(p[6:]), args=(p[:3],))


ROWS = np.random.default_rng(0).normal(size=(6, 3))


def linear_program(p):
    return js.Problem(lambda x: p[:3] @ x, -1, 1, dim=3, ineq=lambda x: ROWS @ x - jnp.exp(p[3:]))


def assignment(c):
    def eq(x, c):
        return x.sum(0) - 1, x.sum(1) - 1

    return js.Problem(lambda x, c: c @ x.ravel(), np.zeros((3, 3)), 1, args=(c,), eq=eq)


def best_assignment(c):
    return np.eye(3)[optimize.linear_sum_assignment(c.reshape(3, 3))[1]]


# The problem, an independent solution, and the number of parameters.
CASES = {
    "simplex": (simplex, sparsemax, 3),
    "large simplex": (simplex, sparsemax, 30),
    "simplex said twice": (simplex_said_twice, sparsemax, 5),
    "ball": (ball_said_twice, lambda p: p[:3] * min(1, np.exp(p[3]) / np.linalg.norm(p[:3])), 4),
    "box": (box, lambda p: np.clip(p[:3], -np.exp(p[3:6]), np.exp(p[6:])), 9),
    "linear program": (
        linear_program,
        lambda p: optimize.linprog(p[:3], ROWS, np.exp(p[3:]), bounds=(-1, 1)).x,
        9,
    ),
    "assignment": (assignment, best_assignment, 9),
}


def check_random_inputs(name, count, mode):
    pose, reference, size = CASES[name]
    inputs = np.random.default_rng(1).normal(size=(count, size))
    jacobians, (points, info) = with_jacobian(pose, mode)(inputs)
    single = points.dtype == np.float32
    # In float32 an input now and then lies within rounding of a change of the active set.
    regular = np.asarray(info.status == REGULAR)
    assert regular.mean() >= (0.95 if single else 1)
    assert set(np.asarray(info.status)[~regular]) <= {js.Optimality.WEAKLY_ACTIVE}
    np.testing.assert_allclose(points, list(map(reference, inputs)), atol=1e-4 if single else 1e-10)
    expected = np.array([differences(reference, row) for row in inputs])
    np.testing.assert_allclose(jacobians[regular], expected[regular], atol=1e-3 if single else 1e-7)


@pytest.mark.parametrize("name", ["simplex", *map(full, list(CASES)[1:])])
def test_derivatives_at_random_inputs(name):
    check_random_inputs(name, 100, jax.jacrev)


@pytest.mark.full
@pytest.mark.parametrize("name", CASES)
def test_derivatives_at_random_inputs_in_float64_and_forward_mode(name, float64):
    check_random_inputs(name, 40, jax.jacfwd)


@pytest.mark.full
def test_a_vertex_is_regular_unless_the_answer_is_about_to_leave_it():
    inputs = np.array([[0.1, 2, -0.1], [0, 1, -0.5], [0.5, 0.5, 0]])
    jacobians, (points, info) = with_jacobian(simplex)(inputs)
    np.testing.assert_array_equal(points[0], [0, 1, 0])
    np.testing.assert_array_equal(jacobians[0], 0)
    assert list(info.status) == [REGULAR, *[js.Optimality.WEAKLY_ACTIVE] * 2]
    assert np.isnan(jacobians[1:]).all()


@pytest.mark.parametrize("through", [slow("args"), full("closure"), full("bound")])
def test_a_parameter_that_parts_redundant_constraints_has_no_derivative(through):
    """x0 = min(a, 1) has a corner at a = 1, where x1 = c is still smooth."""

    def pose(p):
        def cost(x, *_):
            return (x[0] - 3) ** 2 + (x[1] - p[1]) ** 2

        if through == "bound":
            return js.Problem(cost, -2, jnp.array([p[0], 2]), ineq=lambda x: x[0] - 1)
        if through == "closure":
            return js.Problem(cost, -2, 2, dim=2, ineq=lambda x: (x[0] - p[0], x[0] - 1))
        return js.Problem(cost, -2, 2, dim=2, args=(p,), ineq=lambda x, p: (x[0] - p[0], x[0] - 1))

    jacobians, (_, info) = with_jacobian(pose)(np.array([[0.5, 0.3], [1, 0.3], [1.5, 0.3]]))
    assert list(info.status) == [REGULAR, js.Optimality.DEGENERATE, REGULAR]
    np.testing.assert_allclose(jacobians[:, 0, 0], [1, np.nan, 0], atol=1e-6)
    np.testing.assert_allclose(jacobians[:, :, 1], [[0, 1]] * 3, atol=1e-6)


@pytest.mark.full
def test_least_squares_is_exact_if_the_parameters_move_together():
    def pose(p):
        return js.Problem(distance, 0, p[3], dim=3, args=(p[:3],), eq=lambda x, c: x.sum() - p[3])

    jacobians, _ = with_jacobian(pose, undefined="least_squares")(np.array([[0.1, 5, -0.1, 2]]))
    np.testing.assert_allclose(jacobians[0], np.outer([0, 1, 0], [0, 0, 0, 1]), atol=1e-6)


@pytest.mark.full
def test_a_ball_that_touches_its_box_gives_no_wrong_derivative():
    def pose(c):
        return js.Problem(distance, -1, 1, dim=2, args=(c,), ineq=lambda x, c: x @ x - 1)

    jacobians, (points, info) = with_jacobian(pose)(np.array([[2.0, 0], [3, 4]]))
    np.testing.assert_allclose(points, [[1, 0], [0.6, 0.8]], atol=1e-3)
    assert info.status[0] != REGULAR
    assert np.isnan(jacobians[0]).all()
    np.testing.assert_allclose(jacobians[1], np.array([[16, -12], [-12, 9]]) / 125, atol=1e-6)


def batch_loss(weight, mask, **options):
    """Of four examples, the third is flat in x1 and the fourth is NaN, with NaN slopes."""

    def solve(c, k):
        def cost(x):
            return (x[0] - weight * c) ** 2 + jnp.sqrt(k * weight**0) * x[1] ** 2

        def spoilt(x):
            return cost(x) * jnp.where(k < 0, jnp.nan, 1)

        return argmin(js.Problem(spoilt, -5, 5, dim=2), **options)

    x, info = jax.vmap(solve)(jnp.array([1.0, 2, 3, 4]), jnp.array([1.0, 1, 0, -1]))
    return jnp.sum(jnp.where(mask | (info.status == REGULAR), x[:, 0], 0))


def test_a_masked_example_contributes_nothing():
    slope = jax.jit(jax.grad(batch_loss))
    np.testing.assert_allclose(slope(1.0, np.zeros(4, bool)), 3, rtol=1e-6)
    for kept in (2, 3):
        assert np.isnan(slope(1.0, np.arange(4) == kept))


@pytest.mark.parametrize(("undefined", "slope"), [full("zero", 3), ("least_squares", 6)])
def test_a_finite_derivative_on_request(undefined, slope):
    gradient = jax.jit(jax.grad(lambda w: batch_loss(w, np.ones(4, bool), undefined=undefined)))
    np.testing.assert_allclose(gradient(1.0), slope, rtol=1e-6)


def test_an_unknown_choice_of_derivative_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'zero'"):
        argmin(simplex(np.zeros(2)), undefined="zeros")


@pytest.mark.full
def test_a_batched_argument_that_nothing_reads():
    def solve(unused):
        return argmin(js.Problem(lambda x, _: distance(x, 0.5), -1, 1, dim=1, args=(unused,)))[0]

    np.testing.assert_array_equal(jax.grad(lambda a: jax.vmap(solve)(a).sum())(jnp.ones(2)), 0)


@pytest.mark.full
def test_second_derivatives(float64):
    def pose(c):
        return js.Problem(lambda x: -c @ x, -2, 2, dim=2, ineq=lambda x: [x @ x - 1] * 2)

    c = jnp.array([3.0, 4.0])
    np.testing.assert_allclose(
        jax.jit(jax.hessian(lambda c: argmin(pose(c))[0]))(c),
        jax.hessian(lambda c: c / jnp.linalg.norm(c))(c),
        atol=1e-10,
    )


@pytest.mark.slow
def test_info(float64):
    """The most of 3 - |x - c|^2 with x0 <= limit and x1 + x2 = 1, on [-2, 2]."""

    def solve(p):
        problem = js.Problem(
            lambda x: 3 - distance(x, p[:3]),
            -2,
            2,
            dim=3,
            maximize=True,
            ineq=lambda x: (10 * (x[0] - p[3]), x[1] - 9),
            eq=lambda x: x[1] + x[2] - 1,
        )
        _, info = argmin(problem)
        return (info.fun, info.ineq_multipliers), info

    inputs = np.array([[1.0, 1, 2, 0.25], [1, 1, 2, -3]])
    (by_fun, by_multipliers), info = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(inputs)
    good, infeasible = (jax.tree.map(lambda leaf, i=i: leaf[i], info) for i in range(2))
    np.testing.assert_allclose(good.fun, 3 - 0.75**2 - 2, atol=1e-12)
    np.testing.assert_allclose(good.ineq_multipliers, [0.15, 0], atol=1e-12)
    np.testing.assert_allclose(good.eq_multipliers, [2], atol=1e-12)
    np.testing.assert_allclose(by_fun[0], [-1.5, -2, -2, 1.5], atol=1e-12)
    np.testing.assert_allclose(by_multipliers[0], [[0.2, 0, 0, -0.2], [0] * 4], atol=1e-12)
    # Forty-eight points do not hit the equality, and the refinement makes up for that.
    assert (good.status, good.feasible, good.search_feasible) == (REGULAR, True, False)
    assert good.moved > 1e-3
    assert (infeasible.status, infeasible.feasible) == (js.Optimality.NOT_STATIONARY, False)
    assert np.isnan(infeasible.eq_multipliers).all()

    status, evals = good
    assert (status, evals) == (REGULAR, 48) == good == (good[0], good[-1])
    assert good._asdict() == {"status": REGULAR, "evals": 48}
    assert type(good)(1, 2) == type(good)._make([1, 2]) == good._replace(status=1, evals=2)
    for same in (good._replace(evals=0), pickle.loads(pickle.dumps(good)), copy.copy(good)):
        assert same.fun == good.fun


def wrong_valleys(cost, eq, curve, count=100):
    """How many of so many random problems end above the best of a fine grid along the curve."""

    def solve(c):
        problem = js.Problem(cost, -3, 3, dim=2, args=(c,), eq=lambda x, c: eq(x))
        return js.argmin("de", problem, 0, steps=100, full_output=True)[1]

    centres = np.random.default_rng(0).normal(size=(count, 2)).astype(np.float32)
    info = jax.jit(jax.vmap(solve))(centres)
    grid = curve(np.linspace(-1, 1, 20_001)).T
    grid = grid[np.abs(grid).max(axis=1) <= 3]
    best = jax.jit(jax.vmap(lambda c: jax.vmap(cost, (0, None))(grid, c).min()))(centres)
    assert info.search_feasible.all()
    return int(np.sum((info.fun > best + 1e-3) | (info.status != REGULAR)))


def polar(radius):
    return lambda t: radius(np.pi * t) * np.array([np.cos(np.pi * t), np.sin(np.pi * t)])


CURVES = {
    "parabola": (lambda x: x[1] - x[0] ** 2 + 2, lambda t: np.array([3 * t, 9 * t**2 - 2])),
    "circle": (lambda x: x @ x - 4, polar(lambda angle: 2)),
    "wave": (lambda x: x[1] - jnp.sin(3 * x[0]), lambda t: np.array([3 * t, np.sin(9 * t)])),
    "hyperbola": (lambda x: x[0] * x[1] - 1, lambda t: np.array([3 * t, 1 / (3 * t + 1e-12)])),
    "cubic": (
        lambda x: x[1] - x[0] ** 3 + 2 * x[0],
        lambda t: np.array([3 * t, 27 * t**3 - 6 * t]),
    ),
}


@pytest.mark.parametrize("curve", [slow("parabola"), *map(full, list(CURVES)[1:])])
def test_the_lowest_valley_along_a_curved_equality(curve):
    def rippled(x, c):
        return 0.5 * distance(x, c) - 0.4 * jnp.sum(jnp.cos(4 * x))

    assert wrong_valleys(rippled, *CURVES[curve]) <= 2


@pytest.mark.full
def test_corners_and_cusps_are_never_called_regular(dtype):
    """Each has its solution at x0 = c = 0.25, where it is not differentiable in c."""

    def idle(x, c):
        return x[0] - 9

    def bowl(x, c):
        return (x[0] - c) ** 2

    cases = [
        (lambda x, c: bowl(x, c) + jnp.maximum(x[0] - 0.25, 0) ** 2, idle),
        (lambda x, c: bowl(x, c) + jnp.minimum(x[0] - 0.25, 0) ** 2, idle),
        (lambda x, c: (x[0] - c - 0.5) ** 2 + jnp.abs(x[0] - 0.25), idle),
        (lambda x, c: (x[0] - 0.25) ** 4 - (c - 0.25) * x[0], idle),
        (bowl, lambda x, c: x[0] - 0.25),
        (lambda x, c: x[0], lambda x, c: (x[0] - 0.25) ** 2 - (c - 0.25)),
    ]
    costs, limits = zip(*cases, strict=True)

    def pose(p):
        which = p[1].astype(int)
        return js.Problem(
            lambda x: jax.lax.switch(which, costs, x, p[0]) + x[1] ** 2,
            -2,
            2,
            dim=2,
            ineq=lambda x: jax.lax.switch(which, limits, x, p[0]),
        )

    jacobians, (_, info) = with_jacobian(pose)(np.array([[0.25, i] for i in range(len(cases))]))
    assert info.status.all(), info.status
    assert np.isnan(jacobians[:, 0, 0]).all()
