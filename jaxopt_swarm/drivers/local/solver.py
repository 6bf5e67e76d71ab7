"""Refining a point, by the quasi-Newton method that suits the problem and by discrete steps."""

import contextlib
import math

import numpy as np

from jaxopt_swarm.drivers.local.bfgs import BFGS
from jaxopt_swarm.drivers.local.evaluator import Evaluator, ScoredPoint
from jaxopt_swarm.drivers.local.model import DescentStalled, LocalModel
from jaxopt_swarm.drivers.local.scipy_descent import ScipyDescent

# Beyond this many variables, L-BFGS-B takes over from BFGS's dense matrix.
_LARGEST_DENSE = 200
_STALE_ITERATIONS = 4
# A descent is given up once its last few iterations close only this share of its gap to the best.
_HOPELESS = 3e-2


class LocalSolver:
    """BFGS, or L-BFGS-B for many variables, or SLSQP under constraints.

    It scores all its points through the evaluator, which keeps the best of them.

    Args:
        generator: draws the direction along which JAX's Jacobians are checked. Without one, only
            finite differences are used.

    Attributes:
        dim: the number of continuous variables that are not fixed.
    """

    def __init__(self, evaluator: Evaluator, generator: np.random.Generator | None = None) -> None:
        self._evaluator, self._generator = evaluator, generator
        self.dim = int(np.count_nonzero(~evaluator.space.discrete))
        self._exact: bool | None = None  # None until JAX's Jacobian has been checked
        self._last: LocalModel | None = None

    @property
    def gradient(self) -> np.ndarray:
        """The last gradient of the last descent's cost, with respect to `u`."""
        return self._last.gradient if self._last else np.zeros(self._evaluator.space.dim)

    def descend(
        self, start: np.ndarray, allowance: float, *, finely: bool = False
    ) -> ScoredPoint | None:
        """Refine the continuous variables while that pays. Returns the best point it scored.

        `finely` goes on with the two-sided differences that the last digits need.
        """
        evaluator, check = self._evaluator, None
        with evaluator.stage("quasi-Newton" if self.dim else None, allowance) as found:
            if not self.dim:
                evaluator.score_values(start[None])
                return found[0]
            # One evaluation is kept for trying the bounds afterwards.
            with (
                evaluator.stage(None, max(evaluator.remaining - 1, 1)),
                contextlib.suppress(DescentStalled),
            ):
                model = self._last = self._model(start)
                dense = self.dim <= _LARGEST_DENSE and not evaluator.scorer.constrained
                method, check = (BFGS if dense else ScipyDescent)(model), _StallCheck(model)
                with contextlib.suppress(DescentStalled):
                    method.run(check)
                if finely and not model.exact:
                    model.use_central_differences()
                    check.costs.clear()
                    method.run(check)
            if found:
                evaluator.score_on_bounds(found[0].x)
            if check and evaluator.scorer.constrained:
                # The last iterate may be feasible only when it is put exactly on a bound.
                evaluator.score_on_bounds(model.x(check.v))
        return found[0] if found else None

    def try_neighbours(self, point: ScoredPoint, allowance: float) -> None:
        """Move one discrete variable by one value and refine the rest, while that helps."""
        evaluator = self._evaluator
        with evaluator.stage("discrete neighbours", allowance):
            improved = bool(evaluator.space.discrete.any())
            while improved and evaluator.remaining:
                improved = False
                for index in range(len(point.x)):
                    for start in evaluator.space.neighbours(point.x, index):
                        found = self.descend(start, 25 * (self.dim + 1))
                        if found and found.clearly_beats(point):
                            point, improved = found, True
                            break

    def restore(self, x: np.ndarray, allowance: float) -> ScoredPoint | None:
        """A feasible point near `x`, found without regard to the objective."""
        with self._evaluator.stage(None, allowance) as found, contextlib.suppress(DescentStalled):
            self._evaluator.score_values(x[None])
            if self.dim and not found[0].feasible:
                LocalModel(self._evaluator, x).restore(lambda _: found[0].feasible)
        return found[0] if found else None

    def _model(self, start: np.ndarray) -> LocalModel:
        model = LocalModel(self._evaluator, start)
        # The first call of a function is also what shows whether JAX can compile it.
        model.values(np.zeros(self.dim))
        if model.met_a_bar:
            model = LocalModel(self._evaluator, model.restore(lambda barred: not barred))
            model.values(np.zeros(self.dim))
        if (
            self._generator
            and self._exact is not False
            and self._evaluator.scorer.is_differentiable()
        ):
            model.exact = True
            self._exact = self._exact or model.check_jacobian(self._generator)
        return model


class _StallCheck:
    """Ends a descent that has stalled, or that will not catch up with the best point."""

    def __init__(self, model: LocalModel) -> None:
        self._model, self.v = model, np.zeros(len(model.low))
        self.costs: list[float] = []

    def __call__(self, v: np.ndarray) -> None:
        evaluator = self._model.evaluator
        evaluator.end_iteration()
        moved, self.v = np.abs(v - self.v).max(), v
        self.costs.append(float(self._model.values(v)[0]))
        if moved < self._model.resolution:
            raise DescentStalled
        recent = self.costs[-_STALE_ITERATIONS - 1 :]
        if len(recent) <= _STALE_ITERATIONS or not math.isfinite(sum(recent)):
            return
        enough = 50 * evaluator.space.eps * abs(recent[-1])
        if not evaluator.scorer.constrained:
            enough += _HOPELESS * max(min(recent) - evaluator.best.cost, 0)
        elif moved > 1e-6:
            # The cost may stand still while the violation falls.
            return
        if max(recent) - min(recent) <= enough:
            raise DescentStalled
