import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.drivers.saving.settings import plain
from jaxopt_swarm.problems.registry import SUITES
from jaxopt_swarm.studies.analysis.latex import latex_text, stand_ins, unprintable
from jaxopt_swarm.studies.analysis.paper import citations, methods, tables
from jaxopt_swarm.studies.analysis.paper.draft import Draft
from jaxopt_swarm.studies.origins import suite_and_number
from tests.studies.synthetic import study_of

SPREAD = np.arange(6.0)


def rows(latex):
    """The cells of a table as they are printed, with * before a bold one."""
    text = re.sub(r"\\multicolumn\{1\}\{c\}|\\phantom\{\$\+\$\}|\\,|\\textsuperscript", "", latex)
    text = re.sub(r"[${}]", "", text.replace(r"\bfseries\boldmath ", "*").replace(r"\pm", "±"))
    return [
        [cell.strip() for cell in line.removesuffix(r"\\").split("&")]
        for line in text.splitlines()
        if "&" in line
    ]


def methods_of(study, reference=None):
    draft = Draft.of(study, reference, 3)
    parts = (tables.settings, tables.results, tables.p_values, tables.across_problems)
    parts += (tables.competition_score,)
    latex = methods.paragraph(draft, "".join(part(draft) for part in parts))
    return " ".join(re.sub(r"(?m)^%.*", "", latex).split())


def test_the_table_of_a_cec_study():
    errors = [[SPREAD + 10, SPREAD * 1e-9], [SPREAD, SPREAD * 0], [SPREAD + 20, SPREAD + 1]]
    study = study_of(
        500 + np.array(errors),
        f_opt=500,
        labels=["de", "lshade", "mine"],
        problems=["cec2017_f5", "cec2017_f6"],
    )
    latex = tables.results(Draft.of(study, "de", 3))
    zero = "*0.00E+00±0.00E+00"
    assert rows(latex) == [
        ["Problem", "DE", "L-SHADE", "mine"],
        ["F5", "1.25E+01±1.87E+00", "*2.50E+00±1.87E+00 -", "2.25E+01±1.87E+00 +"],
        ["F6", zero, zero + " =", "3.50E+00±1.87E+00 +"],
        ["+/=/-", "", "0/1/1", "2/0/0"],
        ["Mean rank", "1.75", "*1.25", "3.00"],
    ]
    assert "final errors" in latex
    # Two of the 924 ways to split twelve ranks are this extreme, and Holm doubles that.
    assert rows(tables.p_values(Draft.of(study, "de", 3)))[1] == [
        "F5",
        "*4.33E-03 -",
        "*4.33E-03 +",
    ]


def test_the_table_of_a_competitions_score():
    errors = [[[0, 2]], [[4, 4]]]
    study = study_of(
        500 + np.array(errors), f_opt=500, labels=["lshade", "de"], problems=["cec2017_f5"]
    )
    assert tables.competition_score(Draft.of(study, None, 3)) == ""
    study = study.assign_coords(dim=("problem", [10])).assign_attrs(protocol="cec2017")
    draft = Draft.of(study, "de", 3)
    latex = tables.competition_score(draft)
    # DE has four times the least error and twice the least rank, which gives 50 / 4 + 50 / 2.
    assert rows(latex)[1:] == [["L-SHADE", "*100.00", "1"], ["DE", "37.50", "2"]]
    assert "covers 1 of the competition" in latex
    assert r"score is in Table~\ref{tab:score}" in methods_of(study)


def test_failures_and_maxima_in_the_table():
    violation = np.array([[0, 0, 0], [0, 0, 1], [1, 1, 1], [0, 0, 0]])[:, None]
    values = np.array([1, 9, 9, 2])[:, None, None] * np.ones(3)
    latex = tables.results(Draft.of(study_of(values, violation, None, True), "a0", 2))
    cells = [cell.rstrip(" +=-") for cell in rows(latex)[1][1:]]
    assert cells == ["1.0E+00±0.0E+00", "(1)*9.0E+00±0.0E+00", "all failed", "2.0E+00±0.0E+00"]
    assert "Maximised: p0" in latex


