"""One descent of CMA-ES. The update is that of `algorithms.operators.gaussian`, in NumPy."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxopt_swarm.drivers.local.evaluator import Evaluator, ScoredPoint
from jaxopt_swarm.drivers.local.space import SearchSpace

_WIDEST = 1 / 3  # the largest deviation, as a share of a range
_MARGIN = 0.05  # the share of each range, at either end, over which `fold` bends
_TOLERANCE = 1e-12
# A descent is hopeless once its values vary by this little against its gap to the best so far.
_HOPELESS = 1e-3
_FLAT_STEPS = 5


class _Rates(NamedTuple):
    weights: np.ndarray  # by rank
    mass: float
    rank_one: float
    rank_mu: float
    sigma: float
    damping: float
    path: float
    decay: float


@functools.lru_cache(maxsize=16)
def _rates(n: int, size: int) -> _Rates:
    raw = np.log((size + 1) / (2 * np.arange(1, size + 1)))
    good, bad = np.maximum(raw, 0), np.maximum(-raw, 0)
    mass, bad_mass = (float(part.sum() ** 2 / (part @ part)) for part in (good, bad))
    rank_one = 2 / ((n + 1.3) ** 2 + mass)
    rank_mu = min(1 - rank_one, 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
    bad_total = min(
        1 + rank_one / rank_mu,
        1 + 2 * bad_mass / (mass + 2),
        (1 - rank_one - rank_mu) / (n * rank_mu),
    )
    sigma = (mass + 2) / (n + mass + 5)
    return _Rates(
        weights=good / good.sum() - bad_total * bad / bad.sum(),
        mass=mass,
        rank_one=rank_one,
        rank_mu=rank_mu,
        sigma=sigma,
        damping=1 + 2 * max(math.sqrt((mass - 1) / (n + 1)) - 1, 0) + sigma,
        path=(4 + mass / n) / (n + 4 + 2 * mass / n),
        decay=1 - rank_one - rank_mu * (1 - bad_total),
    )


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
        rates, half = _rates(n, size), size // 2
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        self._age += 1

        mean_z = rates.weights[:half] @ z[:half]
        shift = self.factor @ mean_z
        self.mean = self.mean + self.sigma * shift
        self._sigma_path *= 1 - rates.sigma
        self._sigma_path += math.sqrt(rates.sigma * (2 - rates.sigma) * rates.mass) * mean_z
        length = math.sqrt(self._sigma_path @ self._sigma_path)
        warm = math.sqrt(1 - (1 - rates.sigma) ** (2 * self._age))
        decay, gain = rates.decay, rates.path * (2 - rates.path)
        self._path *= 1 - rates.path
        if length / warm < (1.4 + 2 / (n + 1)) * expected:
            self._path += math.sqrt(gain * rates.mass) * shift
        else:
            decay += rates.rank_one * gain

        whitened, singular = self._lapack.dtrtrs(self.factor, self._path, lower=1)
        active = rates.rank_mu * rates.weights
        active[half:] *= n / np.einsum("ij,ij->i", z[half:], z[half:])
        change = (z.T * active) @ z + whitened[:, None] * (rates.rank_one * whitened)
        change.ravel()[:: n + 1] += decay
        root, indefinite = self._lapack.dpotrf(change, lower=1)
        if singular or indefinite:
            return False
        self.factor = self.factor @ root
        self.sigma *= math.exp(min(rates.sigma / rates.damping * (length / expected - 1), 1))

        variances = np.einsum("ij,ij->i", self.factor, self.factor)
        widest = self.sigma * math.sqrt(variances.max())
        if widest > _WIDEST:
            squeeze = _WIDEST / np.maximum(self.sigma * np.sqrt(variances), _WIDEST)
            self.factor *= squeeze[:, None]
            self._path *= squeeze
        return _TOLERANCE / 1e3 < widest < math.inf


def fold(y: np.ndarray) -> np.ndarray:
    """Map points smoothly into the unit box: unchanged inside, bent at a bound, mirrored beyond."""
    if y.min() >= _MARGIN and y.max() <= 1 - _MARGIN:
        return y
    span = 1 + 2 * _MARGIN
    along = span - np.abs((y + _MARGIN) % (2 * span) - span)
    low, high = np.maximum(2 * _MARGIN - along, 0), np.maximum(along - 1, 0)
    return along - _MARGIN + (low * low - high * high) / (4 * _MARGIN)


def centred_on(space: SearchSpace, u: np.ndarray, sigma: float) -> NumpyGaussian:
    """A round distribution whose mean `fold` takes to the place `u`."""
    return NumpyGaussian(_unfolded(space, u), sigma)


def shaped_like(space: SearchSpace, u: np.ndarray) -> NumpyGaussian:
    """A distribution about the first of some places, with their covariance."""
    y = _unfolded(space, u)
    steps = y[1:] - y[0]
    gaussian = NumpyGaussian(y[0], max(math.sqrt(np.mean(steps**2)), 1e3 * _TOLERANCE))
    # Too few places span only a part of the space.
    floor = 1e-10 if len(u) > 2 * space.dim else 1e-3
    steps /= gaussian.sigma
    gaussian.factor = np.linalg.cholesky(steps.T @ steps / len(steps) + floor * np.eye(space.dim))
    return gaussian


def _unfolded(space: SearchSpace, u: np.ndarray) -> np.ndarray:
    y = np.clip((u - space.lower) / space.width, 0, 1)
    gap = np.minimum(y, 1 - y)
    gap = np.where(gap < _MARGIN, 2 * np.sqrt(_MARGIN * gap) - _MARGIN, gap)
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
    """Run until the values are flat or stale or, unless patient, hopeless. Returns its best."""
    record, stale, flat = math.inf, 0, 0
    with evaluator.stage("cmaes", allowance) as found:
        for costs in generations(evaluator, generator, gaussian, size):
            lowest, median, high = costs[[0, size // 2, (3 * size - 1) // 4]].tolist()
            enough = max(_TOLERANCE / 100, 2 * evaluator.space.eps) * abs(lowest)
            enough += 0 if patient else _HOPELESS * (lowest - evaluator.best.cost)
            flat = flat + 1 if high - lowest <= enough or evaluator.stops.agree(lowest, high) else 0
            record, stale = (median, 0) if median < record else (record, stale + 1)
            if flat >= _FLAT_STEPS or stale > 3 * (20 + 30 * evaluator.space.dim // size):
                break
    return found[0] if found else None
