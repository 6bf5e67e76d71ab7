import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxopt_swarm as js
from jaxopt_swarm.studies.analysis import overview
from tests.studies.synthetic import study_of


def drawn(plot, *arguments, projection=None):
    ax = Figure().add_subplot(projection=projection)
    assert plot(*arguments, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def test_convergence_shows_the_median_error():
    (line,) = drawn(js.plots.convergence, study_of([[[3, 4, 9]]], f_opt=1)).lines
    assert line.get_xydata()[[0, -1]].tolist() == [[100, 1003], [300, 3]]


@pytest.mark.parametrize("values", [[0, 0], [0, 1e-300], [-5e4, 1e-3], [-7, -7.1], [1e-5, 1e9]])
@pytest.mark.parametrize("f_opt", [pytest.param(None, marks=pytest.mark.slow), 0.0])
def test_zero_and_negative_values_stay_in_view(values, f_opt):
    study = study_of(np.reshape(values, (2, 1, 1)), f_opt=f_opt)
    for low, high in (
        drawn(js.plots.convergence, study).get_ylim(),
        drawn(js.plots.boxes, study).get_xlim(),
    ):
        assert low < min(values) <= max(values) < high


def test_thirteen_algorithms_each_look_different():
    ax = drawn(js.plots.convergence, study_of(np.ones((13, 1, 2))))
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 13


def test_targets_counts_what_is_reached():
    (line,) = drawn(js.plots.targets, study_of([[[0, 0.9e-3], [500, np.nan]]])).lines
    assert line.get_ydata()[[0, -1]] == pytest.approx([0, (51 + 26) / (4 * 51)])


def test_critical_difference_joins_only_close_ranks():
    study = study_of(np.arange(4.0)[:, None, None] * np.ones((1, 14, 1)))
    bars = [
        line.get_xdata().tolist() for line in drawn(js.plots.critical_difference, study).lines[:3]
    ]
    assert bars == [[1, 2], [2, 3], [3, 4]]
    assert drawn(js.plots.rank_heatmap, study).images[0].get_array()[:, 0].tolist() == [1, 2, 3, 4]
    assert len(drawn(js.plots.rank_radar, study, projection="polar").lines) == 4


@pytest.mark.slow
def test_landscapes_and_the_swarm(tmp_path):
    problem = js.problems.get("three_bar_truss")
    result = js.run(js.RandomSearch(pop_size=5), problem, 0, steps=2, positions=True)
    assert drawn(js.plots.surface, problem, projection="3d").get_zlim()[1] > 380
    optimum, members, *_ = drawn(js.plots.path, result, problem).lines
    np.testing.assert_array_equal(optimum.get_xydata()[0], problem.x_opt)
    np.testing.assert_array_equal(members.get_xydata(), result.history.positions.reshape(-1, 2))
    js.plots.animate(result, problem, ax=Figure((3, 3)).add_subplot()).save(
        tmp_path / "a.gif", "pillow"
    )
    assert (tmp_path / "a.gif").read_bytes().startswith(b"GIF")


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    values = np.random.default_rng(0).random((3, 2, 5))
    values[2, 0] = np.nan
    study = study_of(values, centred=True, labels=["<script>x</script>", r"$\bad{$", "_c"])
    study["status"][0, 1, 3:] = -1
    page = js.stats.report(study, tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    for caution in ("centre of its box", "5 of the trials found no", "2 trials have not run"):
        assert caution in page
    lone = js.stats.report(study_of([[[1.0]]]), tmp_path / "lone.html").read_text()
    assert "centre of its box" not in lone


def test_the_report_gives_settings_and_names_the_reference(tmp_path):
    study = study_of([[[1.0]], [[2.0]]], labels=["gsa", "<b>"]).drop_vars("curve_f")
    page = js.stats.report(study, tmp_path / "report.html", reference="<b>").read_text()
    assert "g0 = 100" in page
    assert page.count("The reference is &lt;b&gt;.") == 2
    assert "<b>" not in page


def test_errors_near_the_rounding_are_drawn_as_the_tables_give_them():
    f_opt = js.problems.get("schwefel_2_26").f_opt
    study = study_of(f_opt + np.array([[[0.004]], [[0.007]]]), f_opt=f_opt, dtype="float32")
    ax = drawn(js.plots.convergence, study)
    ends = [line.get_ydata()[-1] for line in ax.lines]
    assert ends == overview.values(study).table["median_error"].tolist()
    assert ends == pytest.approx([0.004, 0.007], abs=5e-4)
    assert "resolution 0.001" in ax.get_ylabel()
    assert "float32's rounding" in " ".join(overview.cautions(study))
    tiny = drawn(js.plots.boxes, study_of([[[1e-200]], [[1.0]]]))
    assert "linear below 1e-12" in tiny.get_xlabel()


def test_two_algorithms_are_split_by_the_signed_rank_test():
    ax = drawn(js.plots.critical_difference, study_of(np.arange(14.0).reshape(2, 7, 1) ** 2))
    assert ax.get_title() == f"mean rank; signed-rank test p = {2 / 2**7:.2g}"
    assert len(ax.lines) == 2


@pytest.mark.parametrize("plot", ["rank_radar", "rank_heatmap", "critical_difference"])
def test_a_saved_figure_is_whole(plot):
    study = study_of(
        np.random.default_rng(0).random((3, 5, 1)),
        labels=["pso(inertia=0.6, final_inertia=0.4)", "spring_search", "de"],
        problems=[f"pressure_vessel_discrete_{number}" for number in range(5)],
    )
    ax = getattr(js.plots, plot)(study)
    ax.figure.savefig(io.BytesIO(), format="png")
    assert all(ax.figure.bbox.contains(*corner) for corner in ax.get_tightbbox().corners())
    assert ax.bbox.width > 2 * ax.figure.dpi
    if legend := ax.get_legend():
        labels = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert not legend.get_window_extent().count_overlaps(labels)
    plt.close(ax.figure)


def test_a_logarithmic_variable_gets_a_logarithmic_axis():
    problem = js.Problem(lambda x: x[0] * x[1], [1e-6, 0], [1, 1], log=[True, False])
    ax = js.plots.landscape(problem, points=9)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    space = js.plots.surface(problem, points=9)
    assert (space.get_xlabel(), space.get_ylabel()) == ("log10 x[0]", "x[1]")
    assert space.get_xlim()[0] <= -6
