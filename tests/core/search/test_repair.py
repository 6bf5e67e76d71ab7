"""The repair of equalities: what it reaches, what it costs, and what it must leave alone."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import jaxopt_swarm as js
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.search import newton, repair
from tests.support import ROOT, full, slow

pytestmark = pytest.mark.xdist_group("repair")


def total(x, *args):
    return x[0] + x[1]


def circle(x, radius=1.0):
    return x[0] ** 2 + x[1] ** 2 - radius**2


CIRCLE = js.Problem(total, -2, 2, dim=2, eq=circle, name="circle")


class Hops(js.Algorithm):
    """A user's algorithm, which knows nothing of constraints."""

    pop_size = 10

    def advance(self, state, problem):
        noise = state.random.normal("hop", state.population.x.shape)
        spread = problem.box.width * (1.01 - state.progress) ** 3 / 4
        state, tried = js.evaluate(state, problem, state.leader.x + spread * noise)
        return state.replace(population=tried)


def test_the_least_norm_step_is_the_pseudo_inverse_s():
    random = np.random.default_rng(0)
    jacobians, wanted = random.normal(size=(3, 4, 6)), random.normal(size=(3, 6))
    jacobians[1, 2], jacobians[2, 3] = 0, jacobians[2, 0] - jacobians[2, 1]
    residuals = np.einsum("pik,pk->pi", jacobians, wanted)
    expected = np.einsum("pki,pi->pk", np.linalg.pinv(jacobians), residuals)
    found = jax.jit(newton.least_norm)(jacobians, residuals)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_step_goes_round_a_bound_and_an_inequality():
    """From (0.9, 0.1, 0.1) to a sum of 2, with x0 <= 1 and x1 <= 0.3."""
    box, x = Box(np.zeros(3), np.ones(3)), np.array([[0.9, 0.1, 0.1]])
    values, jacobians = np.array([[-0.2, -0.9]]), np.array([[[0.0, 1, 0], [1, 1, 1]]])
    stepped = jax.jit(repair._stepped, static_argnums=4)
    found = stepped(box, x, values, jacobians, 1, np.ones(1, bool))[0]
    np.testing.assert_allclose(found, [1, 0.3, 0.7], atol=2e-3)
    assert found[1] <= 0.3


def test_an_inequality_that_holds_only_on_a_bound_is_met():
    box, x = Box(np.zeros(2), np.full(2, 7.0)), np.array([[3e-7, 1.0]])
    values, jacobians = np.array([[3e-7, 0.5]]), np.eye(2)[None]
    stepped = jax.jit(repair._stepped, static_argnums=4)
    assert stepped(box, x, values, jacobians, 1, np.ones(1, bool))[0, 0] == 0


def test_a_users_algorithm_solves_an_equality_only_with_the_repair():
    repaired, plain = (
        js.run(Hops(gradient_repair=on), CIRCLE, 0, max_evals=1001, trials=16)
        for on in (True, False)
    )
    assert repaired.feasible.all()
    assert (repaired.evals == 1001).all()
    np.testing.assert_allclose(repaired.best_f, -np.sqrt(2), atol=2e-4)
    assert np.mean(plain.feasible & (plain.best_f < -1.414)) < 0.5


@pytest.mark.parametrize("name", ["de", full("lshade"), full("hho"), full("cmaes")])
def test_a_host_function_sees_exactly_the_budget_and_only_legal_points(name):
    seen = []

    def logged(x):
        seen.append(x.copy())
        return x[0] + x[1] + x[2]

    # The optimum is where the circle of radius 2 meets a bound.
    lower, upper = np.array([-0.5, -2, 1]), np.array([2, 2, 2])
    problem = js.Problem.from_host(
        logged, lower, upper, eq=lambda x: circle(x, x[2]), integer=[0, 0, 1]
    )
    algorithm = js.algorithms.get(name, pop_size=12)
    seen.clear()
    result = js.run(algorithm, problem, 0, max_evals=2003)
    points = np.array(seen)
    assert result.evals == len(points) == 2003
    assert ((points >= lower) & (points <= upper)).all()
    assert (points[:, 2] == np.round(points[:, 2])).all()
    assert result.feasible
    assert result.best_f == pytest.approx(1.5 - np.sqrt(3.75), abs=0.02)


