"""With `checkpoint=`, a broken search goes on to the answer of an unbroken one."""

import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxopt_swarm as js
from jaxopt_swarm.drivers.saving import call_log
from tests.support import ROOT, python, slow

BOUNDS = [(-2, 2)] * 2
T = np.linspace(0, 3, 12)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def misfit(p):
    return p[0] * np.exp(p[1] * T) - np.cos(T / 2)


class Flaky:
    """Keeps the points of its finished calls, and raises once in place of call number `at`."""

    def __init__(self, function, at=None, error=RuntimeError):
        self.function, self.at, self.error, self.points = function, at, error, []

    def __call__(self, x, *args):
        if len(self.points) == self.at:
            self.at = None
            raise self.error
        self.points.append(repr(jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), x)))
        return self.function(x, *args)


def minimize(fun, bounds=BOUNDS, **options):
    return js.minimize(fun, bounds, **{"seed": 1, "max_evals": 300, **options})


def assert_same(first, second):
    for name in ("x", "fun", "nfev", "status", "message", "seed"):
        np.testing.assert_equal(first[name], second[name])


def on_threads(fun, **options):
    with ThreadPoolExecutor(3) as pool:
        return minimize(fun, workers=pool, **options)


def on_host(fun, vectorized=False, **options):
    problem = js.Problem.from_host(
        fun, [-2, -2], [2, 2], ineq=lambda x: x[..., 0] - 0.5, vectorized=vectorized
    )
    return minimize(problem, None, **options)


