"""One operation of a jaxpr on many lanes.

An operation with no rule here goes through `jax.vmap`, which is always right and at worst costs a
transpose. So does one whose rule returns None, as a rule must unless it gives JAX's answer, to
within rounding, for every input.

Each value carries an estimate of the arithmetic that XLA would fuse into its readers, from which
the rules decide where a fusion should end.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxopt_swarm.backend.jaxpr.reading import LAPACK, LONGEST_PLAIN_SUM, bind, names, terms_summed
from jaxopt_swarm.backend.jaxpr.rewriting import has_default_dtypes, precision_of
from jaxopt_swarm.backend.lanes import elementary, kernels

_ELEMENTWISE = names(
    """abs add and atan2 ceil clamp convert_element_type cos div eq exp expm1 floor ge gt
    integer_pow is_finite le log log1p lt max min mul ne neg not or pow rem round rsqrt select_n
    shift_left shift_right_logical sign sin sqrt square stop_gradient sub tanh xor"""
)
# These have a loop or a branch of their own, or read their operands out of order.
_UNFUSED = LAPACK | names(
    """argmax argmin concatenate cummax cummin cumprod cumsum dot_general gather pad
    scatter scatter-add scatter-max scatter-min sort stack"""
)
_VIEWS = names("copy dynamic_slice reshape slice split squeeze transpose unstack")
_SPECIAL_PARAMS = names("accuracy out_sharding sharding")
_FLOATS = (np.float32, np.float64)
_COMBINE = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}

# Work is counted in operations an element. Up to _LIGHT, repeating it beats storing the result.
_LIGHT, _HEAVY = 8, 1000
# The most copies of an expression that XLA puts in one kernel, and the most work worth copying.
_MOST_COPIES, _MOST_COPIED_WORK = 12, 120
# With fewer elements in a trial than this, a kernel's launch costs more than its scalar loop.
_SMALL = 40
# With fewer elements than this, the C library's logarithm costs less than compiling ours.
_FEW_LOGARITHMS = 16


class Value(NamedTuple):
    array: Any
    mapped: bool  # whether it has the trailing lane axis, or is shared by all lanes
    work: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in one trial."""
        return np.shape(self.array)[: -1 if self.mapped else None]

    def stored(self, unless_below: int = 1) -> "Value":
        if self.work < unless_below:
            return self
        return Value(kernels.barrier(self.array), self.mapped)

    def broadcast(self, shape: tuple[int, ...], width: int) -> Array:
        """Broadcast a scalar, or an array of the same rank, to `shape` and the lanes."""
        if self.mapped and self.shape == shape:
            return self.array
        axes = list(range(len(self.shape))) + [len(shape)] * self.mapped
        return lax.broadcast_in_dim(self.array, (*shape, width), axes)


def apply_shared(eqn: JaxprEqn, values: list[Value], width: int) -> list[Value]:
    """The operation's results, where no operand is mapped."""
    arctangent = eqn.primitive.name == "atan" and _is_ordinary(eqn)
    if arctangent and (result := _arctangent(eqn, values, width)):
        return [result]
    return [Value(output, False) for output in bind(eqn, *(value.array for value in values))]


def apply(eqn: JaxprEqn, values: list[Value], width: int) -> list[Value]:
    """The operation's results, where at least one operand is mapped."""
    name = eqn.primitive.name
    rule = _RULES.get(name, _elementwise if name in _ELEMENTWISE else None)
    if name in _UNFUSED:
        values = [value.stored(unless_below=_LIGHT) for value in values]
    if rule and _is_ordinary(eqn) and (result := rule(eqn, values, width)):
        return [result]
    outputs = _vmapped(eqn, values)
    if name in _UNFUSED:
        return [_unfused(output) for output in outputs]
    return [Value(output, True, _work(values, name not in _VIEWS)) for output in outputs]


def _is_ordinary(eqn: JaxprEqn) -> bool:
    """Whether the rules apply: nonempty arrays, default dtypes and no special parameters."""
    avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    requests = any(eqn.params.get(name) is not None for name in _SPECIAL_PARAMS)
    return not requests and has_default_dtypes(eqn) and all(aval.size for aval in avals)


def _vmapped(eqn: JaxprEqn, values: list[Value]) -> list[Array]:
    axes = [-1 if value.mapped else None for value in values]
    with precision_of(eqn):
        return jax.vmap(functools.partial(bind, eqn), axes, -1)(*(v.array for v in values))


def _work(values: Sequence[Value], own: int = 1) -> int:
    return min(own + sum(value.work for value in values), _HEAVY)


def _shape(eqn: JaxprEqn) -> tuple[int, ...]:
    return eqn.outvars[0].aval.shape  # type: ignore[attr-defined]


