"""A stored study notices an edit that matters, and only that."""

import json
import os
import shutil
import warnings
import zlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxopt_swarm as js
from jaxopt_swarm.base.loading import load_object
from jaxopt_swarm.core.fingerprint import digests
from jaxopt_swarm.studies.storage import identity
from tests.core.fingerprint.test_objects import CHANGES
from tests.support import ROOT, python

pytestmark = [
    pytest.mark.xdist_group("identity"),
    pytest.mark.filterwarnings("ignore:.*other library versions"),
]
DATA = ROOT / "tests/data"
SOURCE = (DATA / "mine.py").read_text()
REMARKED = SOURCE.replace("state, problem):\n", "state, problem):\n        # A remark.\n").replace(
    "(x):\n", '(x):\n    """A docstring."""\n'
)


@pytest.fixture
def study(tmp_path, tmp_path_factory):
    def go(source=SOURCE, **settings):
        # One file for each text, so that the tests share its classes and their compilations.
        file = tmp_path_factory.getbasetemp() / f"mine{zlib.crc32(source.encode())}.py"
        file.write_text(source)
        mine, *problems = (load_object(f"{file}:{name}") for name in ("Mine", "traced", "hosted"))
        algorithms = [mine(pop_size=4), js.RandomSearch(pop_size=4)]
        settings = {"trials": 2, "steps": 3, "out": tmp_path / "out", **settings}
        return js.study(algorithms, problems, **settings)

    return go


EDITS = {
    "Mine": ("SPREAD = 0.5", "SPREAD = 0.25"),
    # No probe comes near the place where this one matters.
    "traced": ("WALL = 4.999", "WALL = 4.998"),
    "hosted": ("POWER = 2", "POWER = 4"),
}


@pytest.mark.parametrize("label", EDITS)
def test_an_edited_constant_is_noticed(study, label):
    study()
    with pytest.raises(ValueError, match=f"for '{label}.*a constant that it reads, has changed"):
        study(SOURCE.replace(*EDITS[label]))


def test_a_comment_is_no_change_and_reuse_is_told(study, capsys):
    first = study()
    again = study(REMARKED, progress=True)
    assert (first.attrs["reused_trials"], again.attrs["reused_trials"]) == (0, 8)
    assert "Reusing 8 of 8 trials" in capsys.readouterr().err


@pytest.mark.slow
def test_after_an_upgrade_it_resumes_and_still_notices(study, monkeypatch):
    study()
    monkeypatch.setattr(identity, "_tracer", lambda: "another release")
    assert study(REMARKED).attrs["reused_trials"] == 8
    with pytest.raises(ValueError, match="--redo"):
        study(SOURCE.replace(*EDITS["Mine"]))
    with pytest.warns(UserWarning, match=r"'traced', fun\.WALL differs"):
        study(SOURCE.replace(*EDITS["traced"]))


@pytest.mark.slow
def test_redo_replaces_one_algorithm(study, tmp_path):
    before, edited = study(), SOURCE.replace(*EDITS["Mine"])
    with pytest.raises(ValueError, match="seed was 0"):
        study(edited, redo="Mine", seed=1)
    with pytest.raises(ValueError, match="Unknown algorithm to redo"):
        study(edited, redo="Yours")
    xr.testing.assert_equal(js.load(tmp_path / "out"), before)
    after = study(edited, redo="mine")
    assert after.attrs["reused_trials"] == 4
    assert not np.array_equal(after.best_f[0], before.best_f[0])
    xr.testing.assert_equal(after, study(edited, out=None))
    xr.testing.assert_equal(js.load(tmp_path / "out").sel(algorithm=after.algorithm), after)


