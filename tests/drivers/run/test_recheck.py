"""The check of a run's winners against the function compiled plainly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend.lanes import rules
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.run.recheck import Disagreement, Recheck


@pytest.mark.slow
def test_a_wrong_program_is_caught_and_replaced(tmp_path, monkeypatch):
    """The lanes get a faulty rule, which takes a cube root to be the identity."""
    monkeypatch.setitem(rules._RULES, "cbrt", lambda eqn, values, width: values[0])
    problem = js.Problem(lambda x: jnp.cbrt(x).sum(), 0, 1, dim=2)
    search, seen = js.RandomSearch(pop_size=4), []
    with pytest.warns(RuntimeWarning, match="run again by plain JAX"):
        result = js.run(
            search, problem, 0, steps=2, trials=40, progress=lambda n, _: seen.append(n)
        )
    np.testing.assert_allclose(result.best_f, np.cbrt(result.best_x).sum(axis=1), rtol=1e-6)
    assert seen == sorted(seen)
    assert seen[-1] == 40
    with pytest.warns(RuntimeWarning, match="run again by plain JAX"):
        js.study(search, problem, trials=40, steps=2, out=tmp_path)
    np.testing.assert_array_equal(js.load(tmp_path).best_f[0, 0], result.best_f)


def test_the_check_calls_the_users_own_function(monkeypatch):
    """The search is handed a stale trace, as if a change had gone unnoticed."""
    shift = [1.0]
    problem = js.Problem(lambda x: jnp.sum((x - shift[0]) ** 2), -5, 5, dim=2)
    stale = SingleTask.of(problem)
    monkeypatch.setattr(SingleTask, "of", lambda problem: stale)
    shift[0] = -3.0
    with pytest.warns(RuntimeWarning) as caught:
        js.run(js.RandomSearch(pop_size=4), problem, 0, steps=2)
    assert "Has the function changed" in str(caught[-1].message)


def check(problem, x, f, violation=0.0):
    x, f = np.float32(x), np.float32(f)
    result = js.Result(
        best_x=x,
        best_f=f,
        violation=np.full_like(f, violation),
        **dict.fromkeys(["feasible", "evals", "status", "history"]),
    )
    Recheck(problem, len(x))(result)


def logistic(xp, x):
    y = x[..., 0]
    for _ in range(60):
        y = 3.99 * y * (1 - y)
    return y


def hashed(xp, x):
    return (xp.sin(xp.round(100 * x[..., 0]) * 1.25) * 437585.5) % 1


def cancelled(xp, x):
    return (1e4 + x[..., 0]) * (1e4 - x[..., 1]) / 1e4 - 1e4


def stepped(xp, x):
    return xp.floor(x[..., 0] * 3 + x[..., 1] * 3)


@pytest.mark.parametrize("function", [logistic, hashed, cancelled, stepped])
def test_rounding_raises_no_alarm(function):
    """Float64 stands for the other program. The points lie on the edge of the step."""
    first = np.random.default_rng(0).uniform(0.1, 0.9, 200).astype("f")
    x = np.column_stack([first, 1 - first.astype(float) + 2e-8 * np.sign(first - 0.5)]).astype("f")
    other, own = function(np, x.astype(float)), jax.jit(lambda x: function(jnp, x))(x)
    assert not np.allclose(other, own, rtol=1e-4), "the two must differ"
    check(js.Problem(lambda x: function(jnp, x), 0, 1, dim=2), x, other)


@pytest.mark.parametrize(
    ("f", "violation", "message"),
    [(1.001, 0.5, "value of 1.001"), (1, 0, "violation of 0 "), (np.nan, 0.5, "value of nan")],
)
def test_a_small_fault_is_caught(f, violation, message):
    problem = js.Problem(lambda x: jnp.floor(4 * x[0]) * x[1], 0, 1, dim=2, ineq=lambda x: x[1])
    check(problem, [[0.6, 0.5]], [1], 0.5)
    with pytest.raises(Disagreement, match=message):
        check(problem, [[0.6, 0.5]], [f], violation)
