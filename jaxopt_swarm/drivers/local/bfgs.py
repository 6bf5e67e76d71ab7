"""BFGS in a box, with a line search that takes more evaluations so as to need fewer gradients.

SciPy's methods take the first step that is good enough, or a gradient at every step that they try.
Where a gradient costs a value for each variable, a nearly exact line search is far cheaper: on a
quadratic it ends in one iteration for each variable, however ill-conditioned that is.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxopt_swarm.drivers.local.model import FIRST_STEP, LocalModel

_TRIES = 12
_CLOSE = 0.15  # a line search ends this near the minimum of its parabola


class BFGS:
    """Nocedal and Wright, "Numerical Optimization" (2006), chapter 6; projected onto the box."""

    def __init__(self, model: LocalModel) -> None:
        self._model, self._v = model, np.zeros(len(model.low))
        self._hessian: np.ndarray | None = None

    def run(self, after_iteration: Callable[[np.ndarray], None]) -> None:
        """Go on until no step descends. A later call resumes, with what has been learnt."""
        model = self._model
        gradient = model.jacobian(self._v)[0]
        while (reached := self._line_search(gradient)) is not None:
            step, self._v = reached - self._v, reached
            after_iteration(reached)
            before, gradient = gradient, model.jacobian(reached)[0]
            self._learn(step, gradient - before)

    @np.errstate(all="ignore")
    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        v, model = self._v, self._model
        free = np.where(gradient > 0, v > model.low, v < model.high)
        direction = np.zeros(len(v))
        if self._hessian is not None:
            try:
                direction[free] = -np.linalg.solve(self._hessian[free][:, free], gradient[free])
            except np.linalg.LinAlgError:
                direction[:] = 0
            if -math.inf < direction @ gradient < 0:
                return direction
            self._hessian = None
        steepest = np.where(free, -gradient, 0)
        return steepest * (FIRST_STEP / (np.abs(steepest).max() or 1))

    def _line_search(self, gradient: np.ndarray) -> np.ndarray | None:
        """Step to the minimum of a parabola through the start and the last try, repeatedly."""
        model, v, direction = self._model, self._v, self._direction(gradient)
        lowest = start = float(model.values(v)[0])
        reached, length = None, 1 / max(float(np.abs(direction).max()), 1)
        for _ in range(_TRIES):
            tried = np.minimum(np.maximum(v + length * direction, model.low), model.high)
            expected = float(gradient @ (tried - v))
            if np.abs(tried - v).max() < model.resolution:
                break
            cost = float(model.values(tried)[0])
            improved = -math.inf < cost < lowest
            if improved:
                reached, lowest = tried, cost
            elif reached is not None:
                break
            bend = cost - start - expected
            factor = -expected / (2 * bend) if bend > 0 else 10 if improved else 0.1
            if improved and abs(factor - 1) < _CLOSE:
                break
            length *= min(max(factor, 0.02), 100 if improved else 0.5)
        return reached

    @np.errstate(all="ignore")
    def _learn(self, step: np.ndarray, change: np.ndarray) -> None:
        curvature = step @ change
        if not 0 < curvature < math.inf:
            return
        if self._hessian is None:
            self._hessian = np.eye(len(step)) * (curvature / (step @ step))
        pushed = self._hessian @ step
        self._hessian += change[:, None] * (change / curvature)
        self._hessian -= pushed[:, None] * (pushed / (step @ pushed))
