"""The real-world problems against values from the organisers' MATLAB code, run under Octave.

The code also ran on `made_up_tables`, so the formulas that need data are checked without it.
"""

import json
import os
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.problems.cec.files import VARIABLE
from jaxopt_swarm.problems.real_world import build, data, feed, power
from tests.problems.made_up_tables import table
from tests.support import ROOT, full, slow

VALUES = json.loads((ROOT / "tests/data/real_world_values.json").read_text())
VALUES = {int(name[2:]): entry for name, entry in VALUES.items()}
NEED_DATA = [*range(34, 44), *range(51, 58)]
# The variables that the organisers' code rounds.
WHOLE = {
    **{8: [1], 9: [2], 10: [2], 11: [4, 5], 12: [3, 4, 5, 6], 13: [3, 4], 14: [0, 1, 2]},
    **{18: [0, 1], 22: range(9), 26: range(22), 28: [2], 30: [0, 2]},
}
pytestmark = pytest.mark.usefixtures("float64")


def problem_and_points(number):
    if number not in NEED_DATA:
        return js.problems.get(f"cec2020_rc{number:02}"), VALUES[number]["points"]
    family = power if number < 44 else feed
    return family.build(number, table), VALUES[number]["on_made_up_tables"]


def outputs(problem):
    """f, g and h in one vector, with no rounding but the functions' own."""
    functions = list(filter(None, (problem.fun, problem.ineq, problem.eq)))
    return lambda x: jnp.hstack(jax.tree.leaves([f(x, *problem.args) for f in functions]))


def assert_values(problem, points):
    values = jax.jit(jax.vmap(outputs(problem)))(np.array([point["x"] for point in points]))
    expected = [[point["f"], *point["g"], *point["h"]] for point in points]
    # The gripper's objective comes from a search, and lies near a pole at one of the points.
    np.testing.assert_allclose(values, expected, 1e-6 if "24" in str(problem.name) else 1e-9, 1e-10)


@pytest.mark.parametrize("number", VALUES)
def test_values_bounds_and_integers(number):
    problem, points = problem_and_points(number)
    assert_values(problem, points)
    shapes = jax.eval_shape(problem.evaluate, problem.lower)
    assert (shapes.g.size, shapes.h.size) == (len(points[0]["g"]), len(points[0]["h"]))
    assert problem.dim == build.DIMS[number - 1]
    for side in ("lower", "upper"):
        np.testing.assert_allclose(getattr(problem, side), VALUES[number][side], 1e-12)
    assert np.flatnonzero(problem.integer).tolist() == list(WHOLE.get(number, []))


@pytest.mark.parametrize("number", NEED_DATA)
def test_values_on_the_organisers_data(number):
    if not os.environ.get(VARIABLE):
        pytest.skip(f"{VARIABLE} names no folder")
    try:
        problem = js.problems.get(f"rc{number}")
    except FileNotFoundError:
        pytest.skip(f"{VARIABLE} holds other suites only")
    assert_values(problem, VALUES[number]["points"])


SAMPLE = (1, 7, 11, 24, 27, 33, 34, 42, 44, 45, 51)


@pytest.mark.parametrize("number", [slow(n) if n in SAMPLE else full(n) for n in VALUES])
def test_derivatives_are_those_of_finite_differences(number):
    problem, points = problem_and_points(number)
    function, width = outputs(problem), problem.upper - problem.lower
    x = np.array(points[-1]["x"])
    steps = np.diag(1e-7 * width)
    values = jax.jit(jax.vmap(function))(np.vstack([x + steps, x - steps]))
    differences = (values[: len(x)] - values[len(x) :]).T / 2e-7
    # A difference carries the rounding error of the values, and each row has its own scale.
    scale = np.abs(differences).max(axis=1) + 1e-2 * np.abs(values).max(axis=0) + 1e-6
    for mode in (jax.jacfwd, jax.jacrev):
        error = np.abs(jax.jit(mode(function))(x) * width[None] - differences).max(axis=1)
        np.testing.assert_array_less(error, 1e-4 * scale)


def test_the_gradient_is_finite_at_an_exchanger_of_no_area():
    problem = js.problems.get("rc1")
    assert np.isfinite(jax.grad(problem.fun)(problem.lower.astype(float))).all()


def test_the_springs_best_value_is_the_least_of_all_turns_and_gauges():
    """Volume grows with the coil's diameter, so each pair's best is its narrowest feasible coil."""
    problem = js.problems.get("rc30")
    turns, gauges = (a.ravel() for a in np.meshgrid(np.arange(1.0, 71), np.arange(1.0, 43)))
    wire = np.array(build.mechanical.GAUGES)[gauges.astype(int) - 1]
    # Only the spring index and the working deflection ask for a wider coil.
    deflecting = np.cbrt(1.25 * 11.5e6 * wire**4 / (5600 * turns))
    coil = np.maximum(np.maximum(3 * wire, deflecting), 0.6) * (1 + 1e-12)
    scores = jax.jit(jax.vmap(problem.evaluate))(np.column_stack([turns, coil, gauges]))
    assert scores.f[scores.feasible].min() == pytest.approx(problem.f_opt, rel=1e-9)


def test_names():
    assert js.problems.registry.SUITES["cec2020rw"][::56] == ["cec2020_rc01", "cec2020_rc57"]
    for name in ("RC5", "rc05", "CEC2020-RC05", " cec2020rw_rc5"):
        assert js.problems.get(name, 9).name == "cec2020_rc05"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rc58",), "no RC58"),
        (("rc0",), "no RC00"),
        (("rc5", 10), "9 dimensions, not 10"),
        (("rc5", None, 1), "cannot be shifted"),
        (("rc51",), f"SOFTWARE.zip.*{VARIABLE}"),
    ],
)
def test_mistakes(monkeypatch, arguments, message):
    monkeypatch.delenv(VARIABLE, raising=False)
    with pytest.raises(ValueError, match=message):
        js.problems.get(*arguments)


@pytest.fixture
def feeds(tmp_path, monkeypatch):
    """The path and text of a made-up table of feeds, which passes for the organisers'."""
    numbers = table("RM_feed")
    checksum = zlib.crc32(numbers.astype("<f4").tobytes())
    monkeypatch.setitem(data.TABLES, "RM_feed", (numbers.shape, checksum))
    path = tmp_path / "SOFTWARE [1]/Software/CEC2020/input data/FunctionRM_feed.txt"
    path.parent.mkdir(parents=True)
    return path, "".join("\t".join(map(str, row)) + "\n" for row in numbers)


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", " \n\n")])
def test_files_are_found_and_read_as_people_save_them(feeds, monkeypatch, encoding, ending):
    path, text = feeds
    path.write_bytes(text.replace("\n", ending).encode(encoding))
    for folder in path.parents[:5]:
        np.testing.assert_array_equal(
            js.problems.get("rc51", data=folder).args[0], table("RM_feed")
        )
    monkeypatch.setenv(VARIABLE, str(path.parents[4]))
    assert js.problems.get("rc52").f_opt == 3348.9821493


def test_a_missing_or_damaged_file_is_named(feeds):
    path, text = feeds
    with pytest.raises(FileNotFoundError, match=r"FunctionRM_feed\.txt, which is not under"):
        js.problems.get("rc51", data=path.parents[4])
    for damaged, message in [(text[:500], "7 lines of 59"), ("9" + text, "holds other numbers")]:
        path.write_text(damaged)
        with pytest.raises(ValueError, match=message):
            js.problems.get("rc51", data=path.parents[4])
