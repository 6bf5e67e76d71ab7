"""Deciding when a quasi-Newton run has converged, has stalled, or is not worth going on with."""

import contextlib
import math

import numpy as np

from jaxopt_swarm.drivers.local.bfgs import BFGS
from jaxopt_swarm.drivers.local.model import DescentStalled, LocalModel
from jaxopt_swarm.drivers.local.scipy_descent import ScipyDescent

_WINDOW = 4  # the iterations over which progress is judged; twice as many under constraints
# A run is given up once its last few iterations close only this share of its gap to the rival.
_HOPELESS = 3e-2
# SLSQP's path is not monotonic, so it may go this many iterations without progress.
_LONGEST_DETOUR = 50
_FAR_OUTSIDE = 1e-3  # a violation, as the share of the box that would have to be crossed to end it


class StallCheck:
    """Follows the runs of one descent.

    Args:
        rival: the cost that the descent must have hope of reaching. By default, the best so far.
        finely: whether the last digits matter.

    Attributes:
        v: the last iterate.
        is_hopeless: whether the last run was ended because it would not catch up with the rival.
        is_steady: whether it was ended because its iterates had stopped changing.
    """

    def __init__(self, model: LocalModel, rival: float | None, finely: bool) -> None:
        self._model, self._rival, self.v = model, rival, np.zeros(len(model.low))
        self._finely, self.is_hopeless, self.is_steady = finely, False, False

    def _rival_cost(self) -> float:
        best = self._model.evaluator.best
        return self._rival if self._rival is not None else best.cost if best.feasible else math.inf

    def follow(self, method: BFGS | ScipyDescent) -> None:
        """Run the method until it gives up or is ended."""
        self._method, self._stale, self.is_steady = method, 0, False
        self._costs: list[float] = []
        self._violations: list[float] = []
        with contextlib.suppress(DescentStalled):
            method.run(self._after_iteration)

    def _after_iteration(self, v: np.ndarray) -> None:
        model, evaluator = self._model, self._model.evaluator
        evaluator.end_iteration()
        moved, self.v, values = np.abs(v - self.v).max(), v, model.values(v)
        self._costs.append(float(values[0]))
        if moved < model.resolution:
            raise DescentStalled
        constrained = evaluator.scorer.constrained
        if constrained:
            self._check_progress(values)
        recent = self._costs[-_WINDOW * (1 + constrained) - 1 :]
        if len(self._costs) > _WINDOW * (1 + constrained) and math.isfinite(sum(recent)):
            change = max(recent) - min(recent)
            is_inside = not constrained or self._violations[-1] < _FAR_OUTSIDE
            self.is_hopeless = is_inside and change < _HOPELESS * (min(recent) - self._rival_cost())
            is_flat = not constrained and change <= 50 * evaluator.space.eps * abs(recent[-1])
            if self.is_hopeless or is_flat:
                raise DescentStalled

    def _check_progress(self, values: np.ndarray) -> None:
        """An iterate is progress if it beats each earlier one, in cost or in violation."""
        assert isinstance(self._method, ScipyDescent)
        model, scales, cost = self._model, self._method.scales, self._costs[-1]
        eps, is_last_pass = model.evaluator.space.eps, model.central or model.exact
        share = 1e-12 if self._finely and is_last_pass else 1e-8
        size = min(abs(cost), scales[0])
        gain = max(share * size, 50 * eps * abs(cost))
        violation = max(np.abs(model.excess(values) / scales[1:]).sum(), eps**0.6)
        earlier = zip(self._costs, self._violations, strict=False)
        is_progress = all(cost < c - gain or violation < 0.9 * v for c, v in earlier)
        self._violations.append(violation)
        self._stale = 0 if is_progress else self._stale + 1
        self.is_steady = self._stale >= 2 and np.ptp(self._costs[-3:]) <= gain
        # Near an earlier cost, what keeps the iterates moving is the error in their gradients.
        is_noise = self._stale >= _WINDOW and any(
            abs(cost - earlier) <= 1e-6 * size for earlier in self._costs[: -self._stale]
        )
        is_stuck_outside = len(self._costs) > 2 * _LONGEST_DETOUR and min(
            self._violations[-_LONGEST_DETOUR:]
        ) > max(_FAR_OUTSIDE, min(self._violations[:-_LONGEST_DETOUR]) / 2)
        if self.is_steady or is_noise or is_stuck_outside or self._stale >= _LONGEST_DETOUR:
            raise DescentStalled
