"""The basic functions of both suites, each with its own scaling of [-100, 100].

Each scores the first `n` entries of `z` and ignores the rest. `n` is traced, so that one compiled
copy serves the parts of every hybrid.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend.arithmetic import cos_2pi, sin_pi
from jaxopt_swarm.base.numerics import as_float, root

Basic = Callable[[Array, Array], Array]


def _positions(z: Array) -> Array:
    return jnp.arange(z.size, dtype=z.dtype)


def _sum(terms: Array, n: Array) -> Array:
    return jnp.sum(jnp.where(_positions(terms) < n, terms, 0))


def _product(factors: Array, n: Array) -> Array:
    return jnp.prod(jnp.where(_positions(factors) < n, factors, 1))


def _cyclic_next(z: Array, n: Array) -> Array:
    return jnp.where(_positions(z) == n - 1, z[0], jnp.roll(z, -1))


def _series(term: Callable[[Array], Array], orders: np.ndarray, like: Array, unroll: int) -> Array:
    """The sum of term(order), in a loop: written out, it would be slow to compile."""

    def add(total: Array, order: Array) -> tuple[Array, None]:
        return total + term(order), None

    return lax.scan(add, jnp.zeros_like(like), as_float(orders), unroll=unroll)[0]


def _rosenbrock_term(a: Array, b: Array) -> Array:
    return 100 * ((a + 1) ** 2 - (b + 1)) ** 2 + a**2


def bent_cigar(z: Array, n: Array) -> Array:
    return _sum(jnp.where(_positions(z) == 0, 1, 1e6) * z**2, n)


def discus(z: Array, n: Array) -> Array:
    return _sum(jnp.where(_positions(z) == 0, 1e6, 1) * z**2, n)


def elliptic(z: Array, n: Array) -> Array:
    return _sum(10 ** (6 * jnp.minimum(_positions(z) / (n - 1), 1)) * z**2, n)


def zakharov(z: Array, n: Array) -> Array:
    slope = _sum(0.5 * (_positions(z) + 1) * z, n)
    return _sum(z**2, n) + slope**2 + slope**4


def rosenbrock(z: Array, n: Array) -> Array:
    z = 0.02048 * z
    return _sum(_rosenbrock_term(z[:-1], z[1:]), n - 1)


def rastrigin(z: Array, n: Array) -> Array:
    z = 0.0512 * z
    return _sum(z**2 + 10 * (1 - cos_2pi(z)), n)


def lunacek_funnels(z: Array, n: Array) -> Array:
    """With `lunacek_ripples`, the bi-Rastrigin function. Only the ripples are ever rotated."""
    z, slope = 0.2 * z, 1 - 1 / (2 * jnp.sqrt(n + 20) - 8.2)
    apart = 2.5 + jnp.sqrt((2.5**2 - 1) / slope)
    return jnp.minimum(_sum(z**2, n), n + slope * _sum((z + apart) ** 2, n))


def lunacek_ripples(z: Array, n: Array) -> Array:
    return 10 * _sum(1 - cos_2pi(0.2 * z), n)


def levy(z: Array, n: Array) -> Array:
    w, first, last = z / 4, _positions(z) == 0, _positions(z) == n - 1
    wave = sin_pi(jnp.where(last, 2, 1) * w + jnp.where(last, 0, 1 / math.pi))
    terms = w**2 * (1 + jnp.where(last, 1, 10) * wave**2)
    return _sum(terms + jnp.where(first, sin_pi(w) ** 2, 0), n)


def levy_off_centre(z: Array, n: Array) -> Array:
    return levy(z - 1, n)


def schwefel(z: Array, n: Array) -> Array:
    z = 10 * z + 420.9687462275036
    size = jnp.abs(z)
    folded = jnp.where(size > 500, 500 * (jnp.floor(size / 500) + 1) - size, size)
    wave = jnp.where(z < 0, -folded, folded) * sin_pi(root(folded) / math.pi)
    return _sum(418.9828872724338 - wave + jnp.maximum(size - 500, 0) ** 2 * (1e-4 / n), n)


def ackley(z: Array, n: Array) -> Array:
    envelope = jnp.exp(-0.2 * root(_sum(z**2, n) / n))
    return 20 * (1 - envelope) + math.e * (1 - jnp.exp(_sum(cos_2pi(z) - 1, n) / n))


def griewank(z: Array, n: Array) -> Array:
    turns = as_float(6 / (2 * math.pi * np.sqrt(np.arange(1, z.size + 1)))) * z
    return 1 + _sum((6 * z) ** 2, n) / 4000 - _product(cos_2pi(turns), n)


def weierstrass(z: Array, n: Array) -> Array:
    # Every power of 3 is odd, so cos(2 pi 3^k (z + 1/2)) - cos(pi 3^k) = 1 - cos(2 pi 3^k z).
    orders = np.array([(0.5**k, 0.005 * 3**k) for k in range(21)])
    return _sum(_series(lambda order: order[0] * (1 - cos_2pi(order[1] * z)), orders, z, 3), n)


def katsuura(z: Array, n: Array) -> Array:
    def tooth(order: Array) -> Array:
        stretched = order[0] * z
        return jnp.abs(stretched - jnp.round(stretched)) * order[1]

    orders = np.array([(0.05 * 2**k, 0.5**k) for k in range(1, 33)])
    product = _product(1 + (_positions(z) + 1) * _series(tooth, orders, z, 8), n)
    return 10 / n**2 * (jnp.exp(10 / n**1.2 * jnp.log(product)) - 1)


def _moments(z: Array, n: Array) -> tuple[Array, Array, Array]:
    # The roots in HappyCat and HGBat magnify rounding errors, so these sums keep the C code's
    # form: it is their rounding that lets a search reach an error of 0.
    z = 0.05 * z - 1
    squares, total = _sum(z**2, n), _sum(z, n)
    return squares, total, (0.5 * squares + total) / n + 0.5


def happycat(z: Array, n: Array) -> Array:
    squares, _, bowl = _moments(z, n)
    return root(root(jnp.abs(squares - n))) + bowl


def hgbat(z: Array, n: Array) -> Array:
    squares, total, bowl = _moments(z, n)
    return root(jnp.abs((squares - total) * (squares + total))) + bowl


def griewank_rosenbrock(z: Array, n: Array) -> Array:
    height = _rosenbrock_term(0.05 * z, 0.05 * _cyclic_next(z, n))
    return _sum(height**2 / 4000 + 1 - cos_2pi(height / (2 * math.pi)), n)


def schaffer_f6(z: Array, n: Array) -> Array:
    square = z**2 + _cyclic_next(z, n) ** 2
    wave = cos_2pi(root(square) / math.pi)
    return _sum(0.5 - 0.5 * wave / (1 + 0.001 * square) ** 2, n)


def schaffer_f7(z: Array, n: Array) -> Array:
    square = z[:-1] ** 2 + z[1:] ** 2
    # One twentieth root gives both of the powers, and unlike `pow` it vectorises.
    power = jnp.where(square == 0, 0, jnp.exp(jnp.log(jnp.where(square == 0, 1, square)) / 20))
    terms = power**5 * (1.5 - 0.5 * cos_2pi(50 / math.pi * power**2))
    return (_sum(terms, n - 1) / (n - 1)) ** 2
