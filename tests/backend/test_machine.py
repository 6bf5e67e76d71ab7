import gc
import importlib
import os
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import loky
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.devices import as_accelerator, by_platform

JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.fixture
def linux(tmp_path, monkeypatch):
    """Lays out a machine with the given files of /proc and of the cgroups."""
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return lay_out


@pytest.mark.parametrize(
    "files",
    [
        pytest.param(
            {
                "self/cgroup": f"0::/{JOB}/step_0/user/task_0",
                f"{JOB}/memory.max": "1000000",
                f"{JOB}/step_0/memory.max": "2000000",
                f"{JOB}/step_0/user/task_0/memory.max": "max",
                "system.slice/other/memory.max": "5",
            },
            id="Slurm, version 2",
        ),
        pytest.param(
            {
                "self/cgroup": "5:pids:/other\n4:memory:/slurm/job_7/step_0\n0::/",
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/slurm/job_7/memory.limit_in_bytes": "1000000",
                "memory/other/memory.limit_in_bytes": "5",
            },
            id="Slurm, version 1",
        ),
        pytest.param(
            {"self/cgroup": "0::/docker/abc", "memory.max": "1000000"},
            id="a container",
        ),
    ],
)
def test_the_tightest_limit_above_the_process_holds(linux, files):
    linux(files)
    assert machine.host_memory() == 1_000_000


def test_without_limits_the_whole_machine_counts(linux):
    linux({"self/cgroup": "0::/a", "a/memory.max": "max"})
    assert machine.host_memory() == os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def test_cores_follow_lokys_limit(monkeypatch):
    assert machine.cores() == loky.cpu_count()
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert machine.cores() == 1


@pytest.mark.full
def test_a_system_that_tells_nothing_still_runs(linux, monkeypatch):
    # On Linux, asyncio needs sysconf to load, and xarray imports it.
    importlib.import_module("xarray")
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.delattr(os, "sched_getaffinity")
    settings = {"steps": 5, "trials": 3}
    result = js.run("random_search", js.problems.get("f1", 2), 0, **settings)
    study = js.study("random_search", "f1", dim=2, **settings)
    assert study.best_f.values.ravel().tolist() == result.best_f.tolist()


def test_the_switch_reaches_other_threads_and_cached_programs():
    branch = jax.jit(lambda: by_platform(cpu=lambda: 0, accelerator=lambda: 1))

    def seen():
        return int(branch()), machine.on_cpu(), machine.device_memory() == 5e6

    with jax.default_device("cpu"), ThreadPoolExecutor(1) as pool:
        assert seen() == (0, True, False)
        with as_accelerator(memory=5e6):
            assert seen() == pool.submit(seen).result() == (1, False, True)
        assert seen() == (0, True, False)


def live_programs():
    return len(jax.devices()[0].client.live_executables())


@pytest.fixture
def low_cap(monkeypatch):
    """Starts from empty caches, and returns a function that sets the cap."""
    jax.clear_caches()
    monkeypatch.setattr(machine, "_programs_seen", -1)
    monkeypatch.setattr(machine, "_fewest_mappings", float("inf"))
    return lambda cap: monkeypatch.setattr(machine, "_MOST_NEW_MAPPINGS", cap)


# These are slow for the tests after them, which must compile again what the release has dropped.
@pytest.mark.slow
@pytest.mark.parametrize("system", ["linux", "no /proc", "few mappings allowed"])
def test_programs_are_released_at_the_cap(system, low_cap, request):
    low_cap({"linux": 15, "no /proc": 5 * machine._MAPPINGS_A_PROGRAM}.get(system, 10**9))
    if system != "linux":
        files = {} if system == "no /proc" else {"sys/vm/max_map_count": "600"}
        request.getfixturevalue("linux")(files)
    double, counts = jax.jit(lambda x: 2 * x), []
    for size in range(2, 12):
        machine.release_programs_if_crowded()
        assert double(np.ones(size)).sum().item() == 2 * size
        counts.append(live_programs())
    # Without a release there would be two programs for each size.
    assert max(counts) - counts[0] <= 10


@pytest.mark.slow
def test_a_release_frees_the_programs_and_the_trace_of_a_run(low_cap):
    before = live_programs()
    machine.release_programs_if_crowded()
    problem = js.Problem(lambda x: ((x - 0.25) ** 2).sum(), -1, 1, dim=2)
    first = js.run("random_search", problem, 0, steps=2).best_f.item()
    compiled = [weakref.ref(o) for o in gc.get_objects() if type(o) is jax.stages.Compiled]
    assert live_programs() > before
    low_cap(0)
    machine.release_programs_if_crowded()
    assert live_programs() <= before
    assert any(program() is None for program in compiled)
    assert js.run("random_search", problem, 0, steps=2).best_f.item() == first


@pytest.mark.slow
def test_a_release_is_safe_under_a_trace_and_in_threads(low_cap):
    low_cap(-1)

    def total(size):
        @jax.jit
        def traced(x):
            doubled = jax.jit(lambda x: 2 * x)(x)
            machine.release_programs_if_crowded()
            return doubled.sum()

        return traced(np.ones(size)).item()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(total, range(16))) == list(range(0, 32, 2))


def test_nothing_is_read_unless_a_program_was_compiled(monkeypatch):
    machine.release_programs_if_crowded()
    monkeypatch.setattr(machine, "_read", lambda path: pytest.fail(f"{path} was read."))
    machine.release_programs_if_crowded()
