import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxopt_swarm as js
from tests.studies.analysis.test_plots import drawn
from tests.studies.synthetic import study_of


@pytest.fixture
def study():
    study = study_of(np.ones((2, 1, 3)))
    study.curve_evals[:] = [100, 200, 500]
    curves = [[0.2, 0.1, 0], [0.1, 0.4, 0.4], [0.3, np.nan, 0.15]]
    study["curve_diversity"] = study.curve_f.copy(data=[[curves], [np.full((3, 3), np.nan)]])
    return study


def test_shares_are_means_over_the_evaluations(study):
    by_trial = [(0.75 + 3 * 0.25) / 4, (0.625 + 3) / 4, 0.75]
    table = js.stats.exploration(study).loc["p0"]
    assert table.loc["a0"].tolist() == pytest.approx([np.mean(by_trial), 1 - np.mean(by_trial)])
    assert table.loc["a1"].isna().all()
    study.status[0, 0, 1:] = -1
    assert js.stats.exploration(study).iloc[0, 0] == pytest.approx(by_trial[0])
    with pytest.raises(ValueError, match="diversity=True"):
        js.stats.exploration(study.drop_vars("curve_diversity"))


def test_plots_show_the_median_trial(study):
    (line,) = drawn(js.plots.diversity, study).lines
    assert line.get_xydata()[[0, -1]].tolist() == [[100, 0.2], [500, 0.15]]
    (line,) = js.plots.diversity(study, shares=True, ax=Figure().add_subplot()).lines
    assert line.get_ydata()[[0, -1]].tolist() == [1, 0.5]


@pytest.mark.slow
def test_the_page_and_the_manuscript_show_it(study, tmp_path):
    page = js.stats.report(study, tmp_path / "page.html").read_text()
    assert page.count('alt="diversity"') == 2
    assert ">exploitation</th>" in page
    js.stats.paper(study, tmp_path)
    for name in ("diversity.pdf", "exploration.pdf"):
        assert (tmp_path / name).exists()
        assert name in (tmp_path / "figures.tex").read_text()
    assert "hussain2019" in (tmp_path / "references.bib").read_text()