@pytest.mark.parametrize("mode", [slow(True), full("differences")])
def test_a_traced_function_is_called_as_often_as_is_counted(mode):
    calls = []

    def logged(x):
        jax.debug.callback(lambda x: calls.append(np.array(x)), x)
        return total(x)

    algorithm, problem = Hops(gradient_repair=mode), CIRCLE.replace(fun=logged)
    state = algorithm.step(algorithm.init(0, problem, steps=5), problem)
    jax.effects_barrier()
    assert state.evals == len(calls) > 30
    assert (np.abs(calls) <= 2).all()
    # The members hold the points at which they were scored.
    np.testing.assert_allclose(state.population.cost, state.population.x.sum(axis=1), atol=1e-6)


@jax.custom_vjp
def backward_only(x):
    return circle(x)


backward_only.defvjp(lambda x: (circle(x), x), lambda x, cotangent: (2 * x * cotangent,))


def forward_only(x):
    return jax.lax.while_loop(lambda c: c[1] < 1, lambda c: (circle(x), c[1] + 1), (0.0, 0))[0]


def with_no_rule(x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda x: circle(np.asarray(x)), shape, x, vmap_method="sequential")


@pytest.mark.parametrize("eq", [slow(backward_only), full(forward_only), slow(with_no_rule)])
def test_a_constraint_needs_no_particular_derivative_rule(eq):
    result = js.run(Hops(), CIRCLE.replace(eq=eq), 0, max_evals=1500)
    assert result.feasible
    assert result.best_f == pytest.approx(-np.sqrt(2), abs=1e-3)


@pytest.mark.slow
def test_differences_use_no_exact_derivative():
    @jax.custom_jvp
    def misleading(x):
        return circle(x)

    misleading.defjvps(lambda tangent, _, x: -2 * x @ tangent)

    def feasible_members(mode):
        algorithm, problem = Hops(gradient_repair=mode), CIRCLE.replace(eq=misleading)
        state = algorithm.step(algorithm.init(0, problem, steps=2), problem)
        return np.sum(state.population.violation == 0)

    assert feasible_members("differences") > 5
    assert feasible_members(True) == 0


@pytest.mark.slow
def test_under_jit_and_vmap_each_trial_spends_its_budget():
    def solve(radius):
        problem = js.Problem(total, -2, 2, dim=2, eq=circle, args=(radius,))
        return js.run(Hops(), problem, 0, max_evals=999)

    radii = np.array([0.3, 1.0, 1.9])
    result = jax.jit(jax.vmap(solve))(radii)
    assert (result.evals == 999).all()
    np.testing.assert_allclose(result.best_f, -np.sqrt(2) * radii, atol=5e-4)


@pytest.mark.full
@pytest.mark.parametrize("algorithm", [Hops(), js.SASS(pop_size=10, repair_rate=1)], ids=type)
def test_derivatives_pass_through_the_repair(algorithm, float64):
    @jax.jit
    @jax.value_and_grad
    def best(radius):
        problem = js.Problem(total, -2, 2, dim=2, eq=circle, args=(radius,), eq_tol=1e-2)
        return js.run(algorithm, problem, 0, steps=4, history=0).best_f

    slope = (best(1 + 1e-7)[0] - best(1 - 1e-7)[0]) / 2e-7
    assert abs(slope) > 0.1
    assert best(1.0)[1] == pytest.approx(slope, rel=1e-4)


@pytest.mark.full
def test_without_jit_a_constraint_may_need_plain_numbers():
    problem, algorithm = CIRCLE.replace(eq=lambda x: float(circle(x))), Hops(pop_size=3)
    with jax.disable_jit():
        result = js.run(algorithm, problem, 0, max_evals=40)
    assert result.feasible
    assert result.evals == 40


@pytest.mark.full
def test_named_logarithmic_and_fixed_variables_and_an_undefined_region():
    problem = js.Problem(
        lambda p: p["r"] / 1e3 + p["c"] * 1e6,
        {"r": 1e2, "c": 1e-7, "k": 2.0, "z": -1.0},
        {"r": 1e5, "c": 1e-4, "k": 2.0, "z": 1.0},
        eq=lambda p: [p["k"] * 1e3 * p["r"] * p["c"] - 2, jnp.sqrt(p["z"]) - 0.5],
        log=["r", "c"],
    )
    result = js.run(js.DE(pop_size=20), problem, 0, max_evals=6000, trials=8)
    assert result.feasible.all()
    np.testing.assert_allclose(result.best_f, 2, rtol=1e-3)