def _unfused(array: Array) -> Value:
    """A result that must not be fused into a loop of any size."""
    value = Value(array, True, _HEAVY)
    return value if math.prod(value.shape) < _SMALL else value.stored()


def _before_broadcast(value: Value, shape: tuple[int, ...]) -> Value:
    """XLA would repeat the value's arithmetic for every element that it is broadcast to."""
    repeats = math.prod(shape) > max(2 * math.prod(value.shape), _SMALL)
    return value.stored(unless_below=3 * _LIGHT) if repeats else value


def _elementwise(eqn: JaxprEqn, values: list[Value], width: int) -> Value:
    shape = _shape(eqn)
    values = [_before_broadcast(value, shape) for value in values]
    # These two primitives need all their operands at full size.
    keep_scalars = eqn.primitive.name not in ("select_n", "clamp")
    operands = [
        value.array
        if keep_scalars and not value.mapped and value.shape == ()
        else value.broadcast(shape, width)
        for value in values
    ]
    return Value(bind(eqn, *operands)[0], True, _work(values))


def _sine(eqn: JaxprEqn, values: list[Value], width: int) -> Value:
    (value,) = values
    is_small = math.prod(value.shape) < 4 * _SMALL and width < 64
    if is_small or value.array.dtype not in _FLOATS:
        return _elementwise(eqn, values, width)
    angle = value.stored(unless_below=_LIGHT).array
    return Value(elementary.sine(angle, int(eqn.primitive.name == "cos")), True)


def _logarithm(eqn: JaxprEqn, values: list[Value], width: int) -> Value:
    (value,) = values
    if math.prod(value.shape) < _FEW_LOGARITHMS or value.array.dtype != np.float64:
        return _elementwise(eqn, values, width)
    return Value(elementary.logarithm(value.array), True, _HEAVY)


def _arctangent(eqn: JaxprEqn, values: list[Value], width: int) -> Value | None:
    """Also used for shared values, since XLA's arctangent would rule out wide vectors."""
    (value,) = values
    if eqn.invars[0].aval.dtype not in _FLOATS:  # type: ignore[attr-defined]
        return None
    return Value(elementary.arctangent(jnp.asarray(value.array)), value.mapped, _HEAVY)


def _broadcast_in_dim(eqn: JaxprEqn, values: list[Value], width: int) -> Value:
    shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    array, _, work = _before_broadcast(values[0], shape)
    return Value(lax.broadcast_in_dim(array, (*shape, width), (*axes, len(shape))), True, work)


def _bitcast(eqn: JaxprEqn, values: list[Value], width: int) -> Value | None:
    """A cast to a wider type consumes the last axis, even if `vmap` has the lanes there."""
    if len(_shape(eqn)) >= len(values[0].shape):
        return None
    return _unfused(bind(eqn, jnp.swapaxes(values[0].array, -1, -2))[0])


def _concatenate(eqn: JaxprEqn, values: list[Value], width: int) -> Value:
    arrays = [value.broadcast(value.shape, width) for value in values]
    if math.prod(_shape(eqn)) > _SMALL:
        arrays = kernels.barrier(arrays)  # The concatenation is then a plain copy.
    return _unfused(bind(eqn, *arrays)[0])


def _dynamic_update_slice(eqn: JaxprEqn, values: list[Value], width: int) -> Value | None:
    if len(values) == 2 or any(start.mapped for start in values[2:]):
        return None
    arrays = [value.broadcast(value.shape, width) for value in values[:2]]
    starts = [value.array for value in values[2:]]
    return Value(bind(eqn, *arrays, *starts, jnp.zeros_like(starts[0]))[0], True, 1)


def _reduce(eqn: JaxprEqn, values: list[Value], width: int) -> Value | None:
    (value,), axes = values, eqn.params["axes"]
    name, dtype = eqn.primitive.name, value.array.dtype
    rounds = jnp.issubdtype(dtype, jnp.inexact)
    short = _shape(eqn) == () and math.prod(value.shape) <= kernels.MOST_TERMS
    # Narrow and complex types are left to XLA, which accumulates them differently.
    if short or (rounds and dtype not in _FLOATS) or terms_summed(eqn) == 1 or not axes:
        return Value(_vmapped(eqn, values)[0], True, _HEAVY)
    left = math.prod(value.shape[axis] for axis in axes)
    for axis in sorted(axes, reverse=True):
        while (length := value.shape[axis]) > 1:
            copies = min(_MOST_COPIED_WORK // max(value.work, 1), _MOST_COPIES)
            if value.work == 0 or copies < min(length, 4):
                value, copies = value.stored(), kernels.MOST_TERMS
            terms = length if length <= copies else kernels.best_run_length(length, copies)
            total = kernels.fold(_COMBINE[name], value.array, axis, terms)
            left = left // length * total.shape[axis]
            if left == 1 and rounds and name == "reduce_sum":
                total = kernels.without_negative_zero(total)
            value = Value(total, True, terms * (value.work + 1)).stored(unless_below=_LIGHT)
    return value._replace(array=lax.squeeze(value.array, axes))


def _cumsum(eqn: JaxprEqn, values: list[Value], width: int) -> Value | None:
    """A loop along the axis, if each iteration has many sums to do."""
    axis, (value,) = eqn.params["axis"], values
    if (
        eqn.params["reverse"]
        or not 1 < value.shape[axis] < math.prod(value.shape) / 16
        or terms_summed(eqn) > LONGEST_PLAIN_SUM
    ):
        return None
    rows = jnp.moveaxis(value.array, axis, 0)
    sums = lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)[1]
    return Value(jnp.moveaxis(sums, 0, axis), True)


