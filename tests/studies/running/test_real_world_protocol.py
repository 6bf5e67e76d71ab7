"""Studies under the rules of the CEC 2020 competition on real-world problems."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import jaxopt_swarm as js
from jaxopt_swarm.problems.cec.files import VARIABLE
from jaxopt_swarm.studies import protocols
from jaxopt_swarm.studies.running import competition, definition

RULES = protocols.named("cec2020rw")
FIRST = 7


def test_the_budgets_are_the_guidelines():
    budgets = {10: 1e5, 11: 2e5, 30: 2e5, 38: 4e5, 48: 4e5, 59: 8e5, 126: 8e5, 153: 1e6}
    assert {dim: RULES.budgets[dim] for dim in budgets} == budgets
    assert RULES.checkpoints(158) == tuple(range(100_000, 1_000_001, 100_000))


def path(numbers):
    """Points of the unit cube that wander further from a corner as the evaluations go by."""
    return (numbers[:, None] * np.sqrt([[2, 3, 5]])) % 1 * (numbers[:, None] / 1e5) ** 3


class Wander(js.Algorithm):
    def advance(self, state, problem):
        numbers = state.evals + 1 + jnp.arange(3000)
        return js.evaluate(state, problem, problem.box.at(path(numbers)))[0]


@pytest.mark.slow
def test_the_records_are_those_of_single_evaluations(tmp_path, float64):
    # The two problems share a program, though one has 2 constraints and the other 4.
    call = {"problems": ["rc9", "rc17"], "protocol": "cec2020rw", "trials": 1, "out": tmp_path}
    wander = Wander(pop_size=FIRST, gradient_repair=False)
    study = js.study({"a/b": wander}, **call)
    xr.testing.assert_equal(study, js.load(tmp_path))
    assert js.study({"a/b": wander}, **call).attrs["reused_trials"] == 2
    assert (study.evals == 100_000).all()

    for name in ("RC09", "RC17"):
        problem, cell = js.problems.get(name), study.sel(problem=f"cec2020_{name.lower()}")
        first = js.run(wander, problem, 0, trials=1, steps=1, history=2, positions=True)
        first = first.history.positions[0, 0]
        points = np.vstack([first, problem.box.at(path(np.arange(FIRST + 1, 100_001)))])
        f, g, h, *_ = map(np.asarray, jax.vmap(problem.evaluate)(points))
        violation = np.hstack([np.maximum(g, 0), np.where(abs(h) > 1e-4, abs(h), 0)]).mean(axis=1)
        best = [np.lexsort((f[:n], violation[:n]))[0] for n in range(10_000, 100_001, 10_000)]
        assert violation[best[0]] > violation[best[-1]]
        for ending, expected in (("F", f[best]), ("CV", violation[best])):
            written = np.loadtxt(tmp_path / "results" / f"a-b_{name}_{ending}.txt")
            np.testing.assert_allclose(written, expected, 1e-8)
        final = problem.evaluate(cell.best_x.values[0, 0])
        np.testing.assert_allclose([cell.best_f.item(), final.f], f[best[-1]], 1e-8)
        np.testing.assert_allclose(cell.violation.item(), violation[best[-1]], 1e-8)
    assert len(js.stats.competition_score(study)) == 9


def test_repair_uses_no_exact_derivatives():
    for given, used in [(True, "differences"), (False, False)]:
        algorithm = js.DE(gradient_repair=given)
        assert competition.within_rules(RULES, algorithm).gradient_repair == used
        assert competition.within_rules(protocols.named("cec2017"), algorithm) is algorithm
    with pytest.raises(ValueError, match="black boxes"):
        js.study(js.Polished(js.DE(), optax.adam(0.1)), "rc1", protocol="cec2020rw")


RC09 = js.problems.get("rc9")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "cec2020_rc34 needs the organisers' data"),
        ({"problems": "rc9", "dim": 3}, "leave dim out"),
        ({"problems": "rc9", "max_evals": 100}, "sets the budget"),
        ({"problems": "welded_beam"}, "is not one"),
        ({"problems": RC09.replace(eq_tol=0.1)}, "is not one"),
        ({"problems": RC09.replace(name="cec2020_rc10")}, "is not one"),
        ({"problems": RC09.replace(fun=jnp.sum, f_opt=RC09.f_opt)}, "is not one"),
    ],
)
def test_departures_are_refused(monkeypatch, options, message):
    monkeypatch.delenv(VARIABLE, raising=False)
    with pytest.raises(ValueError, match=message):
        js.study("de", protocol="cec2020rw", **options)


def test_a_file_names_problems_without_dimensions(tmp_path):
    file = tmp_path / "study.toml"
    file.write_text('algorithms = "de"\nprotocol = "cec2020rw"\nproblems = ["RC01", "RC08"]\n')
    call = definition.arguments(definition.read_file(file))
    assert [problem.dim for problem in call["problems"]] == [9, 2]
