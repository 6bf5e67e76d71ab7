"""The official scores, against the organisers' standings and worked examples, and plain loops."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.cli import main
from jaxopt_swarm.studies.analysis import complexity, overview, scores
from jaxopt_swarm.studies.analysis.scores import real_world
from jaxopt_swarm.studies.protocols import PROTOCOLS
from jaxopt_swarm.studies.storage.dataset import NOT_RUN, Table

# From Scoring.txt in the organisers' ranking archive.
PUBLISHED = {
    **{"SASS": 0.0773, "COLSHADE": 0.1108, "sCMAgES": 0.1713, "BiPop": 0.2321},
    **{"EnMODE": 0.2728, "VMCH": 0.2764, "DEQL": 0.5652, "FCHA": 0.8601},
}
ENTRIES = pd.read_csv(real_world._ENTRIES, comment="#")


def imported(tmp_path, rows, name="runs.csv", **options):
    """`rows` gives the (value, violation) of each trial, by algorithm and problem."""
    lines = [
        f"{algorithm},{problem},{trial},{f},{violation}"
        for (algorithm, problem), trials in rows.items()
        for trial, (f, violation) in enumerate(trials)
    ]
    (tmp_path / name).write_text("\n".join(["algorithm,problem,trial,best_f,violation", *lines]))
    return js.stats.from_csv(tmp_path / name, **options)


def test_the_entries_get_their_published_scores(tmp_path):
    # An algorithm that never has a value moves nobody's place.
    study = imported(tmp_path, {("none", f"RC{n:02}"): [(np.nan, 0)] for n in range(1, 58)})
    score = js.stats.competition_score(study)
    assert list(score.round(4).items()) == [*PUBLISHED.items(), ("none", 1)]


def test_a_case_worked_by_hand(tmp_path, monkeypatch):
    entries = tmp_path / "entries.csv"
    entries.write_text(",".join(ENTRIES.columns) + "\nold,1,0,0,0,0,0,0\nold,2,0,9,0,9,0,9\n")
    monkeypatch.setattr(real_world, "_ENTRIES", entries)
    rows = {
        ("a", "RC01"): [(4, 0), (-9, 3), (2, 0)],  # best 2, median 4, mean infeasible by 1
        ("b", "RC01"): [(8, 0)] * 25 + [(-1, 0)],  # the 26th trial does not count
        ("a", "RC02"): [(5, 1), (0, 6), (7, 2)],  # nobody is feasible, and b has no trials
    }
    # On RC01 the means are 0, 8 and 8 + 1. On RC02, which weighs twice as much, a is the best.
    a, b = 0.5 * 2 / 8 + 0.3 * 1 + 0.2 * 4 / 8, 0.5 + 0.3 * 8 / 9 + 0.2
    score = js.stats.competition_score(imported(tmp_path, rows))
    assert score.to_dict() == pytest.approx({"a": a / 3, "old": 2 / 3, "b": (b + 2) / 3})


def test_an_entrys_name_in_a_study(tmp_path):
    own = imported(tmp_path, {("SASS", "RC09"): [(2.5576546, 0)] * 25})
    assert set(js.stats.competition_score(own).index) == set(PUBLISHED)
    other = imported(tmp_path, {("SASS", "RC09"): [(2.6, 0)]})
    score = js.stats.competition_score(other)
    assert set(score.index) == {*PUBLISHED, "SASS (2020)"}
    assert score["SASS (2020)"] < score["SASS"]


def test_published_runs_join_a_study_by_their_short_names(tmp_path):
    study = imported(tmp_path, {("a", "cec2020_rc05"): [(-400, 0)]})
    joined = imported(tmp_path, {("b", "RC05"): [(-1, 0)]}, "more.csv", beside=study)
    score = js.stats.competition_score(joined)
    assert score["a"] < score["b"]


def test_the_report_ranks_the_entries(tmp_path, capsys):
    imported(tmp_path, {("<mine>", "RC09"): [(2.6, 0)]})
    page = tmp_path / "report.html"
    assert not main(["report", str(tmp_path / "runs.csv"), "--format=markdown", f"--html={page}"])
    printed = capsys.readouterr()
    assert "COLSHADE" in printed.out.partition("Score under cec2020rw")[2]
    assert "covers 1 of the competition's 57 problems" in printed.err
    assert "COLSHADE" in page.read_text()
    assert "<mine>" not in page.read_text()


def test_studies_that_have_no_score(tmp_path):
    sphere = imported(tmp_path, {("a", "sphere"): [(1, 0)]})
    ran_here = imported(tmp_path, {("a", "RC01"): [(1, 0)]}).drop_vars("source")
    twice = imported(tmp_path, {("a", "RC01"): [(1, 0)], ("a", "cec2020_rc01"): [(1, 0)]})
    for study, message in [
        (sphere, "followed no protocol"),
        (ran_here, "followed no protocol"),
        (sphere.assign_attrs(protocol="cec2022"), "needs each trial's evals_to_target"),
        (twice, "RC01 under two names"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.stats.competition_score(study)


def made_up(protocol, errors, dims=None):
    """A study of the algorithms a, b, ... with these errors, over the grid and the checkpoints."""
    errors = np.asarray(errors, float)
    dims = dims or [min(PROTOCOLS[protocol].budgets)] * errors.shape[1]
    entry = {"f_opt": 100, "centred": False, "settings": {"maximize": False}}
    settings = {"protocol": protocol, "steps": None, "max_evals": None, "history": 0}
    manifest = {
        "version": 3,
        "settings": {**settings, "dtype": "float64"},
        "trials": errors.shape[2],
        "algorithms": {label: {"title": label} for label in "abc"[: len(errors)]},
        "problems": {f"cec2017_f{n + 3}_{d}d": {**entry, "dim": d} for n, d in enumerate(dims)},
        "environments": [{}],
    }
    study = Table(manifest).dataset().isel(checkpoint=slice(errors.shape[3]))
    study.status[:], study.feasible[:], study.violation[:] = 0, np.isfinite(errors[..., -1]), 0
    study.best_f[:], study.first_error[:] = errors[..., -1] + 100, 1000
    study.checkpoint_error[:] = errors
    study.evals_to_target[:] = np.where(errors[..., -1] == 0, 1 + np.argmin(errors, axis=3), 0)
    return study


def from_steps(protocol, algorithms, times, finals):
    """One problem, on which each trial's error drops from 1000 to its final one at its time."""
    curves = np.where(np.arange(16) < np.c_[list(times)], 1000, np.c_[list(finals)])
    owners = np.array(list(algorithms))
    return made_up(protocol, [[curves[owners == label]] for label in sorted(set(algorithms))])


