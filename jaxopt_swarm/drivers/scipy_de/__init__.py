"""SciPy's `differential_evolution`, as a loop in NumPy."""

from jaxopt_swarm.drivers.scipy_de.api import differential_evolution

__all__ = ["differential_evolution"]