@pytest.mark.full
def test_a_polished_algorithm_is_repaired_and_keeps_to_its_budget():
    result = js.run(
        js.Polished(js.DE(pop_size=10), optax.sgd(0.01), every=5, steps=3),
        CIRCLE,
        0,
        max_evals=1500,
    )
    assert result.evals == 1500
    assert result.best_f == pytest.approx(-np.sqrt(2), abs=1e-3)


@pytest.mark.full
def test_the_units_of_variables_and_equalities_do_not_matter(float64):
    def posed(unit, scale):
        def eq(x):
            return jnp.stack([scale * (circle(x) + x[2] ** 2 / unit**2), x[0] - x[1] ** 3])

        return js.Problem(total, [-2, -2, -2 * unit], [2, 2, 2 * unit], eq=eq, eq_tol=1e-12)

    def repaired(unit, scale):
        problem, algorithm = posed(unit, scale), js.RandomSearch(pop_size=20)
        state = algorithm.step(algorithm.init(0, problem, steps=1), problem)
        return state.population.x / np.array([1, 1, unit])

    np.testing.assert_allclose(repaired(1e4, 1e-3), repaired(1, 1), atol=1e-4)


@pytest.mark.full
def test_in_a_list_a_problem_without_equalities_runs_as_it_does_alone():
    free = js.Problem(total, -2, 2, dim=2, ineq=circle)
    both = js.run("lshade", [free, CIRCLE], 0, max_evals=1500, trials=4)
    alone = js.run("lshade", free, 0, max_evals=1500, trials=4)
    assert (both.evals == 1500).all()
    np.testing.assert_allclose(both.best_f[0], alone.best_f, atol=1e-4)
    np.testing.assert_allclose(both.best_f[1], -np.sqrt(2), atol=1e-3)


def test_without_equalities_or_under_a_penalty_the_program_is_the_same():
    def program(problem, **options):
        algorithm = js.RandomSearch(pop_size=4, **options)
        state = jax.eval_shape(lambda: algorithm.init(0, problem, steps=1))
        return str(jax.make_jaxpr(lambda state: algorithm.step(state, problem))(state))

    disc = CIRCLE.replace(eq=None, ineq=circle)
    assert program(disc) == program(disc, gradient_repair=False)
    assert program(CIRCLE, penalty=1) == program(CIRCLE, penalty=1, gradient_repair=False)


@pytest.mark.slow
def test_ask_and_tell_follow_the_run_that_does_not_repair():
    session = js.AskTell(Hops(), CIRCLE, 0, max_evals=55)
    while not session.done:
        session.tell(session.ask().sum(axis=1))
    plain = js.run(Hops(gradient_repair=False), CIRCLE, 0, max_evals=55)
    np.testing.assert_allclose(session.result.best_x, plain.best_x, rtol=1e-5)


@pytest.mark.parametrize("value", ["exact", 1, None])
def test_a_bad_setting_is_refused(value):
    with pytest.raises(ValueError, match="must be True, False or 'differences'"):
        js.DE(gradient_repair=value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*other library versions", "ignore:.*could not be shown")
def test_a_study_from_before_the_repair_goes_on_without_it(tmp_path):
    def study(**settings):
        algorithms = {"random": js.RandomSearch(pop_size=4)}
        return js.study(algorithms, [CIRCLE], steps=3, out=tmp_path / "out", **settings)

    shutil.copytree(ROOT / "tests/data/study_of_equality_v2", tmp_path / "out")
    stored = js.load(tmp_path / "out")
    for trials in (3, 4):
        with pytest.warns(UserWarning, match="'random' are from a release that did not repair"):
            extended = study(trials=trials)
        assert (extended.evals == 16).all()
    xr.testing.assert_equal(extended.isel(trial=slice(2)), stored)
    redone = study(trials=2, redo="random")
    assert (redone.evals > 16).all()
    assert '"gradient_repair": true' in redone.attrs["manifest"]
