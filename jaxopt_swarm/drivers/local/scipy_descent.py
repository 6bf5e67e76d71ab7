"""SciPy's SLSQP where there are constraints, and its L-BFGS-B where there are only bounds."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_swarm.drivers.local.model import FIRST_STEP, LocalModel

_MEMORY = 30
# The first step spans this many boxes, since SLSQP is quick to shorten steps and slow to lengthen.
_FIRST_SLSQP_STEP = 3
_USED_TOLERANCE = 0.999  # the share of `eq_tol` that a descent within it may use


class ScipyDescent:
    """The cost and each constraint are divided by the size of their gradient at the start.

    Attributes:
        v: the last iterate, from which the next run starts.
        scales: what the last run divided by.
        within_eq_tol: let each equality lie anywhere within `eq_tol`, as two inequalities.
    """

    def __init__(self, model: LocalModel) -> None:
        self._model, self.v, self.scales = model, np.zeros(len(model.low)), np.ones(1)
        self.within_eq_tol = False

    def run(self, after_iteration: Callable[[np.ndarray], None]) -> None:
        """Go on until the method gives up. A later call starts again from where it got to."""
        from scipy import optimize

        model = self._model
        scales = np.abs(model.jacobian(self.v)).max(axis=1) * np.sqrt(len(self.v))
        if not scales.any():
            return
        self.scales = np.where(scales > 0, scales, np.abs(model.values(self.v)))
        self.scales[self.scales == 0] = 1
        self.scales[0] /= _FIRST_SLSQP_STEP if len(scales) > 1 else FIRST_STEP
        constraints = self._constraints(scales > 0)
        options: dict[str, Any] = {"maxiter": 10**9, "ftol": 1e-20}
        if len(scales) == 1:
            options.update(gtol=0, ftol=0, maxfun=10**9, maxcor=_MEMORY)

        def callback(v: np.ndarray) -> None:
            self.v = v.copy()
            after_iteration(self.v)

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            optimize.minimize(
                lambda v: self._values(v)[0] / self.scales[0],
                self.v,
                jac=lambda v: model.jacobian(v)[0] / self.scales[0],
                method="SLSQP" if len(scales) > 1 else "L-BFGS-B",
                bounds=optimize.Bounds(model.low, model.high),
                constraints=constraints,
                callback=callback,
                options=options,
            )

    def _constraints(self, has_slope: np.ndarray) -> list[dict[str, Any]]:
        model, scales, eps = self._model, self.scales, self._model.evaluator.space.eps
        # Aiming a little inside makes the end point feasible, where it could fall on either side.
        # The last pass starts from such a point, so it can risk aiming closer.
        margin = 1e-3 * eps**0.5 if eps < 1e-10 and not model.central else 4 * eps
        below, equal = np.split(np.arange(1, len(scales)), [model.inequalities])
        # A constraint that no variable affects cannot be given room.
        limits = -margin * (scales * has_slope)[below]
        allowed = _USED_TOLERANCE * model.evaluator.scorer.eq_tol
        # A band that is lost in rounding stays an equality.
        is_band = self.within_eq_tol & (allowed > 1e4 * eps * scales[equal])
        band, equal = equal[is_band], equal[~is_band]
        equal = equal[_independent_rows(model.jacobian(self.v)[equal] / scales[equal, None])]
        rows = np.concatenate([below, band, band])
        signs = np.repeat([1, -1], [len(below) + len(band), len(band)])
        limits = np.append(limits, np.full(2 * len(band), allowed))
        kinds = ("ineq", rows, signs, limits), ("eq", equal, 1, 0)
        return [self._constraint(*kind) for kind in kinds if len(kind[1])]

    def _values(self, v: np.ndarray) -> np.ndarray:
        # A large value sends a line search back from where the problem is undefined.
        values = self._model.values(v)
        return np.where(np.isfinite(values), values, 1e30 * self.scales)

    def _constraint(self, kind: str, rows: np.ndarray, signs: Any, limits: Any) -> dict[str, Any]:
        """signs * values[rows] <= limits, in SciPy's form."""
        factors, room = -signs / self.scales[rows], limits / self.scales[rows]
        return {
            "type": kind,
            "fun": lambda v: factors * self._values(v)[rows] + room,
            "jac": lambda v: factors[:, None] * self._model.jacobian(v)[rows],
        }


def _independent_rows(jacobian: np.ndarray) -> np.ndarray:
    """SLSQP gives up on equalities that repeat each other, or that no variable affects."""
    from scipy.linalg import qr

    if not len(jacobian):
        return np.zeros(0, int)
    triangle, order = qr(jacobian.T, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return np.sort(order[: np.count_nonzero(sizes > 1e-7 * sizes[0])])
