from pathlib import Path

import pytest
import xarray as xr

import jaxopt_swarm as js
from jaxopt_swarm.studies.running import definition
from tests.studies.running.test_study import study

CLEAN = """\
algorithms = ["pso", { name = "gsa", g0 = 5, label = "léger" }]
problems = ["unimodal", { name = "f9", dim = 4, shift = 1 }]
dim = 3
max_evals = 500

[sweep]
inertia = [0.4, 0.6]
"""


def read(path):
    return definition.arguments(definition.read_file(path))


def test_a_study_file(tmp_path):
    (tmp_path / "study.toml").write_text(CLEAN, "utf-8")
    arguments = read(tmp_path / "study.toml")
    assert arguments["algorithms"] == {"pso": js.PSO(), "léger": js.GSA(g0=5)}
    assert [problem.dim for problem in arguments["problems"]] == [3] * 7 + [4]
    assert arguments["problems"][-1] == js.problems.get("rastrigin", 4, shift=1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, encoding):
    messy = CLEAN
    for word in ("algorithms", "pso", "name", "g0", "unimodal", "f9", "sweep", "dim"):
        messy = messy.replace(word, word.upper())
    (tmp_path / "clean.toml").write_text(CLEAN, "utf-8")
    (tmp_path / "messy.toml").write_text(
        messy.replace("max_evals", "Max-Evals"), encoding, newline="\r\n"
    )
    assert read(tmp_path / "messy.toml") == read(tmp_path / "clean.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_evals", "max_eval", "Did you mean 'max_evals'"),
        ('"pso"', '"psoo"', "Did you mean 'pso'"),
        ("g0 =", "g =", "Did you mean 'g0'"),
        ("shift", "shfit", "Did you mean 'shift'"),
        ("unimodal", "unimodel", "Did you mean 'unimodal'"),
        ("dim = 3", "dim = 3\nDim = 4", "given twice"),
        ("dim = 3", "dim = ", "line 3"),
        ("dim = 3", "dim = 3\ntrials = 1e13", "trials has"),
        ("dim = 3", 'dim = 3\ntrials = "many"', "trials must be a whole number"),
    ],
)
def test_mistakes_in_a_file(cli, old, new, message):
    Path("study.toml").write_text(CLEAN.replace(old, new), "utf-8")
    done = cli("study study.toml")
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert message in done.err


@pytest.mark.xdist_group("study")
def test_a_file_gives_the_study_of_the_same_call(cli):
    Path("study.toml").write_text(
        'algorithms = [{ name = "pso", pop_size = 6 }]\nproblems = "f1, quartic"\nsteps = 9\n'
    )
    done = cli("study study.toml --dim 2 --trials 20 --out here")
    assert (done.status, "Best values" in done.out) == (0, True)
    xr.testing.assert_equal(js.load("here"), study())


@pytest.mark.slow
def test_from_flags_to_a_report(cli):
    Path("mine.py").write_text(
        "import jaxopt_swarm as js\n"
        "class Idle(js.Algorithm):\n"
        "    def advance(self, state, problem):\n"
        "        return js.evaluate(state, problem, state.population.x)[0]\n"
        "slope = js.Problem(lambda x: x[0], 0, 1, dim=2)\n"
    )
    line = "study --algorithms random_search,mine.py:Idle --problems f1 mine.py:slope --dim 2"
    line += " --steps 20 --trials 12 --out here"
    done = cli(line)
    assert done.status == 0, done.err
    assert "random_search Idle 2 0 0" in " ".join(done.out.split())
    assert js.load("here").problem.values.tolist() == ["sphere", "slope"]
    assert cli("report here").status == 0
    assert "Idle" in Path("here/report.html").read_text()
    assert r"random\_search" in cli("report here --format latex --csv all.csv").out
    assert len(Path("all.csv").read_text().splitlines()) == 1 + 2 * 2 * 12

    Path("mine.py").write_text(Path("mine.py").read_text().replace(".x)", ".x / 2)"))
    assert "'Idle', its code" in cli(line).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("report nowhere", "no study"),
        ("replicate zang", "'zhang'"),
        ("bias gwoo", "'gwo'"),
        ("study", "needs algorithms"),
    ],
)
def test_bad_commands(cli, line, message):
    done = cli(line)
    assert done.status == 2
    assert message in done.err