def test_the_example_in_the_report_of_2022():
    study = from_steps(
        "cec2022", "acbbcabacbac", [*range(7), *range(5, 0, -1)], [0] * 7 + [*range(1, 6)]
    )
    assert list(js.stats.competition_score(study).items()) == [("b", 18), ("a", 16), ("c", 14)]


@pytest.mark.parametrize("protocol", ["cec2024", "cec2025"])
def test_the_example_in_the_reports_of_2024_and_2025(protocol):
    # The first six reach the mean, in an order that is not that of their errors.
    finals = [6, 5, 4, 3, 2, 1, *range(101, 107)]
    study = from_steps(protocol, "ababacbcabcc", [*range(6), *range(6, 0, -1)], finals)
    assert js.stats.competition_score(study).to_dict() == {"a": 24, "b": 19, "c": 5}


def test_the_example_in_the_report_of_2026():
    study = from_steps("cec2026", "aaaabbbb", [0, 2, 3, 5, 1, 4, 6, 7], [1, 3, 4, 6, 0, 2, 5, 7])
    assert js.stats.competition_score(study).to_dict() == {"a": 32, "b": 24}


def test_the_formula_of_2017():
    errors = np.array([[[0, 2], [10, 10]], [[1, 1], [4, 6]], [[5, 5], [0, 0]]])[..., None]
    # With weights of 0.1 and 0.4, the errors sum to 4.1, 2.1, 0.5 and the ranks to 1.35, 0.95, 0.7.
    expected = {"a": 25 / 4.1 + 35 / 1.35, "b": 25 / 2.1 + 35 / 0.95, "c": 100}
    score = js.stats.competition_score(made_up("cec2017", errors, [10, 100]))
    assert score.to_dict() == pytest.approx(expected)
    solved = js.stats.competition_score(made_up("cec2017", [[[[0]]], [[[0]]], [[[np.inf]]]]))
    assert solved.to_dict() == {"a": 100, "b": 100, "c": 25}


