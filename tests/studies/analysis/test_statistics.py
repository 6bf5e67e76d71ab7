import csv
import io
import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxopt_swarm as js
from jaxopt_swarm.studies.analysis import overview
from jaxopt_swarm.studies.analysis.statistics import holm
from jaxopt_swarm.studies.running.grid import read_problems
from tests.studies.synthetic import study_of

NAN = np.nan


def test_summary_leaves_out_failures_and_shows_them():
    study = study_of([[[0, 2, 4, -50, NAN]]], violation=[0, 0, 0, 1, 0])
    row = js.stats.summary(study).loc["p0", "a0"]
    expected = {"trials": 5, "best": 0, "mean": 2, "median": 2, "worst": 4, "std": 2}
    expected.update(feasible=0.6, success=0.2, no_value=1)
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_summary_of_a_maximum_and_of_tiny_values():
    row = js.stats.summary(study_of([[[1, 5, 3]]], f_opt=5, maximize=True)).iloc[0]
    assert (row["best"], row["worst"], row["success"]) == (5, 1, 1 / 3)
    row = js.stats.summary(study_of([[[1e-200, 3e-200]]], f_opt=None)).iloc[0]
    assert row["std"] / 1e-200 == pytest.approx(np.sqrt(2))
    assert np.isnan(row["success"])


def test_the_interval_is_the_normal_one_for_a_large_sample():
    sample = np.random.default_rng(0).normal(size=2000)
    row = js.stats.summary(study_of([[sample]])).iloc[0]
    half = 1.96 * stats.sem(sample)
    assert (row["mean_low"], row["mean_high"]) == pytest.approx(
        sample.mean() + np.array([-half, half]), abs=half / 8
    )


def test_ranks_put_feasible_then_least_violating_then_undefined():
    values = np.array([5, 5, -9, -9, NAN])[:, None, None] * np.ones((1, 1, 3))
    study = study_of(values, violation=np.array([0, 0, 2, 1, 0])[:, None, None])
    assert js.stats.ranks(study).to_numpy().tolist() == [[1.5, 1.5, 4, 3, 5]]
    assert js.stats.compare(study, "a3")["effect"].tolist() == [0, 0, 1, 1]


def test_ranks_by_median_and_by_mean():
    study = study_of([[[0, 0, 90]], [[1, 1, 1]]])
    assert js.stats.mean_ranks(study).index.tolist() == ["a0", "a1"]
    assert js.stats.mean_ranks(study, by="mean").index.tolist() == ["a1", "a0"]


def test_friedman_against_the_closed_form_and_demsars_table():
    agreed = study_of(np.arange(4.0)[:, None, None] * np.ones((1, 14, 1)))
    statistic, p_value, difference = js.stats.friedman(agreed)
    assert statistic == pytest.approx(14 * 3)
    assert p_value == pytest.approx(stats.chi2.sf(42, 3))
    assert difference == pytest.approx(2.569 * np.sqrt(4 * 5 / (6 * 14)), rel=1e-3)
    assert js.stats.friedman(agreed.isel(algorithm=[0, 1])).p_value == pytest.approx(2 / 2**14)
    assert js.stats.friedman(study_of(np.ones((3, 4, 2)))).p_value == 1


def test_holm():
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.03, 0.6])), [0.09, 0.04, 0.09, 0.6])


def test_rank_sum_tests():
    base = np.arange(6.0)
    study = study_of([[base, base], [base + 10, base], [base - 10, base + 0.5]])
    tests = js.stats.compare(study, "a0")
    # Of the 924 ways to split twelve ranks in two, two are this extreme.
    assert tests.loc["p0", "a1"][["p_value", "p_holm", "effect"]].tolist() == pytest.approx(
        [2 / 924, 4 / 924, 1]
    )
    assert tests.loc["p1", "a2"]["effect"] == pytest.approx(21 / 36)
    assert js.stats.win_tie_loss(study, "a0").to_numpy().tolist() == [[1, 1, 0], [0, 1, 1]]
    with pytest.raises(ValueError, match="Did you mean 'a1'"):
        js.stats.compare(study, "a11")


def test_a_selected_label_still_works():
    study = study_of(np.arange(8.0).reshape(2, 2, 2)).sel(problem="p1", algorithm="a1")
    assert js.stats.summary(study)["mean"].tolist() == [6.5]


def test_users_words_stay_words_in_every_style():
    frame = pd.DataFrame({"name": ["=1+1", r"a_b|<i>&\x $5%"], "value": [-1 / 3, NAN]})
    rows = list(csv.reader(io.StringIO(js.stats.table(frame, "csv"))))
    assert rows[1:] == [["'=1+1", repr(-1 / 3)], [frame["name"][1], ""]]
    assert r"| a_b\|\<i\>\&\\x \$5% | - |" in js.stats.table(frame, "markdown")
    latex = r"a\_b\textbar{}\textless{}i\textgreater{}\&\textbackslash{}x \$5\% & - \\"
    assert latex in js.stats.table(frame, "latex")
    assert "a_b|&lt;i&gt;&amp;" in js.stats.table(frame, "html")
    assert "-0.333333" in js.stats.table(frame)