@pytest.mark.slow
def test_a_large_table_splits_and_loses_no_cell():
    values = np.arange(7 * 47.0).reshape(7, 47, 1) + 100
    parts = tables.results(Draft.of(study_of(values), "a2", 3)).split(r"\end{table*}")[:-1]
    assert len(parts) == 4
    found = {}
    for head, *body in map(rows, parts):
        assert head[1] == "a2"
        for problem, *cells in (row for row in body if row[0].startswith("p")):
            for name, cell in zip(head[1:], cells, strict=True):
                found[int(name[1:]), int(problem[1:])] = float(cell.strip("* ="))
    assert found == {place: values[place].item() for place in np.ndindex(7, 47)}


def test_methods_state_the_runs_the_reference_and_the_tests_that_apply():
    values = np.arange(12.0).reshape(3, 2, 2)
    study = study_of(values, labels=["gsa", "pso", "mine"], problems=["sphere", "welded_beam"])
    text = methods_of(study)
    for words in (
        r"GSA~\cite{rashedi2009}, PSO~\cite{kennedy1995,shi1998} and mine on 1 classical",
        "2 trials on each problem",
        "budget of 2 steps, and spent 300 evaluations",
        "the seed, 0",
        "double precision",
        "The reference is GSA, chosen after the runs",
        "Friedman's test",
    ):
        assert words in text
    pair = methods_of(study.isel(algorithm=[0, 1]), "pso")
    assert "The reference is PSO." in pair
    assert "signed-rank" in pair
    assert "Friedman" not in pair


def settings_of(algorithm, **problem):
    study = study_of([[[1.0]]], labels=["a"])
    restate(study, "algorithms", settings=plain(algorithm))
    restate(study, "problems", settings=problem)
    return rows(tables.settings(Draft.of(study, None, 3)))[1][2].replace("~", " "), study


def restate(study, axis, only=None, **facts):
    manifest = json.loads(study.attrs["manifest"])
    for label in only or manifest[axis]:
        manifest[axis][label].update(facts)
    study.attrs["manifest"] = json.dumps(manifest)


def test_settings_are_in_a_papers_words():
    for algorithm, words in [
        (js.algorithms.get("lshade"), "initial population = 36, best share = 0.11,"),
        (js.algorithms.get("spso"), "inertia = 0.721348,"),
        (js.algorithms.get("gsa", alpha=2e-5), r"g\textsubscript0 = 100, \alpha = 2\times10-5,"),
        (js.algorithms.get("clssa", chaos=None), "single batch: no, chaos: none, spiral: yes"),
        (js.PSO(max_speed=0.2), "repair: redraw, max speed = 0.2, wall: keep"),
    ]:
        assert words in settings_of(algorithm)[0]
    for name in js.algorithms.names():
        text = settings_of(js.algorithms.get(name), eq_tol=1e-4)[0]
        assert not re.search(r"None|True|False|_|\d{8}|\de-", text), text
    study = study_of([[[1.0]]], labels=["pso"])
    study.attrs["manifest"] = study.attrs["manifest"].replace('"pso": ', '"pso(pop_size=20)": ')
    study["algorithm"] = ["pso(pop_size=20)"]
    assert Draft.of(study, None, 3).name("pso(pop_size=20)") == "PSO (population = 20)"


@pytest.mark.parametrize(
    ("algorithm", "problem", "repairs"),
    [
        (js.DE(), {"eq_tol": 1e-4}, True),
        (js.DE(), {"ineq": True}, False),
        (js.DE(penalty=10.0), {"eq_tol": 1e-4}, False),
        (js.DE(gradient_repair=False), {"eq_tol": 1e-4}, False),
    ],
)
def test_a_repair_is_stated_only_where_it_acts(algorithm, problem, repairs):
    text, study = settings_of(algorithm, **problem)
    assert ("gradient repair: yes" in text) == ("gradient repair" in methods_of(study)) == repairs
    assert ("An equality counts as met within 0.0001." in methods_of(study)) == (
        "eq_tol" in problem
    )


def test_methods_tell_a_measured_mean_from_a_best_draw():
    study = study_of(np.ones((1, 3, 2)))
    assert "noisy" not in methods_of(study)
    restate(study, "problems", ["p0", "p1"], settings={"noisy": True})
    restate(study, "problems", ["p0"], measured=True)
    assert "the noisy p0 is the mean of fresh" in methods_of(study)
    assert "the noisy p1 is the best single evaluation" in methods_of(study)
    assert "On p1, a result is the best single draw" in Draft.of(study, None, 3).remarks


