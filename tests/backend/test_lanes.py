"""`map_lanes` against `jax.vmap` and NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

from jaxopt_swarm.backend.compile import traced_for
from jaxopt_swarm.backend.fusion import computed_once
from jaxopt_swarm.backend.lanes import carry_axes, in_any_trial, map_lanes
from jaxopt_swarm.base.numerics import take
from tests.backend.tiers import slow


def assorted(value):
    """Operations with a rule of their own in `map_lanes`, and some without."""
    x = jnp.sin(value * jnp.arange(1.0, 7.0)).reshape(2, 3)
    joined = jnp.concatenate([x, jnp.ones((1, 3))])

    def body(carry, row):
        shared, _, own = carry
        own = lax.cond(shared > 0, lambda: own + row, lambda: jnp.zeros(3))
        return (shared + 1, carry[2], own), (shared, own.sum())

    return {
        "scan": lax.scan(body, (0, jnp.zeros(3), jnp.ones(3)), joined, reverse=True),
        "cond": lax.cond(value > 0, jnp.cos, jnp.exp, x),
        "while": lax.while_loop(lambda total: total < 3, lambda total: total + 0.7, value),
        "gather": joined[jnp.argsort(x[0])],
        "update": lax.dynamic_update_slice(jnp.zeros((4, 3)), x, (1, 0)),
        "scatter": x.at[jnp.argmax(x[:, 0]), 1].add(2.0),
        "algebra": jnp.linalg.solve(joined.T @ joined + jnp.eye(3), x[1]),
        "custom": jax.nn.relu(x) + jnp.logaddexp(x, 1.0) + lax.clamp(0.0, x, 0.5),
        "select": lax.select(value > 1, x, -x) ** value.astype(int),
        "random": jax.random.normal(jax.random.key(value.astype(int)), (2,)),
        "constant": jnp.arange(2),
    }


def test_lanes_equal_vmap():
    values = jnp.linspace(-2, 3, 16)
    actual = jax.jit(lambda values: map_lanes(assorted, values))(values)
    expected = jax.jit(jax.vmap(assorted))(values)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-6, strict=True), actual, expected
    )


@pytest.mark.parametrize("mapped", [map_lanes, lambda f, x: jax.vmap(f)(x)], ids=["lanes", "vmap"])
def test_a_flag_is_shared_within_a_batch(mapped):
    values = np.arange(4)
    assert mapped(lambda v: in_any_trial(v == 2), values).all()
    assert not mapped(lambda v: in_any_trial(v == 9), values).any()
    nested = mapped(jax.vmap(lambda v: in_any_trial(v == 5)), np.arange(12).reshape(4, 3))
    np.testing.assert_array_equal(nested, np.ones((4, 3), bool), strict=True)


def test_a_function_named_like_a_marker_is_an_ordinary_call():
    @jax.jit
    def in_any_trial(flag):
        return ~flag

    flags = jnp.arange(4) == 2
    np.testing.assert_array_equal(map_lanes(in_any_trial, flags), ~flags)


def equations(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


@pytest.mark.parametrize("loop", ["scan", "while"])
def test_loops_keep_the_lane_axis_last(loop):
    """Were JAX to rename a loop's parameters, results would stay right and only speed be lost."""

    def mapped(values, iterations):
        iterations = 2 if loop == "scan" else iterations
        return map_lanes(
            lambda v: lax.fori_loop(0, iterations, lambda _, x: x * v, jnp.ones(3)), values
        )

    values = jnp.arange(16.0)
    (eqn,) = (
        e for e in equations(jax.make_jaxpr(mapped)(values, 2).jaxpr) if e.primitive.name == loop
    )
    assert eqn.outvars[-1].aval.shape == (3, 16)
    np.testing.assert_array_equal(jax.jit(mapped)(values, 2)[:, 0], values**2)


@pytest.mark.parametrize("width", [1, 3])
def test_pytrees_of_any_shape(width):
    def function(tree, key, shared):
        draw = jax.random.uniform(key, (2,))
        return {"a": tree["x"] @ draw + shared, "key": jax.random.fold_in(key, 1), "none": None}

    tree = {"x": jnp.arange(width * 6.0).reshape(width, 3, 2), "none": None}
    arguments = tree, jax.random.split(jax.random.key(0), width), jnp.arange(3.0)
    actual = jax.jit(lambda *a: map_lanes(function, *a, in_axes=(0, 0, None)))(*arguments)
    expected = jax.jit(jax.vmap(function, (0, 0, None)))(*arguments)
    np.testing.assert_allclose(actual["a"], expected["a"], 1e-6, strict=True)
    assert (actual["key"] == expected["key"]).all()
    assert actual["none"] is None


