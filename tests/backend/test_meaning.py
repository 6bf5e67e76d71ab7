"""The tuned path gives what plain JAX gives. Set LANES_SEEDS to try more random programs."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_swarm as js
from jaxopt_swarm.backend.compile import traced_for
from jaxopt_swarm.backend.lanes import map_lanes
from tests.backend import random_programs as steps
from tests.backend.random_programs import EXACT, chain, disagreement, edge_inputs
from tests.backend.tiers import full, slow

ROUNDED = [steps.sine, steps.elementary, steps.long_total, steps.long_running_total]
MOVES = [steps.choice, steps.layout, steps.rows, steps.dynamic_update]
SUMS = [steps.total, steps.product, steps.running_total, steps.contraction]
# Each pack is one compilation: its types, its last steps, and the steps that may come before them.
PACKS = {
    "float32": (["float32"], [*EXACT, *ROUNDED, steps.extreme, steps.balanced_product], EXACT),
    "float64": (["float64"], [*SUMS, *ROUNDED, steps.rows, steps.dynamic_slice], EXACT),
    "integers": (["int32", "int8", "uint8"], [*SUMS, steps.extreme, steps.gather], EXACT),
    "narrow": (["bfloat16", "float16"], [*ROUNDED, steps.total, steps.contraction], MOVES),
    "complex": (["complex64"], [steps.total, steps.running_total, steps.rows], MOVES),
    "complex powers": (["float32"], [steps.complex_power], MOVES),
    "inverse functions": (["float32"], [steps.inverse], MOVES),
}


def tuned(function, *arrays, profile="throughput on one core"):
    mapped = functools.partial(map_lanes, function)
    return traced_for(profile, mapped, *arrays).lower().compile()(*arrays)


def packed(seed, pack):
    """Random programs as one function, its inputs, and a description of each program."""
    dtypes, lasts, between = PACKS[pack]
    rng = np.random.default_rng([seed, list(PACKS).index(pack)])
    chains = [chain(rng.integers(2**31, size=1), last, between) for last in lasts]
    inputs = [edge_inputs(rng, jnp.dtype(steps.pick(rng, dtypes))) for _ in chains]

    def programs(inputs, oracle=False):
        return [program(*own, oracle) for (program, _), own in zip(chains, inputs, strict=True)]

    labels = [
        f"{name} of {x.dtype}{x.shape[1:]} and {index.dtype}"
        for (_, name), (x, index) in zip(chains, inputs, strict=True)
    ]
    return programs, inputs, labels


@pytest.mark.parametrize(
    "pack",
    [
        "complex",
        "complex powers",
        "inverse functions",
        *slow("float32", "integers"),
        *full("float64", "narrow"),
    ],
)
@pytest.mark.parametrize("seed", range(int(os.getenv("LANES_SEEDS", "1"))))
def test_random_programs(seed, pack):
    programs, inputs, labels = packed(seed, pack)
    with jax.enable_x64(pack == "float64"):
        plain = jax.jit(jax.vmap(functools.partial(programs, oracle=True)))(inputs)
        # A chunk's first populations are compiled without optimization.
        for profile in ("throughput on one core", "once"):
            faults = map(disagreement, tuned(programs, inputs, profile=profile), plain)
            assert not {name: fault for name, fault in zip(labels, faults, strict=True) if fault}


@pytest.mark.parametrize("profile", ["throughput", "latency", "plain"])
def test_long_sums_are_accurate_outside_lanes(profile):
    tenths, ones = np.full((2, 10**6), 0.1, np.float32), jnp.ones((2, 1000), jnp.bfloat16)
    for function, array, expected in [
        (lambda x: x.sum(1), tenths, 1e5),
        (lambda x: jnp.einsum("ij,ij->i", x, x), tenths, 1e4),
        (lambda x: lax.reduce_sum(x, (1,)).astype(np.float32), ones, 1000),
    ]:
        actual = traced_for(profile, function, array).lower().compile()(array)
        np.testing.assert_allclose(actual, expected, 1e-6)


def test_a_function_applied_to_rows_is_not_taken_for_a_write():
    x, index = np.ones((16, 5, 2), np.float32), np.tile([1, 7], (16, 1))
    actual = tuned(lambda x, index: x.at[index].apply(jnp.negative), x, index)
    assert actual[3, :, 0].tolist() == [1, -1, 1, 1, 1]


def test_a_wish_for_accuracy_or_an_algorithm_reaches_the_compiler():
    def wishful(x):
        highest = lax.AccuracyMode.HIGHEST
        product = jnp.dot(x, x, precision=lax.DotAlgorithmPreset.BF16_BF16_F32)
        return lax.sin(x, accuracy=highest) + lax.log(x, accuracy=highest) + product

    with jax.enable_x64():
        program = str(jax.make_jaxpr(functools.partial(map_lanes, wishful))(np.ones((16, 20, 20))))
    assert program.count("HIGHEST") == 2
    assert "BF16_BF16_F32" in program


def test_mutable_arrays_callbacks_and_a_local_precision():
    def unusual(x):
        kept = jax.new_ref(jnp.zeros(3))
        kept[1] = x[0]
        return kept[...].sum()

    def called_back(x):
        with jax.enable_x64():
            fine = (jnp.log(jnp.tile(x.astype(np.float64), 50) + 1e-9) - jnp.log(x[0])).reshape(
                -1, 4
            )
            lost = (fine[:, 0].sum() * 1e9).astype(np.float32)
        return lost + jax.pure_callback(np.square, x[0], x[0], vmap_method="sequential")

    x = np.tile(np.arange(1, 5, dtype=np.float32), (16, 1))
    np.testing.assert_array_equal(tuned(unusual, x), x[:, 0])
    np.testing.assert_allclose(tuned(called_back, x), 51, 1e-5)


@pytest.mark.slow
def test_run_clamps_a_row_beyond_a_table():
    table = jnp.array([[10.0 + k, 0] for k in range(8)])
    problem = js.Problem(lambda x: table[jnp.ceil(x).astype(int)][:, 0].sum(), 0, 8, dim=2)
    result = js.run("de", problem, 0, steps=30, trials=17, history=0)
    np.testing.assert_array_equal(result.best_f, (10 + np.ceil(result.best_x)).sum(1))
    assert result.best_f.max() <= 22


@pytest.mark.full
def test_run_fits_a_complex_power():
    frequencies = np.logspace(-1, 1, 32, dtype=np.float32)
    measured = (1 + 2j * frequencies) ** -0.7

    def misfit(x):
        return jnp.sum(abs(lax.complex(1.0, frequencies * x[0]) ** -0.7 - measured) ** 2)

    result = js.run("de", js.Problem(misfit, 0.1, 10, dim=1), 0, steps=40, trials=17, history=0)
    np.testing.assert_allclose(result.best_x, 2, 1e-3)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        pytest.param(
            lambda x: jnp.full((20, 1000), 1 + x[0], jnp.bfloat16).cumsum(1)[0, -1],
            1000,
            marks=pytest.mark.full,
        ),
        pytest.param(
            lambda x: jnp.full((20, 10_000), 0.1 + x[0]).cumsum(1)[0, -1],
            1000,
            marks=pytest.mark.slow,
        ),
        (lambda x: jnp.arctan2(jnp.sin(-x), -1).mean(), -np.pi),
    ],
    ids=["narrow cumsum", "long cumsum", "signed zero"],
)
def test_run_scores_the_origin_as_plain_jax_does(function, expected):
    problem = js.Problem(lambda x: function(x).astype(np.float32), 0, 0, dim=20)
    algorithm = js.RandomSearch(pop_size=10)
    result = js.run(algorithm, problem, 0, steps=1, trials=17, history=0)
    np.testing.assert_allclose(result.best_f, expected, 1e-6)
