"""The rule by which the best point is chosen, in the user's own units.

`xp` is NumPy or jax.numpy, since `minimize` and ask/tell apply the same rule in Python.
"""

from typing import Any

import numpy as np

# How many units of rounding error are forgiven in a constraint of known size.
_ROUNDING_UNITS = 16


def judge(xp: Any, g: Any, h: Any, eq_tol: float) -> tuple[Any, Any]:
    """The constraints' residuals, and how far each is beyond what is allowed."""
    excess = xp.concatenate([g, xp.abs(h) - eq_tol], axis=-1)
    return xp.concatenate([g, xp.abs(h)], axis=-1), xp.where(excess <= 0, 0, excess)


def largest_violation(xp: Any, residuals: Any) -> Any:
    return xp.max(xp.where(xp.isnan(residuals), xp.inf, residuals), axis=-1, initial=0)


def rounding_slack(ineq_scale: tuple[float, ...] | None, g: Any) -> np.ndarray:
    """The rounding error forgiven in each inequality, when a single design is judged."""
    sizes = np.zeros(g.shape) if ineq_scale is None else np.array(ineq_scale)
    if sizes.shape != g.shape:
        raise ValueError(
            f"ineq_scale has length {sizes.size} but ineq returns {g.size} values: "
            "give one size for each."
        )
    return (sizes * _ROUNDING_UNITS * np.finfo(g.dtype).eps).astype(g.dtype)


def cost_of(xp: Any, signed_f: Any) -> Any:
    """The cost to minimise: infinity for a score that is not finite, so that it ranks last."""
    return xp.where(xp.isfinite(signed_f), signed_f, xp.inf)


def sort_keys(xp: Any, signed_f: Any, violation: Any, feasible: Any) -> tuple[Any, Any]:
    """Feasible points by cost, then the others by violation, then those with no finite score."""
    cost = cost_of(xp, signed_f)
    shortfall = xp.where(feasible, 0, xp.minimum(violation, xp.finfo(cost.dtype).max))
    return xp.where(cost < xp.inf, shortfall, xp.inf), cost
