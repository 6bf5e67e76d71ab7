"""Processes that share a study through `jax.distributed`, all on 127.0.0.1."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

import jaxopt_swarm as js
from jaxopt_swarm.cli import cluster, main
from tests.support import ROOT

pytestmark = pytest.mark.xdist_group("hosts")
TRIALS = 96

# A process can be told to die, or to fail, just after it has stored its first piece.
LAUNCHER = """
import os, signal, sys
from jaxopt_swarm.cli import cluster, main
from jaxopt_swarm.studies.storage.folder import Folder

cluster._HEARTBEAT_SECONDS = 10
write, fate = Folder.write_piece, sys.argv.pop()

def write_piece(self, manifest, algorithm, problem, start, arrays):
    write(self, manifest, algorithm, problem, start, arrays)
    with open("ran.log", "a") as log:
        log.writelines(f"{problem} {start + i}\\n" for i in range(len(arrays["best_f"])))
    if fate == "listening":
        for table in filter(os.path.exists, ["/proc/net/tcp", "/proc/net/tcp6"]):
            with open(table) as sockets, open("sockets.log", "a") as log:
                log.write(sockets.read())
    if fate.startswith("SIG"):
        os.kill(os.getpid(), getattr(signal, fate))
    if fate == "failed":
        raise OSError("No space left on device")

Folder.write_piece = write_piece
if fate != "script":
    sys.exit(main())

import jax, jaxopt_swarm as js

address, rank = sys.argv[-3], int(sys.argv[-1])
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
js.study("random_search", ["f1", "f9"], dim=2, steps=5, trials=96, out="out", progress=True)
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launch(folder, count, fates=(), seeds=(), slurm=False, port=None):
    """Each process's exit status and output."""
    port = port or free_port()
    with contextlib.ExitStack() as stack:
        processes = []
        for rank in range(count):
            flags = f"--processes {count} --coordinator 127.0.0.1:{port} --process-id {rank}"
            step = {"JOB_ID": 7, "STEP_NODELIST": "127.0.0.1", "NTASKS": count, "PROCID": rank}
            variables = {f"SLURM_{name}": str(value) for name, value in step.items()}
            variables.update(SLURM_LOCALID=str(rank), JAX_COORDINATOR_PORT=str(port))
            line = (
                f"study --algorithms random_search --problems f1 f9 --dim 2 --steps 5 --out out "
                f"--trials {TRIALS} --seed {dict(seeds).get(rank, 0)} "
                f"{'--distributed' if slurm else flags} {dict(fates).get(rank, 'well')}"
            )
            process = subprocess.Popen(
                [sys.executable, "-c", LAUNCHER, *line.split()],
                cwd=folder,
                env={**os.environ, "PYTHONPATH": str(ROOT), **(variables if slurm else {})},
                stdout=stack.enter_context((folder / f"{rank}.log").open("w")),
                stderr=subprocess.STDOUT,
            )
            stack.callback(process.kill)
            processes.append(process)
        deadline = time.monotonic() + 400
        statuses = [process.wait(deadline - time.monotonic()) for process in processes]
    return statuses, [(folder / f"{rank}.log").read_text() for rank in range(count)]


def assert_whole_and_done_once(folder):
    alone = js.study("random_search", ["f1", "f9"], dim=2, steps=5, trials=TRIALS)
    xr.testing.assert_equal(xr.load_dataset(folder / "out/study.nc"), alone)
    ran = (folder / "ran.log").read_text().splitlines()
    assert len(ran) == len(set(ran)) == 2 * TRIALS


@pytest.mark.slow
def test_two_processes_share_a_study_and_listen_only_where_told(tmp_path):
    port = free_port()
    statuses, logs = launch(tmp_path, 2, {0: "listening"}, slurm=True, port=port)
    assert statuses == [0, 0], logs
    assert ["Best values" in log for log in logs] == [True, False]
    assert all(f"{TRIALS}/{TRIALS}" in log for log in logs)
    assert_whole_and_done_once(tmp_path)
    if Path("/proc/net/tcp").exists():
        rows = map(str.split, (tmp_path / "sockets.log").read_text().splitlines())
        # Linux writes 127.0.0.1 as 0100007F, and the state of a listening socket as 0A.
        ours = {row[1][-13:] for row in rows if row[3] == "0A" and row[1].endswith(f":{port:04X}")}
        assert ours == {f"0100007F:{port:04X}"}


