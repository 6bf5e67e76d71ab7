"""DE, L-SHADE and CMA-ES reach known optima, and as quickly as their peers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_swarm as js


@pytest.mark.full
@pytest.mark.parametrize("name", ["de", "cmaes"])
def test_optima_at_bounds_beside_nan_and_on_integers(name, dtype):
    cases = {
        12: js.Problem(lambda x: jnp.sum((x - 7) ** 2), -5, 5, dim=3),
        0: js.Problem(lambda x: jnp.sum((x - 1) ** 2) + 0 * jnp.sqrt(x[0]), -5, 5, dim=3),
        1: js.Problem(lambda x: (3 * x[0] - 2) ** 2, -100, 100, dim=3, integer=True),
        -np.sqrt(2): js.Problem(
            lambda x: x[0] + x[1], -2, 2, dim=3, ineq=lambda x: x[0] ** 2 + x[1] ** 2 - 1
        ),
        2: js.Problem(lambda x: x[0], -2, 2, dim=3, ineq=lambda x: 3 - x[0]),
    }
    result = js.run(name, list(cases.values()), 0, max_evals=15_000, history=0)
    np.testing.assert_allclose(result.best_f, list(cases), atol=1e-5)
    assert result.feasible.tolist() == [True] * 4 + [False]
    assert result.violation[-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "restarts",
    [pytest.param(True, marks=pytest.mark.slow), pytest.param(False, marks=pytest.mark.full)],
)
def test_cmaes_stays_finite_long_after_converging_in_float32(restarts):
    algorithm, problem = js.CMAES(restarts=restarts), js.problems.get("sphere", 2)
    state = algorithm.init(0, problem, steps=5000)
    state = jax.lax.fori_loop(0, 5000, lambda _, state: algorithm.step(state, problem), state)
    assert all(np.isfinite(leaf).all() for leaf in state.memory.gaussian)
    assert state.best_f < 1e-18
    assert state.memory.size == (96 if restarts else 6)


@pytest.mark.full
def test_cmaes_learns_very_different_scales_in_float32():
    scales = np.logspace(-6, 6, 6)
    in_the_box = js.Problem(lambda x: jnp.sum((x / scales - 0.3) ** 2), -scales, scales)
    in_the_function = js.Problem(lambda x: jnp.sum((x * np.logspace(0, 7, 6)) ** 2), -1, 2, dim=6)
    algorithm = js.CMAES(restarts=False)
    result = js.run(algorithm, [in_the_box, in_the_function], 0, max_evals=12_000, history=0)
    assert (result.best_f < 1e-10).all()


@pytest.mark.full
def test_cmaes_needs_as_many_evaluations_as_pycma(float64):
    with warnings.catch_warnings(action="ignore"):
        cma = pytest.importorskip("cma")
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]

    def ellipsoid(x):
        return ((np.logspace(0, 3, 8) * (turn @ (x - 1))) ** 2).sum()

    theirs = []
    for seed in range(1, 4):
        options = {"seed": seed, "ftarget": 1e-8, "verbose": -9, "bounds": [-5, 5], "verb_log": 0}
        theirs.append(cma.CMAEvolutionStrategy([-1] * 8, 2, options).optimize(ellipsoid).countevals)
    problem = js.Problem(ellipsoid, -5, 5, dim=8)
    ours = js.run(js.CMAES(restarts=False), problem, 0, steps=2000, trials=16, target=1e-8)
    assert (ours.status == js.Status.TARGET_REACHED).all()
    assert np.median(ours.evals) == pytest.approx(np.median(theirs), rel=0.2)


@pytest.mark.slow
def test_de_converges_as_scipys_does(float64):
    def run(seed):
        return optimize.differential_evolution(
            lambda x: np.sum(x**2, axis=0),
            [(-100, 100)] * 10,
            strategy="rand1bin",
            mutation=0.5,
            recombination=0.9,
            popsize=5,
            maxiter=200,
            init="random",
            rng=seed,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        ).fun

    theirs = np.log10([run(seed) for seed in range(8)])
    ours = js.run(js.DE(dither=0), js.problems.get("sphere", 10), 0, steps=200, trials=32)
    assert np.log10(ours.best_f).mean() == pytest.approx(theirs.mean(), abs=0.4)


@pytest.mark.full
def test_lshade_shrinks_linearly_in_evaluations_and_solves_rastrigin(float64):
    problem = js.problems.get("rastrigin", 10, shift=0)
    result = js.run(js.LSHADE(), problem, 0, max_evals=100_000, trials=4, history=10_000)
    # The paper reports an error of 0 in every run on this function at this budget.
    assert (result.best_f < 1e-8).all()
    evals = np.asarray(result.history.evals[0])
    # The last record also covers the few evaluations that the planned steps leave over.
    evals = evals[: np.argmax(evals)]
    np.testing.assert_allclose(np.diff(evals), 180 + (4 - 180) * evals[:-1] / 100_000, atol=1.5)
    assert evals[-1] > 99_900
    assert (result.evals == 100_000).all()


@pytest.mark.slow
def test_sep_cmaes_starts_at_x0_with_its_step_size_in_100_000_dimensions():
    problem, algorithm = js.Problem(jnp.sum, -5, 5, dim=100_000), js.SepCMAES(sigma0=0.001)
    # A start that is worse than any random point, with some of it near a bound.
    x0 = np.where(np.arange(100_000) < 50_000, 3.0, 4.9)
    moves = algorithm.step(algorithm.init(0, problem, steps=1, x0=x0), problem).population.x - x0
    assert np.std(moves[:, :50_000]) == pytest.approx(0.01, rel=0.01)
    assert np.abs(moves).max() < 0.06


@pytest.mark.full
@pytest.mark.parametrize(("name", "published"), [("rosenbrock", 38.7), ("rastrigin", 54.8)])
def test_spso_meets_the_standards_means(name, published):
    builtin = js.problems.get(name, 30)
    problem = js.Problem(builtin.fun, -10, 10, dim=30, args=builtin.args)
    result = js.run("spso", problem, 0, max_evals=40_000, trials=48, history=0)
    assert np.mean(result.best_f) == pytest.approx(published, rel=0.35)