def test_methods_cite_every_part_of_a_table():
    text = methods_of(study_of(np.arange(14.0).reshape(7, 2, 1)))
    assert r"(Tables~\ref{tab:results} to~\ref{tab:p-values})" in text
    text = methods_of(study_of(np.ones((1, 46, 1))))
    assert r"in Tables~\ref{tab:results} and~\ref{tab:results-2}." in text


def test_every_algorithm_and_suite_has_its_sources():
    assert set(js.algorithms.names()) <= set(citations.ALGORITHMS)
    suites = {suite_and_number(name)[0] for members in SUITES.values() for name in members}
    assert suites == set(citations.SUITES)
    assert [name for name, (_, keys) in citations.SUITES.items() if not keys] == ["engineering"]
    lists = [*citations.ALGORITHMS.values(), *(keys for _, keys in citations.SUITES.values())]
    cited = {key for keys in lists for key in keys}
    assert set(citations.known_entries()) == cited | {"holm1979", "demsar2006", "hussain2019"}


@pytest.mark.parametrize("name", js.algorithms.names())
def test_an_algorithms_first_source_is_by_an_author_that_its_docstring_names(name):
    entry = citations.known_entries()[citations.ALGORITHMS[name][0]]
    assert re.search(r"author = \{(\w+)", entry)[1] in type(js.algorithms.get(name)).__doc__


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    labels = ["spring_search", "(μ, λ)-ES & 50%_#1 ≥ x²", r"[é] $\bad{^~", "de"]
    study = study_of(np.random.default_rng(0).random((4, 2, 5)), labels=labels)
    study.status[3, 1, 3:] = -1
    return study, js.stats.paper(study, tmp_path_factory.mktemp("paper") / "new" / "folder").parent


def test_figures_are_a_column_wide_with_fonts_that_publishers_take(written):
    figures = {path.name: path.read_bytes() for path in written[1].glob("*.pdf")}
    for name in ("convergence.pdf", "boxes.pdf", "ranks.pdf"):
        assert float(re.search(rb"MediaBox \[ 0 0 (\S+)", figures[name])[1]) == 3.45 * 72
        assert b"/Type3" not in figures[name]


def test_only_its_own_files_are_replaced(written, tmp_path):
    study, folder = written
    lone = study.isel(algorithm=[3], problem=[0]).drop_vars("curve_f")
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    js.stats.paper(lone, tmp_path)
    assert re.findall(r"@\w+\{(\w+)", (tmp_path / "references.bib").read_text()) == ["storn1997"]
    with (tmp_path / "references.bib").open("a") as file:
        file.write("@misc{mine}")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(FileExistsError, match=r"references\.bib"):
        js.stats.paper(lone, tmp_path, digits=5)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_the_sample_with_every_entry(written, tmp_path):
    shutil.copytree(written[1], tmp_path, dirs_exist_ok=True)
    (tmp_path / "references.bib").write_text("".join(citations.known_entries().values()))
    with (tmp_path / "methods.tex").open("a") as file:
        file.write(r"\nocite{*}")
    pdflatex = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "sample"]
    said = [
        subprocess.run(line, cwd=tmp_path, capture_output=True, errors="replace", check=True).stdout
        for line in (pdflatex, ["bibtex", "sample"], pdflatex, pdflatex)
    ]
    assert "Warning" not in said[1]
    assert not re.search(r"undefined|too large|multiply defined|Overfull \\vbox", said[-1])
    assert (tmp_path / "sample.bbl").read_text().count(r"\bibitem") == len(
        citations.known_entries()
    )


def test_symbols_become_commands_and_other_scripts_stay():
    assert latex_text("F ≥ 0.5, CO₂, ５\u200b°") == r"F $\geq$ 0.5, CO\textsubscript{2}, 5$^\circ$"  # noqa: RUF001
    assert unprintable(latex_text("Bézier → Dąb 蚁")) == ["ą", "蚁"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_any_character(tmp_path):
    codes = [*range(0x500), *range(0x1E00, 0x2C00), 0x4E2D, 0xFB01, 0xFF21, 0x1D400, 0x1F41D]
    text = "\n\n".join(rf"\textbf{{{latex_text(chr(code))}}}" for code in codes)
    preamble = r"\documentclass{article}" + stand_ins(unprintable(text))
    (tmp_path / "a.tex").write_text(rf"{preamble}\begin{{document}}{text}\end{{document}}", "utf-8")
    line = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "a"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-500:]
