"""SciPy's robust losses, for NumPy and JAX alike. `xp` is `numpy` or `jax.numpy`."""

import math
import numbers
from typing import Any, NamedTuple

from jaxopt_swarm.base.checks import unknown


def _soft_l1(xp: Any, z: Any) -> Any:
    root = xp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(xp: Any, z: Any) -> Any:
    root, inner = xp.sqrt(xp.maximum(z, 1)), z <= 1
    return xp.where(inner, z, 2 * root - 1), 1 / root, xp.where(inner, 0, -0.5 / root**3)


# Each gives rho(z) and its first two derivatives.
_LOSSES = {
    "linear": lambda xp, z: (z, xp.ones_like(z), xp.zeros_like(z)),
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": lambda xp, z: (xp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda xp, z: (xp.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}


class Loss(NamedTuple):
    """The cost is half the sum of scale^2 rho((r / scale)^2), over the residuals r."""

    rho: Any  # a name, or a function as SciPy takes it
    scale: float

    def terms(self, xp: Any, r: Any) -> tuple[Any, Any, Any]:
        """The cost of each residual, its derivative divided by r, and its second derivative."""
        z = (r / self.scale) ** 2
        value, first, second = self.rho(z) if callable(self.rho) else _LOSSES[self.rho](xp, z)
        return 0.5 * self.scale**2 * value, first, first + 2 * z * second

    def cost(self, xp: Any, r: Any) -> Any:
        """Summed over the last axis. An infinite residual gives NaN, even under a bounded loss."""
        terms = 0.5 * r**2 if self.rho == "linear" else self.terms(xp, r)[0] + (r - r)
        return xp.sum(terms, axis=-1)


def read_loss(loss: Any, f_scale: Any) -> Loss:
    if not callable(loss) and (not isinstance(loss, str) or loss not in _LOSSES):
        raise ValueError(unknown("loss", str(loss), list(_LOSSES)))
    scale = f_scale.item() if getattr(f_scale, "shape", None) == () else f_scale
    if not isinstance(scale, numbers.Real) or not 0 < float(scale) < math.inf:
        raise ValueError(f"f_scale must be a positive number, got {f_scale!r}.")
    return Loss(loss, 1.0 if loss == "linear" else float(scale))
