"""Each algorithm's step as a plain loop over its equations.

A function takes the algorithm (for its options) and a `Scene`, and returns what it expects of the
next state: positions under "x", and anything else by its path in the state.
"""

import jax
import numpy as np

from jaxopt_swarm.kit import Members
from tests.algorithms.reference.draws import Draws


class Scene:
    """A state in NumPy's float64, with the problem and the next step's random numbers.

    With a NumPy generator as `noise`, the scene imitates the rounding of the state's precision.
    """

    def __init__(self, state, lower, upper, objective, noise=None):
        self.dtype, self.noise = state.best_f.dtype, noise
        self.eps = float(np.finfo(self.dtype).eps)
        state = jax.tree.map(lambda a: np.array(a, float if a.dtype.kind == "f" else None), state)
        self.x, self.f = state.population.x, state.population.cost
        self.g, self.fg = state.leader.x, state.leader.cost
        self.memory, self.objective = state.memory, objective
        self.lower, self.upper, self.width = lower, upper, upper - lower
        self.n, self.d = self.x.shape
        self.T = int(state.horizon)
        self.step = int(state.step) + 1
        self.t = min(self.step, self.T)
        self.u = self.t / self.T
        self.draws = Draws(state.key, self.step, self.dtype, rounded=self.rounded)
        self.evals = int(state.evals)
        # A point that is scored again must tie with itself, whatever NumPy's last digits are.
        self.known = {}
        for held in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Members)):
            if isinstance(held, Members):
                pairs = zip(held.x.reshape(-1, self.d), held.cost.ravel(), strict=True)
                self.known |= {tuple(x): cost for x, cost in pairs if np.isfinite(cost)}

    def rounded(self, value, scale=0):
        """A value that the library computes with a rounding error, from terms as large as `scale`.

        In a noisy scene it is off by up to four such errors, at random.
        """
        if self.noise is None:
            return value
        return value + 4 * self.eps * (abs(value) + scale) * self.noise.uniform(
            -1, 1, np.shape(value)
        )

    def clip(self, x):
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def score(self, x):
        self.evals += 1
        point = tuple(np.asarray(x, self.dtype).tolist())
        if point not in self.known:
            self.known[point] = self.rounded(self.objective(self.rounded(x, scale=1)))
        return self.known[point]

    def scored(self, points):
        """The clipped points and their values."""
        points = self.clip(np.array(points))
        return points, np.array([self.score(point) for point in points])

    def redraw(self, x, uniform):
        for i in range(self.n):
            for d in range(self.d):
                if not self.lower[d] <= x[i, d] <= self.upper[d]:
                    x[i, d] = self.lower[d] + uniform[i, d] * self.width[d]
        return x
