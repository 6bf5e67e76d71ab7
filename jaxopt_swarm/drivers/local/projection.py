"""Moving points onto the equality constraints, for an objective that may be called only there."""

import numpy as np

from jaxopt_swarm.core.host.conventions import Constraints
from jaxopt_swarm.drivers.local.space import SearchSpace

_NEWTON_STEPS = 30
# These three are shares of each variable's scale.
_DIFFERENCE, _NEARBY, _ROUNDING = 5e-6, 1e-4, 1e-11


class Projection:
    """Newton's method on the equalities alone. It calls no objective.

    The objective at the projected point is a smooth function with the same constrained minima, so
    a descent can take differences of it in any direction.
    """

    def __init__(self, space: SearchSpace, constraints: Constraints) -> None:
        self._space, self._constraints = space, constraints
        # The last point that was projected afresh, and where that ended.
        self._origin = self._image = np.full(space.dim, np.inf)
        self._scale = space.width

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `u`, each moved as close to the equalities as it can be; and h at `u`."""
        return np.array([self._project(row) for row in u]), self._residuals(u)

    def _project(self, u: np.ndarray) -> np.ndarray:
        # The points of one finite difference share a Jacobian, so that they move alike.
        if (np.abs(u - self._origin) <= _NEARBY * self._scale).all():
            return self._newton(self._clip(self._image + (u - self._origin)), relinearise=False)
        self._origin, self._image = u.copy(), self._newton(u, relinearise=True)
        return self._image

    def _newton(self, u: np.ndarray, *, relinearise: bool) -> np.ndarray:
        (h,) = self._residuals(u[None])
        for _ in range(_NEWTON_STEPS):
            if relinearise:
                self._linearise(u)
            if not (h.any() and np.isfinite(h).all()):
                break
            is_close = (np.abs(h) <= self._constraints.eq_slack).all()
            step, error = self._inverse @ h, np.linalg.norm(h / self._sizes)
            for length in (1,) if is_close else (1, 0.3, 0.1, 0.01):
                (tried,) = self._residuals((moved := self._clip(u - length * step))[None])
                if np.linalg.norm(tried / self._sizes) < error:
                    break
            else:
                break
            relinearise &= bool((np.abs(moved - u) > _NEARBY * self._scale).any())
            u, h = moved, tried
        return u

    def _linearise(self, u: np.ndarray) -> None:
        space = self._space
        self._scale = np.clip(np.abs(u), space.width / 100, space.width)
        ahead, behind = (self._clip(u + np.diag(s * _DIFFERENCE * self._scale)) for s in (1, -1))
        with np.errstate(all="ignore"):
            jacobian = (self._residuals(ahead) - self._residuals(behind)).T
            jacobian /= np.diag(ahead - behind)
        jacobian[~np.isfinite(jacobian)] = 0
        sizes = np.linalg.norm(jacobian * self._scale, axis=1)
        self._constraints.eq_slack = _ROUNDING * sizes + 4 * space.eps * np.abs(jacobian) @ abs(u)
        self._sizes = np.where(sizes > 0, sizes, 1)
        # A variable on a bound moves only if no other can.
        room = np.minimum(u - space.lower, space.upper - u) / (_NEARBY * space.width)
        weights = space.width * np.clip(room, 1e-4, 1)
        inverse = np.linalg.pinv(jacobian * weights / self._sizes[:, None], rcond=1e-8)
        self._inverse = weights[:, None] * inverse / self._sizes

    def _clip(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u, self._space.lower, self._space.upper)

    def _residuals(self, u: np.ndarray) -> np.ndarray:
        return self._constraints.split(self._constraints.table(self._space.decode(u)))[1]
