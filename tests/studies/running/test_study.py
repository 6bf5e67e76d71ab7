import errno
import functools
import json
import shutil
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxopt_swarm as js
from jaxopt_swarm.drivers.saving.settings import plain
from jaxopt_swarm.studies.storage import identity
from jaxopt_swarm.studies.storage.folder import Folder
from tests.support import ROOT, assert_same_bits, python

pytestmark = pytest.mark.xdist_group("study")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
PSO, OTHER = js.PSO(pop_size=6), js.PSO(pop_size=6, inertia=0.5)


def study(algorithms=PSO, problems=("f1", "quartic"), **settings):
    return js.study(algorithms, problems, **{"trials": 20, "steps": 9, "dim": 2, **settings})


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_study_holds_what_run_gives():
    result = study(seed=3)
    problems = [js.problems.get(name, 2) for name in ("sphere", "quartic")]
    expected = js.run(PSO, problems, 3, steps=9, trials=20)
    assert result.best_f.dims == ("algorithm", "problem", "trial")
    assert result.algorithm.values.tolist() == ["pso(pop_size=6)"]
    for name, array in (("best_f", expected.best_f), ("best_x", expected.best_x)):
        np.testing.assert_array_equal(result[name][0], array)
    np.testing.assert_array_equal(result.curve_f[0], expected.history.best_f)
    np.testing.assert_array_equal(result.curve_evals[0, 0, 0], 6 * np.arange(1, 11))


def test_a_sweep_compiles_nothing_new(compilations):
    expected = study(OTHER).best_f.values[0]
    compilations.clear()
    result = study({"mine": PSO}, sweep={"Inertia": [0.4, 0.5], "social": [1, 2]})
    assert result.sizes["algorithm"] == 4
    np.testing.assert_array_equal(
        result.best_f.sel(algorithm="mine(inertia=0.5, social=2)"), expected
    )
    assert compilations == []


@pytest.mark.slow
def test_one_compilation_for_each_dimension_in_float64_without_the_flag(compilations):
    hill = js.Problem(
        lambda x: -jnp.sum(x["a"] ** 2), {"a": [-1] * 3}, 1, maximize=True, name="hill"
    )
    problems = ["f9", "branin", "three_bar_truss", hill]
    result = study(js.RandomSearch(pop_size=9), problems, steps=None, max_evals=95, dtype="float64")
    assert sum("advance_chunk" in name for name in compilations) == 2
    assert (result.best_f.dtype, jax.config.jax_enable_x64) == (np.float64, False)
    assert (result.evals == 95).all()
    assert result.best_x.isnull().sum("variable")[0, :, 0].values.tolist() == [1, 1, 1, 0]
    assert result["centred"].values.tolist() == [True, False, False, False]


def test_the_folder_opens_without_this_library(tmp_path):
    result = study({"../é\n": PSO}, out=tmp_path / "out")
    xr.testing.assert_identical(js.load(tmp_path / "out"), result)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out/study.nc"), result)
    assert {"seed", "dtype", "jax", "device", "format_version"} <= set(result.attrs)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_more_trials_and_algorithms_extend_it(tmp_path):
    study(trials=7, out=tmp_path)
    totals = set()
    extended = study([PSO, OTHER], out=tmp_path, progress=lambda done, total: totals.add(total))
    assert totals == {2 * 13 + 2 * 20}
    xr.testing.assert_equal(extended, study([PSO, OTHER]))
    xr.testing.assert_equal(
        study(OTHER, trials=3, out=tmp_path), extended.isel(algorithm=[1], trial=slice(3))
    )
    xr.testing.assert_equal(js.load(tmp_path), extended)


@pytest.mark.parametrize(
    "pattern", [slow("pieces/*.npz"), slow("study.nc"), slow("*.json"), "**/*.n*", "**/*.*"]
)
def test_truncated_files_are_made_again(tmp_path, pattern):
    expected = study(out=tmp_path)
    for path in tmp_path.glob(pattern):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    xr.testing.assert_equal(study(out=tmp_path), expected)
    xr.testing.assert_equal(js.load(tmp_path), expected)


def test_deleted_pieces_are_not_run_again(tmp_path):
    expected = study([PSO, OTHER], out=tmp_path)
    shutil.rmtree(tmp_path / "pieces")
    study(out=tmp_path, progress=pytest.fail)
    xr.testing.assert_equal(js.load(tmp_path), expected)


def test_a_full_disk(tmp_path, monkeypatch):
    write, calls = np.savez, []

    def fill_up(file, **arrays):
        calls.append(file)
        if len(calls) == 2:
            file.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, **arrays)

    monkeypatch.setattr(np, "savez", fill_up)
    with pytest.raises(OSError, match="No space"):
        study(out=tmp_path)
    assert len(list((tmp_path / "pieces").iterdir())) == 1
    with pytest.warns(UserWarning, match="20 trials"):
        assert js.load(tmp_path).status[0, :, 0].values.tolist() == [0, -1]
    xr.testing.assert_equal(study(out=tmp_path), study())


@pytest.mark.full
def test_kill_9(tmp_path):
    script = (
        "import os, sys; from tests.studies.running.test_study import *\n"
        "kill = lambda done, total: done > 45 and os.kill(os.getpid(), 9)\n"
        "study([PSO, OTHER], out=sys.argv[1], progress=kill)"
    )
    assert python("-c", script, tmp_path, check=False).returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob("pieces/*.npz"))) == 2
    xr.testing.assert_equal(study([PSO, OTHER], out=tmp_path), study([PSO, OTHER]))


