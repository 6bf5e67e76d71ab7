import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.backend.devices import as_accelerator
from jaxopt_swarm.drivers.progress import TrialCounter
from jaxopt_swarm.drivers.run.chunks import TrialRange, run_blocks
from jaxopt_swarm.drivers.run.job import make_job
from jaxopt_swarm.drivers.run.plan import make_plan
from jaxopt_swarm.drivers.run.runner import Runner
from tests.support import EVERY_ALGORITHM, ROOT, python


@pytest.mark.full
def test_four_virtual_devices():
    script, flags = (
        Path(__file__).with_name("on_four_devices.py"),
        "--xla_force_host_platform_device_count=4",
    )
    done = python(
        "-m", "pytest", "-q", "--tb=short", script, cwd=ROOT, check=False, XLA_FLAGS=flags
    )
    assert "4 passed" in done.stdout, done.stdout[-4000:]


def exported(name, platform):
    def best(key):
        problem = js.problems.get("rastrigin", 7, rotate=1)
        return js.run(name, problem, key, steps=5, trials=333, history=0).best_f

    return jax.export.export(jax.jit(best), platforms=[platform])(np.uint32([0, 1])).mlir_module()


def check_export(name):
    for platform in ("cuda", "tpu"):
        module = exported(name, platform)
        assert "callback" not in re.sub(r"#loc.*", "", module)
        assert re.search(r"tensor<333x\d+x7xf32>", module), "all the trials make one wide batch"
        loops = 2 if isinstance(js.algorithms.get(name), js.LSRTDE) else 1
        assert module.count("stablehlo.while") == loops, "over the steps, and groups of trials"
        products = re.findall(r"stablehlo.dot_general.*", module)
        assert products
        assert all("HIGHEST" in product for product in products)


@pytest.mark.full
@pytest.mark.parametrize("name", EVERY_ALGORITHM)
def test_every_algorithm_lowers_for_accelerators(name):
    check_export(name)


def test_gsa_lowers_for_accelerators():
    check_export("gsa")


@pytest.mark.slow
def test_chunks_follow_an_accelerators_memory():
    """The CPU stands in, with a pretended memory limit and too hopeful a first estimate."""
    job = make_job(
        "random_search", [js.problems.get("sphere", 30)], 0, steps=2, max_evals=None, history=0
    )
    with as_accelerator(memory=16e9):
        plan = make_plan(job, 1000, None)
    assert (plan.layout.width, plan.layout.lanes, plan.workers) == (1000, False, 1)

    with as_accelerator(memory=2e6), ThreadPoolExecutor(1) as pool:
        assert make_plan(job, 1000, None).layout.width < 50
        runner = Runner(job, plan, pool)
        runner.wait_for_programs()
        assert 50 < runner.plan.layout.width < 1000
        assert all(p.memory_analysis().temp_size_in_bytes < 2e6 for p in runner.programs)
        ((_, _, result),) = run_blocks(
            [(job, runner.plan, [TrialRange(0, 0, 1000)], [])], TrialCounter(1, None)
        )
    assert len(set(result.best_f)) > 990


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"mesh": 4}, "list of devices"), ({"shard": "members"}, "population")],
)
def test_bad_requests(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.run("pso", js.problems.get("branin"), 0, steps=1, trials=2, **settings)
