import importlib
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend import cgroups, machine
from jaxopt_swarm.backend.devices import as_accelerator, by_platform

JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.fixture
def linux(tmp_path, monkeypatch):
    """Lays out a machine of 64 cores, with the given cgroup files."""
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)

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
                "membership": f"0::/{JOB}/step_0/user/task_0",
                f"{JOB}/memory.max": "1000000",
                f"{JOB}/cpu.max": "250000 100000",
                f"{JOB}/step_0/memory.max": "2000000",
                f"{JOB}/step_0/user/task_0/memory.max": "max",
                f"{JOB}/step_0/user/task_0/cpu.max": "max 100000",
                "system.slice/other/memory.max": "5",
            },
            id="Slurm, version 2",
        ),
        pytest.param(
            {
                "membership": "5:pids:/other\n4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/a\n0::/",
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/slurm/job_7/memory.limit_in_bytes": "1000000",
                "memory/other/memory.limit_in_bytes": "5",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/a/cpu.cfs_quota_us": "150000",
                "cpu/a/cpu.cfs_period_us": "50000",
            },
            id="Slurm, version 1",
        ),
        pytest.param(
            {"membership": "0::/docker/abc", "memory.max": "1000000", "cpu.max": "300000 100000"},
            id="a container",
        ),
    ],
)
def test_the_tightest_limit_above_the_process_holds(linux, files):
    linux(files)
    assert (machine.host_memory(), machine.cores()) == (1_000_000, 3)


def test_without_limits_the_whole_machine_counts(linux):
    linux({"membership": "0::/a", "a/memory.max": "max", "a/cpu.max": "max 100000"})
    assert machine.cores() == 64
    assert machine.host_memory() == os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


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