def test_what_all_trials_share_stays_unmapped_in_a_carry():
    def begin(trial):
        return {"step": 0, "own": trial * jnp.ones(2), "later": 0.0, "last": 0.0, "none": None}

    def advance(c):
        step = c["step"] + in_any_trial(c["own"][0] > 1)
        return {**c, "step": step, "later": c["own"].sum(), "last": c["later"]}

    axes = carry_axes(begin, advance, 0.0)
    assert axes == {"step": None, "own": 0, "later": 0, "last": 0, "none": None}

    def twice(trials):
        carry = map_lanes(begin, trials, out_axes=axes)
        for _ in range(2):
            carry = map_lanes(advance, carry, in_axes=(axes,), out_axes=axes)
        return carry

    carry = jax.jit(twice)(jnp.arange(3.0))
    assert (carry["step"].tolist(), carry["last"].tolist()) == (2, [0, 2, 4])
    slopes = jax.jit(jax.grad(lambda trials: twice(trials)["last"].sum()))(jnp.arange(3.0))
    assert slopes.tolist() == [2, 2, 2]
    with pytest.raises(ValueError, match="differs between lanes"):
        map_lanes(begin, jnp.arange(3.0), out_axes=None)


def test_computed_once_changes_no_value_and_no_derivative():
    floats = np.tile(np.array([-0.0, np.nan, -np.inf, 0.1, 3e38], np.float32), (16, 1))
    arrays = floats, floats > 0, floats.view(np.int32), floats.astype(np.complex64)
    actual = in_lanes(lambda *arrays: [*map(computed_once, arrays)], *arrays)
    assert [np.asarray(a).tobytes() for a in actual] == [a.tobytes() for a in arrays]
    slopes = in_lanes(jax.grad(lambda x: 3 * computed_once(x)[3]), floats)
    assert slopes[0].tolist() == [0, 0, 0, 3, 0]


def in_lanes(function, *arrays):
    """`function` of each of the arrays' leading entries, compiled as `run` would."""
    mapped = functools.partial(map_lanes, function)
    return traced_for("throughput", mapped, *arrays).lower().compile()(*arrays)


@pytest.mark.parametrize("shape", [(5, 1), (3, 67), *slow((5, 3), (20, 31), (2, 1031), (211, 2))])
def test_reductions_of_any_length(shape):
    def reductions(xp, x):
        return [
            *((x + 1).sum(axis) for axis in (0, 1, None)),
            (((x * 3 - 1) * x + 2) * x - 5 * x * x + 7).sum(1),
            xp.where(x == 0, 1, xp.sign(x)).prod(1),
            (-abs(x) - 1).max(1),
            (abs(x) + 1).min(0),
            (x == 9).any(1),
            (x != 9).all(0),
            x.cumsum(1),
            xp.flip(x, 0).cumsum(0),
        ]

    # Whole numbers, whose sums are exact in any order.
    x = np.random.default_rng(0).integers(-9, 10, (16, *shape)).astype(np.float32)
    actual = in_lanes(lambda x: reductions(jnp, x), x)
    for lane in range(16):
        for ours, expected in zip(actual, reductions(np, x[lane]), strict=True):
            np.testing.assert_array_equal(ours[lane], expected)


def test_a_nan_or_an_infinity_reaches_its_own_sum_only():
    x = np.ones((16, 3, 67), np.float32)
    x[0, 0, 66], x[1, 1, 5], x[2, 2, 66] = np.nan, np.nan, np.inf
    total, largest = in_lanes(lambda x: (x.sum(1), x.max(1)), x)
    np.testing.assert_array_equal(total, x.sum(2))
    np.testing.assert_array_equal(largest, x.max(2))


