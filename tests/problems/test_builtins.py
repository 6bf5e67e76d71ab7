"""The built-in problems against values from a separate float64 implementation."""

import json

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxopt_swarm as js
from tests.support import ROOT

VALUES = json.loads((ROOT / "tests/data/problem_values.json").read_text())
VALUES.update(VALUES["step"]["variants"])


def scorer(problem):
    return jax.jit(problem.evaluate)


def test_names():
    assert sorted(js.problems.names()) == sorted(VALUES)
    assert [js.problems.get(f"F{n}").name for n in range(1, 24)] == list(VALUES)[:23]


@pytest.mark.parametrize("name", VALUES)
def test_values(name, dtype):
    expected = VALUES[name]
    problem = js.problems.get(name, expected["dim"])
    for field in ("lower", "upper", "x_opt", "f_opt"):
        np.testing.assert_allclose(getattr(problem, field), expected[field], rtol=1e-14)
    score, rtol = scorer(problem), 1e-12 if dtype == np.float64 else 2e-5
    scale = np.array(expected.get("g_scale", []))
    for sample in expected["samples"]:
        value = score(np.array(sample["x"]))
        np.testing.assert_allclose(value.f, sample["f"], rtol=rtol)
        np.testing.assert_allclose(value.g / scale, sample["g"] / scale, rtol=rtol, atol=rtol)
    assert score(problem.x_opt).feasible
    for index in range(problem.dim):
        value = score(np.where(np.arange(problem.dim) == index, np.nan, problem.x_opt))
        assert np.isnan(value.f) or value.f == np.inf
        assert not value.feasible


# Every fifth problem is unmarked, and the others are in the full tier.
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.full] * (i % 5 > 0)) for i, name in enumerate(VALUES)],
)
def test_the_optimum_is_the_minimum_in_every_form(name, float64):
    dim = min(VALUES[name]["dim"], 7)
    forms = [{}, {"shift": 0}, {"shift": 1, "rotate": 2}, {"rotate": 3}]
    for problem in (js.problems.get(name, dim, **form) for form in forms):
        assert (problem.lower <= problem.x_opt).all()
        assert (problem.x_opt <= problem.upper).all()
        width, generator = problem.upper - problem.lower, np.random.default_rng(0)
        anywhere = problem.lower + width * generator.random((20_000, dim))
        sizes = 10.0 ** generator.uniform(-7, 0, (20_000, 1))
        near = problem.x_opt + width * sizes * generator.normal(size=anywhere.shape)
        points = np.clip([problem.x_opt, *anywhere, *near], problem.lower, problem.upper)
        value = jax.device_get(evaluate_all(problem, points))
        assert value.feasible[0]
        assert value.f[0] == pytest.approx(problem.f_opt, rel=1e-12, abs=1e-25)
        assert value.f[value.feasible].min() >= problem.f_opt - 1e-12 * abs(problem.f_opt)


@jax.jit
def evaluate_all(problem, points):
    return jax.vmap(problem.evaluate)(points)


@pytest.mark.parametrize("form", [{"shift": 4}, {"rotate": 4}, {"shift": 5, "rotate": 5}])
def test_no_search_gets_below_a_moved_schwefel(form, float64):
    problem = js.problems.get("schwefel_2_26", 2, **form)
    found = optimize.differential_evolution(
        lambda x: np.array(evaluate_all(problem, x.T).f),
        [(-500, 500)] * 2,
        popsize=200,
        rng=0,
        tol=1e-9,
        vectorized=True,
        updating="deferred",
        polish=False,
    )
    assert found.fun == pytest.approx(problem.f_opt, rel=1e-7)


def test_a_shift_moves_each_coordinate_by_itself():
    optimum = js.problems.get("sphere", 30, shift=0).x_opt
    assert len(set(optimum)) == 30
    assert 30 < optimum.std() < np.abs(optimum).max() <= 80
    np.testing.assert_array_equal(optimum, js.problems.get("sphere", 30, shift=0).x_opt)
    assert not np.allclose(optimum, js.problems.get("sphere", 30, shift=1).x_opt)


def test_a_rotation_keeps_lengths_and_mixes_coordinates(float64):
    x = np.array([1.0, -2.0, 0.5, 3.0])
    assert js.problems.get("sphere", 4, rotate=1).evaluate(x).f == pytest.approx(x @ x)
    assert js.problems.get("schwefel_2_21", 4, rotate=1).evaluate(x).f != pytest.approx(3, 0.01)


def test_quartic_noise_is_uniform():
    problem = js.problems.get("quartic", 3, shift=1)
    keys = jax.random.split(jax.random.key(0), 4000)
    noise = jax.vmap(lambda key: problem.evaluate(problem.x_opt, key).f)(keys)
    np.testing.assert_allclose(np.quantile(noise, [0, 0.25, 0.5, 1]), [0, 0.25, 0.5, 1], atol=0.03)


def test_suites():
    assert [p.dim for p in js.problems.suite("classical", 5)][11:15] == [5, 5, 2, 4]
    assert len(js.problems.suite("engineering")) == 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rastrign",), "Did you mean 'rastrigin'"),
        (("branin", 5), "branin has 2 dimensions"),
        (("rosenbrock", 1), "at least 2"),
        (("sphere", 2, True), "seed"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.problems.get(*arguments)
