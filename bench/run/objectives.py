"""Objectives of the kinds that users bring. Each maker returns (function, dim, args)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def data(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape).astype(np.float32)


def network(rows=1000, inputs=8, hidden=16):
    def loss(w, x, y):
        first, bias, second = jnp.split(w, [inputs * hidden, (inputs + 1) * hidden])
        return jnp.mean((jnp.tanh(x @ first.reshape(inputs, hidden) + bias) @ second - y) ** 2)

    return loss, (inputs + 2) * hidden, (data(rows, inputs), data(rows))


def least_squares(points=10_000):
    def loss(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * t + p[3] - y) ** 2)

    return loss, 4, (np.linspace(0, 1, points, dtype=np.float32), data(points))


def ode(steps=200):
    def loss(p, observed):
        def step(y, seen):
            prey, hunters = y
            y = y + 0.01 * jnp.stack(
                [prey * (p[0] - p[1] * hunters), hunters * (p[2] * prey - p[3])]
            )
            return y, jnp.sum((y - seen) ** 2)

        return lax.scan(step, jnp.ones(2), observed)[1].sum()

    return loss, 4, (data(steps, 2),)


def matrix_products(size=64):
    def loss(x, a, b):
        return jnp.sum(((a * x) @ b - 1) ** 2)

    return loss, size, (data(size, size), data(size, size, seed=1))


def triangular_solve(size=200):
    def loss(x, factor):
        return jnp.sum(jax.scipy.linalg.solve_triangular(factor, x - 0.3, lower=True) ** 2)

    return loss, size, (np.tril(data(size, size)) / size + np.eye(size, dtype=np.float32),)


def convolution(samples=1000, taps=31):
    def loss(x, signal, wanted):
        return jnp.sum((jnp.convolve(signal, x, "same") - wanted) ** 2)

    return loss, taps, (data(samples), data(samples, seed=1))


def lennard_jones(atoms=38):
    def energy(x):
        places = x.reshape(atoms, 3)
        squares = jnp.sum((places[:, None] - places) ** 2, axis=-1) + jnp.eye(atoms)
        sixth = squares**-3
        return 2 * jnp.sum((sixth**2 - sixth) * (1 - jnp.eye(atoms)))

    return energy, 3 * atoms, ()


def table_lookup(variables=20, rows=1000):
    def cost(x, places, prices):
        return jnp.sum(jnp.interp(x, places, prices))

    return cost, variables, (np.linspace(-1, 1, rows, dtype=np.float32), data(rows))


def tariff(variables=20, rows=100):
    def cost(x, table):
        return jnp.sum(table[jnp.arange(variables), ((x + 1) * rows / 2).astype(int)])

    return cost, variables, (data(variables, rows),)


def rastrigin(dim=30):
    return lambda x: jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10), dim, ()


def spectrum(samples=256):
    def loss(x, wanted):
        return jnp.sum((jnp.abs(jnp.fft.rfft(x, samples)) - wanted) ** 2)

    return loss, 32, (data(samples // 2 + 1),)


def logistic(rows=500, features=20):
    def loss(w, x, y):
        return jnp.mean(jax.nn.softplus(-y * (x @ w)))

    return loss, features, (data(rows, features), np.sign(data(rows)))


def portfolio(assets=40):
    def risk(x, covariance, returns):
        shares = jax.nn.softmax(x)
        return shares @ covariance @ shares - shares @ returns

    return risk, assets, (data(assets, assets) @ data(assets, assets).T, data(assets))


def tour(cities=50):
    def length(keys, places):
        route = places[jnp.argsort(keys)]
        return jnp.sum(jnp.linalg.norm(route - jnp.roll(route, 1, axis=0), axis=1))

    return length, cities, (data(cities, 2),)


def truss(size=24):
    def compliance(x, bars, load):
        return load @ jnp.linalg.solve((bars * (x + 2)) @ bars.T + jnp.eye(size), load)

    return compliance, 30, (data(size, 30), data(size))


def pendulum(steps=300):
    def miss(p):
        def step(_, y):
            speed = y[1] - 0.02 * (jnp.sin(y[0]) * (2 + p[0]) + p[1] * y[1] + p[2] * y[0])
            return y[0] + 0.02 * speed, speed

        angle, speed = lax.fori_loop(0, steps, step, (1.0, 0.0))
        return angle**2 + speed**2

    return miss, 3, ()


# The rule by which `run` chooses its layout was tuned on the first group only.
TUNED_ON = [
    network,
    least_squares,
    ode,
    matrix_products,
    triangular_solve,
    convolution,
    lennard_jones,
    table_lookup,
    tariff,
    rastrigin,
    truss,
]
HELD_OUT = [spectrum, logistic, portfolio, tour, pendulum]
