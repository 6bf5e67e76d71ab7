"""The errors of finished fits, the checks on them, and the result. All of it is in NumPy."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxopt_swarm.drivers.least_squares.losses import Loss
from jaxopt_swarm.drivers.least_squares.parameters import Parameters
from jaxopt_swarm.drivers.least_squares.restarts import CLOSE, rounding_cost

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The last three are numbered as in `minimize`.
CONVERGED, NOT_CONVERGED, NO_FINITE_VALUE, STOPPED, INTERRUPTED = range(5)


class Found(NamedTuple):
    """The ends of some searches, a fit in each row."""

    x: np.ndarray
    residuals: np.ndarray  # NaN where data is missing
    jacobian: np.ndarray  # with respect to the search coordinates
    converged: np.ndarray  # by the solver's own account
    other_x: np.ndarray
    other_cost: np.ndarray


@np.errstate(all="ignore")
def assess(found: Found, space: Parameters, loss: Loss, omit: bool) -> dict[str, np.ndarray]:
    """The fields of a result, with flat parameters and a fit in each row."""
    present = ~np.isnan(found.residuals) | (not omit)
    r, u = np.where(present, found.residuals, 0).astype(float), space.encode(found.x)
    jacobian = np.where(present[..., None], found.jacobian, 0).astype(float)
    count, cost = present.sum(axis=1), loss.cost(np, r)
    has_value = np.isfinite(cost) & (count > 0)
    usable = has_value & np.isfinite(np.sum(jacobian**2, axis=(1, 2)))
    r, jacobian = np.where(usable[:, None], r, 0), np.where(usable[:, None, None], jacobian, 0)

    # A user's loss takes a vector.
    weight, bend = (np.reshape(term, r.shape) * present for term in loss.terms(np, r.ravel())[1:])
    pull, squares = weight * r, np.sum(jacobian**2, axis=1)
    floor = rounding_cost(np, squares, u, space)[:, None]
    inverse, unbounded, rank = _inverse(jacobian, squares * space.width**2 > floor, space.eps)
    spare = np.where(usable & (count > rank), count - rank, np.nan)
    scatter = (np.sum(pull**2, axis=1) / spare)[:, None]
    # Huber's correction for a robust loss. Under the linear loss it is 1.
    mean = bend.sum(axis=1) / count
    correction = (1 + rank / count * (np.sum(bend**2, axis=1) / count / mean**2 - 1)) / mean
    covariance = inverse * (scatter * correction[:, None] ** 2)[..., None]
    covariance[unbounded[:, :, None] | unbounded[:, None, :]] = np.nan
    diagonal = np.arange(space.dim)
    variance = np.where(unbounded & usable[:, None], np.inf, covariance[:, diagonal, diagonal])
    covariance[:, diagonal, diagonal] = variance

    # The solver's claim stands only if no parameter could gain much by moving on its own.
    negligible = 1e-3 * np.nan_to_num(scatter, nan=0) + floor
    negligible += np.sqrt(space.eps) * np.nan_to_num(cost)[:, None]
    gradient = np.sum(jacobian * pull[..., None], axis=1)
    below, above = u - space.lower, space.upper - u
    room = np.where(gradient > 0, below, above)
    gain = np.fmin(gradient**2 / squares, 2 * np.abs(gradient) * room)
    converged = found.converged & usable & (gain <= negligible).all(axis=1)
    gap = np.minimum(below, above)
    rests = usable[:, None] & (gap <= 1e-4 * space.width) & (gap**2 * squares <= negligible)

    # The variance of the residuals, in the units of the cost.
    unit = np.nan_to_num(scatter[:, 0] / mean, nan=0)
    ambiguous = usable & (2 * (found.other_cost - cost) <= CLOSE * unit + floor[:, 0])

    def with_fixed(values: np.ndarray) -> np.ndarray:
        whole = np.zeros(found.x.shape, values.dtype)
        whole[:, space.free] = values
        return whole

    stretch = np.where(space.log, found.x[:, space.free], 1)
    full = np.zeros((*found.x.shape, found.x.shape[1]))
    full[:, space.free[:, None], space.free] = covariance * stretch[:, :, None] * stretch[:, None]
    return {
        "x": np.where(has_value[:, None], found.x, np.nan),
        "cost": np.where(has_value, cost, np.nan),
        "fun": found.residuals,
        "covariance": full[:, space.order[:, None], space.order],
        "x_error": with_fixed(np.sqrt(variance) * stretch),
        "undetermined": with_fixed(variance > (space.width / 2) ** 2),
        "active_mask": with_fixed(np.where(below < above, -1, 1) * rests),
        "ambiguous": ambiguous,
        "other_x": np.where(ambiguous[:, None], found.other_x, np.nan),
        "other_cost": np.where(ambiguous, found.other_cost, np.nan),
        "status": np.select([converged, has_value], [CONVERGED, NOT_CONVERGED], NO_FINITE_VALUE),
    }


def _inverse(jacobian: np.ndarray, matters: np.ndarray, eps: float) -> tuple[np.ndarray, ...]:
    """The pseudo-inverse of J^T J, the parameters that it leaves unbounded, and the rank.

    The columns are scaled to one length first, so that the rank does not depend on units.
    """
    lengths = np.where(matters, np.linalg.norm(jacobian, axis=1), np.inf)
    short = max(jacobian.shape[2] - jacobian.shape[1], 0)
    scaled = np.pad(jacobian / lengths[:, None], ((0, 0), (0, short), (0, 0)))
    _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
    kept = values > max(np.sqrt(eps) / 30, 1e-8)
    halves = vectors / lengths[:, None] * np.where(kept, 1 / values, 0)[..., None]
    unbounded = np.sum(vectors**2 * ~kept[..., None], axis=1) > np.sqrt(eps)
    return halves.swapaxes(1, 2) @ halves, unbounded, kept.sum(axis=1)


def result_of(fields: dict[str, Any], space: Parameters, **more: Any) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    result = OptimizeResult(**more, success=fields["status"] == CONVERGED, **fields)
    for name in ("x", "x_error", "undetermined", "active_mask", "other_x"):
        result[name] = space.as_given(result[name])
    return result
