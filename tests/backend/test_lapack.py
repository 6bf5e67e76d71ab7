"""No LAPACK call gets a batch that jaxlib would share among XLA's threads."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh, PartitionSpec

from jaxopt_swarm.backend import compat
from jaxopt_swarm.backend.devices import as_accelerator
from jaxopt_swarm.backend.jaxpr.lapack import one_matrix_at_a_time
from jaxopt_swarm.backend.jaxpr.reading import LAPACK, cpu_branch
from jaxopt_swarm.backend.lanes import map_lanes

_ROOTS = np.random.default_rng(0).normal(size=(2, 3, 40, 40)).astype(np.float32)
MATRICES = _ROOTS @ _ROOTS.mT / 40 + np.eye(40, dtype=np.float32)


@pytest.fixture(autouse=True)
def _on_any_jaxlib(monkeypatch):
    monkeypatch.setattr(compat, "LAPACK_CAN_HANG", True)


def batches(function, *arguments):
    """The number of matrices in each LAPACK call that a CPU would make."""

    def walk(jaxpr):
        for eqn in jaxpr.eqns:
            if eqn.primitive.name in LAPACK:
                yield math.prod(max((v.aval.shape for v in eqn.invars), key=len)[:-2])
            inner, branch = list(jaxprs_in_params(eqn.params)), cpu_branch(eqn)
            for sub in inner if branch is None else [inner[branch]]:
                yield from walk(sub)

    return list(walk(jax.make_jaxpr(function)(*arguments).jaxpr))


@jax.custom_vjp
def factored(a):
    return jnp.linalg.cholesky(a)


factored.defvjp(lambda a: (jnp.linalg.cholesky(a), None), lambda _, slope: (slope,))


def nested(a):
    def solved(a):
        return jnp.linalg.solve(a, a**2).sum()

    mesh, split = Mesh(np.array(jax.devices()[:1]), ("d",)), PartitionSpec("d")
    return (
        lax.cond(a[0, 0, 0, 0] > 0, solved, jnp.sum, a)
        + lax.map(lambda a: jnp.linalg.slogdet(a)[1], a).sum()
        + jax.checkpoint(jnp.linalg.eigvalsh)(a).sum()
        + factored(a).sum()
        + jax.shard_map(jnp.linalg.cholesky, mesh=mesh, in_specs=split, out_specs=split)(a).sum()
    )


@pytest.mark.slow
def test_calls_are_split_at_any_depth_and_in_derivatives():
    def with_slopes(function):
        return jax.value_and_grad(function)

    guarded = one_matrix_at_a_time(nested)
    assert min(batches(nested, MATRICES)) > 1
    assert set(batches(guarded, MATRICES)) == set(batches(with_slopes(guarded), MATRICES)) == {1}
    actual, expected = (jax.jit(with_slopes(f))(MATRICES) for f in (guarded, nested))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-4), actual, expected)
    np.testing.assert_allclose(jax.jit(guarded)(MATRICES), expected[0], 1e-5)


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.eig,
        jnp.linalg.qr,
        jnp.linalg.svd,
        jax.scipy.linalg.expm,
        jax.scipy.linalg.schur,
        jax.scipy.linalg.hessenberg,
        lax.linalg.tridiagonal,
        lambda a: lax.linalg.qr(a, pivoting=True),
        lambda a: lax.linalg.householder_product(a, a[..., 0]),
        lambda a: lax.linalg.tridiagonal_solve(a[..., 0], a[..., 1], a[..., 2], a),
        lambda a: lax.while_loop(lambda a: a.sum() > 0, jnp.linalg.inv, a),
    ],
)
def test_every_kind_of_call_is_split(function):
    guarded = one_matrix_at_a_time(function)
    assert set(batches(guarded, MATRICES)) == {1}
    assert jax.eval_shape(guarded, MATRICES) == jax.eval_shape(function, MATRICES)


def test_tiny_matrices_go_in_groups():
    tiny = np.random.default_rng(0).normal(size=(5000, 3, 3)).astype(np.float32)
    guarded = one_matrix_at_a_time(lambda a: lax.linalg.lu(a)[0])
    assert batches(guarded, tiny[:100]) == [100]
    assert 100 < max(batches(guarded, tiny)) < 200_000 / 3**3 / 2
    np.testing.assert_array_equal(jax.jit(guarded)(tiny), lax.linalg.lu(tiny)[0])


def test_a_solve_is_grouped_by_its_right_hand_sides():
    guarded = one_matrix_at_a_time(solve_triangular)
    assert batches(guarded, MATRICES, MATRICES[..., :1]) == [6]
    assert batches(guarded, MATRICES, MATRICES[..., :20]) == [3]


def test_a_shared_matrix_stays_one_call():
    def solved(sides):
        return map_lanes(jax.vmap(lambda b: solve_triangular(MATRICES[0, 0], b)), sides)

    guarded = one_matrix_at_a_time(solved)
    assert batches(guarded, MATRICES[0]) == [1]
    assert "scan" not in str(jax.make_jaxpr(guarded)(MATRICES[0]))


def test_an_accelerator_keeps_its_batches():
    guarded = one_matrix_at_a_time(jnp.linalg.cholesky)
    assert (
        "while"
        not in jax.export.export(jax.jit(guarded), platforms=["cuda"])(MATRICES).mlir_module()
    )
    with as_accelerator():
        assert batches(guarded, MATRICES) == [6]
