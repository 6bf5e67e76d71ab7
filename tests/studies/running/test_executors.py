"""Studies on executors. Every cluster here is local, and listens on 127.0.0.1 only."""

import importlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import jax
import jax.numpy as jnp
import loky
import numpy as np
import optax
import pytest
import xarray as xr

import jaxopt_swarm as js
from jaxopt_swarm.backend.compile import compilations
from jaxopt_swarm.core.fingerprint.libraries import library_of
from jaxopt_swarm.studies.running.executors import _Pickler
from tests.studies.running.test_study import OTHER, PSO, study

pytestmark = [pytest.mark.xdist_group("study"), pytest.mark.filterwarnings("error:A worker")]
_COMPILED, _CALLS = [], []


def counting(x):
    _CALLS.append(1)
    return x @ x


def count_compilations():
    """Called in a worker: how many search loops it has compiled since the first call."""
    if not _COMPILED:
        listening = compilations()
        _COMPILED.extend([listening, listening.__enter__()])
    return sum("advance_chunk" in name for name in _COMPILED[1])


def use_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


@pytest.fixture(scope="module")
def pool():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=use_one_core) as executor:
        yield executor


def test_threads_give_the_bits_of_one_process_and_resume(tmp_path):
    told = []
    with ThreadPoolExecutor(3) as threads:
        study(trials=7, out=tmp_path, executor=threads)
        shared = study(
            [PSO, OTHER], out=tmp_path, executor=threads, progress=lambda *n: told.append(n)
        )
    xr.testing.assert_equal(shared, study([PSO, OTHER]))
    xr.testing.assert_equal(js.load(tmp_path), shared)
    assert (told[0], told[-1], len(told)) == ((0, 66), (66, 66), 1 + 8)


class Scripted(Executor):
    """Of four blocks, the second fails, the first and third finish, and the last never starts."""

    def __init__(self, error):
        self.error, self.calls, self.futures = error, [], []

    def submit(self, call):
        self.calls.append(call)
        self.futures.append(Future())
        if len(self.futures) == 4:
            self.futures[0].set_result(self.calls[0]())
            self.futures[1].set_exception(self.error)
            self.futures[2].set_result(self.calls[2]())
        return self.futures[-1]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_error_cancels_the_waiting_blocks_and_keeps_the_finished_ones(tmp_path, error):
    executor = Scripted(error())
    with pytest.raises(error):
        study(out=tmp_path, executor=executor)
    assert [future.cancelled() for future in executor.futures] == [False, False, False, True]
    resumed = study(out=tmp_path)
    assert resumed.attrs["reused_trials"] == 2 * 16
    xr.testing.assert_equal(resumed, study())


def test_a_librarys_closure_is_still_the_librarys_after_pickling():
    schedule = pickle.loads(_Pickler.dumps(optax.linear_schedule(1.0, 0.0, 4)))
    assert (library_of(schedule), schedule(1)) == ("optax", 0.75)


def test_what_cannot_work_is_refused():
    with pytest.raises(TypeError, match=r"concurrent\.futures\.Executor"):
        study(executor=4)
    with pytest.raises(ValueError, match="leave mesh out"):
        study(executor=Executor(), mesh=jax.devices())
    if "fork" in multiprocessing.get_all_start_methods():
        with pytest.raises(ValueError, match="spawn"):
            study(executor=ProcessPoolExecutor(1, multiprocessing.get_context("fork")))
    lock = threading.Lock()
    locked = js.Problem(lambda x: x[0] + lock.locked(), 0, 1, dim=2, name="locked")
    with pytest.raises(TypeError, match="locked cannot be sent"):
        study(problems=locked, executor=Executor())


@pytest.mark.slow
def test_a_worker_compiles_once_and_runs_the_users_code_as_it_is_now(pool):
    class Drift(js.Algorithm):
        stride: float = 1.0

        def advance(self, state, problem):
            noise = state.random.normal("drift", state.population.x.shape)
            moved = jnp.clip(state.population.x + self.stride * noise, -5, 5)
            state, members = js.evaluate(state, problem, moved)
            return state.replace(population=members)

    algorithm, shift = Drift(pop_size=5, stride=0.25), np.ones(2)
    bowl = js.Problem(lambda x: jnp.sum((x - shift) ** 2), -5, 5, dim=2)
    before = pool.submit(count_compilations).result()
    for shift[:] in (1, -3):
        call = {"trials": 70, "dtype": "float64"}
        shared = study(algorithm, bowl, **call, executor=pool)
        xr.testing.assert_equal(shared, study(algorithm, bowl, **call))
        np.testing.assert_allclose(shared.best_f, ((shared.best_x - shift) ** 2).sum("variable"))
    assert pool.submit(count_compilations).result() - before == 1


