"""One descent of CMA-ES. The update is that of `algorithms.operators.gaussian`, in NumPy."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from jaxopt_swarm.algorithms.operators.gaussian import (
    HOPELESS,
    MARGIN,
    TOLERANCE,
    WIDEST,
    LearningRates,
    expected_length,
    learning_rates,
    longest_steady_path,
    most_stale_steps,
)
from jaxopt_swarm.drivers.local.evaluator import Evaluator, ScoredPoint
from jaxopt_swarm.drivers.local.space import SearchSpace

_FLAT_STEPS = 5


@functools.lru_cache(maxsize=16)
def _rates(n: int, size: int) -> LearningRates:
    weights, *rest = learning_rates(np, np.log((size + 1) / (2 * np.arange(1, size + 1))), n)
    return LearningRates(weights, *map(float, rest))


class NumpyGaussian:
    """The distribution of mean + sigma * factor @ z in the unit box, for a standard normal z."""

    def __init__(self, mean: np.ndarray, sigma: float) -> None:
        from scipy.linalg import lapack

        self._lapack = lapack
        self.mean, self.sigma, self.factor = mean, sigma, np.eye(len(mean))
        self._sigma_path, self._path, self._age = np.zeros(len(mean)), np.zeros(len(mean)), 0

    def sample(self, z: np.ndarray) -> np.ndarray:
        return self.mean + z @ (self.sigma * self.factor.T)

    def update(self, z: np.ndarray) -> bool:
        """Learn from the samples of `z`, best first. False if the distribution has collapsed."""
        size, n = z.shape
        weights, mu_eff, c_1, c_mu, c_sigma, d_sigma, c_c = _rates(n, size)
        half, expected = size // 2, expected_length(n)
        self._age += 1

        mean_z = weights[:half] @ z[:half]
        shift = self.factor @ mean_z
        self.mean = self.mean + self.sigma * shift
        self._sigma_path *= 1 - c_sigma
        self._sigma_path += math.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * mean_z
        length = math.sqrt(self._sigma_path @ self._sigma_path)
        warm = math.sqrt(1 - (1 - c_sigma) ** (2 * self._age))
        decay, gain = 1 - c_1 - c_mu * weights.sum(), c_c * (2 - c_c)
        self._path *= 1 - c_c
        if length / warm < longest_steady_path(n) * expected:
            self._path += math.sqrt(gain * mu_eff) * shift
        else:
            decay += c_1 * gain

        whitened, singular = self._lapack.dtrtrs(self.factor, self._path, lower=1)
        active = c_mu * weights
        active[half:] *= n / np.einsum("ij,ij->i", z[half:], z[half:])
        change = (z.T * active) @ z + whitened[:, None] * (c_1 * whitened)
        change.ravel()[:: n + 1] += decay
        root, indefinite = self._lapack.dpotrf(change, lower=1)
        if singular or indefinite:
            return False
        self.factor = self.factor @ root
        self.sigma *= math.exp(min(c_sigma / d_sigma * (length / expected - 1), 1))

        variances = np.einsum("ij,ij->i", self.factor, self.factor)
        widest = self.sigma * math.sqrt(variances.max())
        if widest > WIDEST:
            squeeze = WIDEST / np.maximum(self.sigma * np.sqrt(variances), WIDEST)
            self.factor *= squeeze[:, None]
            self._path *= squeeze
        return TOLERANCE / 1e3 < widest < math.inf


def fold(y: np.ndarray) -> np.ndarray:
    """Map points smoothly into the unit box: unchanged inside, bent at a bound, mirrored beyond."""
    if y.min() >= MARGIN and y.max() <= 1 - MARGIN:
        return y
    span = 1 + 2 * MARGIN
    along = span - np.abs((y + MARGIN) % (2 * span) - span)
    low, high = np.maximum(2 * MARGIN - along, 0), np.maximum(along - 1, 0)
    return along - MARGIN + (low * low - high * high) / (4 * MARGIN)


def centred_on(space: SearchSpace, u: np.ndarray, sigma: float) -> NumpyGaussian:
    """A round distribution whose mean `fold` takes to `u`."""
    return NumpyGaussian(_unfolded(space, u), sigma)


def shaped_like(space: SearchSpace, u: np.ndarray) -> NumpyGaussian:
    """A distribution about the first row of `u`, with the covariance of the rows."""
    y = _unfolded(space, u)
    steps = y[1:] - y[0]
    gaussian = NumpyGaussian(y[0], max(math.sqrt(np.mean(steps**2)), 1e3 * TOLERANCE))
    # A few points span only part of the space, so the other directions get a floor.
    floor = 1e-10 if len(u) > 2 * space.dim else 1e-3
    steps /= gaussian.sigma
    gaussian.factor = np.linalg.cholesky(steps.T @ steps / len(steps) + floor * np.eye(space.dim))
    return gaussian


def _unfolded(space: SearchSpace, u: np.ndarray) -> np.ndarray:
    y = np.clip((u - space.lower) / space.width, 0, 1)
    gap = np.minimum(y, 1 - y)
    gap = np.where(gap < MARGIN, 2 * np.sqrt(MARGIN * gap) - MARGIN, gap)
    return np.where(y < 0.5, gap, 1 - gap)


def generations(
    evaluator: Evaluator, generator: np.random.Generator, gaussian: NumpyGaussian, size: int
) -> Iterator[np.ndarray]:
    """Each generation's sorted costs, until the distribution collapses."""
    space, sound = evaluator.space, True
    while sound:
        z = generator.standard_normal((size, space.dim))
        costs = evaluator.score(space.lower + space.width * fold(gaussian.sample(z))).keys.imag
        order = costs.argsort()
        sound = gaussian.update(z[order])
        evaluator.end_iteration()
        yield costs[order]


def descend(
    evaluator: Evaluator,
    generator: np.random.Generator,
    gaussian: NumpyGaussian,
    size: int,
    allowance: float,
    *,
    patient: bool,
) -> ScoredPoint | None:
    """Run until the values are flat or have stopped improving. Returns the best point.

    Unless `patient`, it also gives up once it cannot catch up with the best point so far.
    """
    record, stale, flat = math.inf, 0, 0
    with evaluator.stage("cmaes", allowance) as found:
        for costs in generations(evaluator, generator, gaussian, size):
            lowest, median, high = costs[[0, size // 2, (3 * size - 1) // 4]].tolist()
            enough = max(TOLERANCE / 100, 2 * evaluator.space.eps) * abs(lowest)
            enough += 0 if patient else HOPELESS * (lowest - evaluator.best.cost)
            flat = flat + 1 if high - lowest <= enough or evaluator.stops.agree(lowest, high) else 0
            record, stale = (median, 0) if median < record else (record, stale + 1)
            if flat >= _FLAT_STEPS or stale > most_stale_steps(evaluator.space.dim, size):
                break
    return found[0] if found else None
