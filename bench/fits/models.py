"""Models with several minima, and noisy data for them. `xp` is `numpy` or `jax.numpy`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    curve: Callable
    t: np.ndarray
    bounds: list
    truths: list  # the ranges from which the true parameters are drawn
    noise: float

    def data(self, count, seed):
        """The true parameters and the data, a fit in each row."""
        generator = np.random.default_rng(seed)
        truth = generator.uniform(*np.transpose(self.truths), (count, len(self.truths)))
        y = self.curve(np, truth.T[..., None], self.t)
        return truth, y + self.noise * generator.normal(size=y.shape)

    def residuals(self, xp):
        return lambda p, y: self.curve(xp, p, self.t) - y


def damped_cosine(xp, p, t):
    return p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]) + p[4]


def two_decays(xp, p, t):
    return p[0] * xp.exp(-t / p[1]) + p[2] * xp.exp(-t / p[3])


def peak_on_a_slope(xp, p, t):
    return p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3] + p[4] * t


def dose_response(xp, p, t):
    return p[0] + p[1] / (1 + xp.exp(p[3] * (xp.log(p[2]) - np.log(t))))


MODELS = {
    "damped cosine": Model(
        damped_cosine,
        np.linspace(0, 10, 64),
        [(0, 5), (0, 2), (0, 10), (-np.pi, np.pi), (-2, 2)],
        [(0.5, 3), (0.05, 0.6), (1, 9), (-3, 3), (-1, 1)],
        0.05,
    ),
    "two decays": Model(
        two_decays,
        np.geomspace(1, 500, 32),
        [(0, 10), (0.1, 1000), (0, 10), (0.1, 1000)],
        [(0.5, 2), (3, 20), (0.5, 2), (60, 300)],
        0.02,
    ),
    "peak on a slope": Model(
        peak_on_a_slope,
        np.linspace(0, 100, 100),
        [(0, 10), (0, 100), (0.5, 30), (-5, 5), (-0.1, 0.1)],
        [(1, 5), (5, 95), (1.5, 6), (-2, 2), (-0.02, 0.02)],
        0.1,
    ),
    "dose response": Model(
        dose_response,
        np.geomspace(1e-3, 1e3, 24),
        [(-50, 50), (0, 200), (1e-4, 1e4), (0.1, 10)],
        [(-5, 5), (50, 120), (0.05, 20), (0.6, 3)],
        3.0,
    ),
}
