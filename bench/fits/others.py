"""Fits of models beside NIST's, most in boxes that are decades too wide.

A fit is solved if it is as good as SciPy's solver started at the true parameters.

python -m bench.fits.others
"""

import argparse

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxopt_swarm as js
from bench.fits.models import Model


def two_tones(xp, p, t):
    return p[0] * xp.sin(p[1] * t + p[2]) + p[3] * xp.sin(p[4] * t + p[5])


def three_lorentzians(xp, p, t):
    return sum(p[k] / (1 + ((t - p[k + 1]) / p[k + 2]) ** 2) for k in (0, 3, 6))


def arrhenius(xp, p, t):
    return p[0] * xp.exp(-p[1] / (8.314 * t))


def oral_dose(xp, p, t):
    return p[0] * (xp.exp(-p[1] * t) - xp.exp(-p[2] * t))


def stretched_decay(xp, p, t):
    return p[0] * xp.exp(-((t / p[1]) ** p[2])) + p[3]


def resonance(xp, p, t):
    return p[0] / xp.sqrt((p[1] ** 2 - t**2) ** 2 + (p[2] * t) ** 2)


def broken_line(xp, p, t):
    return p[0] + p[1] * t + p[2] * xp.maximum(t - p[3], 0)


def chirp(xp, p, t):
    return p[0] * xp.sin(p[1] * t + p[2] * t**2 + p[3])


def double_logistic(xp, p, t):
    return p[0] + p[1] * (xp.tanh((t - p[2]) / p[3]) - xp.tanh((t - p[4]) / p[5]))


def sinc_line(xp, p, t):
    return p[0] * xp.sinc((t - p[1]) / p[2]) + p[3]


def inversion_recovery(xp, p, t):
    return xp.abs(p[0] * (1 - p[1] * xp.exp(-t / p[2])))


def diode(xp, p, t):
    return p[0] * xp.log(t / p[1] + 1) + p[2] * t


TURN = (-np.pi, np.pi)
MODELS = [
    Model(
        two_tones,
        np.linspace(0, 10, 150),
        [(0, 10), (0, 30), TURN] * 2,
        [(1, 2), (2, 10), (-3, 3), (0.3, 1), (12, 25), (-3, 3)],
        0.1,
    ),
    Model(
        three_lorentzians,
        np.linspace(0, 100, 200),
        [(0, 100), (0, 100), (0.1, 100)] * 3,
        [(1, 5), (10, 30), (1, 4), (1, 5), (40, 50), (1, 4), (1, 5), (55, 90), (1, 4)],
        0.05,
    ),
    Model(
        arrhenius, np.linspace(300, 400, 12), [(0, 1e12), (0, 1e6)], [(1e7, 1e8), (5e4, 6e4)], 0.002
    ),
    Model(
        oral_dose,
        np.geomspace(0.1, 48, 14),
        [(0, 1e4), (0, 100), (0, 100)],
        [(5, 20), (0.05, 0.2), (0.5, 3)],
        0.2,
    ),
    Model(
        stretched_decay,
        np.geomspace(1e-6, 1, 40),
        [(0, 100), (1e-9, 100), (0.05, 5), (-10, 10)],
        [(1, 2), (1e-4, 1e-2), (0.4, 1), (0, 0.5)],
        0.02,
    ),
    Model(
        resonance,
        np.linspace(100, 1000, 180),
        [(0, 1e8), (0, 1e4), (0, 1e4)],
        [(1e4, 1e5), (200, 900), (5, 30)],
        0.1,
    ),
    Model(
        broken_line,
        np.linspace(0, 10, 50),
        [(-100, 100)] * 3 + [(0, 10)],
        [(-2, 2), (-1, 1), (1, 3), (2, 8)],
        0.1,
    ),
    Model(
        chirp,
        np.linspace(0, 5, 200),
        [(0, 10), (0, 20), (0, 5), TURN],
        [(1, 2), (2, 15), (0.5, 4), (-3, 3)],
        0.2,
    ),
    Model(
        double_logistic,
        np.linspace(0, 365, 46),
        [(-1, 1), (0, 10), (0, 365), (1, 100), (0, 365), (1, 100)],
        [(0, 0.2), (0.2, 0.4), (60, 150), (8, 30), (220, 320), (8, 30)],
        0.02,
    ),
    Model(
        sinc_line,
        np.linspace(-50, 50, 128),
        [(-100, 100), (-50, 50), (0.5, 100), (-10, 10)],
        [(1, 3), (-40, 40), (2, 6), (-1, 1)],
        0.1,
    ),
    Model(
        inversion_recovery,
        np.geomspace(50, 5000, 10),
        [(0, 1e5), (0, 3), (1, 1e5)],
        [(500, 1500), (1.7, 2), (300, 2000)],
        10.0,
    ),
    Model(
        diode,
        np.geomspace(1e-7, 0.1, 25),
        [(0, 1), (1e-18, 1e-3), (0, 1e3)],
        [(0.025, 0.05), (1e-12, 1e-9), (0.5, 5)],
        0.001,
    ),
]


def solved(model, truth, y, costs):
    options = {"bounds": np.transpose(model.bounds), "x_scale": "jac"}
    best = [
        optimize.least_squares(model.residuals(np), start, args=(row,), **options).cost
        for start, row in zip(truth, y, strict=True)
    ]
    return f"{np.sum(costs <= np.array(best) * (1 + 1e-4))} of {len(y)}"


@np.errstate(all="ignore")
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--single", type=int, default=10, help="fits made one by one")
    parser.add_argument("--many", type=int, default=200, help="fits made in one call")
    options = parser.parse_args()
    for model in MODELS:
        if options.names and model.curve.__name__ not in options.names:
            continue
        truth, y = model.data(options.many, seed=2)
        few = y[: options.single]
        single = [js.least_squares(model.residuals(np), model.bounds, row, seed=1) for row in few]
        many = js.least_squares(model.residuals(jnp), model.bounds, y, in_axes=0, seed=1)
        print(
            f"{model.curve.__name__:18}",
            f"one by one {solved(model, truth[: len(few)], few, [fit.cost for fit in single])},",
            f"in one call {solved(model, truth, y, many.cost)} ({many.success.sum()} converged)",
            flush=True,
        )


if __name__ == "__main__":
    main()
