"""An accelerator's way with lists, sweeps and segments, run on the CPU against the CPU's way."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import jaxopt_swarm as js
from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.devices import as_accelerator
from jaxopt_swarm.drivers.run import runner
from jaxopt_swarm.drivers.run.job import make_job
from jaxopt_swarm.drivers.run.plan import make_plan

pytestmark = pytest.mark.usefixtures("float64")
PSO = js.PSO(pop_size=6)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def unlike_problems():
    return [
        js.Problem(bowl, -5, 5, dim=2, args=(1.0,)),
        js.problems.get("three_bar_truss"),
        js.Problem(lambda x: -bowl(x, 0.6), 0, 3, dim=2, integer=[True, False], maximize=True),
        js.problems.get("quartic", 2),
        js.Problem(bowl, -3, 9, dim=2, args=(2.0,)),
        js.Problem(bowl, -5, 5, dim=2, args=(1.0,), eq=lambda x, c: x[0] - x[1] - c, eq_tol=0.1),
    ]


def assert_close(first, second):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-12, strict=True), first, second
    )


@pytest.mark.slow
def test_a_list_with_targets_and_steps_that_overrun_a_segment():
    def go():
        targets = [0.05, 270, -0.17, 0.1, 0.05, 0.6]
        return js.run(PSO, unlike_problems(), 0, steps=27, trials=5, target=targets, history=11)

    expected = go()
    assert len(np.unique(expected.evals)) > 5
    with as_accelerator():
        assert_close(go(), expected)


@pytest.mark.full
def test_a_list_under_jit_and_grad_in_several_chunks():
    def total(centre):
        problems = [js.Problem(bowl, -5, 5, dim=2, args=(centre,)), js.problems.get("branin")]
        result = js.run(PSO, problems, 0, steps=3, trials=5, chunk_size=2, history=0)
        return result.best_f.sum(), result

    with as_accelerator():
        slope, result = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert_close(result, total(1.0)[1])
    np.testing.assert_allclose(slope, -2 * (result.best_x[0] - 1).sum())


@pytest.mark.full
def test_an_algorithm_that_takes_gradients_on_a_list():
    def go():
        polished = js.Polished(PSO, optax.sgd(0.01), every=2, steps=2)
        problems = [js.problems.get(name, 2) for name in ("sphere", "rastrigin")]
        return js.run(polished, problems, 0, steps=5, trials=3, chunk_size=3, history=0)

    expected = go()
    with as_accelerator():
        assert_close(go(), expected)


@pytest.mark.slow
def test_a_study_with_a_sweep_is_one_launch_and_resumes(tmp_path, monkeypatch):
    def study(**settings):
        sweep = {"inertia": [0.5, 0.7, 0.9]}
        return js.study(PSO, unlike_problems()[:3], trials=7, steps=9, sweep=sweep, **settings)

    expected, launches, chunk = study(), [], runner.Runner.chunk
    monkeypatch.setattr(runner.Runner, "chunk", lambda *a: launches.append(a) or chunk(*a))
    with as_accelerator():
        whole = study(out=tmp_path)
        assert len(launches) == 1
        xr.testing.assert_allclose(whole, expected, rtol=1e-7)
        pieces = sorted(tmp_path.glob("pieces/*"))
        assert len(pieces) == 9
        for path in [*pieces[::2], tmp_path / "study.nc"]:
            path.unlink()
        resumed = study(out=tmp_path)
    assert resumed.attrs["reused_trials"] == 4 * 7
    xr.testing.assert_equal(resumed, whole)


def test_the_plan_follows_the_mesh(monkeypatch):
    """The default device passes for a GPU, as on a GPU host; the mesh holds a CPU."""
    card = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr(machine, "default_device", lambda: card)
    monkeypatch.setattr(jax, "default_device", lambda device: contextlib.nullcontext())
    monkeypatch.setattr(machine, "on_cpu", lambda device=None: device not in (None, card))
    monkeypatch.setattr(machine, "device_memory", lambda device=None: 10**10)
    job = make_job(PSO, [js.problems.get("branin")], 0, steps=9, max_evals=None)
    assert make_plan(job, 500, None).layout.width == 500
    layout = make_plan(job, 500, None, jax.devices("cpu")[:1]).layout
    assert (layout.width, layout.lanes) == (16, True)
