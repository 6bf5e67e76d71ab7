"""Many fits in one call, against loops of SciPy's differential evolution and optimistix.

Times are CPU milliseconds a fit, in float64 and without compilation. A fit is solved if it is as
good as SciPy's `least_squares` started at the true parameters.

python -m bench.fits.many            # needs optimistix
python -m bench.fits.many --scaling  # time and memory from 1,000 fits to 100,000
"""

import argparse
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxopt_swarm as js
from bench.fits.models import MODELS


def ours(model, y):
    return js.least_squares(model.residuals(jnp), model.bounds, (y,), in_axes=0, seed=0)


def evolution(model, y):
    def cost(p, row):
        return np.sum(model.residuals(np)(p, row) ** 2) / 2

    return [optimize.differential_evolution(cost, model.bounds, (row,), seed=0).fun for row in y]


def multistart(model):
    """The best of 32 uniform starts of Levenberg-Marquardt, which knows no bounds."""
    import optimistix

    residuals, solver = model.residuals(jnp), optimistix.LevenbergMarquardt(1e-6, 1e-6)
    starts = np.random.default_rng(0).uniform(*np.transpose(model.bounds), (32, len(model.bounds)))

    def descend(start, row):
        end = optimistix.least_squares(residuals, solver, start, row, max_steps=64, throw=False)
        return jnp.sum(residuals(end.value, row) ** 2) / 2

    def fit(row):
        return jnp.nanmin(jax.vmap(descend, (0, None))(starts, row))

    return jax.jit(lambda y: jax.lax.map(fit, y))


def timed(function, y):
    started = time.process_time()
    costs = np.asarray(function(y))
    return 1e3 * (time.process_time() - started) / len(y), costs


def compare(name, count, seed):
    model = MODELS[name]
    truth, y = model.data(count, seed)
    options = {"bounds": np.transpose(model.bounds), "x_scale": "jac"}
    best = [
        optimize.least_squares(model.residuals(np), start, args=(row,), **options).cost
        for start, row in zip(truth, y, strict=True)
    ]
    peer = multistart(model)
    ours(model, y[:1]), peer(y[:24]).block_until_ready()
    sides = {
        "least_squares": timed(lambda y: ours(model, y).cost, y),
        "SciPy's DE": timed(lambda y: evolution(model, y), y[:12]),
        "optimistix": timed(peer, y[:24]),
    }
    for side, (milliseconds, costs) in sides.items():
        solved = np.sum(costs <= np.array(best[: len(costs)]) * (1 + 1e-4))
        ratio = milliseconds / sides["least_squares"][0]
        print(f"{name:16} {side:14} {milliseconds:8.2f} ms {ratio:6.0f}x  {solved} of {len(costs)}")


def scaling(name):
    """The peak is the process's own, as Linux reports it, so the sizes must rise."""
    model = MODELS[name]
    y = np.tile(model.data(1000, 0)[1], (100, 1))
    ours(model, y[:200])
    for count in (1_000, 10_000, 100_000):
        started, result = time.process_time(), ours(model, y[:count])
        milliseconds = 1e3 * (time.process_time() - started) / count
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        held = sum(value.nbytes for value in result.values() if isinstance(value, np.ndarray))
        print(
            f"{count:7,} fits: {milliseconds:.2f} ms each; the result takes {held / 1e6:.0f} MB, "
            f"and all else at most {(peak - held) / 1e6:.0f} MB"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--fits", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scaling", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.names[:1] if options.scaling else options.names:
        scaling(name) if options.scaling else compare(name, options.fits, options.seed)


if __name__ == "__main__":
    main()
