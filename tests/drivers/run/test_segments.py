"""A run goes in segments of steps, and no program knows the budget."""

import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend import machine
from jaxopt_swarm.drivers.run import runner
from jaxopt_swarm.drivers.run.job import make_job
from jaxopt_swarm.drivers.run.plan import make_plan
from tests.support import ROOT, assert_same_bits

pytestmark = pytest.mark.xdist_group("segments")
PSO, PROBLEM = js.PSO(pop_size=8), js.problems.get("rastrigin", 3)


@pytest.mark.parametrize(
    ("budget", "each"), [("steps", 1), ("max_evals", 8)], ids=["steps", "max_evals"]
)
def test_a_new_budget_compiles_nothing(budget, each, compilations):
    js.run(PSO, PROBLEM, 0, trials=2, **{budget: 10 * each})
    compilations.clear()
    for count in (1, 57, 1234):
        result = js.run(PSO, PROBLEM, 0, trials=2, **{budget: count * each})
        steps, history = count - (budget == "max_evals"), jax.device_get(result.history)
        assert result.evals.tolist() == [8 * (steps + 1)] * 2
        assert history.step[0].tolist() == [*range(0, steps, -(-steps // 100) or 1), steps]
    assert compilations == []


def test_a_new_budget_compiles_no_search_under_vmap(compilations):
    def evals(steps):
        def one(inertia):
            return js.run(PSO.replace(inertia=inertia), PROBLEM, 0, steps=steps).evals

        return jax.vmap(one)(jnp.array([0.5, 0.7])).tolist()

    assert evals(3) == [32, 32]
    assert any("chunks" in name for name in compilations)
    compilations.clear()
    assert evals(5) == [48, 48]
    assert not any("chunks" in name for name in compilations)


def test_where_segments_end_changes_no_bit(monkeypatch):
    whole = js.run(PSO, PROBLEM, 0, steps=333, trials=2)
    monkeypatch.setattr(runner, "_MOST_GROWTH", 2)
    assert_same_bits(js.run(PSO, PROBLEM, 0, steps=333, trials=2), whole)


def test_the_first_segment_is_one_step_whatever_the_program_seems_to_cost(monkeypatch):
    """No trace shows how long a `while_loop` takes, and Ctrl-C waits for the segment."""
    shares, chunk = [], runner.Runner.chunk

    def watched(self, problem, first, report, cancelled):
        return chunk(self, problem, first, shares.append, cancelled)

    monkeypatch.setattr(runner.Runner, "chunk", watched)
    js.run(PSO, PROBLEM, 0, steps=1000, trials=2)
    assert shares[0] == 1 / 1000


def test_one_long_chunk_reports_progress_and_can_be_stopped():
    threads, seen = set(threading.enumerate()), []

    def stop_midway(finished, total):
        seen.append(finished)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        js.run(PSO, PROBLEM, 0, steps=250_000_000, trials=16, progress=stop_midway)
    assert seen[-1] < 16
    for thread in set(threading.enumerate()) - threads:
        thread.join(60)
        assert not thread.is_alive(), "the chunk must end with its segment"


@pytest.mark.slow
def test_ctrl_c_ends_the_process():
    script = (
        "import jaxopt_swarm as js\n"
        "report = lambda *counts: print(counts, flush=True)\n"
        "js.run('pso', js.problems.get('f9', 3), 0, steps=40_000_000, trials=2, progress=report)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=ROOT,
    ) as process:
        try:
            assert [process.stdout.readline() for _ in range(2)] == [b"(0, 2)\n"] * 2
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == -signal.SIGINT
        finally:
            process.kill()


def test_25_trials_are_not_padded_in_a_long_list_whatever_the_cores(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 64)
    problems = [js.problems.get("sphere", 2)] * 8

    def layout(problems, chunk_size=None):
        job = make_job("random_search", problems, 0, steps=4, max_evals=None)
        return make_plan(job, 25, chunk_size).layout

    layouts = layout(problems), layout(problems[:7]), layout(problems[:1], 25)
    assert [(one.width, one.lanes) for one in layouts] == [(25, True), (16, True), (25, True)]
    whole, padded = (
        js.run("random_search", problems, 0, steps=4, trials=25, chunk_size=size)
        for size in (None, 16)
    )
    np.testing.assert_allclose(whole.best_x, padded.best_x, 1e-5, 1e-4)
