"""CMA-ES's search distribution and its update, after Hansen's tutorial (2016), Table 1."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.algorithms.operators.loops import Block, fold_blocks
from jaxopt_swarm.kit import Box, as_float, computed_once, divide, norm, root

# No coordinate's deviation grows beyond this share of its range.
WIDEST = 1 / 3
# The share of each range, at either end, over which `fold` bends.
MARGIN = 0.05
# A descent has converged once its deviations are this share of the ranges.
TOLERANCE = 1e-12
# A descent is given up once its values vary by only this share of its gap to the best so far.
HOPELESS = 1e-3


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
        """Each coordinate's standard deviation, as a share of its range."""
        return self.sigma * norm(self.factor)

    def sample(self, z: Array, width: Array) -> Array:
        return self.mean + self.sigma * width * _dot(z, self.factor, (-1, 1))

    def updated(self, z: Array, ranks: Array, live: Array | None, width: Array) -> "Gaussian":
        """Learn from the first `live` samples of `z`, or from all of them."""
        n = len(self.mean)
        size = len(z) if live is None else live
        raw = jnp.where(ranks < size, jnp.log(as_float(size + 1) / as_float(2 * ranks + 2)), 0)
        weights, mu_eff, c_1, c_mu, c_sigma, d_sigma, c_c = learning_rates(jnp, raw, n)
        mean_z, scatter = _moments(z, weights, live)
        expected = expected_length(n)

        def cumulate(path: Array, rate: Array, step: Array) -> Array:
            return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * mu_eff) * step

        shift = _dot(self.factor, mean_z)
        sigma_path = cumulate(self.sigma_path, c_sigma, mean_z)
        warm = jnp.sqrt(1 - (1 - c_sigma) ** (2 * (self.age + 1)))
        steady = norm(sigma_path) / warm < longest_steady_path(n) * expected
        path = cumulate(self.covariance_path, c_c, jnp.where(steady, shift, 0))

        # The new C is A M A^T, where A is the factor. M is near the identity however
        # ill-conditioned C is, so factoring M in place of C keeps float32 accurate.
        whitened = jax.scipy.linalg.solve_triangular(self.factor, path, lower=True)
        lost = jnp.where(steady, 0, c_c * (2 - c_c))
        change = (
            (1 + c_1 * (lost - 1) - c_mu * weights.sum()) * jnp.eye(n, dtype=z.dtype)
            + c_1 * jnp.outer(whitened, whitened)
            + c_mu * scatter
        )
        factor = _dot(self.factor, lax.linalg.cholesky(change, symmetrize_input=False))
        growth = c_sigma / d_sigma * (norm(sigma_path) / expected - 1)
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
        """Whether nothing has overflowed, and nothing is about to underflow."""
        floor = math.sqrt(np.finfo(self.mean.dtype).tiny) * 1e3
        finite = jnp.isfinite(self.factor).all() & jnp.isfinite(self.mean).all()
        return finite & (self.sigma > floor) & (jnp.diagonal(self.factor).min() > floor)


class LearningRates(NamedTuple):
    """The constants of the tutorial's Table 1, under its names."""

    weights: Any
    mu_eff: Any
    c_1: Any
    c_mu: Any
    c_sigma: Any
    d_sigma: Any
    c_c: Any


def learning_rates(xp: Any, raw: Any, n: int) -> LearningRates:
    """`raw` holds ln((lambda + 1) / (2 i)) for the sample of rank i. `xp` is NumPy or jax.numpy."""
    good, bad = xp.maximum(raw, 0), xp.maximum(-raw, 0)
    mu_eff, bad_mu_eff = (part.sum() ** 2 / xp.sum(part**2) for part in (good, bad))
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = xp.minimum(1 - c_1, 2 * (mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    bad_total = xp.minimum(
        xp.minimum(1 + c_1 / c_mu, 1 + 2 * bad_mu_eff / (mu_eff + 2)), (1 - c_1 - c_mu) / (n * c_mu)
    )
    weights = good / good.sum() - bad_total * bad / bad.sum()
    c_sigma, c_c = (mu_eff + 2) / (n + mu_eff + 5), (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
    return LearningRates(weights, mu_eff, c_1, c_mu, c_sigma, damping(xp, mu_eff, c_sigma, n), c_c)


def damping(xp: Any, mu_eff: Any, c_sigma: Any, n: int) -> Any:
    """d_sigma. The floor under the root changes no value, and keeps the gradient finite."""
    return 1 + 2 * xp.maximum(xp.sqrt(xp.maximum(mu_eff - 1, 0.1) / (n + 1)) - 1, 0) + c_sigma


def longest_steady_path(n: int) -> float:
    """While p_sigma is longer than this many times its expected length, p_c is not updated."""
    return 1.4 + 2 / (n + 1)


def most_stale_steps(n: int, size: Any) -> Any:
    """A descent ends once the median of its values has not improved for this many steps."""
    return 3 * (20 + 30 * n // size)


def default_pop_size(n: int) -> int:
    return 4 + int(3 * math.log(max(n, 1)))


def expected_length(n: int) -> float:
    """The mean length of a standard normal vector."""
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


def fold(box: Box, y: Array) -> Array:
    """Map any point smoothly into the box: unchanged inside, bent near a bound, mirrored beyond.

    An optimum on a bound becomes a smooth minimum. This is Hansen's boundary transformation.
    """
    margin = MARGIN * box.width
    low, high = box.lower - margin, box.upper + margin
    span = jnp.where(high > low, high - low, 1)
    along = y - low - 2 * span * jnp.floor((y - low) / (2 * span))  # `mod` does not vectorise
    y = jnp.where((y < low) | (y > high), high - jnp.abs(along - span), y)
    y = jnp.where(y < box.lower + margin, box.lower + divide((y - low) ** 2, 4 * margin), y)
    return jnp.where(y > box.upper - margin, box.upper - divide((y - high) ** 2, 4 * margin), y)


def unfold(box: Box, x: Array) -> Array:
    """The point nearest to the box that `fold` maps to `x`."""
    margin = MARGIN * box.width
    below = box.lower - margin + 2 * root(margin * (x - box.lower))
    above = box.upper + margin - 2 * root(margin * (box.upper - x))
    return jnp.where(x < box.lower + margin, below, jnp.where(x > box.upper - margin, above, x))