SPHERE = js.problems.get("sphere", 2)


@pytest.mark.parametrize("manifest_lost", [False, slow(True)])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"steps": 10}, "steps was 9"),
        ({"dtype": "float64"}, "dtype"),
        ({"dim": 3}, "'sphere', lower"),
        ({"algorithms": {"pso(pop_size=6)": OTHER}}, "inertia was 0.9"),
        ({"problems": SPHERE.replace(fun=lambda x: jnp.sum(x**4))}, "other values"),
    ],
)
def test_other_settings_are_refused(tmp_path, change, message, manifest_lost):
    study(out=tmp_path)
    if manifest_lost:
        (tmp_path / "jaxopt_swarm.json").unlink()
    before = files(tmp_path)
    with pytest.raises(ValueError, match=message):
        study(out=tmp_path, **change)
    assert files(tmp_path) == before


def test_a_folder_in_use_or_of_a_newer_format_is_refused(tmp_path):
    study(out=tmp_path)
    with Folder(tmp_path).locked(), pytest.raises(OSError, match="Another study"):
        study(out=tmp_path)
    manifest = tmp_path / "jaxopt_swarm.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "version": 99}))
    for call in (js.load, lambda out: study(out=out)):
        with pytest.raises(ValueError, match="upgrade"):
            call(tmp_path)


def test_a_host_problem_is_neither_probed_nor_run_twice(tmp_path):
    calls = []
    problem = js.Problem.from_host(lambda x: calls.append(x) or x @ x, -1, 1, dim=2, name="lab")
    for _ in range(2):
        assert study(problems=problem, trials=2, out=tmp_path).evals.sum() == len(calls) == 120


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_a_folder_of_format_1_opens_and_extends(tmp_path):
    folder = Path(shutil.copytree(ROOT / "tests/data/study_v1", tmp_path / "old"))
    stored = js.load(folder)
    assert dict(stored.best_f.sizes) == {"algorithm": 1, "problem": 2, "trial": 2}
    np.testing.assert_allclose(
        stored.best_f[0, 0], (stored.best_x[0, 0] ** 2).sum("variable"), 1e-6
    )
    (folder / "study.nc").unlink()
    xr.testing.assert_identical(js.load(folder), stored)
    xr.testing.assert_equal(study(trials=3, out=folder).isel(trial=slice(2)), stored)


@pytest.mark.parametrize("budget", [{"steps": 9}, slow({"steps": None, "max_evals": 60})])
def test_resuming_an_older_release_warns_of_its_unspent_evaluations(tmp_path, monkeypatch, budget):
    with monkeypatch.context() as older:
        older.setattr(identity, "__version__", "0.1.0")
        study(**budget, out=tmp_path)
    with pytest.warns(UserWarning, match="other library versions") as caught:
        study(**budget, out=tmp_path)
    assert ("max_evals unspent" in str(caught[0].message)) == ("max_evals" in budget)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trials": 10**12}, "1,000,000,000,000 trials has .* TB"),
        ({"algorithms": ["pso", "gwoo"]}, "Did you mean 'gwo'"),
        ({"algorithms": ["pso", "PSO"]}, "appears twice"),
        ({"algorithms": []}, "at least one algorithm"),
        ({"problems": "clasical"}, "Did you mean 'classical'"),
        ({"problems": ["f1", js.Problem(lambda x: x, 0, 1, dim=4)]}, "scalar"),
        ({"sweep": {"inerta": [1]}}, "Did you mean 'inertia'"),
        ({"sweep": {"inertia": 1}}, "list of values"),
        ({"steps": None}, "steps= or max_evals="),
    ],
)
def test_bad_studies_fail_at_once(settings, message, tmp_path, compilations):
    with pytest.raises((ValueError, MemoryError), match=message):
        study(out=tmp_path / "out", **settings)
    assert compilations == []
    assert not (tmp_path / "out").exists()


def test_a_saved_state_resumes(tmp_path):
    state = PSO.step(PSO.init(0, SPHERE, steps=9), SPHERE)
    js.save_state(tmp_path / "state.npz", state, PSO, SPHERE)
    assert_same_bits(js.load_state(tmp_path / "state.npz", PSO, SPHERE), state)
    with pytest.raises(ValueError, match="inertia"):
        js.load_state(tmp_path / "state.npz", OTHER, SPHERE)
    with jax.enable_x64(True), pytest.raises(ValueError, match="saved in float32"):
        js.load_state(tmp_path / "state.npz", PSO, SPHERE)


def test_an_option_newer_than_a_folder_had_its_default_there():
    now, other = ({"settings": plain(js.PSO(wall=wall))} for wall in ("keep", "stop"))
    old = {"settings": {key: value for key, value in now["settings"].items() if key != "wall"}}
    assert identity.compare(old, now, "float32").change is None
    assert identity.compare(now, old, "float32").change is None
    assert "wall" in identity.compare(old, other, "float32").change


def test_a_state_of_format_1_opens():
    state = js.load_state(ROOT / "tests/data/state_v1.npz", PSO, SPHERE)
    assert (state.step, state.horizon, state.evals) == (1, 9, 12)
    assert state.best_f == pytest.approx(float(SPHERE.evaluate(state.best_x).f))
    assert PSO.step(state, SPHERE).evals == 18
    with pytest.raises(ValueError, match="wall was"):
        js.load_state(ROOT / "tests/data/state_v1.npz", PSO.replace(wall="stop"), SPHERE)
