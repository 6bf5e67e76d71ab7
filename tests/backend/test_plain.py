"""The off switch, `jax.disable_jit`, and falling back to plain JAX."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from jax.extend.core import Primitive
from jax.interpreters import mlir

import jaxopt_swarm as js
from jaxopt_swarm.backend import compat
from jaxopt_swarm.backend.arithmetic import combined_rows
from jaxopt_swarm.backend.compile import is_plain, jitted, plain_jax, traced_for
from jaxopt_swarm.backend.fusion import computed_once, in_any_trial
from jaxopt_swarm.backend.jaxpr import convolutions, lapack, long_sums
from jaxopt_swarm.backend.jaxpr.differentiation import undifferentiated, zero_gradient_if_not_finite
from jaxopt_swarm.backend.jaxpr.reading import calls_python, summarize
from jaxopt_swarm.backend.lanes import map_lanes, rules
from jaxopt_swarm.backend.loops import control, rows

X = np.random.default_rng(0).uniform(0.5, 1, (4, 300)).astype(np.float32)


def operations(function, *arguments):
    return summarize(jax.make_jaxpr(function)(*arguments).jaxpr).operations


def test_the_variable_is_read_at_each_call_and_keys_jaxs_caches(monkeypatch):
    which = jax.jit(lambda: int(is_plain()))
    for text, plain in [("0", False), ("1", True), ("", False)]:
        monkeypatch.setenv("JAXOPT_SWARM_PLAIN", text)
        assert is_plain() == plain
        assert which() == plain


def test_no_compiler_option_is_set_under_the_switch():
    def options():
        programs = jitted(jnp.sin, "latency").trace(X), traced_for("throughput", jnp.sin, X)
        return [bool(program._params["compiler_options_kvs"]) for program in programs]

    assert options() == [True, True]
    with plain_jax():
        assert options() == [False, False]


def every_helper(x):
    def smoothed(x):
        return jnp.convolve(x, np.ones(3, np.float32), "valid").sum()

    def one(x):
        x = control.repeat_in_pairs(lambda x: computed_once(x + 1), x, 2)
        x = control.repeat(lambda x: -x, x, 0, remat=True)
        count = jnp.sum(x[:40] > 0)
        blocks = rows.fold_blocks(lambda b, total: total + b.live @ b.of(x), 0.0, count, 50)
        live = rows.map_live(jnp.square, jnp.arange(20) < count, x[:20])
        cached = rows.map_cached(jnp.square, rows.CACHED_BYTES // 2, 0, x[:4])
        product = combined_rows(x[:2], x[:4].reshape(2, 2))
        return blocks, live, cached, product, smoothed(x), in_any_trial(x[0] > 0)

    mapped = functools.partial(map_lanes, one)
    return long_sums.with_short_sums(convolutions.with_library_convolutions(mapped))(x)


@pytest.mark.parametrize("context", [contextlib.nullcontext, plain_jax, jax.disable_jit])
def test_every_helper_gives_numpys_answer(context):
    with context():
        actual = jax.jit(every_helper)(X)
    y = X + 2
    product = np.einsum("ni,nij->nj", y[:, :2], y[:, :4].reshape(4, 2, 2))
    smoothed = [np.convolve(row, np.ones(3), "valid").sum() for row in y]
    expected = y[:, :40].sum(1), y[:, :20] ** 2, y[:, :4] ** 2, product, smoothed, True
    for ours, theirs in zip(actual, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-5)


def test_every_helper_steps_aside_under_the_switch():
    ours = {"optimization_barrier", "custom_vmap_call", "custom_jvp_call", "while", "div"}
    assert ours <= operations(every_helper, X)
    with plain_jax():
        assert not ours & operations(every_helper, X)


@pytest.mark.parametrize("context", [contextlib.nullcontext, plain_jax])
def test_a_function_that_calls_python_sees_no_dead_row(context):
    seen, live = [], np.arange(20) % 3 == 1

    def watched(x):
        jax.debug.callback(lambda x: seen.append(int(x)), x)
        return 2 * x

    with context():
        doubled = jax.jit(functools.partial(rows.map_live, watched))(live, np.arange(20))
    np.testing.assert_array_equal(doubled[live], 2 * np.flatnonzero(live))
    jax.effects_barrier()
    assert sorted(seen) == np.flatnonzero(live).tolist()


def test_without_jit_a_function_is_given_numbers():
    seen, x = [], jnp.arange(3.0)

    def watched(x):
        seen.append(float(x))
        return x + 1

    call = lapack.one_matrix_at_a_time(functools.partial(zero_gradient_if_not_finite, watched))
    with jax.disable_jit():
        assert rows.map_cached(call, 4, 0, x).tolist() == [1, 2, 3]
        assert rows.map_live(call, x != 1, x).tolist() == [1, 0, 3]
        assert undifferentiated(lambda: control.repeat(call, x[0], 16, remat=True)) == 16
    assert seen == [0, 1, 2, 0, 2, *range(16)]


def test_without_jit_an_undefined_point_still_has_no_derivative():
    with jax.disable_jit():
        slope = jax.grad(functools.partial(zero_gradient_if_not_finite, jnp.sqrt))
        assert (slope(-1.0), slope(4.0)) == (0, 0.25)


def test_rewrites_keep_a_local_precision(monkeypatch):
    monkeypatch.setattr(compat, "LAPACK_CAN_HANG", True)

    def fine(x):
        with jax.enable_x64():
            tiny = 1 + 1e-10 * x.astype(np.float64)
            roots = jnp.linalg.cholesky(tiny[:3, None, None] * np.eye(60))
            sums = tiny.sum() - 300, jnp.convolve(tiny, np.ones(1))[0] - 1, roots[0, 0, 0] - 1
            return (jnp.stack(sums) * 1e10).astype(np.float32)

    rewritten = lapack.one_matrix_at_a_time(convolutions.with_library_convolutions(fine))
    actual = jax.jit(long_sums.with_short_sums(rewritten))(X[0])
    np.testing.assert_allclose(actual, [X[0].sum(), X[0, 0], X[0, 0] / 2], 1e-4)


def test_a_sparse_product_and_a_cast_to_a_wider_type():
    places, v = np.array([[0, 0], [1, 2], [2, 1]]), np.array([1, 2, 3], np.float32)
    product = map_lanes(lambda x: BCOO((x, places), shape=(3, 3)) @ v, X[:, :3])
    np.testing.assert_allclose(product, X[:, :3] * [1, 3, 2], 1e-6)
    # With four lanes, casting along the lanes by mistake would give the right shape.
    for lanes in (4, 16):
        x = np.arange(lanes * 16.0).reshape(lanes, 16)
        words = map_lanes(lambda x: x.astype(np.uint8).view(np.uint32), x)
        np.testing.assert_array_equal(words, x.astype(np.uint8).view(np.uint32))


def broken(*_):
    raise NotImplementedError


@pytest.mark.parametrize(
    "rule", [broken, lambda eqn, values, width: rules.Value(values[0].array[:1], True)]
)
def test_failing_lanes_fall_back_to_vmap(rule, monkeypatch, fallbacks):
    monkeypatch.setitem(rules._RULES, "cos", rule)
    seen = []

    def function(x):
        jax.debug.callback(lambda: seen.append("called"))
        return jnp.cos(x), in_any_trial(x[0] == X[3, 0])

    cosines, found = jax.jit(functools.partial(map_lanes, function, out_axes=(0, None)))(X)
    np.testing.assert_allclose(cosines, np.cos(X), 1e-6)
    jax.effects_barrier()
    assert found
    assert seen == ["called"]
    assert len(fallbacks()) == 1


def test_a_failing_rule_leaves_its_equation(monkeypatch, fallbacks):
    monkeypatch.setattr(compat, "LAPACK_CAN_HANG", True)
    monkeypatch.setattr(long_sums, "_shortened", broken)
    monkeypatch.setattr(convolutions, "_features_last", broken)
    monkeypatch.setattr(lapack, "_as_loop", broken)

    def function(x):
        return x.sum(), jnp.convolve(x, np.ones(2))[1], lax.linalg.cholesky(x[:1, None])[0, 0]

    rewritten = lapack.one_matrix_at_a_time(convolutions.with_library_convolutions(function))
    actual = jax.jit(long_sums.with_short_sums(rewritten))(X[0])
    np.testing.assert_allclose(actual, [X[0].sum(), X[0, :2].sum(), X[0, 0] ** 0.5], 1e-5)
    assert len(fallbacks()) == 3


def test_an_error_check_is_no_call_to_python_and_fires_only_on_an_error():
    equinox = pytest.importorskip("equinox")

    def checked(x):
        return equinox.error_if(x, x > 5, "too large") ** 2

    def with_callback(x):
        return jax.pure_callback(np.square, x, checked(x))

    def with_print(x):
        jax.debug.print("{}", x)
        return checked(x)

    found = [calls_python(jax.make_jaxpr(f)(1.0)) for f in (checked, with_callback, with_print)]
    assert found == [False, True, True]
    mapped = jax.jit(functools.partial(map_lanes, checked))
    assert mapped(np.arange(4.0)).tolist() == [0, 1, 4, 9]
    with pytest.raises(Exception, match="too large"):
        mapped(np.arange(4.0) + 3).block_until_ready()


@pytest.mark.slow
def test_an_objective_that_calls_diffrax_runs_batched_and_its_errors_surface():
    diffrax = pytest.importorskip("diffrax")

    def misfit(x, end):
        term = diffrax.ODETerm(lambda t, u, rate: -rate * u)
        solved = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, end, 0.25, 1.0, x[0], max_steps=16)
        return (solved.ys[0] - 0.5) ** 2

    assert not calls_python(jax.make_jaxpr(misfit)(np.ones(1), 1.0))

    def fit(end):
        problem = js.Problem(misfit, 0, 2, dim=1, args=(np.float32(end),))
        return js.run(js.DE(pop_size=10), problem, 0, steps=30, trials=16, target=1e-9, history=0)

    np.testing.assert_allclose(fit(1).best_x, np.log(2), atol=1e-3)
    with pytest.raises(Exception, match="maximum number of solver steps"):
        fit(100)


@pytest.mark.full
def test_an_objective_that_calls_optimistix_runs_in_a_chunk_of_lanes():
    optimistix = pytest.importorskip("optimistix")

    def misfit(x):
        newton = optimistix.Newton(1e-5, 1e-5)
        root = optimistix.root_find(lambda y, a: y**3 + y - a, newton, jnp.ones(()), x[0]).value
        return (root - 1.5) ** 2

    assert not calls_python(jax.make_jaxpr(misfit)(np.ones(1)))
    x = np.tile(np.float32([[2], [10]]), (8, 1))
    np.testing.assert_allclose(jax.jit(functools.partial(map_lanes, misfit))(x), 0.25, 1e-4)
    problem = js.Problem(misfit, 0, 10, dim=1)
    result = js.run(js.DE(pop_size=10), problem, 0, steps=30, trials=16, history=0)
    np.testing.assert_allclose(result.best_x, 1.5**3 + 1.5, atol=1e-2)


def test_private_names_are_found_and_one_that_has_moved_is_named(monkeypatch):
    primitive = Primitive("new")
    mlir.register_lowering(primitive, broken, platform="cpu")
    assert compat.lowering_rules(primitive) == [broken]
    assert compat.distributed_client() is None
    monkeypatch.delattr("jax._src.distributed.global_state")
    with pytest.raises(ImportError, match=r"needs jax._src.distributed.global_state.client"):
        compat.distributed_client()
