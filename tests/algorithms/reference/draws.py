"""The library's random streams, written again in NumPy."""

import hashlib
import math

import numpy as np

STEP_STRIDES = (0xBB67AE85, 0x6A09E667)


def threefry(key, first, second):
    schedule = [key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA]
    mask = 2**32 - 1
    a, b = (first + key[0]) & mask, (second + key[1]) & mask
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = (a + b) & mask
            b = (((b << shift) | (b >> (32 - shift))) & mask) ^ a
        a, b = (a + schedule[group % 3]) & mask, (b + schedule[(group + 1) % 3] + group) & mask
    return a, b


def key_and_stream(key, path):
    """Where a substream's numbers come from. `path` holds its indices, the outermost first."""
    key, stream = [int(word) for word in key], 0
    for index in path:
        if stream:
            key = threefry(key, 2**32 - 1, stream)
        stream = (index + 1) % 2**32
        if not stream:
            key = [(key[0] + 0x510E527F) % 2**32, (key[1] + 0x9B05688D) % 2**32]
    return key, stream


class Draws:
    """A step's random numbers, as float64 arrays of the values that the library draws in `dtype`.

    `rounded` is applied to each uniform draw: see `Scene.rounded`.
    """

    def __init__(self, key, step, dtype, path=(), rounded=lambda value: value):
        self.key, self.step, self.dtype, self.path = key, int(step), dtype, path
        self.rounded, self.drawn = rounded, {}

    def uniform(self, name, shape=()):
        if (name, shape) not in self.drawn:
            high, low = self._words(name, shape)
            bits = (high >> 5) * 2**26 + (low >> 6)
            fine = self.dtype == np.float64
            self.drawn[name, shape] = bits / 2**53 if fine else self.coarse_pair(name, shape)[0]
        return self.drawn[name, shape].copy()

    def coarse_pair(self, name, shape):
        exact = [(word >> 8) / 2**24 for word in self._words(name, shape)]
        return [np.minimum(self.rounded(draw), 1 - 2**-24) for draw in exact]

    def _words(self, name, shape):
        tweak = np.frombuffer(hashlib.blake2s(name.encode(), digest_size=8).digest(), "<u4")
        key, stream = key_and_stream(self.key, self.path)
        key = [
            ((word + self.step * stride) % 2**32) ^ int(bits)
            for word, stride, bits in zip(key, STEP_STRIDES, tweak, strict=True)
        ]
        index = np.arange(math.prod(shape), dtype=np.int64).reshape(shape)
        return threefry(key, index, stream)

    def uniform_pair(self, name, shape=()):
        if self.dtype == np.float32:
            return self.coarse_pair(name, shape)
        return self.uniform(name, shape), self.uniform(f"{name}, second", shape)

    def normal(self, name, shape=()):
        radius, angle = self.uniform_pair(name, shape)
        return np.sqrt(-2 * np.log(1 - radius)) * np.cos(2 * np.pi * angle)

    def cauchy(self, name, shape=()):
        return np.tan(np.pi * (self.uniform(name, shape) - 0.5))

    def integers(self, name, shape, count):
        return (self.uniform(name, shape) * count).astype(int)

    def substream(self, index):
        return Draws(self.key, self.step, self.dtype, (*self.path, index), self.rounded)
