"""A `vmap` that keeps the mapped axis last, so that each trial owns one lane of a vector register.

`jax.vmap` puts the trial axis first. XLA's innermost loop then runs over a problem's 2 or 30
coordinates, which vectorises badly. With trials innermost, every loop has a whole number of
vectors, and sums over members or coordinates need no shuffles.

mapping      the entry points, and the fallback to `jax.vmap`
sharing      which values differ between lanes, and which are shared
interpreter  evaluates one trial's jaxpr on many lanes
rules        how each primitive does so
kernels      sums, gathers and products that XLA's CPU compiler vectorises
elementary   sines, logarithms and arctangents that it vectorises
"""

from jaxopt_swarm.backend.fusion import in_any_trial
from jaxopt_swarm.backend.lanes.mapping import carry_axes, map_lanes

__all__ = ["carry_axes", "in_any_trial", "map_lanes"]
