import numpy as np
import openpyxl
import pytest
import scipy.io
import xarray as xr

import jaxopt_swarm as js
from jaxopt_swarm.studies.analysis import overview
from tests.studies.synthetic import study_of

CLEAN = """\
algorithm,problem,trial,best_f
Bézier,p0,1,1234.5
Bézier,p0,2,-0.25
Bézier,p1,1,1e-30
Bézier,p1,2,NaN
"""
VALUES = [[[1234.5, -0.25], [1e-30, np.nan]]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def call(text, saved_as="utf-8", **options):
        (tmp_path / "theirs.csv").write_bytes(text.encode(saved_as))
        return js.stats.from_csv(tmp_path / "theirs.csv", **options)

    return call


def test_a_clean_file(read):
    study = read(CLEAN)
    np.testing.assert_array_equal(study.best_f, VALUES)
    assert study.status.values.tolist() == [[[0, 0], [0, js.Status.NO_FINITE_VALUE]]]
    assert js.stats.summary(study).loc["p0", "Bézier"]["mean"] == 617.125


@pytest.mark.parametrize(
    ("text", "saved_as", "options"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig", {}),
        (CLEAN.replace(",", "\t"), "utf-16", {}),
        (CLEAN, "cp1252", {"encoding": "cp1252"}),
        (GERMAN, "utf-8", {}),
        ("sep=;\n" + GERMAN.replace("1234", "1.234"), "utf-8", {}),
        (CLEAN.replace("1234.5", '"1,234.5"').replace("-0", "\N{MINUS SIGN}0"), "utf-8", {}),
        ('Results, "May\n,,,\n' + CLEAN.replace("\n", ",\n\n,,,\n"), "utf-8", {}),
        (
            CLEAN.replace("algorithm,problem,trial,best_f", "Algorithm, Function ,RUN,Best F"),
            "utf-8",
            {},
        ),
        (
            CLEAN.replace("Bézier,p1,2", "BÉZIER. ,P1,\N{FULLWIDTH DIGIT TWO}.0").replace(
                "NaN", "#N/A"
            ),
            "utf-8",
            {},
        ),
        (CLEAN.replace("1e-30\n", "1e-30\nalgorithm,problem,trial,best_f\n"), "utf-8", {}),
        (CLEAN.replace(",", "   "), "utf-8", {}),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, text, saved_as, options):
    xr.testing.assert_identical(read(text, saved_as, **options), read(CLEAN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("best_f", "best"), "Line 1 has no best_f"),
        (CLEAN.replace("1234.5", "1234,5"), "line 2, has 5 cells"),
        (CLEAN.replace("-0.25", "oops"), "line 3: best_f is 'oops'"),
        (CLEAN.replace("-0.25", '"0,25"'), "line 3: best_f is '0,25'"),
        (CLEAN.replace("-0.25", ""), "line 3: it has no value"),
        (CLEAN.replace("p0,2", "p0,1"), "line 3: trial 1 of Bézier on p0 is there twice"),
        (CLEAN.replace("Bézier,p1", ",p1"), "line 4: algorithm is empty"),
        (CLEAN.replace("best_f", "best_f,best_f"), "two columns named best_f"),
        (CLEAN.replace("best_f", "best_f,feasible"), "line 2: feasible must be true or false"),
        (CLEAN.splitlines()[0], "no rows"),
        ("", "needs a header"),
        ("PK\x03\x04", "cannot be read as an Excel workbook"),
        ("method,problem,seed,best_f\na,p,1,0\nb,p,2,0\n", "Line 1 has no algorithm"),
        ("run,p0,p0\n1,2,3\n", "two columns named p0"),
        ("run,p0,,p1\n1,2,3,4\n", "column 3 has no heading"),
        ("run,p0\n1,2\nPSO,3\n", "line 3: 'PSO' is not a trial's number"),
        ("run,p0,p1\n1,2,3\n2,4,x\n", "line 3, column p1: best_f is 'x'"),
        ("run p0 p1\n1 2 3\n2 4\n", "line 3, has 2 cells"),
        ("problem,run1,run2\np0,1,2\n", "needs a header"),
        ("method,p0\nGA,1\nPSO,2\n", "line 2, column method"),
        ("1,2\n3,4\n", "needs a header"),
    ],
)
def test_a_faulty_file_gets_its_cause_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_what_is_in_doubt_is_asked(read):
    with pytest.warns(
        UserWarning, match=r"read as cp1252.*'Bézier' looks wrong.*--encoding"
    ) as said:
        xr.testing.assert_identical(read(CLEAN, "cp1252"), read(CLEAN))
    assert said[0].filename == __file__
    with pytest.raises(ValueError, match=r"line 2, is not valid utf-8.*--encoding"):
        read(CLEAN, "cp1252", encoding="utf-8")
    text = "algorithm;problem;trial;best_f\na;p;1;1.234\n"
    with pytest.raises(ValueError, match="decimals or thousands"):
        read(text)
    assert [read(text, decimal=mark).best_f.item() for mark in ".,"] == [1.234, 1234]
    with pytest.raises(ValueError, match=r"'30\.000' could set off"):
        read("algorithm;problem;trial;best_f;evals\na;p;1;0.5;30.000\n")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_our_own_file_goes_round_whole(tmp_path, dtype):
    values = np.random.default_rng(0).normal(size=(5, 2, 4)) * 10.0 ** np.arange(-30, 30, 15)
    values[0, 0, :2] = np.nan, -np.inf
    labels = ["=a", "'=a", 'NA, "é"', "pso", "PSO"]
    study = study_of(values, [0, 0, 0.1, 0], 1 / 3, True, True, labels, ["001", "1"], dtype)
    study.status[1, 1, 0] = js.Status.TARGET_REACHED
    study.status[2, 0, 1] = -1
    js.stats.to_csv(study, tmp_path / "all.csv")
    back, ran = js.stats.from_csv(tmp_path / "all.csv"), study.status != -1
    assert back.status[2, 0, 1] == -1
    for name in ("best_f", "feasible", "violation", "evals", "status", "best_x"):
        np.testing.assert_array_equal(back[name].where(ran.variable), study[name].where(ran))
    for name in study.coords:
        assert back[name].values.tolist() == study[name].values.tolist()
    assert back.best_f.dtype == dtype
    js.stats.to_csv(back, tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_bytes() == (tmp_path / "all.csv").read_bytes()


def test_beside_a_study_the_problems_are_the_studys(read):
    ours = study_of([[[1, 2, 3]] * 3], maximize=True, f_opt=None, labels=["Bézier"])
    with pytest.warns(UserWarning, match="lacks other"):
        both = read(CLEAN.replace("p1", "P 1") + "Bézier,other,1,0\n", beside=ours)
    assert both.algorithm.values.tolist() == ["Bézier", "Bézier (theirs.csv)"]
    np.testing.assert_array_equal(both.best_f[1, :2, :2], VALUES[0])
    np.testing.assert_array_equal(both.curve_f[0], ours.curve_f[0])
    assert js.stats.ranks(both).to_numpy().tolist() == [[2, 1], [1, 2]]
    notes = " ".join(overview.cautions(both))
    for words in ("varies, from 2 to 3", "leave out p2", "come from theirs.csv"):
        assert words in notes
    assert "have not run" not in notes
    assert "different numbers of evaluations" not in notes


def test_errors_and_numbered_functions_of_a_cec_suite(read):
    ours = study_of([[[500.5]]], f_opt=500, problems=["cec2017_f5"])
    text = "algorithm,problem,dim,trial,error\nb,F5,2,1,0.25\nb,F5,10,1,7\n"
    with pytest.warns(UserWarning, match="lacks F5_10d"):
        assert read(text, beside=ours).best_f.values.ravel().tolist() == [500.5, 500.25]
    assert read(text).problem.values.tolist() == ["F5_2d", "F5_10d"]
    text = text.removesuffix("b,F5,10,1,7\n")
    for old, new, message in [
        ("error", "best_f", "name the column error"),
        ("F5,2", "F5,30", "30 dimensions here, and 2 in the study"),
        ("F5", "F2", "has no F2"),
        ("F5", "F6", "none of the study's problems"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(text.replace(old, new), beside=ours)


def test_values_are_not_set_beside_bare_errors(read):
    errors = read(CLEAN.replace("best_f", "error"))
    with pytest.raises(ValueError, match="Give errors in both"):
        read(CLEAN, beside=errors)


def test_a_plain_function_does_not_pass_for_a_shifted_one(read):
    text = "algorithm,problem,trial,best_f\nb,F1,1,-3\n"
    both = read(text, beside=study_of([[[1.0]]], problems=["sphere"]))
    assert "b beats the known optimum of sphere" in " ".join(overview.cautions(both))
    with pytest.raises(ValueError, match="none of the study's problems"):
        read(text, beside=study_of([[[1.0]]], problems=["sphere_shifted"]))


WIDE = "algorithm,trial,p0,p1\nBézier,1,1234.5,1e-30\nBézier,2,-0.25,NaN\n"


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        "Results of run 3\nSeed,5\n\n" + WIDE.replace("trial", "Run no."),
        WIDE.replace(",", ";").replace(".", ","),
        WIDE.replace(",", "  "),
        WIDE.replace("trial", ""),
        WIDE.replace("4.5", "\N{FULLWIDTH DIGIT FOUR}\N{FULLWIDTH FULL STOP}5"),
        "p0,algorithm,p1\n1234.5,Bézier,1e-30\n-0.25,Bézier,#N/A\n",
    ],
)
def test_a_column_for_each_problem_reads_like_a_row_for_each_trial(read, text):
    xr.testing.assert_identical(read(text), read(CLEAN))


def test_a_file_of_one_algorithm_names_it(read):
    expected = read(CLEAN.replace("Bézier", "theirs"))
    xr.testing.assert_identical(read("p0,p1\n1234.5,1e-30\n-0.25,NaN\n"), expected)
    xr.testing.assert_identical(
        read(CLEAN.replace("Bézier,", "").replace("algorithm,", "")), expected
    )


def test_summaries_and_empty_cells_are_no_trials(read):
    with pytest.warns(UserWarning, match="left out: Average, Mean, Std. dev."):
        study = read("run,p0,Average\n1,2,2\n2,4,4\nMean,3,3\nStd. dev.,1.4,1.4\n")
    assert study.best_f.values.tolist() == [[[2, 4]]]
    with pytest.warns(UserWarning, match="left out: Remarks"):
        assert read("algorithm,p0,Remarks\na,2,checked\n").best_f.item() == 2
    with pytest.warns(UserWarning, match="line 3, column p1 on. If a trial failed, write NaN"):
        assert js.stats.summary(read("run,p0,p1\n1,2,3\n2,4,\n"))["trials"].tolist() == [2, 1]


def test_columns_of_errors(read):
    ours = study_of([[[500.5]]], f_opt=500, problems=["cec2017_f5"])
    with pytest.raises(ValueError, match="errors=True"):
        read("run,F5\n1,0.25\n", beside=ours)
    assert read("run,F5\n1,0.25\n", beside=ours, errors=True).best_f[1].item() == 500.25


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_a_workbook_reads_like_a_csv_file(read, tmp_path):
    path, expected = tmp_path / "theirs.xlsx", read(CLEAN)
    expected["source"][:] = path.name
    rows = [["Bézier", "p0", 1, 1234.5], ["Bézier", "p0", 2, "-0,25"], ["Bézier", "p1", 1, 1e-30]]
    head = ["algorithm", "problem", "trial", "best_f"]
    workbook(path, results=[["Title"], [], head, *rows, ["Bézier", "p1", 2.0, "#N/A"]])
    xr.testing.assert_identical(js.stats.from_csv(path), expected)

    rows = [
        [None, "algorithm", "p0", "p1"],
        [None, "Bézier", 1234.5, 1e-30],
        [None, None, -0.25, "NaN"],
    ]
    book = workbook(path, results=rows)
    book["results"].merge_cells("B2:B3")
    book.save(path)
    xr.testing.assert_identical(js.stats.from_csv(path), expected)


def test_a_sheet_for_each_algorithm(tmp_path):
    path = tmp_path / "all.xlsx"
    sheets = {"GA": [["p0", "p1"], [1.234, 2]], "PSO": [["p1", "p0"], [3, 4]], "notes": [["Hello"]]}
    workbook(path, **sheets)
    with pytest.warns(UserWarning, match="no trials were found in 'notes'"):
        study = js.stats.from_csv(path)
    assert study.best_f[..., 0].to_pandas().T.to_dict("list") == {"GA": [1.234, 2], "PSO": [4, 3]}
    workbook(path, GA=[["run", "p0"], [1, 2], [2, "oops"]])
    with pytest.raises(ValueError, match="sheet 'GA', row 3, column p0"):
        js.stats.from_csv(path)


@pytest.mark.parametrize(("name", "version"), [("a.mat", "4"), ("a.mat", "5"), ("a.csv", "5")])
def test_a_matlab_file_is_refused_by_name(tmp_path, name, version):
    scipy.io.savemat(tmp_path / name, {"best": np.ones((3, 2))}, appendmat=False, format=version)
    with pytest.raises(ValueError, match=r"is a MATLAB file.*writetable"):
        js.stats.from_csv(tmp_path / name)


@pytest.mark.parametrize(
    ("p0", "p1", "units"),
    [
        ("5885.3 5885", "0.012665 0.01", [0.1, 0.1]),
        ("1.23E+01 4.50E-03", "1 1", [0.1, 1e-5]),
        ("12.3456 0.0003", "1 1", [1e-4, 1e-4]),
        ("0.0000 0.0000", "1 1", [1e-4, 1e-4]),
        ("0.00E+00 0", "1.5 1.5", [0, 0]),
        ("3 NaN", "1 2", [0.01, 0]),
        ("500 500", "512.345 1", [1e-3, 1e-3]),
        ("500.0 500.0", "512.3456789012345 1", [0, 0]),
    ],
)
def test_the_last_digit_of_a_figure(read, p0, p1, units):
    lines = map(",".join, zip(p0.split(), p1.split(), strict=True))
    np.testing.assert_allclose(read("\n".join(["p0,p1", *lines]))["rounding"][0, 0], units)
