"""Random numbers from Threefry-2x32-20, written so that XLA fuses and vectorises them.

This is JAX's default generator (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as
easy as 1, 2, 3", SC 2011), which JAX itself lowers to a loop on a CPU. The generator is a keyed
block cipher: a draw is a function of the trial's key, the draw's name, the step and the element's
index, so nothing is split or threaded through an algorithm.
"""

import hashlib
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_swarm.backend.arithmetic import cos_2pi, sin_and_cos_scaled
from jaxopt_swarm.backend.fusion import computed_once
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.search.mistakes import AlgorithmError, authors_line

Shape = tuple[int, ...]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
# Odd multipliers that spread small counts over a key word. Their digits are those of phi, and of
# the square roots of 3, 2, 11 and 13.
_TRIAL_STRIDE = np.uint32(0x9E3779B9)
_STEP_STRIDES = np.array([0xBB67AE85, 0x6A09E667], np.uint32)
_WRAP_STRIDES = np.array([0x510E527F, 0x9B05688D], np.uint32)
# No draw has so many elements, so the block with this index is free for deriving keys.
_UNUSED_INDEX = np.uint32(2**32 - 1)


@jax.jit
def threefry(key0: Array, key1: Array, word0: Array, word1: Array) -> tuple[Array, Array]:
    """Encrypt the block (word0, word1), elementwise. All arguments are uint32."""
    keys = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    a, b = jnp.broadcast_arrays(word0 + key0, word1 + key1)
    for index in range(20):
        shift = _ROTATIONS[index % 8]
        a = lax.add(a, b)
        left = lax.shift_left(b, np.uint32(shift))
        right = lax.shift_right_logical(b, np.uint32(32 - shift))
        b = lax.bitwise_xor(lax.bitwise_or(left, right), a)
        if index % 4 == 3:
            injection = index // 4 + 1
            a = a + keys[injection % 3]
            b = b + (keys[(injection + 1) % 3] + np.uint32(injection))
    return a, b


def trial_words(words: Array, trial: Array) -> Array:
    """The key of one trial. Trial 0 keeps the key itself, and so matches a single run."""
    return words ^ (trial.astype(np.uint32) * np.array([_TRIAL_STRIDE, 0], np.uint32))


