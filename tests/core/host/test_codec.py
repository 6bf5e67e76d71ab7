"""What plain Python functions are given: floats, ints and labels."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.core.problem.problem import codec_of, host_of

SMALL = js.DE(pop_size=12)
BOUNDS = {"rate": 1e-6, "layers": 1, "w": np.zeros(2)}, {"rate": 0.1, "layers": 8, "w": np.ones(2)}
OPTIONS = {
    "integer": ["layers"],
    "log": ["rate"],
    "choices": {"kernel": ["rbf", "poly", "linear"], "depth": [None, 1, 2], "batch": [64, 16]},
}
BEST = {"kernel": "poly", "depth": 1, "batch": 16, "layers": 3, "rate": 0.1}


def loss(p):
    wrong = sum(p[name] != BEST[name] for name in ("kernel", "depth", "batch"))
    return wrong + (p["layers"] - 3) ** 2 - np.log(p["rate"])


def kinds(point):
    return {name: type(value).__name__ for name, value in point.items() if name != "depth"}


KINDS = {"kernel": "str", "batch": "int", "layers": "int", "rate": "float", "w": "ndarray"}


@pytest.mark.slow
def test_run_gives_python_values_and_its_result_reads_back():
    seen = []
    problem = js.Problem.from_host(
        lambda p: seen.append(p) or loss(p),
        *BOUNDS,
        ineq=lambda p: len(p["kernel"]) - 5,
        **OPTIONS,
    )
    start = {**BEST, "kernel": "linear", "depth": None, "rate": 1e-6, "w": [0.5, 0.5]}
    result = js.run(SMALL.replace(pop_size=30), problem, 0, steps=80, x0=start)
    assert [seen[0][name] for name in BEST] == ["linear", None, 16, 3, pytest.approx(1e-6, 1e-5)]
    assert all(kinds(p) == KINDS and 1e-6 <= p["rate"] <= 0.1 for p in seen)
    assert {p["depth"] for p in seen} == {None, 1, 2}
    assert (result.best_x["kernel"], result.best_x["batch"]) == (1, 16)
    best = problem.as_python(result.best_x)
    assert {name: best[name] for name in BEST} == {**BEST, "rate": pytest.approx(0.1, 0.01)}
    assert problem.evaluate(best).f == problem.evaluate(result.best_x).f == result.best_f


def test_ask_and_tell_by_name(tmp_path):
    problem = js.Problem(None, *BOUNDS, ineq=lambda p: len(p["kernel"]) - 3, **OPTIONS)
    starts = [{**BEST, "w": [0, 0]}, {**BEST, "kernel": "rbf", "depth": 2, "w": [0, 1]}]
    session = js.AskTell(SMALL, problem, 0, steps=1, x0=starts)
    assert session.ask()["depth"][:2].tolist() == [1, 2]
    while not session.done:
        session.save(tmp_path / "session.npz")
        session = js.AskTell.load(tmp_path / "session.npz", SMALL, problem)
        columns, points = session.ask(), session.ask(as_python=True)
        assert all(kinds(p) == KINDS for p in points)
        assert columns["layers"].dtype.kind == "i"
        for name in BEST:
            assert columns[name].tolist() == [p[name] for p in points]
        assert [kinds(p) for p in problem.as_python(columns)] == [KINDS] * len(points)
        session.tell([loss(p) for p in points])
    assert session.result.best_x["kernel"] == "rbf"
    assert session.result.best_f == pytest.approx(loss(session.result.best_x))


def test_labels_in_a_plain_vector():
    problem = js.Problem(None, [0, 0, 0], [1, 0, 9], choices={1: ["a", (1, 2)]}, integer=[0, 0, 1])
    codec = pickle.loads(pickle.dumps(codec_of(problem)))
    assert list(map(repr, codec.point(np.array([0.5, 1, 4])))) == ["0.5", "(1, 2)", "4"]
    assert codec.batch(np.array([[0.5, 0, 4]])).tolist() == [[0.5, "a", 4]]
    points = problem.as_python([[0.5, "a", 4], [0.5, (1, 2), 3]])
    assert [point[1] for point in points] == ["a", (1, 2)]


def test_values_are_those_that_were_written_whatever_the_precision():
    choices = {"step": [0.3, 0.1], "flag": [True, False], "text": ["2", "1"]}
    problem = js.Problem(None, {"a": 0}, {"a": 0.1}, choices=choices).replace(name="again")
    point = codec_of(problem).point(np.float32([0.1, 1, 0.1, 0]))
    assert repr(point) == "{'a': 0.1, 'flag': True, 'step': 0.1, 'text': '2'}"
    assert js.Problem(jnp.sum, 0, 2, dim=1, choices={0: ["2", "1"]}).choices == {0: (1, 2)}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda p: p["a"].item() + p["n"].astype(int), 2),
        (lambda p: p["n"][None].sum(), 2),
        (lambda p: np.power(p["n"], -1), 0.5),
        (lambda p: 1 / p["a"], np.inf),
        (lambda p: (p["a"] - 1) ** 0.5, np.nan),
        (lambda p: (p["a"] + p["n"]).sum() / (p["n"] - 2), np.inf),
        (lambda p: np.power(10, -p["n"]), 0.01),
        # These are written for Python's numbers.
        (lambda p: (p["n"] > 0) + (p["a"] < 1), 2),
        (lambda p: len("ab" * p["n"]) + len(range(p["n"])) + [0, 0, 5][p["n"]], 11),
        (lambda p: json.dumps(p) == repr(p).replace("'", '"') == '{"a": 0.0, "n": 2}', 1),
        (lambda p: np.array([p["n"], p["a"]]).ndim + np.iterable(p["a"]), 1),
        (lambda p: (np.ones(1, "f") * p["a"]).itemsize + jnp.cos(p["a"]) + jnp.add(p["n"], 1), 8),
        (lambda p: type(pickle.loads(pickle.dumps(p))["n"]) is int, 1),
    ],
)
def test_scalars_serve_as_numpys_and_as_pythons_in_one_call(function, expected):
    calls = []
    problem = js.Problem.from_host(
        lambda p: calls.append(p) or function(p), {"a": 0, "n": 0}, 5, integer=["n"]
    )
    rows = host_of(problem).functions.rows(np.array([[0.0, 2.0]] * 2))
    np.testing.assert_equal([row[0] for row in rows], [expected] * 2)
    assert len(calls) == 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_float_that_overflows_on_an_int_gives_numpys_infinity():
    for function in (lambda p: 10.0 ** (p["n"] * 200), lambda p: 1.0 / (p["n"] - 2)):
        problem = js.Problem.from_host(function, {"n": 0}, 5, integer=["n"])
        assert problem.evaluate({"n": 2}).f == np.inf


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_minimize_takes_a_division_by_a_named_zero_for_infinity():
    found = js.minimize(lambda p: 1 / p["n"] + p["n"], {"n": (0, 3)}, integrality=["n"], seed=0)
    assert (found.x, found.fun) == ({"n": 1}, 2)


def test_a_functions_own_error_is_not_tried_again():
    calls = []
    problem = js.Problem.from_host(lambda p: calls.append(p) or int("by zero"), {"a": 0}, 1)
    with pytest.raises(ValueError, match="by zero"):
        problem.evaluate({"a": 0.5})
    assert len(calls) == 1


def test_replace_changes_what_a_host_function_gets():
    problem = js.Problem.from_host(
        lambda p: p["a"] + len(p["k"]), {"a": 0}, {"a": 5}, integer=["a"], choices={"k": ["x"]}
    )
    changed = problem.replace(integer=None, choices={"k": ["yy", "zzz"]})
    assert changed.evaluate({"a": 1.25, "k": "zzz"}).f == 4.25
    assert problem.replace(lower={"a": 1}).evaluate({"a": 1.25, "k": "x"}).f == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Problem(loss, *BOUNDS, **OPTIONS), "from_host"),
        (lambda: js.Problem(None, {}, {}, choices={"k": "abc"}), "must list"),
        (lambda: js.Problem(None, {}, {}, choices={"k": [[1], [1, 2]]}), "tuple"),
        (lambda: js.Problem(None, [0], [1], choices={"k": ["a"]}), "no names"),
        (lambda: js.Problem(None, {"k": 0}, 1, choices={"k": [0], 0: [1]}), "twice"),
        (lambda: js.Problem(None, {}, {}, choices={"k": ["a"]}).as_python({"k": "b"}), "'b'"),
        (lambda: js.Problem.from_host(lambda x: (1.0, {}), [0], [1]).evaluate([0]), "nothing else"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
