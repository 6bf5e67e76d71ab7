import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_swarm.backend import compat, small_kernels
from jaxopt_swarm.backend.compile import compiling_quickly, traced_for

X = np.arange(64 * 1024, dtype=np.int32).reshape(-1, 16) % 97


def looped(x):
    """Whole numbers, so that every compiler must give the same. The log is updated in place."""

    def step(k, carry):
        x, least, log, counts = carry
        for factor in (3, 5, 7):
            x = (x * factor + least + k) % 1009
        least = jnp.maximum(x[:5].min(axis=0), least // 2)
        return x, least, log.at[k].set(least + log[k - 1]), counts.at[least % 4].add(1)

    return lax.fori_loop(0, 6, step, (x, x[0], x[:6], jnp.zeros(4, np.int32)))


@pytest.mark.skipif(not compat.CAN_MARK_SMALL_KERNELS, reason="Not used with this JAX.")
def test_small_kernels_become_calls_and_compute_the_same():
    program = traced_for("throughput on one core", looped, X).lower().compile()
    text = program.as_text()
    assert 0 < text.count("xla_cpu_small_call") < text.count(" fusion(")
    jax.tree.map(np.testing.assert_array_equal, program(X), jax.jit(looped)(X))


@pytest.mark.skipif(not compat.CAN_MARK_SMALL_KERNELS, reason="Not used with this JAX.")
def test_a_program_that_is_not_ours_is_left_alone_while_ours_compiles():
    with small_kernels.rewriting():
        text = jax.jit(lambda x: looped(x)).lower(X).compile().as_text()
    assert "small." not in text


def test_an_unoptimized_program_never_serves_a_later_call(compilations):
    function = jax.jit(lambda x: x + 1)
    with compiling_quickly():
        function(X)
    function(X)
    assert len(compilations) == 2