@pytest.mark.parametrize("version", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_a_stored_study_of_users_code_resumes(study, tmp_path, version):
    shutil.copytree(DATA / f"study_of_mine_v{version}", tmp_path / "out")
    stored = js.load(tmp_path / "out")
    with pytest.raises(ValueError, match="has changed"):
        study(SOURCE.replace("+ SPREAD", "- SPREAD"))
    if version == 2:
        with pytest.raises(ValueError, match=r"'hosted'.*has changed"):
            study(SOURCE.replace(*EDITS["hosted"]))
    with pytest.warns(UserWarning, match="'traced', 'hosted', .* did not record all"):
        extended = study(trials=3)
    assert extended.attrs["reused_trials"] == 8
    xr.testing.assert_equal(extended.isel(trial=slice(2)), stored)
    with pytest.raises(ValueError, match="has changed"):
        study(SOURCE.replace(*EDITS["Mine"]))


def test_a_study_of_format_3_resumes(study, tmp_path):
    shutil.copytree(DATA / "study_of_mine_v3", tmp_path / "out")
    stored = js.load(tmp_path / "out")
    with pytest.raises(ValueError, match=r"has changed \(fun\.term\.POWER\)"):
        study(SOURCE.replace(*EDITS["hosted"]))
    xr.testing.assert_equal(study(), stored)


def hosted_study(folder, function, *args):
    problem = js.Problem.from_host(function, -5, 5, dim=2, args=args, name="hosted")
    return js.study(js.RandomSearch(pop_size=4), problem, trials=2, steps=3, out=folder)


def test_a_table_in_args_is_compared(tmp_path):
    def study_of(y):
        return hosted_study(tmp_path, lambda x, t: x @ t.y, pd.DataFrame({"y": [y, y]}))

    study_of(1.0)
    with warnings.catch_warnings(action="error"):
        assert study_of(1.0).attrs["reused_trials"] == 2
    with pytest.raises(ValueError, match=r"has changed \(args\[0\]\)"):
        study_of(1000.0)


def test_counts_and_logs_are_reported_but_settings_are_refused(tmp_path):
    class Simulator:
        def __init__(self):
            self.calls, self.gain = 0, 2

        def __call__(self, x):
            nonlocal total
            self.calls, total = self.calls + 1, total + 1
            settings["last"] = x[0]
            log.append(x)
            return self.gain * settings["rate"] * x[0]

    simulator, log, total, settings = Simulator(), [], 0, {"rate": 1}
    hosted_study(tmp_path, simulator)
    with pytest.warns(UserWarning, match=r"fun\.calls differs, but it varies") as caught:
        assert hosted_study(tmp_path, simulator).attrs["reused_trials"] == 2
    assert (caught[0].filename, total) == (__file__, 32)
    settings["rate"] = 3
    with pytest.raises(ValueError, match=r"has changed.*settings\['rate'\]"):
        hosted_study(tmp_path, simulator)
    settings["rate"], simulator.gain = 1, 3
    with pytest.raises(ValueError, match=r"has changed \(fun\.gain\)"):
        hosted_study(tmp_path, simulator)


def stored(function):
    return json.loads(json.dumps(digests.digests_of({"fun": function})))


def reading(data):
    return lambda x: data


@pytest.mark.parametrize("kind", CHANGES)
def test_equal_data_is_the_same_and_changed_data_is_named(kind):
    make, change = CHANGES[kind]
    before, data = stored(reading(make())), make()
    assert digests.compare(before, stored(reading(data)), ()) == ([], [])
    change(data)
    changed, _ = digests.compare(before, stored(reading(data)), ())
    assert "fun.data" in changed[0]


def test_text_in_the_code_counts_and_its_layout_does_not():
    one = stored(lambda x: print(x, sep="fast"))
    spread_out = eval('lambda x: print(\n    x,  # a remark\n    sep="fast",\n)')
    assert stored(spread_out) == one
    for other in (lambda x: print(x, sep="slow"), lambda x: print(x, end="fast")):
        assert digests.compare(one, stored(other), ())[0] == ["the code of fun"]


def test_what_cannot_be_compared_is_named(tmp_path, monkeypatch):
    def doubts(before, now):
        changed, unsure = digests.compare(before, stored(reading(now)), ())
        assert changed == []
        return unsure

    with open(__file__) as file:
        assert doubts(stored(reading(file)), file) == [
            "the state of fun.data (TextIOWrapper) cannot be read"
        ]
    assert "fun.data had path" in doubts(stored(reading(tmp_path / "a")), tmp_path / "b")[0]
    before = stored(reading(xr.Variable("t", [1])))
    monkeypatch.setattr(xr, "__version__", "0.1")
    assert "now has xarray 0.1" in doubts(before, xr.Variable("t", [2]))[0]


def test_a_named_file_or_environment_variable_is_reported(tmp_path, monkeypatch):
    def function(x):
        return np.loadtxt("table.txt") * float(os.environ.get("SCALE", 1))

    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.txt").write_text("1")
    before = stored(function)
    assert digests.compare(before, stored(function), ()) == ([], [])
    (tmp_path / "table.txt").write_text("1000")
    monkeypatch.setenv("SCALE", "2")
    _, doubts = digests.compare(before, stored(function), ())
    assert [doubt.split(" had ")[0] for doubt in doubts] == [
        "the file table.txt",
        "the variable SCALE",
    ]


def test_a_schedule_is_compared_at_every_count():
    def entry(last):
        swarm = js.PSO(inertia=lambda count: 0.9 - 0.5 * ((count > 200) & (count < last)))
        return identity.of_algorithm(swarm, {"sphere": js.problems.get("sphere", 2)})

    assert identity.compare(entry(300), entry(300), "float32") == (None, [])
    assert "has changed" in identity.compare(entry(300), entry(400), "float32").change


SENT = """
import dataclasses, pickle, sys, cloudpickle, numpy as np, jaxopt_swarm as js
from jaxopt_swarm.core.fingerprint.digests import compare, digests_of
@dataclasses.dataclass
class Simulator:
    gain: float = 2.0
    def step(self, x): return self.gain * TABLE @ x
    def __call__(self, x): return self.step(x)
class Mine(js.Algorithm):
    spread: float = 0.5
    def advance(self, state, problem): return state
TABLE = np.ones(2)
if sys.argv[1] == "send":
    roots = {"fun": Simulator(), "ineq": lambda x: TABLE - x, "Mine": Mine}
    print(cloudpickle.dumps((roots, digests_of(roots))).hex())
else:
    del Simulator, Mine, TABLE
    roots, sent = pickle.loads(bytes.fromhex(sys.argv[1]))
    print(compare(sent, digests_of(roots), ()))
"""


@pytest.mark.slow
def test_a_copy_that_is_sent_to_another_process_has_the_same_digests():
    sent = python("-c", SENT, "send").stdout.strip()
    assert python("-c", SENT, sent).stdout.strip() == "([], [])"


ALL_KINDS = """
import json
from jaxopt_swarm.core.fingerprint.digests import digests_of
from tests.core.fingerprint.test_objects import CHANGES
data = {kind: make() for kind, (make, _) in CHANGES.items()}
found = digests_of({"fun": lambda x: x in {"a", "b", "c"}, "args": data})
"""


@pytest.mark.slow
def test_digests_are_the_same_in_another_process():
    exec(ALL_KINDS, here := {})
    there = python("-c", ALL_KINDS + "print(json.dumps(found))", PYTHONHASHSEED="1").stdout
    assert json.loads(there) == here["found"]
