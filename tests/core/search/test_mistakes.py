"""An author's mistake gets the right result, or an error with its line and fix."""

import linecache
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_swarm as js
from jaxopt_swarm.algorithms.registry import ENTRIES
from jaxopt_swarm.core.search import inspection
from jaxopt_swarm.core.search.inspection import is_users
from jaxopt_swarm.core.task.single import SingleTask

pytestmark = pytest.mark.xdist_group("mistakes")
SPHERE = js.problems.get("sphere", 2)
SHRINK = 0.5


def with_advance(advance, **attributes):
    return type("Mine", (js.Algorithm,), {"advance": advance, **attributes})(pop_size=4)


def numpy_noise(self, state, problem):
    x = state.population.x
    noise = np.random.randn(*x.shape)  # here
    return js.evaluate(state, problem, x + noise)[0]


def dropped(self, state, problem):
    _, tried = js.evaluate(state, problem, state.population.x / 2)  # here
    return state.replace(population=tried)


def first_of_two_dropped(self, state, problem):
    _, tried = js.evaluate(state, problem, state.population.x / 2)  # here
    return js.evaluate(state, problem, tried.x / 2)[0]


def dropped_in_a_loop(self, state, problem):
    def turn(_, members):
        return js.evaluate(state, problem, members.x / 2)[1]  # here

    return state.replace(population=lax.fori_loop(0, 2, turn, state.population))


def no_return(self, state, problem):  # here
    js.evaluate(state, problem, state.population.x)


def returns_both(self, state, problem):  # here
    return js.evaluate(state, problem, state.population.x)


def assigns(self, state, problem):
    state.memory = 1  # here


def branches(self, state, problem):
    return state if state.step > 2 else None  # here


def numpy_function(self, state, problem):
    return js.evaluate(state, problem, np.exp(state.population.x))[0]  # here


def low_and_high(self, state, problem):
    state.random.integers("partner", 0, 4)  # here


def numpy_style(self, state, problem):
    state.random.integers(0, 4, size=4)  # here


def swapped(self, state, problem):
    state.random.integers("partner", 4, (4,))  # here


def unnamed(self, state, problem):
    state.random.normal((4, 2))  # here


def memory_from_nowhere(self, state, problem):  # here
    return js.evaluate(state, problem, state.population.x)[0].replace(memory=state.leader.x)


def bare_points(self, state, problem):  # here
    state, tried = js.evaluate(state, problem, state.population.x)
    return state.replace(population=tried.x)


def until_done(self, state, problem):  # here
    return lax.while_loop(
        lambda s: s.evals < 9 * s.step, lambda s: js.evaluate(s, problem, s.population.x)[0], state
    )


