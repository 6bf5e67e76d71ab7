"""Refining a point, by the quasi-Newton method that suits the problem and by discrete steps."""

import contextlib
import math

import numpy as np

from jaxopt_swarm.drivers.local.bfgs import BFGS
from jaxopt_swarm.drivers.local.evaluator import Evaluator, ScoredPoint
from jaxopt_swarm.drivers.local.model import DescentStalled, LocalModel
from jaxopt_swarm.drivers.local.scipy_descent import ScipyDescent
from jaxopt_swarm.drivers.local.stalling import StallCheck

# Beyond this many variables, L-BFGS-B takes over from BFGS's dense matrix.
_LARGEST_DENSE = 200
_PASSES = 4  # of SLSQP in one descent


class LocalSolver:
    """BFGS, or L-BFGS-B for many variables, or SLSQP under constraints.

    It scores all its points through the evaluator, which keeps the best of them.

    Args:
        generator: draws the direction along which JAX's Jacobians are checked. Without one, only
            finite differences are used.

    Attributes:
        dim: the number of continuous variables that are not fixed.
        came_to_rest: whether the last descent ended by itself, and not for lack of evaluations.
    """

    def __init__(self, evaluator: Evaluator, generator: np.random.Generator | None = None) -> None:
        self._evaluator, self._generator = evaluator, generator
        self.dim = int(np.count_nonzero(~evaluator.space.discrete))
        self._exact: bool | None = None  # None until JAX's Jacobian has been checked
        self._last: LocalModel | None = None
        self.came_to_rest = False

    @property
    def gradient(self) -> np.ndarray:
        """The last gradient of the last descent's cost, with respect to `u`."""
        return self._last.gradient if self._last else np.zeros(self._evaluator.space.dim)

    @property
    def slopes(self) -> np.ndarray:
        """Which of the last descent's functions (rows) varied with which variables (columns)."""
        return self._last.slopes if self._last else np.zeros((1, 1), bool)

    def descend(
        self,
        start: np.ndarray,
        allowance: float,
        *,
        finely: bool = False,
        log_scale: bool = False,
        rival: float | None = None,
    ) -> ScoredPoint | None:
        """Refine the continuous variables while that pays. Returns the best point it scored.

        Args:
            finely: go on with the two-sided differences that the last digits need, and use the
                room that a loose `eq_tol` gives.
            log_scale: as for `LocalModel`.
            rival: the cost that it must have hope of reaching. By default, the best so far.
        """
        evaluator, check = self._evaluator, None
        self.came_to_rest = False
        with evaluator.stage("quasi-Newton" if self.dim else None, allowance) as found:
            if not self.dim:
                evaluator.score_values(start[None])
                self.came_to_rest = True
                return found[0]
            # One evaluation is kept for trying the bounds afterwards.
            with evaluator.stage(None, max(evaluator.remaining - 1, 1)):
                with contextlib.suppress(DescentStalled):
                    model = self._last = self._model(start, log_scale)
                    check = StallCheck(model, rival, finely)
                    if evaluator.scorer.constrained:
                        self._under_constraints(model, check, found, finely)
                    else:
                        self._in_a_box(model, check, finely)
                self.came_to_rest = True
            if found:
                evaluator.score_on_bounds(found[0].x)
            if check and evaluator.scorer.constrained:
                # The last iterate may be feasible only when it is put exactly on a bound.
                evaluator.score_on_bounds(model.x(check.v))
        if found and self.came_to_rest and not evaluator.best.clearly_beats(found[0]):
            evaluator.is_at_rest = True
        return found[0] if found else None

    def finish(self, point: ScoredPoint) -> None:
        """Descend finely, on each scale that suits the point, until that brings nothing more."""
        evaluator, self.came_to_rest = self._evaluator, False
        allowance = (30 + 10 * self.dim) * (self.dim + 1)
        while evaluator.remaining and math.isfinite(point.cost):
            first = point
            for log_scale in self._scales(point):
                before = point
                found = self.descend(
                    point.x, allowance, finely=True, log_scale=log_scale, rival=math.inf
                )
                point = found if found and found.rank < point.rank else point
                if not (self.came_to_rest or evaluator.scorer.constrained):
                    point = self._leap(before, point, 0.7 * allowance, log_scale)
            # A descent under constraints has already started afresh for as long as that paid.
            has_restarted = evaluator.scorer.constrained and self.came_to_rest
            if has_restarted or not point.clearly_beats(first, 1e-4):
                break
            allowance *= 2

    def _scales(self, point: ScoredPoint) -> list[bool]:
        """The values of `log_scale` that are worth a descent from this point."""
        space = self._evaluator.space
        suits_logs = space.suits_log_scale(space.encode(point.x)).any()
        return [True, False] if suits_logs and not self._evaluator.scorer.constrained else [False]

    def _leap(
        self, behind: ScoredPoint, point: ScoredPoint, allowance: float, log_scale: bool
    ) -> ScoredPoint:
        """Gelfand's ravine method: jump ahead along a curved valley, and descend to its floor."""
        space, stride = self._evaluator.space, 2.0
        while stride > 0.3 and point.clearly_beats(behind, 1e-4):
            old, new = space.encode(behind.x), space.encode(point.x)
            ahead = new + stride * (new - old)
            logs = log_scale & space.suits_log_scale(new) & (old * new > 0)
            ahead[logs] = new[logs] * (new[logs] / old[logs]) ** stride
            start = space.decode(np.clip(ahead, space.lower, space.upper)[None])[0]
            found = self.descend(start, allowance, finely=True, log_scale=log_scale, rival=math.inf)
            if found and found.rank < point.rank:
                behind, point = point, found
            else:
                stride /= 3
        self.came_to_rest = False
        return point

    def _in_a_box(self, model: LocalModel, check: StallCheck, finely: bool) -> None:
        method = (BFGS if self.dim <= _LARGEST_DENSE else ScipyDescent)(model)
        check.follow(method)
        if finely and not model.exact:
            model.use_central_differences()
            check.follow(method)

    def _under_constraints(
        self, model: LocalModel, check: StallCheck, found: list[ScoredPoint], finely: bool
    ) -> None:
        """SLSQP often stops short, on a poor Hessian or scale, or outside the constraints."""
        method, scorer = ScipyDescent(model), self._evaluator.scorer
        has_equalities = len(model.values(method.v)) > 1 + model.inequalities
        if has_equalities:
            method.v = check.v = model.restore(method.v, model.is_feasible)
        for _ in range(_PASSES):
            before = found[0]
            check.follow(method)
            if check.is_hopeless:
                return
            method.v = check.v = model.restore(method.v, model.is_feasible)
            if check.is_steady or not (found[0].feasible and found[0].clearly_beats(before, 1e-6)):
                break
        if finely and not model.exact:
            model.use_central_differences()
            check.follow(method)
        if finely and has_equalities and model.evaluator.space.eps**0.5 < scorer.eq_tol < math.inf:
            method.within_eq_tol = True
            check.follow(method)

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
                model = LocalModel(self._evaluator, x)
                model.restore(np.zeros(self.dim), model.is_feasible)
        return found[0] if found else None

    def _model(self, start: np.ndarray, log_scale: bool) -> LocalModel:
        model, origin = LocalModel(self._evaluator, start, log_scale), np.zeros(self.dim)
        # The first call of a function is also what shows whether JAX can compile it.
        if model.is_barred(origin):
            allowed = model.x(model.restore(origin, lambda v: not model.is_barred(v)))
            model = LocalModel(self._evaluator, allowed, log_scale)
            model.values(origin)
        if (
            self._generator
            and self._exact is not False
            and self._evaluator.scorer.is_differentiable()
        ):
            model.exact = True
            self._exact = self._exact or model.check_jacobian(self._generator)
        return model
