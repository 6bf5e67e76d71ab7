from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxopt_swarm.studies.storage.folder import Folder
from tests.studies.synthetic import study_of

THEIRS = "Résultats\nAlgorithm;Problem;Trial;best_f\nmatlab;p0;1;0,5\nmatlab;p0;2;1,5\n"


@pytest.fixture(autouse=True)
def _files(cli):
    Path("ours").mkdir()
    Folder("ours").write_dataset(study_of(np.arange(2.0, 5).reshape(1, 1, 3), labels=["de"]))
    Path("theirs.csv").write_text(THEIRS, "cp1252")


@pytest.mark.slow
@pytest.mark.filterwarnings("default:matlab has no curves")
def test_results_from_elsewhere_reach_every_output(cli):
    line = "report ours --add theirs.csv --encoding cp1252 --reference de"
    done = cli(f"{line} --paper tex --digits 2 --html page.html --csv all.csv --ioh ioh")
    assert done.status == 0, done.err
    assert "warning: matlab has no curves" in done.err
    assert r"1.0E$+$00\,$\pm$\,7.1E$-$01" in Path("tex/results.tex").read_text()
    assert "results from theirs.csv" in Path("page.html").read_text()
    assert "p0,matlab,2,0.5,1.0," in cli("report all.csv --format csv").out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "some other page"),
        ("--add theirs.csv --encoding cp1252 --csv theirs.csv", "is read by this command"),
        ("--add theirs.csv --encoding utf-8", "not valid utf-8"),
        ("--add absent.csv", "no file"),
        ("--paper theirs.csv", "need a folder"),
        ("--paper tex --reference dee", "Did you mean 'de'"),
    ],
)
def test_a_refusal_is_one_line_and_loses_nothing(cli, flags, message):
    Path("ours/report.html").write_text("mine")
    done = cli(f"report ours {flags}")
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert message in done.err
    assert Path("ours/report.html").read_text() == "mine"
    assert Path("theirs.csv").read_text("cp1252") == THEIRS


def test_a_workbook_or_a_matlab_file_in_place_of_the_folder(cli):
    pd.DataFrame({"F1": [1.0, 2.0], "F3": [5.0, 7.0]}).to_excel("ga.xlsx")
    assert "F3,ga,2,5.0,6.0," in cli("report ga.xlsx --errors --format csv").out
    Path("ga.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    assert "is a MATLAB file" in cli("report ga.mat").err
