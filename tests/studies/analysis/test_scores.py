"""The official score, against the organisers' table and a case worked by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.cli import main
from jaxopt_swarm.studies.analysis import scores

# From Scoring.txt in the organisers' ranking archive.
PUBLISHED = {
    **{"SASS": 0.0773, "COLSHADE": 0.1108, "sCMAgES": 0.1713, "BiPop": 0.2321},
    **{"EnMODE": 0.2728, "VMCH": 0.2764, "DEQL": 0.5652, "FCHA": 0.8601},
}
ENTRIES = pd.read_csv(scores._ENTRIES, comment="#")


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
    monkeypatch.setattr(scores, "_ENTRIES", entries)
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
    assert "covers 1 of its 57 problems" in printed.err
    assert "COLSHADE" in page.read_text()
    assert "<mine>" not in page.read_text()


def test_studies_that_have_no_score(tmp_path):
    sphere = imported(tmp_path, {("a", "sphere"): [(1, 0)]})
    ran_here = imported(tmp_path, {("a", "RC01"): [(1, 0)]}).drop_vars("source")
    twice = imported(tmp_path, {("a", "RC01"): [(1, 0)], ("a", "cec2020_rc01"): [(1, 0)]})
    for study, message in [
        (sphere, "followed no protocol"),
        (ran_here, "followed no protocol"),
        (sphere.assign_attrs(protocol="cec2017"), "cec2017 is not implemented"),
        (twice, "RC01 under two names"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.stats.competition_score(study)