@pytest.mark.slow
def test_a_host_function_runs_in_the_worker_and_raises_as_itself(pool):
    where = js.Problem.from_host(lambda x: os.getpid() + 0 * x[0], -1, 1, dim=2)
    shared = study(problems=where, trials=3, executor=pool)
    assert (shared.best_f == pool.submit(os.getpid).result()).all()
    with pytest.raises(ZeroDivisionError):
        study(problems=js.Problem.from_host(lambda x: 1 / 0, -1, 1, dim=2), executor=pool)


@pytest.mark.slow
@pytest.mark.parametrize("pose", [js.Problem, js.Problem.from_host])
def test_a_workers_outdated_module_is_refused(pool, tmp_path, monkeypatch, pose):
    name = f"model_{pose.__name__}"
    (tmp_path / f"{name}.py").write_text("SHIFT = 1\ndef f(x):\n    return (x[0] - SHIFT) ** 2\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module(name)
    monkeypatch.setitem(sys.modules, name, module)
    module.SHIFT = -3
    call = {"problems": pose(module.f, -5, 5, dim=2, name="f"), "trials": 2}
    with pytest.raises(ImportError, match="register_pickle_by_value"):
        study(**call, executor=pool)
    pool.submit(exec, f"import sys; sys.path.append({str(tmp_path)!r})").result()
    with pytest.raises(RuntimeError, match="copy of 'f' differs"):
        study(**call, executor=pool)
    cloudpickle.register_pickle_by_value(module)
    try:
        shared = study(**call, executor=pool)
    finally:
        cloudpickle.unregister_pickle_by_value(module)
    np.testing.assert_allclose(shared.best_f, (shared.best_x[..., 0] + 3) ** 2, rtol=1e-5)


@pytest.mark.slow
def test_a_count_that_a_worker_keeps_in_its_module_does_not_stop_the_study(pool):
    problem = js.Problem.from_host(counting, -1, 1, dim=2)
    with pytest.warns(UserWarning, match="_CALLS differs, but it varies"):
        shared = study([PSO, OTHER], problem, trials=2, executor=pool)
    assert _CALLS == []
    xr.testing.assert_equal(shared, study([PSO, OTHER], problem, trials=2))


@pytest.mark.slow
def test_a_worker_takes_the_callers_settings_or_says_that_it_differs(pool):
    drawn = js.Problem(lambda x: x @ jax.random.normal(jax.random.key(0), (2,)), -1, 1, dim=2)
    with jax.threefry_partitionable(False):
        xr.testing.assert_equal(study(problems=drawn, executor=pool), study(problems=drawn))
    change = "import jax; jax.config.update('jax_random_seed_offset', {})"
    pool.submit(exec, change.format(1)).result()
    try:
        with pytest.warns(UserWarning, match=r"jax_random_seed_offset is 1 there and 0 here"):
            study(problems="sphere", executor=pool)
    finally:
        pool.submit(exec, change.format(0)).result()


@pytest.mark.slow
def test_a_dask_cluster_finishes_when_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    # Without a dashboard the scheduler still serves its health pages, by default on port 8787.
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    call, killed = {"trials": 512, "steps": 3000}, []
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids = client.run(os.getpid)

        def kill_a_busy_worker(done, total):
            if done and not killed:
                busy = [worker for worker, tasks in client.processing().items() if tasks]
                killed.append(pids[busy[0]])
                os.kill(killed[0], signal.SIGKILL)

        shared = study(**call, out=tmp_path, executor=client, progress=kill_a_busy_worker)
        assert killed[0] not in client.run(os.getpid).values()
    xr.testing.assert_equal(shared, study(**call))
    xr.testing.assert_equal(js.load(tmp_path), shared)


@pytest.mark.full
def test_loky_runs_a_protocol_and_every_kind_of_built_in_problem(tmp_path):
    pytest.importorskip("minionpy")
    pytest.importorskip("bbobax")
    rules = {"protocol": "cec2022", "problems": "cec2022_f1", "dim": 10, "trials": 3}
    kinds = ["bbob_f8", js.problems.get("f9", 2, shift=1, rotate=2), "pressure_vessel_discrete"]
    with loky.ProcessPoolExecutor(1) as executor:
        shared = js.study("de", **rules, out=tmp_path, executor=executor)
        xr.testing.assert_equal(study(problems=kinds, executor=executor), study(problems=kinds))
    xr.testing.assert_equal(shared, js.study("de", **rules))
    assert (tmp_path / "results" / "de_1_10.txt").exists()