def _gather(eqn: JaxprEqn, values: list[Value], width: int) -> Value | None:
    """A gather of whole rows, as in `numerics.take`. Like XLA, it clamps a bad index."""
    array, index = values
    batch, rank = len(index.shape) - 1, len(_shape(eqn))
    if (
        tuple(eqn.params["dimension_numbers"]) != (tuple(range(batch, rank)), (0,), (0,), (), ())
        or eqn.params["slice_sizes"][1:] != array.shape[1:]
        or eqn.params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS
    ):
        return None
    return _rows(array, index.array[..., 0, :]) if index.mapped else None


def _dynamic_slice(eqn: JaxprEqn, values: list[Value], width: int) -> Value | None:
    """The same part in every lane, or one whole row."""
    array, *starts = values
    if starts and not any(start.mapped for start in starts):
        corner = [*(start.array for start in starts), jnp.zeros_like(starts[0].array)]
        part = lax.dynamic_slice_p.bind(array.array, *corner, slice_sizes=(*_shape(eqn), width))
        return array._replace(array=part)
    if not starts or not starts[0].mapped or _shape(eqn) != (1, *array.shape[1:]):
        return None
    return _rows(array.stored(unless_below=_LIGHT), starts[0].array[None])


def _rows(array: Value, index: Array) -> Value | None:
    source = array.array if array.mapped else jnp.expand_dims(array.array, -1)
    if jnp.issubdtype(source.dtype, jax.dtypes.extended) or source.size >= 2**31:
        return None
    return _unfused(kernels.gather_rows(source, index))


def _scatter(eqn: JaxprEqn, values: list[Value], width: int) -> Value | None:
    """Whole rows, written in place. `vmap` would transpose the array there and back."""
    array, index, rows = values
    size = math.prod(array.shape) * width
    if (
        tuple(eqn.params["dimension_numbers"])
        != (tuple(range(1, len(array.shape))), (0,), (0,), (), ())
        or eqn.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP
        or eqn.params["update_jaxpr"] is not None  # `.at[].apply`
        or jnp.iinfo(eqn.invars[1].aval.dtype).max < array.shape[0]  # type: ignore[attr-defined]
        or rows.shape != (len(index.array), *array.shape[1:])
        or jnp.issubdtype(array.array.dtype, jax.dtypes.extended)
        or not 0 < size < 2**30
    ):
        return None
    target, updates = (value.broadcast(value.shape, width) for value in (array, rows))
    places = index.broadcast(index.shape, width)[:, 0]
    return Value(kernels.scatter_rows(target, places, updates), True)


def _dot_general(eqn: JaxprEqn, values: list[Value], width: int) -> Value | None:
    """Small products of matrices and vectors, which a library would need transposed."""
    (left_axes, right_axes), (batch, _) = eqn.params["dimension_numbers"]
    dtypes = {value.array.dtype for value in values} | {eqn.outvars[0].aval.dtype}  # type: ignore[attr-defined]
    if (
        batch
        or len(left_axes) != 1
        or not 1 < values[0].shape[left_axes[0]] <= kernels.MOST_TERMS
        or not isinstance(eqn.params["precision"], tuple | None)  # a named algorithm
        or dtypes not in ({np.dtype("float32")}, {np.dtype("float64")})
    ):
        return None
    left, right = (
        kernels.slices(value.stored().array if value.mapped else value.array[..., None], axes[0])
        for value, axes in zip(values, (left_axes, right_axes), strict=True)
    )
    return _unfused(kernels.contract(left, right, (*_shape(eqn), width)))


_RULES = {
    "atan": _arctangent,
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": _concatenate,
    "cos": _sine,
    "cumsum": _cumsum,
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "log": _logarithm,
    "scatter": _scatter,
    "sin": _sine,
    **dict.fromkeys(_COMBINE, _reduce),
}
