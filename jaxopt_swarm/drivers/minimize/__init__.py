"""`minimize`, the front door in SciPy's conventions."""

from jaxopt_swarm.drivers.minimize.api import minimize

__all__ = ["minimize"]
