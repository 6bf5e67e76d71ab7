"""data/cec_values.csv holds what the organisers' C code (P. N. Suganthan's repositories
CEC2017-BoundContrained and 2022-SO-BO) gives at five points."""

import csv
import functools
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend.compile import compilations
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.core.task.task_list import TaskList
from jaxopt_swarm.problems.cec import files
from jaxopt_swarm.studies.storage import identity

minionpy = pytest.importorskip("minionpy")

VALUES = Path(__file__).parents[1] / "data" / "cec_values.csv"
CASES = [
    ("cec2017", 10),
    pytest.param("cec2022", 20, marks=pytest.mark.slow),
    *(pytest.param("cec2017", dim, marks=pytest.mark.full) for dim in (30, 50, 100)),
    pytest.param("cec2022", 10, marks=pytest.mark.full),
]
POINTS = 45


@functools.partial(jax.jit, static_argnums=0)
def _values(fun, points, args):
    return jax.vmap(lambda x: fun(x, *args))(points)


def values(problem, points):
    """Always on one shape, so that a suite compiles once for each dimension."""
    with jax.enable_x64(True):
        padded = np.resize(points, (POINTS, problem.dim))
        return np.asarray(_values(problem.fun, padded, problem.args))[: len(points)]


def number_of(problem):
    return int(problem.name.rpartition("f")[2])


def peer(problem, points):
    functions = getattr(minionpy, f"CEC{problem.name[3:7]}Functions")
    return functions(number_of(problem), problem.dim)(np.asarray(points).tolist())


@pytest.mark.parametrize(("suite", "dim"), CASES)
def test_values_are_the_organisers_and_minionpys(suite, dim):
    with VALUES.open() as file:
        table = {row["problem"]: row for row in csv.DictReader(file) if int(row["dim"]) == dim}
    problems = js.problems.suite(suite, dim)
    assert [p.name for p in problems] == [name for name in table if name.startswith(suite)]
    i, rng = np.arange(1, dim + 1), np.random.default_rng(dim)
    for problem in problems:
        path = files.find_folder(suite, None) / f"shift_data_{number_of(problem)}.txt"
        centres = np.loadtxt(path, ndmin=2)[:, :dim]
        points = {
            "zero": np.zeros(dim),
            "ramp": np.linspace(-60, 60, dim),
            "wave": 99 * np.sin(i),
            "shift": centres[0],
            "near": centres[0] + np.cos(i),
        }
        expected = [float(table[problem.name][name]) for name in points]
        found = values(problem, list(points.values()))
        np.testing.assert_allclose(found, expected, rtol=1e-9, err_msg=problem.name)

        near = problem.x_opt + np.logspace(-6, 1, 15)[:, None] * rng.normal(size=(15, dim))
        drawn = np.concatenate([rng.uniform(-100, 100, (20, dim)), near, centres])
        # Errors are a stricter test than values. But at the optimum of these two, HGBat takes the
        # root of a difference that cancels, so the order of a sum shows in the ninth decimal.
        base = 0 if problem.name in ("cec2017_f27", "cec2022_f12") else problem.f_opt
        errors, expected = values(problem, drawn) - base, np.array(peer(problem, drawn)) - base
        np.testing.assert_allclose(errors, expected, rtol=1e-9, atol=1e-9, err_msg=problem.name)

        assert np.abs(problem.x_opt).max() < 100
        assert values(problem, [problem.x_opt])[0] == pytest.approx(problem.f_opt, abs=1e-9)


def assert_agrees_with_minionpy(problem, function):
    rng = np.random.default_rng(0)
    near = problem.x_opt + np.logspace(-6, 1, 8)[:, None] * rng.normal(size=(8, problem.dim))
    points = np.vstack([rng.uniform(-100, 100, (8, problem.dim)), near, problem.x_opt])
    with jax.enable_x64(True):
        found = np.asarray(function(points))
    np.testing.assert_allclose(found, peer(problem, points), rtol=1e-9, err_msg=problem.name)
    assert found[-1] == pytest.approx(problem.f_opt, abs=1e-9)


def each_function(*sample):
    names = [*js.problems.registry.SUITES["cec2017"], *js.problems.registry.SUITES["cec2022"]]
    return [pytest.param(name, marks=() if name in sample else pytest.mark.full) for name in names]


@pytest.mark.parametrize("name", each_function("cec2017_f7", "cec2017_f13", "cec2022_f10"))
def test_a_function_called_with_known_arguments_has_the_same_values(name):
    problem = js.problems.get(name, 10)
    assert_agrees_with_minionpy(problem, jax.jit(jax.vmap(lambda x: problem.fun(x, *problem.args))))


def objective_of(problems):
    (group,) = TaskList.of([SingleTask.of(problem) for problem in problems]).groups
    return group.task.fun.func


@pytest.mark.parametrize(
    "numbers",
    [
        (10,),
        (7, 11),
        *(pytest.param(n, marks=pytest.mark.full) for n in [(14,), (22,), (29,), (3, 12, 18, 21)]),
    ],
    ids=str,
)
def test_a_list_has_the_same_values_from_a_smaller_program(numbers):
    problems = [js.problems.get(f"cec2017_f{number}", 10) for number in numbers]
    objective, first = objective_of(problems), problems[0]
    for problem in problems:
        assert_agrees_with_minionpy(problem, lambda x, p=problem: _values(objective, x, p.args))
    with jax.enable_x64(True):
        own, whole = (jax.jit(f).lower(first.x_opt, *first.args) for f in (objective, first.fun))
    assert len(own.as_text()) < len(whole.as_text()) * (0.35 if numbers == (10,) else 0.9)


