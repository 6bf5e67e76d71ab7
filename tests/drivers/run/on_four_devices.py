"""Run by test_devices.py, in a process with four virtual devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxopt_swarm as js

PSO, DEVICES = js.PSO(pop_size=10), jax.devices()
COLLECTIVE = re.compile(r"all-(reduce|gather|to-all)|collective-permute|reduce-scatter")


def bowl(x, key, centre):
    return jnp.sum((x - centre) ** 2) + 0.01 * jax.random.uniform(key)


def run(centre=1.0, **settings):
    problem = js.Problem(bowl, -5, 5, dim=3, args=(centre,), noisy=True)
    return js.run(PSO, problem, 0, steps=6, history=0, **settings)


def test_a_study_has_the_same_bits_on_one_device_and_on_four():
    def study(**settings):
        return js.study(PSO, ["rastrigin", "quartic"], dim=3, trials=75, steps=40, **settings)

    xr.testing.assert_equal(study(), study(mesh=DEVICES[:1]))


def test_trials_on_a_mesh_never_communicate():
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    program = jax.jit(lambda c: run(c, trials=64, mesh=mesh).best_f).lower(1.0).compile()
    assert not COLLECTIVE.search(program.as_text())
    best = program(1.0)
    assert [shard.data.shape for shard in best.addressable_shards] == [(16,)] * 4
    np.testing.assert_allclose(best, run(trials=64, mesh=DEVICES[:1]).best_f, rtol=1e-3)


def test_a_population_is_scored_in_parts():
    def waves(x, key):
        return jnp.sum(jnp.sin(x[:, None] * jnp.arange(17.0) / 17)) + jax.random.uniform(key)

    def best(key, **settings):
        problem = js.Problem(waves, -5, 5, dim=2, noisy=True)
        return js.run(PSO, problem, key, steps=6, history=0, **settings).best_f

    program = jax.jit(lambda key: best(key, shard="population")).lower(0).compile()
    # Ten members, padded to twelve, are three for each device. The final measurement has fewer.
    assert max(map(int, re.findall(r"f32\[(\d+),2,17\]", program.as_text()))) == 3
    np.testing.assert_allclose(program(0), best(0), rtol=1e-3)


def test_gradients_under_both_kinds_of_sharding():
    for settings in ({"trials": 7, "mesh": DEVICES, "chunk_size": 2}, {"shard": "population"}):

        def total(centre, settings=settings):
            result = run(centre, **settings)
            return result.best_f.sum(), result.best_x

        slope, best_x = jax.grad(total, has_aux=True)(1.0)
        np.testing.assert_allclose(slope, -2 * (best_x - 1).sum(), rtol=1e-4)
