"""Replication and the bias audit."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.kit.chaos import orbit
from jaxopt_swarm.studies.audits.bias import forms
from jaxopt_swarm.studies.audits.replication import claims, experiments
from jaxopt_swarm.studies.audits.replication.verdicts import verdict
from tests.studies.synthetic import study_of


@pytest.mark.parametrize(
    ("name", "printed", "measured", "interval", "expected"),
    [
        ("sphere", "7.3e-11", 2e-17, (1e-17, 3e-17), "better"),
        ("sphere", "9.3e-136", 1e-99, (1e-110, 3e-99), "worse"),
        ("sphere", "23.13", 19, (18, 20), "reproduced"),
        ("sphere", "100", 19, (2, 120), "reproduced"),
        ("sphere", "0.0000", 1e-9, (1e-9, 1e-9), "worse"),
        ("ackley", "8.8818e-16", 0, (0, 0), "reproduced"),
        ("shekel_5", "-10.1532", -10.153199, (-10.153199, -10.153199), "reproduced"),
        ("shekel_5", "-10.1531", -9.3, (-9.9, -8.7), "worse"),
        ("three_bar_truss", "263.68", 263.9, (263.9, 263.9), "infeasible as published"),
        ("three_bar_truss", "263.8958", 263.89585, (263.89585, 263.89585), "reproduced"),
    ],
)
def test_the_rule(name, printed, measured, interval, expected):
    assert verdict(printed, measured, interval, js.problems.get(name)) == expected


def test_every_published_figure_has_its_experiment():
    zhang = [figure for figure in experiments.published("zhang") if not figure.inferred]
    assert len(zhang) == 7 * 23 + 3
    (figure,) = (f for f in zhang if f.source == "PSO" and "2_22" in f.problem[0])
    assert (figure.problem[1].dim, figure.problem[1].upper[0]) == (50, 100)
    assert (figure.budget, figure.algorithm[1].final_inertia) == (("steps", 500), 0.1)
    counts = [len(experiments.published(paper)) for paper in ("dehghani", "gandomi", "kleingeld")]
    assert counts == [40, 16, 25]


def test_inferred_settings_follow_the_stated_ones_and_leave_them_alone():
    zhang = experiments.published("zhang")
    pairs = [(stated, figure) for stated, figure in itertools.pairwise(zhang) if figure.inferred]
    assert len(pairs) == 2 * 13
    assert all(a.printed == b.printed and not a.inferred for a, b in pairs)
    (_, pso), (stated, aoa) = (pair for pair in pairs if "2_22" in pair[0].problem[0])
    assert (pso.algorithm[1].speed_limit, pso.problem[1].upper[0]) == (6, 100)
    assert (aoa.problem[1].dim, aoa.problem[1].upper[0], stated.problem[1].dim) == (30, 10, 50)


def test_in_turn_each_member_starts_from_the_latest_best():
    # In the first of two steps every move is a shift of 1 - sqrt(1/2) times the box's middle, 10.
    algorithm = experiments.AOAInTurn(pop_size=40, alpha=2.0, mu=0.5, moa=0.0, final_moa=0.0)
    problem, shift = js.Problem(jnp.sum, -990, 1010, dim=1), 10 * (1 - 0.5**0.5)
    first = algorithm.init(0, problem, steps=2, x0=np.zeros((40, 1)))
    second = algorithm.step(first, problem)
    moves = -second.best_f / shift
    assert (second.evals, moves) == (80, pytest.approx(round(float(moves)), abs=1e-3))
    assert 5 < moves < 35


@pytest.mark.slow
def test_points_scored_one_at_a_time_compile_in_lanes():
    algorithm, sphere = experiments.AOAInTurn(pop_size=4), js.problems.get("sphere", 3)
    result = js.run(algorithm, sphere, 0, steps=2, trials=16, history=2)
    np.testing.assert_allclose(result.best_f, np.sum(result.best_x**2, axis=1), rtol=1e-5)
    assert (result.evals == 12).all()


def test_claims_are_measured_on_means():
    cost = np.array([[[1, 1], [5, 5], [0, 0]], [[100, 100], [0, 8], [0, 0]]], float)
    assert (claims._unbeaten(cost), claims._orders_gained(cost), claims._place(cost)) == (2, 2, 1)


def test_tangs_table_from_given_trials(monkeypatch):
    def first_wins(algorithms, problems, **settings):
        labels = [algorithms] if isinstance(algorithms, str) else list(algorithms)
        values = np.arange(1.0, len(labels) + 1)[:, None, None] * np.ones((1, len(problems), 4))
        names = [getattr(problem, "name", problem) for problem in problems]
        return study_of(values, f_opt=1.0, labels=labels).assign_coords(problem=names)

    monkeypatch.setattr(claims, "study", first_wins)
    monkeypatch.setattr(claims, "_RESAMPLES", 3)
    table = js.replicate("CLSSA").set_index(["experiment", "claim"])
    assert table.loc["100 dimensions", "verdict"].tolist() == ["reproduced"] * 2
    assert table.loc["13 algorithms", "verdict"].tolist()[:4] == [
        "reproduced",
        "better",
        "reproduced",
        "worse",
    ]
    assert set(table.loc["ten maps", "verdict"]) == {"worse"}


@pytest.mark.full
def test_the_tabled_sparrow_is_clssa_with_chaos_alone():
    problem = js.problems.get("sphere", 3)
    pair = (
        claims.ChaoticSparrow(alarms=orbit("tent")),
        js.CLSSA(chaos="tent", spiral=False, adaptive_step=False),
    )
    tabled, named = (js.run(algorithm, problem, 0, steps=12).best_x for algorithm in pair)
    np.testing.assert_allclose(tabled, named, rtol=1e-3)


@pytest.mark.full
def test_gandomi_from_end_to_end():
    table = js.replicate("gandomi").set_index(["problem", "statistic"])
    assert table.loc[("three_bar_truss 2-D", "best"), "verdict"] == "infeasible as published"
    assert table.loc[("speed_reducer 7-D", "mean"), "verdict"] == "reproduced"
    assert ((table["low"] <= table["measured"]) & (table["measured"] <= table["high"])).all()


def test_the_forms_differ_only_in_where_the_optimum_lies():
    problems = forms("rastrigin", 30, 1)
    shifted, diagonal = problems["shifted"].x_opt, problems["diagonal"].x_opt
    assert (len(set(shifted)), len(set(diagonal))) == (30, 1)
    assert np.linalg.norm(shifted) == pytest.approx(np.linalg.norm(diagonal))
    assert all(problem.evaluate(problem.x_opt).f == 0 for problem in problems.values())


class Cheat(js.Algorithm):
    """Tries only points whose coordinates are all equal."""

    def advance(self, state, problem):
        along = state.random.uniform("along", (self.pop_size, 1))
        return js.evaluate(state, problem, problem.box.at(along * jnp.ones(problem.dim)))[0]


@pytest.mark.full
def test_bias_tells_a_cheat_from_random_search():
    table = js.bias([Cheat(), "random_search"], dim=10, max_evals=2000)
    assert table["biased"].tolist() == ["centre, diagonal", "no"]