@pytest.mark.full
def test_scripts_share_a_study_through_jax(tmp_path):
    statuses, logs = launch(tmp_path, 2, {0: "script", 1: "script"})
    assert statuses == [0, 0], logs
    assert all(f"{TRIALS}/{TRIALS}" in log for log in logs)
    assert_whole_and_done_once(tmp_path)


@pytest.mark.parametrize(
    ("count", "fate"),
    [
        pytest.param(2, "SIGTERM", marks=pytest.mark.slow),
        pytest.param(3, "SIGKILL", marks=pytest.mark.full),
    ],
)
def test_after_a_kill_the_others_say_so_and_fewer_finish(tmp_path, count, fate):
    statuses, logs = launch(tmp_path, count, {1: fate})
    assert statuses.pop(1) == -getattr(signal, fate), logs
    assert statuses == [2] * (count - 1), logs
    for log in logs[:1] + logs[2:]:
        last = log.splitlines()[-1]
        assert last.startswith("error: Process 1 was killed")
        assert "run the same command again" in last
    statuses, logs = launch(tmp_path, count - 1)
    assert statuses == [0] * (count - 1), logs
    assert_whole_and_done_once(tmp_path)


@pytest.mark.full
def test_when_process_0_is_killed_jax_aborts_the_others_and_the_study_resumes(tmp_path):
    statuses, logs = launch(tmp_path, 2, {0: "SIGKILL"})
    assert statuses == [-signal.SIGKILL, -signal.SIGABRT], logs
    call = {"dim": 2, "steps": 5, "trials": TRIALS}
    resumed = js.study("random_search", ["f1", "f9"], **call, out=tmp_path / "out")
    assert 0 < resumed.attrs["reused_trials"] < 2 * TRIALS
    xr.testing.assert_equal(resumed, js.study("random_search", ["f1", "f9"], **call))


@pytest.mark.full
@pytest.mark.parametrize("rank", [0, 1])
def test_an_error_in_one_process_reaches_the_others(tmp_path, rank):
    statuses, logs = launch(tmp_path, 2, {rank: "failed"})
    assert statuses == [2, 2], logs
    assert f"Process {rank} stopped" in logs[1 - rank]
    assert "No space left" in logs[1 - rank]


@pytest.mark.full
def test_processes_with_different_settings_write_nothing(tmp_path):
    statuses, logs = launch(tmp_path, 2, seeds={1: 5})
    assert statuses == [2, 2], logs
    assert all("different studies" in log for log in logs)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 2", "need --out"),
        ("--out a --processes 2", "--coordinator"),
        ("--out a --processes 2 --process-id 2 --coordinator 127.0.0.1:1", "counts from 0"),
        ("--out a --processes 2 --process-id 0 --coordinator 127.0.0.1:70000", "HOST:PORT"),
    ],
)
def test_incomplete_flags(flags, message, capsys):
    assert main(f"study --algorithms pso --problems f1 --steps 1 {flags}".split()) == 2
    assert message in capsys.readouterr().err


def test_a_taken_port_is_named(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = f"--coordinator 127.0.0.1:{taken.getsockname()[1]} --processes 2 --process-id 0"
        line = f"study --algorithms pso --problems f1 --steps 1 --out {tmp_path} {flags}"
        assert main(line.split()) == 2
    assert "the port must be free" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_a_name_that_resolves_to_loopback_gets_a_warning(monkeypatch):
    """No name is looked up."""
    entry = (socket.AF_INET, 0, 0, "", ("127.0.0.1", 0))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments, **options: [entry])
    cluster._check_address("localhost", 1234, will_listen=True)
    cluster._check_address("127.0.0.1", 1234, will_listen=True)
    with pytest.warns(UserWarning, match="node1 means 127.0.0.1"):
        cluster._check_address("node1", 1234, will_listen=True)
