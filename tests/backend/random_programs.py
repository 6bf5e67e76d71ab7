"""Random chains of the operations that lanes have rules for, and inputs at their edges.

A chain works on small whole numbers, zeros of both signs, infinities and NaN, on which any order
of evaluation gives the same bits. Only its last step may round.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_swarm.backend.fusion import computed_once

LANES = 16
_SHAPES = [(7,), (200,), (1, 5), (5, 3), (20, 9), (3, 67), (131, 2), (9, 4, 6), (2, 1, 90), (0, 3)]
_INDEX_TYPES = ["int32", "int32", "int8", "uint8", "int16", "uint32"]
_INDICES = [-(2**31), -129, -7, -1, 0, 0, 1, 1, 2, 3, 4, 5, 8, 19, 20, 127, 130, 255, 2**31 - 1]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def edge_inputs(rng, dtype):
    """An array and some indices for each lane."""
    shape = (LANES, *pick(rng, _SHAPES))
    x = rng.integers(-3, 4, shape).astype(float)
    x[0], x[1], x[2] = -0.0, 1, x[2] * 0
    if jnp.issubdtype(dtype, jnp.inexact):
        for lane in range(8, LANES):
            edges = [np.nan, np.inf, -np.inf, -0.0][lane % 4 :]
            chosen = rng.random(shape[1:]) < pick(rng, [0.01, 0.2])
            x[lane] = np.where(chosen, rng.choice(edges, shape[1:]), x[lane])
    else:
        x = x.astype(int)
    return x.astype(dtype), rng.choice(_INDICES, (LANES, 6)).astype(pick(rng, _INDEX_TYPES))


def _axis(rng, x):
    return int(rng.integers(x.ndim))


def _axes(rng, x):
    return pick(rng, [(_axis(rng, x),), tuple({_axis(rng, x), _axis(rng, x)})])


def _shared(rng, shape, dtype):
    return jnp.asarray(rng.integers(-3, 4, shape).astype(dtype))


def _either(rng, x):
    """The array, or one like it that all lanes share."""
    return pick(rng, [x, x, _shared(rng, x.shape, x.dtype)])


def _reaching(index, x):
    """JAX itself fails to wrap or to write by an index whose type cannot reach the whole array."""
    return index if max(x.shape) <= np.iinfo(index.dtype).max else index.astype(np.int32)


def arithmetic(rng, x, index):
    other = pick(rng, [jnp.flip(x), x[..., :1], _shared(rng, x.shape[-1:], x.dtype)])
    return pick(rng, [jnp.add, jnp.subtract, jnp.multiply])(x, other)


def choice(rng, x, index):
    return jnp.where(pick(rng, [x == 1, index[0] > 2]), _either(rng, x), -computed_once(x))


def layout(rng, x, index):
    return pick(
        rng,
        [
            lambda: x.reshape(x.shape[::-1]),
            lambda: lax.reshape(x, (x.size,), range(x.ndim)[::-1]),
            lambda: jnp.broadcast_to(x[..., None], (*x.shape, 2)),
            lambda: jnp.concatenate([x, _either(rng, x)], _axis(rng, x)),
            lambda: x.T[::2],
            lambda: lax.pad(x, index[0].astype(x.dtype), [(0, 2, 0)] + [(0, 0, 0)] * (x.ndim - 1)),
            lambda: jnp.squeeze(x[:, None], 1),
        ],
    )()


def rows(rng, x, index):
    index = _reaching(index, x)
    return _either(rng, x)[pick(rng, [index, index.reshape(2, 3)])] if len(x) else x


def gather(rng, x, index):
    wrap = bool(rng.integers(2))
    index = _reaching(index, x) if wrap else index
    mode = pick(rng, ["promise_in_bounds", "promise_in_bounds", "clip", "fill"])
    where = pick(rng, [index, index[0], index[:0], (..., index), np.array([0, 300, -1])])
    return x.at[where].get(mode=mode, wrap_negative_indices=wrap) if x.size else x


def dynamic_slice(rng, x, index):
    sizes = [min(n, 1 if axis == 0 else pick(rng, [n, n, 2])) for axis, n in enumerate(x.shape)]
    shared = jnp.asarray(rng.choice(_INDICES, 6).astype(index.dtype))
    starts = list(pick(rng, [index, shared])[: x.ndim])
    return lax.dynamic_slice(_either(rng, x), starts, sizes, allow_negative_indices=False)


def dynamic_update(rng, x, index):
    index = _reaching(index, x)
    starts = pick(rng, [index, jnp.asarray(rng.choice(_INDICES, 6).astype(index.dtype))])[: x.ndim]
    patch = -x[..., ::2][:2]
    return lax.dynamic_update_slice(
        _either(rng, x), patch, list(starts), allow_negative_indices=False
    )


def scatter(rng, x, index):
    """Rows written at one index get one value, since the order of the writes is not defined."""
    chosen = _either(rng, x).at[_reaching(index, x)]
    if not x.size:
        return x
    return chosen.apply(jnp.negative) if rng.integers(2) else chosen.set(-x[0])


def total(rng, x, index):
    return lax.reduce_sum(x, _axes(rng, x))


def product(rng, x, index):
    return lax.reduce_prod(jnp.where(abs(x) > 1, 1, x), _axes(rng, x))


def extreme(rng, x, index):
    return pick(rng, [lax.reduce_max, lax.reduce_min])(x, _axes(rng, x)) if x.size else x


def logic(rng, x, index):
    flags = pick(rng, [jnp.any, jnp.all])(x != 2, _axes(rng, x))
    return flags.astype(x.dtype)


def running_total(rng, x, index):
    return lax.cumsum(x, _axis(rng, x), reverse=rng.random() < 0.2)


def contraction(rng, x, index):
    axis = _axis(rng, x)
    others = [_shared(rng, (x.shape[axis], 3), x.dtype), jnp.moveaxis(x, axis, 0)[..., :2]]
    other = pick(rng, others[: 1 + (x.ndim > 1)])
    if rng.integers(2):
        return jnp.tensordot(x, other, (axis, 0), precision=pick(rng, [None, "highest"]))
    return jnp.tensordot(other, x, (0, axis))


def control(rng, x, index):
    iterations = pick(rng, [2, _shared(rng, (), np.int32) % 3, index[0].astype(np.int32) % 3])
    flag = pick(rng, [index[1] > 1, _shared(rng, (), np.int32) > 0])

    def body(_, pair):
        return pair[1], lax.cond(flag, jnp.flip, jnp.negative, x) - pair[0]

    start = _shared(rng, x.shape, x.dtype)
    return lax.fori_loop(0, iterations, body, (start, start))[0]


EXACT = [
    *(arithmetic, choice, layout, rows, gather, dynamic_slice, dynamic_update, scatter, control),
    *(total, product, logic, running_total, contraction),
]


def _wide(rng, x, index):
    """Enough elements for the rules that want many, with angles huge, tiny and denormal."""
    scales = np.array([0.375, -1, 2.0**-9, 300, 2.0**27, jnp.finfo(x.dtype).tiny / 4])
    # Whatever the steps before have left, there are zeros of both signs and other numbers.
    values = jnp.concatenate([-(index % 3).astype(x.dtype), jnp.resize(x, (34,))])
    with np.errstate(over="ignore"):
        return values[:, None] * scales[: pick(rng, [4, 6])].astype(x.dtype)


def sine(rng, x, index):
    return jnp.sin(_wide(rng, x, index))


def elementary(rng, x, index):
    y = _wide(rng, x, index)
    return jnp.stack([jnp.cos(y), jnp.log(y), jnp.arctan(y)])


def inverse(rng, x, index):
    y = _wide(rng, x, index)
    return jnp.stack([jnp.arctan2(y, 1), jnp.arctan2(y, y[::-1]), jnp.arcsin(y), jnp.arccos(y)])


def complex_power(rng, x, index):
    scale = jnp.nan_to_num(jnp.resize(x, ()), posinf=9, neginf=9) + (index[0] % 7).astype(x.dtype)
    return abs(lax.complex(1.0, np.logspace(-1, 1, 32, dtype=x.dtype) * scale) ** -0.7 + 1)


def _long(x):
    return jnp.resize(abs(x), (17, 1)) + jnp.full(5000, 0.1, x.dtype)


def long_total(rng, x, index):
    return lax.reduce_sum(_long(x) / 8, (1,)) if rng.integers(3) else (_long(x) / 8).sum()


def long_running_total(rng, x, index):
    return (_long(x) / 8).cumsum(1)[:, ::500]


def balanced_product(rng, x, index):
    """Factors that overflow unless each meets its neighbour."""
    large = 2.0 ** (jnp.finfo(x.dtype).maxexp // 3)
    factors = np.resize([large, 1 / large], pick(rng, [(2, 96), (2, 40, 2)])).astype(x.dtype)
    return lax.reduce_prod(jnp.where(index[0] > 3, -factors, factors), range(1, factors.ndim))


def chain(seed, last, between):
    """A function of `edge_inputs`, and the names of its steps."""
    rng = np.random.default_rng(seed)
    steps = [*(pick(rng, between) for _ in range(rng.integers(3))), last]

    def program(x, index, oracle=False):
        rng = np.random.default_rng([*seed, 1])
        for step in steps[:-1]:
            x = jnp.atleast_1d(step(rng, x, index))
            x = x.reshape(-1, x.shape[-1]) if x.ndim > 3 and x.size else x
            x = jnp.where((abs(x) > 9) & jnp.isfinite(x), 2, x)
        if oracle and last is long_total and x.dtype == np.float32:
            # Plain JAX's own sum of so many terms can be off by 200 units in the last place.
            with jax.enable_x64():
                return last(rng, x.astype(np.float64), index).astype(np.float32)
        return last(rng, x, index)

    return program, " > ".join(step.__name__ for step in steps)


def disagreement(actual, expected):
    """The first element that differs by more than rounding, or in the sign of a zero."""
    dtype, (actual, expected) = expected.dtype, jax.device_get((actual, expected))
    if (actual.shape, actual.dtype) != (expected.shape, dtype):
        return f"{actual.dtype}{actual.shape} for {dtype}{expected.shape}"
    same = actual == expected
    if jnp.issubdtype(dtype, jnp.inexact):
        limits = jnp.finfo(dtype)
        a, b = (np.stack([v.real, v.imag], -1).astype(float) for v in (actual, expected))
        units = 32 if limits.bits >= 32 else 4
        close = np.isclose(a, b, units * float(limits.eps), float(limits.tiny))
        same = (close & (np.signbit(a) == np.signbit(b)) | np.isnan(a) & np.isnan(b)).all(-1)
    if same.all():
        return None
    where = tuple(np.argwhere(~same)[0].tolist())
    return f"{actual[where]} for {expected[where]} at {where} of {actual.shape}"
