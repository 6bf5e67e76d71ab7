"""Our programs, compiled in full for an A100 and held to their counts."""

import pytest

import jaxopt_swarm as js
from bench.gpu import programs
from jaxopt_swarm.backend.devices import as_accelerator
from jaxopt_swarm.drivers.run.job import make_job
from jaxopt_swarm.drivers.run.plan import make_plan

pytestmark = pytest.mark.usefixtures("_compiler")
slow, full = pytest.mark.slow, pytest.mark.full


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=slow if name in ("pso", "lshade") else full)
        for name in js.algorithms.names()
    ],
)
def test_under_a_callers_jit_the_estimate_fits_and_nothing_waits(name):
    """More trials than fit, so the estimate alone sets the width. Few steps compile sooner."""
    algorithm, problem = js.algorithms.get(name, pop_size=50), js.problems.get("sphere", 30)
    memory = 16e9

    def run(key):
        return js.run(algorithm, problem, key, steps=4, trials=1_000_000, history=2)

    cost = programs.of_function(run, programs.KEY, memory=memory)
    assert cost.memory < memory
    # The GPU is well used. XLA never stores a population that only its scores read, as AOA's.
    with as_accelerator(memory):
        job = make_job(algorithm, [problem], 0, steps=4, max_evals=None, history=2)
        width = make_plan(job, 1_000_000, None).layout.width
    assert max(cost.memory, width * 50 * 30 * 4) > memory / 20
    assert cost.waits == 0
    # One that grew with the trials would be larger. CLSSA's table of chaos takes 80 kB.
    assert cost.largest_constant < 100_000


@pytest.mark.parametrize(
    ("name", "members", "dim", "positions"),
    [
        pytest.param("krill_herd", 50, 2, False, id="mostly pairs", marks=full),
        pytest.param("random_search", 4, 2, False, id="mostly history", marks=slow),
        pytest.param("pso", 20, 5, True, id="mostly positions", marks=full),
    ],
)
def test_in_a_plain_call_the_first_estimate_fits(name, members, dim, positions):
    algorithm, problem = js.algorithms.get(name, pop_size=members), js.problems.get("sphere", dim)
    memory = 5e7
    cost = programs.of_run(
        algorithm, problem, steps=100, trials=20_000, positions=positions, memory=memory
    )
    assert memory / 20 < cost.memory < memory


@slow
def test_gsa_keeps_to_its_limits():
    size = programs.Size()
    cost = programs.of_algorithm("gsa", size)
    assert programs.floor("gsa", size) < cost.moved <= 60 * size.coordinates
    assert cost.memory <= 8 * size.population_bytes
    assert cost.waits == 0
    # Half a block cipher for each pair and coordinate is some 2,800: no more is repeated.
    assert cost.operations < 4000 * size.coordinates


@full
@pytest.mark.parametrize("name", ["gsa", "krill_herd", "spring_search"])
def test_ten_times_the_members_take_no_more_temporaries(name):
    size = programs.Size(trials=400, members=500)
    assert programs.of_algorithm(name, size).temporaries <= 8 * size.population_bytes


@slow
def test_a_suite_is_one_batch():
    suite = [f"f{number}" for number in range(1, 14)]
    cost = programs.of_algorithm("pso", programs.Size(trials=30), problems=suite)
    assert cost.launches <= 50
    assert cost.waits == 0
