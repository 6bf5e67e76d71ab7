import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.base.loading import load_object
from tests.support import python

USER_FILE = """\
import jax.numpy as jnp
import jaxopt_swarm as js

def bowl(x):  # température
    return jnp.sum((x - 1) ** 2)

def broken(x):
    return missing(x)

impossible = js.Problem(bowl, -2, 2, dim=2, ineq=lambda x: 3 - x[0], name="[bold]é[/x]")
"""


def test_the_summary_matches_the_library(cli):
    done = cli(
        "run PSO f1 --dim 4 --trials 2e1 --steps 30 --set inertia=0.5 --dtype float64 --json"
    )
    with jax.enable_x64(True):
        problem = js.problems.get("sphere", 4)
        f = np.asarray(
            js.run(js.PSO(inertia=0.5), problem, 0, steps=30, trials=20, history=0).best_f
        )
    summary = json.loads(done.out)
    assert (summary["best"], summary["median"], summary["worst"]) == (
        f.min(),
        np.median(f),
        f.max(),
    )
    assert (summary["dtype"], summary["evals"]) == ("float64", 20 * 31 * 50)
    assert "20/20" in done.err


@pytest.mark.slow
def test_a_users_function(cli):
    Path("mine.py").write_text(USER_FILE, "utf-8")
    done = cli("run spring_search mine.py:bowl --bounds -1e1 10 --dim 2 --steps 100")
    assert done.status == 0
    assert "departs from the paper" in done.out
    assert json.loads(done.out.partition("Best point: ")[2]) == pytest.approx([1, 1], abs=5e-7)


def test_a_users_problem_with_no_feasible_point(cli):
    Path("mine.py").write_text(USER_FILE, "utf-8")
    done = cli("run pso mine.py:impossible --steps 20 --set repair=clip")
    assert done.status == 1
    assert "[bold]é[/x]" in done.out
    assert "30 found no feasible point" in done.out
    assert "Least violating point: [2.0," in done.out


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    declaration = "# coding: cp1252\n" if encoding == "cp1252" else ""
    (tmp_path / "a.py").write_text(declaration + USER_FILE, encoding, newline="\r\n")
    assert load_object("a.py:impossible", tmp_path).name == "[bold]é[/x]"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run gas sphere", "Did you mean"),
        ("run ssa sphere", "sparrow"),
        ("run gsa sphere --set g00=1", "Did you mean 'g0'"),
        ("run gsa sphere --set g0", "NAME=VALUE"),
        ("run gsa sphere --trials many", "not a whole number"),
        ("run gsa sphere --max-evals 5", "first population"),
        ("run gsa sphere --trials 1e13", "memory"),
        ("run gsa sphere --dim 100000000", "dim can be at most 10,000,000"),
        ("run gsa sphere --pop-size 1000000", "pop_size can be at most 46,340"),
        ("run cmaes sphere --dim 100000", "dim for cmaes can be at most 46,340"),
        ("run de sphere --dim 100000 --rotate 1", "dim with rotate can be at most 20,000"),
        ("run de bbob_f1 --dim 100000", "dim for BBOB can be at most 20,000"),
        ("run de sphere --pop-size 1e12", "pop_size x dim can be at most 2,147,483,647"),
        ("run gsa sphere --bounds 2 1", "swap the bounds"),
        ("run gsa absent.py:f", "no file 'absent.py'"),
        ("run gsa mine.py", "file.py:name"),
        ("run gsa mine.py:bowel", "Did you mean 'bowl'"),
        ("run gsa mine.py:bowl", "--bounds"),
        ("run gsa mine.py:broken --bounds 0 1 --dim 2", "mine.py, line 8: NameError"),
        ("run gsa", "required"),
    ],
)
def test_bad_input_gets_one_line(cli, line, message):
    Path("mine.py").write_text(USER_FILE, "utf-8")
    done = cli(line)
    assert done.status == 2
    assert message in done.err
    assert done.err.count("\n") == 1


def test_list(cli):
    words = cli("list").out.split()
    assert {*js.algorithms.names(), *js.problems.names(), "engineering"} <= set(words)


def command(*flags, cache):
    line = ["run", "random_search", "sphere", "--dim", "2", "--steps", "3", *flags]
    own = {"XDG_CACHE_HOME": str(cache), "JAX_COMPILATION_CACHE_DIR": ""}
    return python("-m", "jaxopt_swarm", *line, **own)


@pytest.mark.slow
def test_the_command_keeps_compiled_programs(tmp_path):
    command(cache=tmp_path)
    assert list((tmp_path / "jaxopt-swarm").glob("jit_advance_chunk*"))


@pytest.mark.full
def test_the_command_keeps_nothing_if_told_not_to_or_unable_to(tmp_path):
    command("--no-cache", cache=tmp_path)
    assert not list(tmp_path.iterdir())
    (tmp_path / "a file").touch()
    assert "Warning" not in command(cache=tmp_path / "a file").stderr
