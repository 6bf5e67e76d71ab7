"""The table of algorithm complexity, on a clock that only the runs advance."""

import io
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.cli import main
from jaxopt_swarm.studies.analysis import complexity

pytest.importorskip("minionpy")


@pytest.fixture
def calls(monkeypatch):
    """A run takes a second for each dimension, three times as long for a real algorithm."""
    calls, clock = [], [0.0]

    def run(algorithm, problem, max_evals, **_):
        calls.append((problem.name, max_evals, algorithm.population_size(problem.dim)))
        clock[0] += problem.dim * (1 if isinstance(algorithm, complexity._EvaluateOnly) else 3)

    def arithmetic(x, loops):
        clock[0] += loops / 100_000

    monkeypatch.setattr(complexity, "run", run)
    monkeypatch.setattr(complexity, "_arithmetic", arithmetic)
    monkeypatch.setattr(complexity, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    return calls


def test_the_table_of_2022_from_the_command_line(calls, capsys):
    command = "study --protocol cec2022 --algorithms lshade --complexity --format csv"
    assert not main(command.split())
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert table.columns.tolist() == ["algorithm", "dim", "T0", "T1", "T2", "ratio"]
    assert table.values.tolist() == [["lshade", 10, 2, 10, 30, 10], ["lshade", 20, 2, 20, 60, 20]]
    assert set(calls) == {("cec2022_f1", 200_000, 180), ("cec2022_f1", 200_000, 360)}


def test_the_table_of_2026_averages_over_the_suite(calls):
    table = js.stats.complexity("de", "cec2026")
    assert table.loc["de", 30].to_dict() == {"T1": 30, "T2": 90, "ratio": 2}
    assert (len(set(calls)), {evals for _, evals, _ in calls}) == (29, {10_000})


def test_the_loop_of_arithmetic_is_the_reports():
    first = 0.55 / 2.55
    np.testing.assert_allclose(complexity._arithmetic(0.55, 2), first / (first + 2), 1e-5)


@pytest.mark.slow
def test_evaluating_alone_calls_the_function_for_the_whole_budget():
    seen = []

    def counted(x):
        jax.debug.callback(seen.append, x)
        return x.sum()

    js.run(complexity._EvaluateOnly(pop_size=10), js.Problem(counted, 0, 1, dim=2), 0, max_evals=50)
    jax.effects_barrier()
    assert 50 <= len(seen) <= 51  # the winner may be scored once more
