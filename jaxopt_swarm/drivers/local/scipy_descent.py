"""SciPy's SLSQP where there are constraints, and its L-BFGS-B where there are only bounds."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_swarm.drivers.local.model import FIRST_STEP, LocalModel

_MEMORY = 30
# The first step spans this many boxes, since SLSQP is quick to shorten steps and slow to lengthen.
_FIRST_SLSQP_STEP = 3


class ScipyDescent:
    """The cost and each constraint are divided by the size of their gradient at the start."""

    def __init__(self, model: LocalModel) -> None:
        self._model, self._v, self._scales = model, np.zeros(len(model.low)), np.ones(1)

    def run(self, after_iteration: Callable[[np.ndarray], None]) -> None:
        """Go on until the method gives up. A later call starts again from where it got to."""
        from scipy import optimize

        model, eps = self._model, self._model.evaluator.space.eps
        scales = np.abs(model.jacobian(self._v)).max(axis=1) * np.sqrt(len(self._v))
        if scales[0] == 0 and len(scales) == 1:
            return
        scales = self._scales = np.where(scales > 0, scales, 1)
        scales[0] /= _FIRST_SLSQP_STEP if len(scales) > 1 else FIRST_STEP
        edge = 1 + model.inequalities
        # Aiming a little inside makes the end point feasible, where it could fall on either side.
        # The last pass starts from such a point, so it can risk aiming closer.
        margin = 1e-3 * eps**0.5 if eps < 1e-10 and not model.central else 4 * eps
        equalities = edge + _independent_rows(model.jacobian(self._v)[edge:] / scales[edge:, None])
        constraints = [self._constraint("ineq", slice(1, edge), margin)] * (edge > 1)
        constraints += [self._constraint("eq", equalities, 0.0)] * (len(equalities) > 0)
        options: dict[str, Any] = {"maxiter": 10**9, "ftol": 1e-20}
        if not constraints:
            options.update(gtol=0, ftol=0, maxfun=10**9, maxcor=_MEMORY)

        def callback(v: np.ndarray) -> None:
            self._v = v.copy()
            after_iteration(self._v)

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            optimize.minimize(
                lambda v: self._scaled(v)[0],
                self._v,
                jac=lambda v: model.jacobian(v)[0] / scales[0],
                method="SLSQP" if constraints else "L-BFGS-B",
                bounds=optimize.Bounds(model.low, model.high),
                constraints=constraints,
                callback=callback,
                options=options,
            )

    def _scaled(self, v: np.ndarray) -> np.ndarray:
        # A large value sends a line search back from where the problem is undefined.
        values = self._model.values(v)
        return np.where(np.isfinite(values), values, 1e30) / self._scales

    def _constraint(self, kind: str, rows: Any, margin: float) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda v: -self._scaled(v)[rows] - margin,
            "jac": lambda v: -(self._model.jacobian(v) / self._scales[:, None])[rows],
        }


def _independent_rows(jacobian: np.ndarray) -> np.ndarray:
    """SLSQP gives up on equalities that repeat each other, or that no variable affects."""
    from scipy.linalg import qr

    if not len(jacobian):
        return np.zeros(0, int)
    triangle, order = qr(jacobian.T, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return np.sort(order[: np.count_nonzero(sizes > 1e-7 * sizes[0])])
