"""CPU time of `run` with random search on users' objectives, over that of plain JAX.

    python bench/run/user_functions.py [NAME ...] [--trials 1 3 32 256]

Plain JAX is `jit(vmap(vmap(f)))`, called once a step on as many points, which it is given for
free. The two sides alternate, and the lesser of two timings counts. Compilation is left out.
"""

import argparse
import time

import jax
import numpy as np
import objectives

import jaxopt_swarm as js

MEMBERS = 50
TIMING_SECONDS, FEWEST_BATCHES = 0.3, 4


def seconds(call) -> float:
    start = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - start


def ratio(maker, trials: int) -> tuple[float, float]:
    """Ours over plain JAX's, and plain JAX's microseconds a point."""
    function, dim, args = maker()
    args = jax.device_put(args)
    problem = js.Problem(function, -1, 1, dim=dim, args=args)
    search = js.RandomSearch(pop_size=MEMBERS)
    x = jax.device_put(np.random.default_rng(0).uniform(-1, 1, (trials, MEMBERS, dim)).astype("f"))
    batch = jax.jit(lambda x, args: jax.vmap(jax.vmap(lambda point: function(point, *args)))(x))

    def plain(batches: int) -> None:
        for _ in range(batches):
            batch(x, args).block_until_ready()

    def ours(batches: int):
        return js.run(search, problem, 0, steps=batches - 1, trials=trials).best_f

    found = js.run(search, problem, 0, steps=1, trials=trials)
    expected = batch(x.at[:, 0].set(found.best_x), args)[:, 0]
    np.testing.assert_allclose(found.best_f, expected, rtol=1e-3, atol=1e-4)
    batches = max(round(TIMING_SECONDS / seconds(lambda: plain(1))), FEWEST_BATCHES)
    pairs = [(seconds(lambda: ours(batches)), seconds(lambda: plain(batches))) for _ in range(2)]
    mine, theirs = np.min(pairs, axis=0)
    return mine / theirs, 1e6 * theirs / (batches * trials * MEMBERS)


def main() -> None:
    makers = {maker.__name__: maker for maker in objectives.TUNED_ON + objectives.HELD_OUT}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(makers), metavar="NAME")
    parser.add_argument("--trials", nargs="+", type=int, default=[1, 3, 32, 256])
    options = parser.parse_args()
    print("| Objective |", " | ".join(map(str, options.trials)), "| Plain JAX, µs a point |")
    for name in options.names:
        ratios, costs = zip(*(ratio(makers[name], n) for n in options.trials), strict=True)
        print(f"| {name} |", *(f"{r:.2f} |" for r in ratios), f"{min(costs):.2g} |", flush=True)


if __name__ == "__main__":
    main()