def test_csv_export(tmp_path):
    study = study_of(np.random.default_rng(0).normal(size=(2, 3, 4)), labels=["@a", "b, é"])
    js.stats.to_csv(study, tmp_path / "trials.csv")
    frame = pd.read_csv(tmp_path / "trials.csv")
    np.testing.assert_allclose(frame["best_f"], study.best_f.values.ravel(), rtol=1e-14)
    np.testing.assert_array_equal(frame["x0"], frame["best_f"])
    assert frame["algorithm"].unique().tolist() == ["'@a", "b, é"]


def test_iohinspector_reads_the_export(tmp_path):
    iohinspector = pytest.importorskip("iohinspector")
    values = 10 + np.arange(12.0).reshape(2, 2, 3)
    js.stats.to_ioh(study_of(values, f_opt=10, labels=["../up", "b"]), tmp_path / "ioh")
    assert [path.name for path in tmp_path.iterdir()] == ["ioh"]
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path / "ioh"))
    data = manager.load(monotonic=False, include_meta_data=True).to_pandas()
    final = data[data["evaluations"] == 300].sort_values(
        ["algorithm_name", "function_id", "run_id"]
    )
    assert final["raw_y"].tolist() == list(range(12))
    assert len(data) == 12 * 4
    with pytest.raises(FileExistsError):
        js.stats.to_ioh(study_of(values), tmp_path / "ioh")


@pytest.mark.parametrize("maximize", [False, True])
def test_ioh_reaches_nothing_before_the_first_feasible_point(tmp_path, maximize):
    iohinspector = pytest.importorskip("iohinspector")
    study = study_of([[[5.0, 6.0]]], f_opt=None, maximize=maximize)
    study.curve_evals[:] = [20, 1220, 2000]
    study.curve_f[0, 0, 0, 0] = NAN
    js.stats.to_ioh(study, tmp_path)
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    data = manager.load(monotonic=False).to_pandas()
    reached = data[np.isfinite(data["raw_y"])].groupby("run_id")["evaluations"].min()
    assert reached.tolist() == [1220, 1]
    assert data["raw_y"][0] == (-np.inf if maximize else np.inf)


def test_the_signed_rank_test_against_every_choice_of_signs():
    gains = np.array([0.5, -1, 2, 3, 4, 5, 6, np.inf, 0])
    study = study_of([np.zeros((9, 1)), gains[:, None], np.zeros((9, 1))])
    table = js.stats.signed_rank(study, "a0").loc["a0"]
    sums = np.array(list(itertools.product([0, 1], repeat=8))) @ np.arange(1, 9)
    p_value = 2 * np.mean(sums <= 2)
    assert table.loc["a1"].tolist() == [8, 34, 2, p_value, 2 * p_value, "win"]
    assert table.loc["a2"].tolist() == [0, 0, 0, 1, 1, "tie"]
    assert js.stats.signed_rank(study, "a1").loc["a1", "a0"]["outcome"] == "loss"


def test_holms_procedure_against_a_control():
    study = study_of(np.arange(4.0)[:, None, None] * np.ones((1, 14, 1)))
    table = js.stats.post_hoc(study, "a1").loc["a1"]
    # Demsar (2006) gives this standard error for four methods on 14 data sets.
    np.testing.assert_allclose(table["z"], np.array([-1, 1, 2]) / 0.488, rtol=1e-3)
    p_values = np.array([math.erfc(abs(z) / math.sqrt(2)) for z in table["z"]])
    np.testing.assert_allclose(table["p_holm"], p_values * [2, 2, 3])
    assert table["outcome"].tolist() == ["tie", "tie", "win"]


def test_no_pair_differs_unless_friedmans_test_finds_a_difference():
    study = study_of(
        np.array([[1, 1, 1, 1, 2], [2, 3, 4, 2, 3], [4, 2, 2, 4, 1], [3, 4, 3, 3, 4]])[..., None]
    )
    table = js.stats.post_hoc(study, "a0")
    assert table["p_holm"].min() < 0.05 < js.stats.friedman(study).p_value
    assert set(table["outcome"]) == {"tie"}


def test_two_algorithms_get_the_signed_rank_test_by_name():
    study = study_of(np.arange(12.0).reshape(2, 6, 1))
    text = str([(section.title, section.remark) for section in overview.sections(study)])
    assert "signed-rank" in text
    assert "The reference is a0" in text
    assert "Friedman" not in text


def test_equal_trials_tie_by_their_mean_however_many_they_are():
    study = study_of(np.full((2, 1, 51), 0.1))
    study.status[0, 0, 7:] = -1
    assert js.stats.ranks(study, by="mean").to_numpy().tolist() == [[1.5, 1.5]]


def test_cec_problems_alone_count_small_errors_as_zero():
    values = 300 + np.array([1e-9, 9e-9, 2e-8])[:, None, None] * np.ones((1, 2, 1))
    study = study_of(values, f_opt=300, problems=["cec2022_f1", "other"])
    assert js.stats.ranks(study).to_numpy().tolist() == [[1.5, 1.5, 3], [1, 2, 3]]
    table = overview.values(study).table
    assert table["mean"].tolist() == pytest.approx([0, 0, 2e-8, 300, 300, 300], rel=1e-4)


def test_moved_designs_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="welded_beam_shifted are in shifted or rotated"):
        read_problems([js.problems.get(n, shift=1) for n in ("sphere", "welded_beam")], None)
    study = study_of([[[2.0]]], problems=["welded_beam_rotated"])
    with pytest.warns(UserWarning, match="not designs"):
        js.stats.to_csv(study, tmp_path / "trials.csv")
    assert "not designs" in " ".join(overview.cautions(study))
