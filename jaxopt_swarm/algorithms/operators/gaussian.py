"""CMA-ES's search distribution and its update, after Hansen's tutorial (2016), Table 1."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.algorithms.operators.loops import Block, fold_blocks
from jaxopt_swarm.kit import Box, as_float, computed_once, divide, norm, root

# No coordinate's deviation grows beyond this share of its range.
WIDEST = 1 / 3
# The share of each range, at either end, over which `fold` bends.
_MARGIN = 0.05


def _dot(a: Array, b: Array, axes: tuple[int, int] = (-1, 0)) -> Array:
    # Accelerators round matrix products to fewer bits unless told otherwise.
    return jnp.tensordot(a, b, axes, precision=lax.Precision.HIGHEST)


class Gaussian(NamedTuple):
    """The distribution of mean + width * sigma * factor @ z, for a standard normal z."""

    mean: Array
    sigma: Array
    factor: Array  # the Cholesky factor of C
    sigma_path: Array
    covariance_path: Array
    age: Array

    @classmethod
    def fresh(cls, mean: Array, sigma: Array | float) -> "Gaussian":
        zeros, age = jnp.zeros_like(mean), jnp.zeros((), np.int32)
        return cls(mean, as_float(sigma), jnp.eye(len(mean), dtype=mean.dtype), zeros, zeros, age)

    @property
    def deviations(self) -> Array:
        """Each coordinate's, as a share of its range."""
        return self.sigma * norm(self.factor)

    def sample(self, z: Array, width: Array) -> Array:
        return self.mean + self.sigma * width * _dot(z, self.factor, (-1, 1))

    def updated(self, z: Array, ranks: Array, live: Array | None, width: Array) -> "Gaussian":
        """Learn from the first `live` samples of `z`, or from all of them."""
        n = len(self.mean)
        weights, mass, rank_one, rank_mu = _weights(ranks, len(z) if live is None else live, n)
        mean_z, scatter = _moments(z, weights, live)
        sigma_rate = (mass + 2) / (n + mass + 5)
        damping = (
            1 + 2 * jnp.maximum(jnp.sqrt(jnp.maximum(mass - 1, 0.1) / (n + 1)) - 1, 0) + sigma_rate
        )
        path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
        expected = expected_length(n)

        def cumulate(path: Array, rate: Array, step: Array) -> Array:
            return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * mass) * step

        shift = _dot(self.factor, mean_z)
        sigma_path = cumulate(self.sigma_path, sigma_rate, mean_z)
        warm = jnp.sqrt(1 - (1 - sigma_rate) ** (2 * (self.age + 1)))
        steady = norm(sigma_path) / warm < (1.4 + 2 / (n + 1)) * expected
        path = cumulate(self.covariance_path, path_rate, jnp.where(steady, shift, 0))

        # C' = A M A^T, and M is near the identity however ill-conditioned C is. Factoring M in
        # place of C' is what keeps float32 sound.
        whitened = jax.scipy.linalg.solve_triangular(self.factor, path, lower=True)
        lost = jnp.where(steady, 0, path_rate * (2 - path_rate))
        change = (
            (1 + rank_one * (lost - 1) - rank_mu * weights.sum()) * jnp.eye(n, dtype=z.dtype)
            + rank_one * jnp.outer(whitened, whitened)
            + rank_mu * scatter
        )
        factor = _dot(self.factor, lax.linalg.cholesky(change, symmetrize_input=False))
        growth = sigma_rate / damping * (norm(sigma_path) / expected - 1)
        sigma = self.sigma * jnp.exp(jnp.minimum(growth, 1))

        squeeze = WIDEST / jnp.maximum(sigma * norm(factor), WIDEST)
        # Moving the factor's size into sigma changes no sample, and keeps both in range.
        unit = jnp.max(squeeze * norm(factor))
        return Gaussian(
            mean=self.mean + self.sigma * width * shift,
            sigma=sigma * unit,
            factor=(squeeze / unit)[:, None] * factor,
            sigma_path=sigma_path,
            covariance_path=squeeze / unit * path,
            age=self.age + 1,
        )

    def is_sound(self) -> Array:
        """Whether nothing has overflowed, or is about to underflow."""
        floor = math.sqrt(np.finfo(self.mean.dtype).tiny) * 1e3
        finite = jnp.isfinite(self.factor).all() & jnp.isfinite(self.mean).all()
        return finite & (self.sigma > floor) & (jnp.diagonal(self.factor).min() > floor)


def default_pop_size(n: int) -> int:
    return 4 + int(3 * math.log(max(n, 1)))


def expected_length(n: int) -> float:
    """Of a standard normal vector."""
    return math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))


def _moments(z: Array, weights: Array, live: Array | None) -> tuple[Array, Array]:
    """The weighted mean of the better samples, and the weighted scatter of all."""
    size, n = z.shape

    def added(block: Block, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, shares = block.of(z), jnp.where(block.live, block.of(weights), 0)
        active = jnp.where(shares < 0, shares * divide(n, jnp.sum(rows * rows, axis=1)), shares)
        scatter = sums[1] + _dot(active[:, None] * rows, rows, (0, 0))
        return sums[0] + _dot(jnp.maximum(shares, 0), rows), computed_once(scatter)

    return fold_blocks(added, (jnp.zeros(n, z.dtype), jnp.zeros((n, n), z.dtype)), live, size)


def _weights(ranks: Array, size: Array | int, n: int) -> tuple[Array, Array, Array, Array]:
    """Each sample's weight; then mu_eff, c_1 and c_mu."""
    raw = jnp.where(ranks < size, jnp.log(as_float(size + 1) / as_float(2 * ranks + 2)), 0)
    good, bad = jnp.maximum(raw, 0), jnp.maximum(-raw, 0)
    mass, bad_mass = (part.sum() ** 2 / jnp.sum(part**2) for part in (good, bad))
    rank_one = 2 / ((n + 1.3) ** 2 + mass)
    rank_mu = jnp.minimum(1 - rank_one, 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
    bad_total = jnp.minimum(
        jnp.minimum(1 + rank_one / rank_mu, 1 + 2 * bad_mass / (mass + 2)),
        (1 - rank_one - rank_mu) / (n * rank_mu),
    )
    return good / good.sum() - bad_total * bad / bad.sum(), mass, rank_one, rank_mu


def fold(box: Box, y: Array) -> Array:
    """Map any point smoothly into the box: unchanged inside, bent near a bound, mirrored beyond.

    An optimum on a bound becomes a smooth minimum. This is Hansen's boundary transformation.
    """
    margin = _MARGIN * box.width
    low, high = box.lower - margin, box.upper + margin
    span = jnp.where(high > low, high - low, 1)
    along = y - low - 2 * span * jnp.floor((y - low) / (2 * span))  # `mod` does not vectorise
    y = jnp.where((y < low) | (y > high), high - jnp.abs(along - span), y)
    y = jnp.where(y < box.lower + margin, box.lower + divide((y - low) ** 2, 4 * margin), y)
    return jnp.where(y > box.upper - margin, box.upper - divide((y - high) ** 2, 4 * margin), y)


def unfold(box: Box, x: Array) -> Array:
    """The point nearest to the box that `fold` maps to `x`."""
    margin = _MARGIN * box.width
    below = box.lower - margin + 2 * root(margin * (x - box.lower))
    above = box.upper + margin - 2 * root(margin * (box.upper - x))
    return jnp.where(x < box.lower + margin, below, jnp.where(x > box.upper - margin, above, x))
