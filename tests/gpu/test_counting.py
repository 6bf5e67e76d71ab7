"""The counts, on programs whose answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from bench.gpu import counting, gpus, programs

pytestmark = pytest.mark.usefixtures("_compiler")

ROWS, COLUMNS = 4096, 64
ROW = 4 * COLUMNS
ARRAY = ROWS * ROW
MATRIX = jax.ShapeDtypeStruct((ROWS, COLUMNS), np.float32)
INDEX = jax.ShapeDtypeStruct((), np.int32)


def counts(*arguments, **settings):
    cost = programs.of_function(*arguments, **settings)
    return cost.launches, cost.moved, cost.waits


@pytest.mark.parametrize("gpu", gpus.GPUS)
def test_fused_arithmetic_is_one_pass(gpu, dtype):
    matrix = jax.ShapeDtypeStruct(MATRIX.shape, dtype)
    size = ROWS * COLUMNS * dtype.itemsize
    assert counts(lambda a, b: jnp.exp(a) * b + a, matrix, matrix, gpu=gpu) == (1, 3 * size, 0)


def test_a_barrier_makes_two_passes():
    assert counts(lambda a: lax.optimization_barrier(a + 1) * 2, MATRIX) == (2, 4 * ARRAY, 0)


def test_a_sum_writes_only_its_result():
    assert counts(lambda a: (a * a).sum(axis=1), MATRIX) == (1, ARRAY + 4 * ROWS, 0)


def test_operations_count_each_term_of_a_fused_sum():
    def pairwise(a):
        return jnp.abs(a[:, :, None] - a[:, None, :]).sum(axis=2)

    cost = programs.of_function(pairwise, MATRIX)
    assert (cost.launches, cost.moved) == (1, 2 * ARRAY)
    # A subtraction, an absolute value and an addition.
    assert cost.operations == pytest.approx(3 * ROWS * COLUMNS**2, rel=0.01)


def test_a_slice_or_a_gather_reads_only_its_rows():
    assert counts(lambda a: a[:10] * 2, MATRIX) == (1, 20 * ROW, 0)
    rows = jax.ShapeDtypeStruct((10,), np.int32)
    assert counts(lambda a, i: a[i], MATRIX, rows) == (1, 20 * ROW + 40, 0)
    assert counts(lambda a, i: jnp.where(a < 0, -a, a)[i], MATRIX, rows) == (1, 20 * ROW + 40, 0)


def loop(body, iterations):
    return lambda a: lax.fori_loop(0, iterations, body, a)


def test_each_iteration_of_a_nested_loop_counts():
    inner = loop(lambda i, a: jnp.sin(a), 7)
    few, many = (counts(loop(lambda i, a: inner(a), iterations), MATRIX) for iterations in (10, 20))
    assert (many[1] - few[1]) / ARRAY == pytest.approx(2 * 70, abs=0.01)
    # An iteration's sine and its counter; and at most the outer counter and the inner one's reset.
    assert 2 * 70 <= many[0] - few[0] <= 2 * 70 + 2 * 10
    assert many[2] == 0


def test_an_update_in_place_moves_only_the_update():
    def body(i, a):
        return lax.dynamic_update_index_in_dim(a, jnp.full(COLUMNS, i, a.dtype), i, 0)

    few, many = (counts(loop(body, iterations), MATRIX) for iterations in (10, 20))
    assert 10 * ROW <= many[1] - few[1] < 10 * (ROW + 32)  # and the counter


def test_the_host_waits_at_a_branch_and_at_a_loop_of_unknown_length():
    def body(i, a):
        return lax.cond(a[0, 0] > 0, lambda: jnp.sin(a) / a.sum(axis=0), lambda: a)

    _, moved, waits = counts(loop(body, 5), MATRIX, steps=5)
    assert waits == 1
    assert moved >= 3 * ARRAY
    assert counts(lambda a, n: loop(lambda i, a: jnp.sin(a), n)(a), MATRIX, INDEX)[2] == 1


def test_constants_temporaries_and_libraries_are_seen():
    table = np.arange(ROWS, dtype=np.float32)[:, None] ** 2
    cost = programs.of_function(lambda a: lax.optimization_barrier(a + table).sum(axis=1), MATRIX)
    assert (cost.largest_constant, cost.temporaries) == (4 * ROWS, ARRAY)
    cost = programs.of_function(jnp.linalg.eigh, jax.ShapeDtypeStruct((8, 8), np.float32))
    assert "syevd" in counting.libraries(cost.events)[0]


def test_a_floor_is_the_state_twice():
    size = programs.Size(trials=10, members=100, dim=100)
    # Positions, velocities and personal bests; the scores and the best points add a little.
    assert 6 < programs.floor("pso", size) / size.population_bytes < 6.1