@pytest.mark.slow
def test_a_suite_runs_as_one_list():
    problems = js.problems.suite("cec2017", 10)
    with jax.enable_x64(True):
        result = jax.device_get(js.run(js.DE(pop_size=20), problems, 0, trials=16, steps=3))
    for problem, best_x, best_f in zip(problems, result.best_x, result.best_f, strict=True):
        np.testing.assert_allclose(best_f, peer(problem, best_x), rtol=1e-9, err_msg=problem.name)


@pytest.mark.full
def test_gradients_match_differences_and_are_finite_at_the_optimum():
    problems = js.problems.suite("cec2022", 10)
    gradient = jax.jit(jax.grad(problems[0].fun))
    x, direction = np.random.default_rng(0).uniform(-50, 50, (2, 10))
    for problem in problems:
        with jax.enable_x64(True):
            slope, at_optimum = (np.asarray(gradient(p, *problem.args)) for p in (x, problem.x_opt))
            known = jax.jit(jax.grad(lambda x, p=problem: p.fun(x, *p.args)))
            assert np.isfinite(known(problem.x_opt)).all(), problem.name
            known_slope = np.asarray(known(x))
        assert np.isfinite(at_optimum).all(), problem.name
        # Katsuura's function, in F7 and F8, has teeth at every scale.
        if number_of(problem) not in (7, 8):
            np.testing.assert_allclose(known_slope, slope, rtol=1e-8, err_msg=problem.name)
            up, down = peer(problem, [x + 1e-7 * direction, x - 1e-7 * direction])
            assert slope @ direction == pytest.approx((up - down) / 2e-7, rel=1e-5), problem.name


def test_float32_warns():
    problem = js.problems.get("cec2022_f1", 10)
    with pytest.warns(UserWarning, match="float32.*1e-8"):
        jax.eval_shape(problem.evaluate, np.zeros(10, np.float32))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("cec2017_f2",), "without F2"),
        (("cec2022_f13",), "F1 to F12"),
        (("cec2017_f1", 20), "10, 30, 50 or 100 dimensions"),
        (("cec2022_f1", 10, 1), "shifted and rotated already"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.problems.get(*arguments)


@pytest.fixture
def unpacked(tmp_path):
    """CEC 2022's F6 in 10-D, laid out as the organisers' archive is."""
    folder = tmp_path / "CEC2022" / "C-Code" / "input_data"
    folder.mkdir(parents=True)
    for name in ("shift_data_1", "shift_data_6", "M_6_D10", "shuffle_data_6_D10"):
        shutil.copy(files.find_folder("cec2022", None) / f"{name}.txt", folder)
    return folder


def test_a_named_folder_needs_no_extra(unpacked, tmp_path, monkeypatch):
    expected = js.problems.get("CEC 2022 F6", 10)
    monkeypatch.setattr(files.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"`cec` extra.*JAXOPT_SWARM_CEC_DATA"):
        js.problems.get("cec2022_f6", 10)
    matrix = unpacked / "M_6_D10.txt"
    matrix.write_text("\n" + matrix.read_text(), encoding="utf-16", newline="\r\n")
    by_argument = js.problems.get("cec2022_f6", 10, data=unpacked)
    monkeypatch.setenv(files.VARIABLE, str(tmp_path))
    for problem in (by_argument, js.problems.get("cec2022_f6", 10)):
        assert problem.fun == expected.fun
        jax.tree.map(np.testing.assert_array_equal, problem.args, expected.args)


def test_the_other_years_folder_is_refused(unpacked):
    with pytest.raises(ValueError, match="does not hold cec2017's data"):
        js.problems.get("cec2017_f6", 10, data=unpacked)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (
            "M_6_D10",
            lambda text: " ".join(text.split()[:95]),
            "must have 1 or more whole sets of 100",
        ),
        ("M_6_D10", lambda text: text.replace(".", ","), "line 1"),
        ("shift_data_6", lambda text: "", "1 line.* of 10 numbers"),
        ("shuffle_data_6_D10", lambda text: text.replace("10", "0"), "permutations of 1 to 10"),
    ],
)
def test_a_damaged_file_is_named(unpacked, name, damage, message):
    path = unpacked / f"{name}.txt"
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        js.problems.get("cec2022_f6", 10, data=unpacked)


def test_a_stored_study_probes_the_functions_of_a_suite_by_one_program(float64):
    problems = {name: js.problems.get(name, 10) for name in ("cec2017_f1", "cec2017_f4")}
    tasks = {name: SingleTask.of(problem) for name, problem in problems.items()}
    with compilations() as names:
        entries = identity.of_problems(problems, tasks, stored=True)
    assert len(names) == 1
    for name, problem in problems.items():
        stored = np.array(entries[name]["values"], float)
        points = np.random.RandomState(0).uniform(-100, 100, (len(stored), 10))
        np.testing.assert_allclose(stored, peer(problem, points), rtol=1e-9)
