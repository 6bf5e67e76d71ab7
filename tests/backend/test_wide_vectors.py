"""All that is listed as safe in 512-bit vectors is so, and the built-ins keep to the list."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

import jaxopt_swarm as js
from jaxopt_swarm.backend import compat
from jaxopt_swarm.backend import compile as compiler
from jaxopt_swarm.backend.jaxpr.reading import summarize
from jaxopt_swarm.backend.lanes import map_lanes
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.run.job import make_job
from jaxopt_swarm.drivers.run.plan import Layout
from jaxopt_swarm.drivers.run.programs import whole_chunk
from jaxopt_swarm.problems.registry import is_scalable
from tests.backend.tiers import full, slow

pytestmark = pytest.mark.skipif(
    not compat.WIDE_VECTORS_CAN_BE_WRONG, reason="Every program gets wide vectors."
)

UNARY = """abs cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1 floor is_finite lgamma log log1p
    logistic neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh"""
BINARY = "add div eq ge gt le lt max min mul ne nextafter pow rem sub"
BITWISE = """add div max min mul rem bitwise_and bitwise_or bitwise_xor shift_left
    shift_right_arithmetic shift_right_logical"""


def elementwise(x):
    y, whole = x[::-1], (x * 20).astype(np.int32)
    results = [getattr(lax, name)(x) for name in UNARY.split()]
    # A constant operand may be simplified to another function, as it is for the arctangent.
    results += [getattr(lax, name)(x, b) for name in BINARY.split() for b in (y, x.dtype.type(1))]
    results += [x**3, x**-0.5, lax.clamp(-abs(y), x, abs(y)), jnp.where(x > y, x, y)]
    for dtype in sorted(name for name in compat.WIDE_VECTOR_DTYPES if "int" in name):
        # Both precisions are tested, and each takes the integers of its own size.
        if ("64" in dtype) == (x.dtype == np.float64):
            a = whole.astype(dtype)
            mixed = [getattr(lax, name)(a, a[::-1] % 7) for name in BITWISE.split()]
            results.append(sum([*mixed, ~a, lax.clz(a), lax.population_count(a)]))
    return results


def structured(x):
    x = jnp.nan_to_num(x, posinf=2, neginf=-2).clip(-2, 2)[:32]
    order = jnp.argsort(x[:, 0])
    square = x.T @ x + jnp.eye(16)
    key = jax.random.fold_in(jax.random.key(order[0]), 1)
    keys = jax.random.wrap_key_data(jax.random.key_data(jax.random.split(key)))
    mesh, whole = Mesh(np.array(jax.devices()[:1]), ("d",)), PartitionSpec()
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    reductions = (jnp.argmax, jnp.argmin, jnp.max, jnp.min, jnp.sum, jnp.cumsum, jnp.cumprod)
    rows = x.at[order % 5]
    return [
        *(f(x, 0) for f in (*reductions, jnp.prod, lax.cummax, lax.cummin)),
        *((x > 1).any(0), (x > -2).all(0), lax.reduce(x, x.dtype.type(1), lambda a, b: a * b, [0])),
        *(*lax.top_k(x, 3), jnp.searchsorted(jnp.sort(x[0]), x, method="compare_all")),
        jnp.searchsorted(jnp.sort(x[0]), x, side="right", method="compare_all"),
        *(x.at[order].set(x), rows.add(x), rows.max(x), rows.min(x), x[order]),
        lax.dynamic_update_slice(x, lax.dynamic_slice_in_dim(x, order[0], 2), (order[1], order[2])),
        jnp.concatenate([*jnp.split(x, 2), jnp.pad(x, ((1, 1), (0, 0))), jnp.tile(x, (2, 1))]),
        jnp.stack(jnp.unstack(jnp.copy(x[:3]))).reshape(16, 3),
        lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, x))[1],
        lax.scan(lambda total, row: (total + row,) * 2, x[0], lax.optimization_barrier(x))[1],
        jax.grad(lambda x: jax.checkpoint(lambda x: x * x)(x).sum())(x),
        jax.shard_map(jax.nn.relu, mesh=mesh, in_specs=whole, out_specs=whole)(same(x)),
        jax.custom_batching.sequential_vmap(jnp.negative)(x),
        lax.platform_dependent(cpu=lambda: x, default=lambda: -x),
        *(jnp.linalg.cholesky(square), jnp.linalg.solve(square, x.T), *jnp.linalg.qr(x)),
        *(jnp.linalg.eigvalsh(x[:16]), jnp.linalg.svdvals(x), jax.random.normal(keys[1], x.shape)),
    ]


def everything(x):
    return elementwise(x) + structured(x)


@pytest.mark.parametrize("dtype", [*slow("float32"), *full("float64")], indirect=True)
def test_every_listed_operation_is_right_in_wide_vectors(dtype):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(64, 16)) * 4.0 ** rng.integers(-3, 4, (64, 16))).astype(dtype)
    x[40, :8] = 0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e30
    traced = jax.jit(everything).trace(x)
    assert summarize(traced.jaxpr.jaxpr).operations == compat.WIDE_VECTOR_OPERATIONS
    lowered = traced.lower()
    wide, usual = (
        lowered.compile(dict(compiler._options("throughput", True, wide)))(x)
        for wide in (True, False)
    )
    close = 100 * np.finfo(dtype).eps
    for index, pair in enumerate(zip(wide, usual, strict=True)):
        np.testing.assert_allclose(*pair, rtol=close, atol=close / 10, err_msg=f"result {index}")


def in_lanes(function, one):
    batch = jax.ShapeDtypeStruct((16, *one.shape), one.dtype)
    return summarize(jax.make_jaxpr(functools.partial(map_lanes, function))(batch).jaxpr)


@pytest.mark.parametrize(
    ("function", "safe"),
    [
        (jnp.arctan, True),
        (lambda x: x * jnp.arctan(jnp.ones(3)), True),
        (jnp.arcsin, False),
        (lambda x: jnp.arctan2(x, 1), False),
        (lambda x: abs(lax.complex(x, x) ** 0.7), False),
        (lambda x: x.astype(jnp.bfloat16) * 3, False),
        (jax.scipy.special.i0e, False),
    ],
)
def test_what_is_not_listed_keeps_the_usual_width(function, safe):
    program = in_lanes(function, np.ones(3, np.float32))
    assert compat.wide_vectors_are_safe(program.operations, program.dtypes) == safe


def assert_all_listed(programs):
    unlisted = {
        name: (program.operations - compat.WIDE_VECTOR_OPERATIONS)
        | (program.dtypes - compat.WIDE_VECTOR_DTYPES)
        for name, program in programs.items()
    }
    assert unlisted
    assert not {name: found for name, found in unlisted.items() if found}


SAMPLE = ["lshade", "sfa"]


@pytest.mark.parametrize(
    "name", [*slow(*SAMPLE), *full(*(name for name in js.algorithms.names() if name not in SAMPLE))]
)
def test_built_in_algorithms_keep_wide_vectors(name):
    def chunk(name):
        job = make_job(name, [js.problems.get("rastrigin", 5)], 0, steps=10, max_evals=None)
        layout = Layout(16, None, "throughput", lanes=True)
        whole = functools.partial(whole_chunk, layout=layout, steps=None, remat=False)
        return summarize(jax.make_jaxpr(whole)(job, np.int32(0), np.int32(0)).jaxpr)

    assert_all_listed({name: chunk(name)})


def test_built_in_problems_keep_wide_vectors():
    def score(name):
        problem = js.problems.get(name, 5) if is_scalable(name) else js.problems.get(name)
        task, key = SingleTask.of(problem), jax.random.key(0)
        return summarize(jax.make_jaxpr(task.values)(np.ones(problem.dim, np.float32), key).jaxpr)

    classical = [name for name in js.problems.names() if not name.startswith(("bbob", "cec"))]
    assert_all_listed({name: score(name) for name in classical})