SEARCHES = {
    "plain": (valley, 150, minimize),
    "workers": (valley, 3, on_threads),
    "vectorized": (valley, 5, lambda f, **o: minimize(f, vectorized=True, **o)),
    "named": (
        lambda p: valley([p["a"], p["n"]]),
        50,
        lambda f, **o: minimize(f, {"a": (-2, 2), "n": (0, 5)}, integrality=["n"], **o),
    ),
    "constraint": (
        lambda x: x[0] + x[1],
        100,
        lambda f, **o: minimize(valley, constraints=NonlinearConstraint(f, -np.inf, 1), **o),
    ),
    "host problem": (valley, 100, lambda f, **o: on_host(f, keep_feasible=True, **o)),
    "vectorized host problem": (lambda x: valley(x.T), 5, lambda f, **o: on_host(f, True, **o)),
    "said to be noisy": (valley, 280, lambda f, **o: minimize(f, noisy=True, **o)),
    "least_squares": (
        misfit,
        150,
        lambda f, **o: js.least_squares(f, BOUNDS, seed=1, max_evals=400, **o),
    ),
    "named method": (valley, 120, lambda f, **o: minimize(f, method="de", **o)),
    "JAX with side effects": (lambda x: jnp.asarray(valley(x)), 100, minimize),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_after_an_exception_no_call_is_repeated(name, tmp_path):
    function, at, search = SEARCHES[name]
    whole, broken, path = Flaky(function), Flaky(function, at), tmp_path / "log"
    unbroken = search(whole)
    with pytest.raises(RuntimeError):
        search(broken, checkpoint=path)
    assert at <= len(broken.points) < len(whole.points)
    assert_same(search(broken, checkpoint=path), unbroken)
    assert_same(search(broken, checkpoint=path), unbroken)
    assert sorted(broken.points) == sorted(whole.points)


@pytest.mark.parametrize("search", [js.minimize, js.least_squares])
def test_after_ctrl_c_the_seed_that_was_drawn_is_used_again(search, tmp_path):
    function = Flaky(valley if search is js.minimize else misfit, 100, KeyboardInterrupt)
    first = search(function, BOUNDS, max_evals=300, checkpoint=tmp_path / "log")
    second = search(function, BOUNDS, max_evals=300, checkpoint=tmp_path / "log")
    assert first.status == 4
    assert len(function.points) == second.nfev
    assert_same(second, search(function.function, BOUNDS, max_evals=300, seed=first.seed))


def test_a_compiled_function_is_still_compiled_and_its_calls_are_recalled(tmp_path):
    def smooth(x):
        return jnp.asarray(valley(x))

    path, unbroken = tmp_path / "log", minimize(smooth)
    minimize(smooth, checkpoint=path, callback=lambda _: True)
    assert_same(minimize(smooth, checkpoint=path), unbroken)
    assert unbroken.njev > 0
    recorded = path.read_text().count("program")
    assert_same(minimize(smooth, checkpoint=path), unbroken)
    assert path.read_text().count("program") == recorded > 0
    with pytest.raises(ValueError, match="another function"):
        minimize(lambda x: smooth(x - 1), checkpoint=path)


def test_a_need_for_float32_is_remembered(tmp_path):
    def single(x):
        if x.dtype == np.float64 and jax.enable_x64.value:
            jax.lax.add(jnp.asarray(x), np.float32([1, 1]))
        return float(valley(x))

    first = minimize(single, checkpoint=tmp_path / "log")
    assert "float32" in first.message
    assert_same(minimize(single, checkpoint=tmp_path / "log"), first)


def shifted(x, shift=0.0):
    return valley(x - shift)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bounds": [(-2, 3)] * 2}, "upper was"),
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"max_evals": 400}, "max_evals"),
        ({"x0": [0, 0]}, "x0"),
        ({"constraints": {"type": "ineq", "fun": np.sum}}, "constraints"),
        ({"args": (np.array([0, 1e-4]),)}, r"other values.*args\[0\] has changed"),
        ({"fun": lambda x, _: 2 * valley(x)}, "other values"),
    ],
)
def test_another_problems_file_is_refused_and_left_whole(change, cause, tmp_path):
    call = {"fun": shifted, "args": (np.zeros(2),), "checkpoint": tmp_path / "log"}
    minimize(**call)
    before = call["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=cause):
        minimize(**call | change)
    assert call["checkpoint"].read_bytes() == before


def test_a_mended_function_costs_one_call_and_a_noisy_one_cannot_be_checked(tmp_path, caplog):
    for noisy in (False, True):
        with pytest.raises(RuntimeError):
            minimize(Flaky(valley, 100), noisy=noisy, checkpoint=tmp_path / str(noisy))
    mended = Flaky(lambda x: valley(x))
    result = minimize(mended, checkpoint=tmp_path / "False")
    assert len(mended.points) == result.nfev - 100 + 1
    assert "has changed" in caplog.text

    path = tmp_path / "True"
    with pytest.raises(ValueError, match=r"is noisy.*delete"):
        minimize(mended, noisy=True, checkpoint=path)
    # As an editor on Windows would save it.
    lines = [line for line in path.read_text().splitlines() if "digests" not in line]
    path.write_text("\n".join(lines) + "\n", "utf-8-sig", newline="\r\n")
    mended.points.clear()
    assert minimize(mended, noisy=True, checkpoint=path).nfev == len(mended.points) + 100


def test_a_damaged_record_costs_only_itself(tmp_path):
    function, path = Flaky(valley), tmp_path / "log"
    unbroken = minimize(function, checkpoint=path)
    lines = path.read_text().splitlines()
    while 'values": [[' not in lines[-1]:
        lines.pop()
    lines[50] = lines[50].replace('"values": [[', '"values": [[-')
    path.write_text("\n".join(lines)[:-9])
    for _ in range(2):
        assert_same(minimize(function, checkpoint=path), unbroken)
        assert len(function.points) == unbroken.nfev + 2


def test_other_files_are_not_touched_and_a_bad_path_fails_before_any_call(tmp_path, monkeypatch):
    function, path = Flaky(valley), tmp_path / "notes.txt"
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a checkpoint"):
        minimize(function, checkpoint=path)
    assert path.read_text() == "my notes"
    with pytest.raises(FileNotFoundError, match="create it first"):
        minimize(function, checkpoint=tmp_path / "absent" / "log")
    with pytest.raises(TypeError, match="path of a file"):
        minimize(function, checkpoint=True)
    with monkeypatch.context() as patch:
        patch.setattr(call_log, "VERSION", 2)
        call_log.create(path, {})
    with pytest.raises(ValueError, match="upgrade"):
        minimize(function, checkpoint=path)
    assert not function.points


def test_a_file_with_no_calls_serves_any_problem(tmp_path):
    (path := tmp_path / "log").touch()
    with pytest.raises(RuntimeError):
        minimize(Flaky(valley, 0), [(0, 1)] * 2, checkpoint=path)
    assert_same(minimize(valley, checkpoint=path), minimize(valley))


def test_the_calls_in_a_file_of_version_1_are_recalled(tmp_path):
    """It holds the first call, at x0, of a search that another function began."""
    path = shutil.copy(ROOT / "tests/data/checkpoint_v1.jsonl", tmp_path)
    function = Flaky(valley)
    result = minimize(function, x0=[0.5, 0.25], seed=None, checkpoint=path)
    assert_same(result, minimize(valley, x0=[0.5, 0.25], seed=7))
    # One call checks the function, and one is saved.
    assert len(function.points) == result.nfev


KILLED = """
import os, signal, sys, time
import jaxopt_swarm as js

def costly(x):
    with open("calls.txt", "a+") as calls:
        calls.seek(0)
        if len(calls.readlines()) >= 37 and os.path.exists("armed"):
            time.sleep(0.3)
            os.killpg(0, signal.SIGKILL)
        print(x.tolist(), file=calls)
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

os.setsid()
options = dict(seed=1, max_evals=300, workers=int(sys.argv[1]), checkpoint="log")
print(js.minimize(costly, [(-2, 2)] * 2, **options).x.tolist())
"""


@slow
@pytest.mark.parametrize("workers", ["1", "2"])
def test_after_kill_9_no_call_is_repeated(workers, tmp_path):
    (tmp_path / "search.py").write_text(KILLED)
    (tmp_path / "armed").touch()
    assert python("search.py", workers, cwd=tmp_path, check=False).returncode == -signal.SIGKILL
    (tmp_path / "armed").unlink()
    resumed, unbroken = python("search.py", workers, cwd=tmp_path), minimize(valley)
    assert resumed.stdout.strip() == str(unbroken.x.tolist())
    assert len((tmp_path / "calls.txt").read_text().splitlines()) == unbroken.nfev