class Random(NamedTuple):
    """The random numbers of one step.

    Every draw has a name. Within a step the same name and shape give the same numbers, and
    different names give independent ones. Use a name with one method only.
    """

    key: Array
    step: Array
    stream: Array | int = 0
    first_row: Array | int | None = None

    def uniform(self, name: str, shape: Shape = ()) -> Array:
        """Uniform on [0, 1), with a full mantissa of random bits."""
        return computed_once(self._uniform(name, shape))

    def uniform_pair(self, name: str, shape: Shape = ()) -> tuple[Array, Array]:
        """Two independent uniform draws.

        In float32 both come from one run of the generator. They then cost no more than one draw,
        provided that one elementwise expression uses all of both.
        """
        if float_dtype() == np.float32:
            return coarse_pair(self, name, shape)
        return self._uniform(name, shape), self._uniform(f"{name}, second", shape)

    def normal(self, name: str, shape: Shape = ()) -> Array:
        """Standard normal, by the Box-Muller transform."""
        return normal_from(*self.uniform_pair(name, shape))

    def cauchy(self, name: str, shape: Shape = (), above: Array | None = None) -> Array:
        """Standard Cauchy. With `above`, it is truncated to the values greater than that."""
        uniform = self._uniform(name, shape)
        if above is not None:
            refused = 0.5 + jnp.arctan(above) / np.pi
            uniform = computed_once(refused + (1 - refused) * uniform)
        return cauchy_from(uniform)

    def integers(
        self,
        name: str,
        shape: Shape = (),
        count: ArrayLike | None = None,
        *extra: Any,
        **other: Any,
    ) -> Array:
        """Whole numbers from 0 to `count` - 1, as `integers("partner", (size,), count)`."""
        known = isinstance(count, numbers.Real)
        if count is None or isinstance(count, tuple) or extra or other or (known and count < 1):  # type: ignore[operator]
            raise _misuse(
                'state.random.integers("name", (size,), count) gives numbers from 0 to count - 1'
            )
        _check_draw(name, shape, 'integers("name", (size,), count)')
        return index_from(self.uniform(name, shape), count)

    def keys(self, name: str, count: int) -> Array:
        """`count` keys for the samplers of `jax.random`."""
        words = jnp.stack(self._block(name, (count,)), axis=-1)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def substream(self, index: Array | int) -> "Random":
        """Independent numbers for iteration `index` of a loop. Substreams nest to any depth.

        The index is a 32-bit integer, as in `jax.random.fold_in`, and may be traced.
        """
        if isinstance(index, numbers.Real) and (index % 1 != 0 or abs(index) >= 2**32):
            raise _misuse(f"substream takes a whole number of 32 bits, got {index}")
        key, stream = jnp.asarray(self.key), jnp.asarray(index + 1).astype(np.uint32)
        if not (isinstance(self.stream, int) and self.stream == 0):
            # The counter has room for one stream number, so the parent's moves into the key.
            parent = jnp.asarray(self.stream).astype(np.uint32)
            derived = jnp.stack(threefry(key[..., 0], key[..., 1], _UNUSED_INDEX, parent), axis=-1)
            key = jnp.where(parent[..., None] == 0, key, derived)
        # Index -1 wraps round to stream 0, which is the key's own, so it needs another key.
        return self._replace(key=key + (stream[..., None] == 0) * _WRAP_STRIDES, stream=stream)

    def from_row(self, row: Array | int) -> "Random":
        """Draws that equal `longer[row:]`, where `longer` is a longer draw of the same name.

        `row` always counts from the start of that draw: a second call replaces the first.
        """
        return self._replace(first_row=row)

    def _uniform(self, name: str, shape: Shape) -> Array:
        high, low = self._block(name, shape)
        if float_dtype() == np.float32:
            return _unit(high, 24)
        return _unit(high, 27) + _unit(low, 26) * 2.0**-27

    def _block(self, name: str, shape: Shape) -> tuple[Array, Array]:
        _check_draw(name, shape, 'uniform("name", (size, dim))')
        tweak = np.frombuffer(hashlib.blake2s(name.encode(), digest_size=8).digest(), "<u4")
        # The step goes into the key, so that XLA cannot hoist each draw's key schedule out of the
        # loop over steps. That would double the number of kernels to compile.
        key = (self.key + jnp.asarray(self.step).astype(np.uint32) * _STEP_STRIDES) ^ tweak
        index = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
        if self.first_row is not None:
            row = jnp.asarray(self.first_row).astype(np.uint32)
            index += row * np.uint32(math.prod(shape[1:]))
            # This changes no bit, since a row is never negative. But the key now seems to depend
            # on the row, so XLA does not hoist its schedule out of a loop over rows either.
            key ^= row >> np.uint32(31)
        stream = jnp.asarray(self.stream).astype(np.uint32)
        return threefry(key[..., 0], key[..., 1], index, stream)


def coarse_pair(random: Random, name: str, shape: Shape) -> tuple[Array, Array]:
    """Two float32 uniform draws of 24 bits from one run of the generator, in either precision."""
    high, low = random._block(name, shape)
    return _unit(high, 24, np.float32), _unit(low, 24, np.float32)


def normal_from(radius: Array, angle: Array) -> Array:
    """A standard normal number from two uniform ones."""
    return computed_once(jnp.sqrt(-2 * jnp.log(1 - radius)) * cos_2pi(angle))


def cauchy_from(uniform: Array) -> Array:
    """A standard Cauchy number from a uniform one. It is finite even for a draw of exactly 0."""
    # In the tails, tan(pi (u - 1/2)) is the cotangent of pi times the distance to 0 or 1.
    tail = jnp.minimum(uniform, 1 - uniform)
    sine, cosine = sin_and_cos_scaled(jnp.where(tail < 0.25, tail, uniform - 0.5))
    above = jnp.where(tail < 0.25, jnp.where(uniform < 0.5, -cosine, cosine), sine)
    return above / jnp.where(tail < 0.25, jnp.maximum(sine, np.finfo(uniform.dtype).eps), cosine)


def index_from(uniform: Array, count: ArrayLike) -> Array:
    """A whole number from 0 to `count` - 1."""
    scaled = uniform * jnp.asarray(count, float_dtype())
    return jnp.minimum(scaled.astype(np.int32), jnp.asarray(count, np.int32) - 1)


def _check_draw(name: Any, shape: Any, example: str) -> None:
    if not isinstance(name, str) or not isinstance(shape, tuple | list):
        raise _misuse(f"a draw takes a name and then a shape, as in state.random.{example}")


def _misuse(advice: str) -> AlgorithmError:
    return AlgorithmError(f"{authors_line()}: {advice}.")


def _unit(word: Array, bits: int, dtype: Any = None) -> Array:
    """The word's leading bits as a fraction. Signed ints convert to floats fastest."""
    whole = (word >> np.uint32(32 - bits)).astype(np.int32)
    return whole.astype(dtype or float_dtype()) * 2.0**-bits