def points_of(protocol, ours, theirs, finals):
    """What one trial earns against another, in the words of the protocol's report."""

    def when(curve, level):
        return next((time for time, error in enumerate([1000, *curve]) if error <= level), np.inf)

    def beats(key):
        return (key(ours) < key(theirs)) + (key(ours) == key(theirs)) / 2

    if protocol == "cec2026":
        level = max(ours[-1], theirs[-1])
        return beats(lambda c: c[-1]) + beats(lambda c: when(c, level))
    if protocol == "cec2022":
        return beats(lambda c: (when(c, 0), c[-1]))
    mean = np.mean(finals)
    return beats(lambda c: (when(c, mean), 0) if c[-2] <= mean else (np.inf, c[-1]))


@pytest.mark.parametrize("protocol", ["cec2022", "cec2024", "cec2026"])
@pytest.mark.parametrize("seed", range(3))
def test_ties_and_missing_trials_against_a_loop_over_pairs(protocol, seed):
    errors = np.minimum.accumulate(np.random.default_rng(seed).integers(0, 9, (3, 3, 5, 4)), axis=3)
    study = made_up(protocol, errors)
    study.status[0, 1, 0] = study.status[1, 2] = NOT_RUN
    expected = np.zeros(3)
    for counted in (errors[:, 0], np.stack([errors[0, 1, 1:], *errors[1:, 1, :4]])):
        for one, other in itertools.permutations(np.ndindex(counted.shape[:2]), 2):
            if one[0] != other[0] or protocol == "cec2026":
                finals = counted[..., -1]
                expected[one[0]] += points_of(protocol, counted[one], counted[other], finals)
    assert js.stats.competition_score(study).sort_index().tolist() == expected.tolist()
    _, table, remark = overview.sections(study)[-1]
    assert table["rank"].iloc[0] == 1
    assert table["score"].iloc[0] == expected.max()
    assert "covers 2 of" in remark
    assert "fewest here is 4" in remark


def test_every_protocol_has_a_score_and_a_table_of_complexity():
    assert set(PROTOCOLS) == set(scores.RULES) == set(complexity.TIMINGS)


def test_imported_trials_are_scored_beside_a_study_if_they_say_when_they_ended(tmp_path):
    study = from_steps(
        "cec2022", "acbbcabacbac", [*range(7), *range(5, 0, -1)], [0] * 7 + [*range(1, 6)]
    )
    path, ours = tmp_path / "b.csv", study.sel(algorithm=["a", "c"])
    js.stats.to_csv(study.sel(algorithm=["b"]), path)
    joined = js.stats.from_csv(path, beside=ours)
    assert js.stats.competition_score(joined).to_dict() == {"b": 18, "a": 16, "c": 14}
    assert joined.error.sel(algorithm="b").values.tolist() == [[0, 0, 0, 3]]
    np.testing.assert_array_equal(joined.checkpoint_evals, study.checkpoint_evals)

    # The organisers' files have 1e-8 for a solved trial, and the budget for the others.
    rows = ["f3,0,1e-8,3", "f3,1,1e-8,4", "f3,2,1e-8,7", "f3,3,3,200000"]
    ours = ours.assign_coords(origin=("problem", ["cec2017_f3"]))
    path.write_text("\n".join(["problem,trial,error,evals_to_target", *rows]))
    typed = js.stats.from_csv(path, beside=ours)
    assert js.stats.competition_score(typed)["b"] == 18
    assert "rounding" in overview.standings(typed)[0].remark
    assert "rounding" not in overview.standings(joined)[0].remark

    path.write_text("\n".join(["problem,trial,error,evals", *rows]))
    for protocol in ("cec2022", "cec2025"):
        own = ours.assign_attrs(protocol=protocol)
        joined = js.stats.from_csv(path, beside=own)
        with pytest.raises(ValueError, match="not imported for b"):
            js.stats.competition_score(joined)
        without = js.stats.competition_score(joined.drop_sel(algorithm="b"))
        assert without.equals(js.stats.competition_score(own))