@pytest.mark.parametrize(
    ("advance", "fix"),
    [
        (numpy_noise, "state.random"),
        (dropped, "state, members = js.evaluate"),
        (first_of_two_dropped, "is dropped"),
        (dropped_in_a_loop, "is dropped"),
        (no_return, "returned nothing.*return state"),
        (returns_both, "returned a tuple"),
        (assigns, r"state.replace\(memory="),
        (branches, "jnp.where"),
        (numpy_function, "jax.numpy"),
        (low_and_high, r'integers\("name", \(size,\), count\)'),
        (numpy_style, r'integers\("name", \(size,\), count\)'),
        (swapped, r'integers\("name", \(size,\), count\)'),
        (unnamed, "a name and then a shape"),
        (memory_from_nowhere, "state.memory from None.*`start`"),
        (bare_points, "members that `evaluate` returns"),
        (until_done, "evals_per_step"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_error_points_at_the_line_and_names_the_fix(advance, fix, compilations):
    with pytest.raises(TypeError, match=fix) as caught:
        js.run(with_advance(advance), SPHERE, 0, max_evals=100)
    file, line = re.match(r"(.*), line (\d+): ", str(caught.value)).groups()
    assert linecache.getline(file, int(line)).endswith("# here\n")
    assert compilations == []


@pytest.mark.parametrize(
    "drive",
    [
        lambda algorithm: algorithm.init(0, SPHERE, steps=3),
        lambda algorithm: js.AskTell(algorithm, SPHERE, 0, steps=3),
        lambda algorithm: js.minimize(SPHERE, method=algorithm),
        lambda algorithm: js.argmin(algorithm, SPHERE, 0, steps=3),
        lambda algorithm: js.study(algorithm, SPHERE, trials=1, steps=3),
    ],
)
@pytest.mark.parametrize("advance", [numpy_noise, dropped])
def test_every_driver_refuses_the_silent_ones(drive, advance):
    with pytest.raises(TypeError, match=r"test_mistakes\.py, line"):
        drive(with_advance(advance))


class Twice(js.Algorithm):
    pop_size = 3
    greedy: bool = True

    def advance(self, state, problem):
        def turn(state, _):
            state, tried = js.evaluate(state, problem, state.population.x * SHRINK)
            return state.replace(population=tried) if self.greedy else state, None

        return lax.scan(turn, state, length=2)[0]


def test_options_are_what_they_seem():
    class Annotated(js.GSA):
        pop_size: int = 7
        g0 = 5

    assert (Twice().pop_size, Twice(pop_size=5).pop_size, Annotated().pop_size) == (3, 5, 7)
    assert jax.tree.leaves(Twice()) == []
    assert jax.tree.leaves(Annotated()) == jax.tree.leaves(js.GSA(g0=5))
    with pytest.raises(ValueError, match="g0 must be at least 0"):
        Annotated(g0=-1)


@pytest.mark.slow
def test_evaluations_are_counted_and_an_edit_is_noticed(monkeypatch, compilations):
    def go():
        result = js.run(Twice(), SPHERE, 0, max_evals=15, x0=np.full((3, 2), 64.0))
        return result.history.evals.tolist(), result.best_x.tolist()

    assert go() == ([3, 9, 15], [4, 4])
    compilations.clear()
    assert go() == ([3, 9, 15], [4, 4])
    assert not any("chunk" in name for name in compilations)
    monkeypatch.setitem(globals(), "SHRINK", 0.25)
    assert go() == ([3, 9, 15], [0.25, 0.25])


def test_the_users_code_is_known_whatever_module_it_claims(monkeypatch):
    assert is_users(with_advance(dropped, __module__=js.PSO.__module__))
    assert not any(is_users(js.algorithms.get(name)) for name in ENTRIES)
    monkeypatch.setattr(js.PSO, "advance", dropped)
    assert is_users(js.PSO())


def test_old_traces_are_forgotten_without_missing_an_edit(monkeypatch):
    def edition_after(swarm):
        inspection.inspect(swarm, SPHERE)
        return SingleTask.of(SPHERE).edition

    monkeypatch.setattr(inspection, "_MOST_REMEMBERED", 2)
    monkeypatch.setattr(inspection, "_LAST_TRACES", {})
    monkeypatch.setattr(inspection, "_CALL_COUNTS", {})
    swarm = js.GSA(g0=lambda count: SHRINK + count)
    first = edition_after(swarm)
    for _ in range(7):
        edition_after(js.GSA(g0=lambda count: 1.0 + count))
        assert len(inspection._LAST_TRACES) <= 3
    monkeypatch.setitem(globals(), "SHRINK", 0.25)
    assert edition_after(swarm) > first


def test_an_understated_cost_is_refused():
    class Understated(Twice):
        def evals_per_step(self, dim):
            return self.pop_size

    with pytest.raises(TypeError, match=r"says 3\. Have it return 6"):
        js.run(Understated(), SPHERE, 0, max_evals=99)


@pytest.mark.slow
def test_an_edited_schedule_is_noticed(monkeypatch):
    swarm = js.GSA(pop_size=3, g0=lambda count: SHRINK + 0 * count)

    def speed():
        return jnp.abs(swarm.step(swarm.init(0, SPHERE, steps=9), SPHERE).memory).max()

    before = speed()
    monkeypatch.setitem(globals(), "SHRINK", 0.25)
    assert speed() == pytest.approx(before / 2)