@pytest.mark.parametrize("rows", [*slow(1, 5), 40])
def test_gathers(rows):
    rng = np.random.default_rng(0)
    x, index = rng.normal(size=(16, rows, 3)).astype(np.float32), rng.integers(rows, size=(16, 20))
    table = x[0]

    def gathers(x, index):
        return (
            take(x, index),
            take(x[:, 0] > 0, index.reshape(4, 5)),
            take(jnp.asarray(table), index),
            take(x, index[0]),
            x[index - rows],
            lax.dynamic_index_in_dim(x, index[0] + 3),
            x[index[0], 1:],
        )

    jax.tree.map(
        np.testing.assert_array_equal, in_lanes(gathers, x, index), jax.vmap(gathers)(x, index)
    )


def test_products():
    rng = np.random.default_rng(0)
    a, b, long = (rng.integers(-9, 9, (16, *s)).astype("f") for s in [(4, 3), (3, 5), (70,)])
    fixed = b[0]

    def products(a, b, long):
        wider = jnp.einsum("ij,kil->jkl", a, jnp.stack([a, -a]))
        return a @ b, a @ fixed, fixed.T @ a.T, a[0] @ b, a @ a[1], a[0] @ a[1], long @ long, wider

    jax.tree.map(
        np.testing.assert_array_equal,
        in_lanes(products, a, b, long),
        jax.vmap(products)(a, b, long),
    )


@pytest.mark.parametrize("far", [False, True])
def test_sine_and_cosine_are_right_to_two_units(dtype, far):
    rng = np.random.default_rng(0)
    reach = 4000 if dtype == np.float32 else 6e7
    spread = rng.uniform(-1, 1, (16, 2000)) * reach ** rng.uniform(-1, 1, (16, 2000))
    near_zeros = np.pi / 2 * np.round(rng.uniform(-1, 1, (16, 500)) * reach / 2)
    x = np.concatenate([spread, near_zeros, np.zeros((16, 1))], axis=1).astype(dtype)
    if far:
        x[3, :4] = 1e9, -1e30, np.inf, np.nan
    actual = in_lanes(lambda x: (jnp.sin(x), jnp.cos(x)), x)
    for ours, exact in zip(actual, (np.sin, np.cos), strict=True):
        with np.errstate(invalid="ignore"):
            expected = exact(x.astype(np.longdouble)).astype(dtype)
        np.testing.assert_array_max_ulp(
            np.nan_to_num(ours, nan=9), np.nan_to_num(expected, nan=9), 2
        )
    assert (actual[1][:, -1] == 1).all()


def test_the_logarithm_is_right_to_two_units(float64):
    rng = np.random.default_rng(0)
    scales = np.repeat([700, 3, 0.5, 1e-9], 1000)
    x = np.exp(scales * rng.uniform(-1, 1, (16, len(scales))))
    x[0, :6] = 1, 0, -0.0, -2, np.inf, np.nan
    actual = np.asarray(in_lanes(jnp.log, x))
    np.testing.assert_array_equal(actual[0, :6], [0, -np.inf, -np.inf, np.nan, np.inf, np.nan])
    np.testing.assert_array_max_ulp(
        actual[1:], np.log(x[1:].astype(np.longdouble)).astype(float), 2
    )


def test_the_arctangent_is_right_to_two_units(dtype):
    rng = np.random.default_rng(0)
    scales = np.repeat([80, 3, 1], 3000)
    x = np.exp(scales * rng.uniform(-1, 1, (16, len(scales)))) * rng.choice([-1, 1], len(scales))
    x[0, :9] = np.nan, 0, -0.0, np.inf, -np.inf, 0.5, 1, 2, np.finfo(dtype).max
    x = x.astype(dtype)
    actual = np.asarray(in_lanes(jnp.arctan, x)).ravel()
    expected = np.arctan(x.astype(np.longdouble)).astype(dtype).ravel()
    assert np.isnan(actual[0])
    assert actual[1:5].tobytes() == expected[1:5].tobytes()
    np.testing.assert_array_max_ulp(actual[1:], expected[1:], 2)


def test_a_huge_angle_in_one_lane_changes_no_other(dtype):
    x = np.random.default_rng(0).uniform(-50, 50, (16, 300)).astype(dtype)
    disturbed = x.copy()
    disturbed[0, 0] = 1e20
    np.testing.assert_array_equal(in_lanes(jnp.cos, x)[1:], in_lanes(jnp.cos, disturbed)[1:])
