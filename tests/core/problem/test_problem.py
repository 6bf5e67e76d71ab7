import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from tests.support import python, sphere


@pytest.mark.parametrize(
    ("lower", "upper", "dim"),
    [(-1, 2, 3), ([-1, -1, -1], (2, 2, 2), None), (np.full(3, -1), 2, None), (-1, [2] * 3, 3)],
)
def test_ways_to_write_bounds(lower, upper, dim):
    problem = js.Problem(sphere, lower, upper, dim=dim)
    assert problem.dim == 3
    np.testing.assert_array_equal(problem.lower, np.full(3, -1.0), strict=True)
    np.testing.assert_array_equal(problem.upper, np.full(3, 2.0), strict=True)


@pytest.mark.parametrize(
    ("lower", "upper", "options", "message"),
    [
        ([0, 3], [1, 2], {}, r"lower\[1\] = 3 is above upper\[1\] = 2"),
        ([0, 0], [1, np.inf], {}, r"upper\[1\] is inf"),
        ({"a": [np.nan]}, 1, {}, r"lower\['a'\]\[0\] is nan"),
        ([0, 0], [1, 1, 1], {}, r"lower has shape \(2,\) but upper has shape \(3,\)"),
        ({"a": 0}, {"b": 1}, {}, "same structure"),
        ([0, None], [1, 1], {}, "lower must hold real numbers"),
        ([], [], {}, "empty"),
        (0, 1, {}, "pass dim"),
        (0, 1, {"dim": 0}, "dim must be at least 1"),
        ([0, 0], [1, 1], {"dim": 3}, "dim=3"),
        (0, 9, {"dim": 3, "integer": [0, 2]}, "mask of length 3"),
        (0.2, 0.8, {"dim": 1, "integer": True}, "hold none"),
        (0, 1, {"dim": 1, "choices": {1: [0]}}, "variable 1"),
        (0, 1, {"dim": 1, "choices": {0: []}}, "finite numbers"),
        (0, 1, {"dim": 1, "choices": {0: [0, 2]}}, "outside its bounds"),
        (0, 1, {"dim": 1, "args": ("fast",)}, "functools.partial"),
        (0, 1, {"dim": 1, "ineq": [sphere]}, "one vector"),
    ],
)
def test_bad_problems(lower, upper, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.Problem(sphere, lower, upper, **options)


def test_evaluate():
    problem = js.Problem(
        lambda x, c: x[0] + c,
        -9,
        9,
        dim=3,
        args=(10.0,),
        ineq=lambda x, c: [x[0] - 1, x[1]],
        eq=lambda x, c: x[2] - 0.5,
        integer=[False, True, False],
        choices={2: [4, 0.5, -3]},
    )
    f, g, h, violation, feasible = problem.evaluate([3, -1.8, -2])
    assert (f, g.tolist(), h.tolist(), violation, feasible) == (13, [2, -2], [-3.5], 3.5, False)
    assert problem.evaluate([1, 0, 0.5]).feasible
    assert not problem.evaluate([1.001, 0, 0.5]).feasible
    assert problem.evaluate([0, np.nan, 0.5]).violation == np.inf
    with pytest.raises(ValueError, match="one value for each variable"):
        problem.evaluate([1, 2])


def test_a_noisy_problem_needs_a_key():
    problem = js.Problem(lambda x, key: jax.random.uniform(key), 0, 1, dim=1, noisy=True)
    assert problem.evaluate([0], 1).f == jax.random.uniform(jax.random.key(1))
    with pytest.raises(ValueError, match="noisy"):
        problem.evaluate([0])


def test_a_problem_is_an_immutable_pytree():
    problem = js.Problem(lambda x, c: jnp.sum(c * x), 0, 1, dim=2, args=(jnp.ones(2),))
    gradient = jax.grad(lambda p: p.evaluate([2, 3]).f)(problem)
    np.testing.assert_array_equal(gradient.args[0], [2, 3])
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.lower = 3


def test_replace_checks_again_and_forgets_a_stale_optimum():
    problem = js.problems.get("sphere", 4)
    assert problem.replace(name="bowl").f_opt == 0
    narrowed = problem.replace(lower=1, upper=2)
    assert (narrowed.dim, narrowed.f_opt, narrowed.x_opt) == (4, None, None)
    with pytest.raises(ValueError, match="above"):
        problem.replace(lower=200)


@pytest.mark.slow
def test_import_is_light():
    python(
        "-c",
        "import sys, jax; before = dict(jax.config.values)\n"
        "import jaxopt_swarm as js\n"
        "js.problems.suite('classical', shift=1), js.CLSSA()\n"
        "assert not jax._src.xla_bridge.backends_are_initialized()\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'xarray', 'matplotlib'} & set(sys.modules)",
    )
