"""A `vmap` that keeps the mapped axis last, so that each trial owns one lane of a vector register.

`jax.vmap` puts the trial axis first. XLA's innermost loop then runs over a problem's 2 or 30
coordinates, which vectorises badly. With trials innermost, every loop has a whole number of
vectors, and sums over members or coordinates need no shuffles.

`mapping` is the way in. `sharing` finds what differs between lanes, `interpreter` runs one trial's
jaxpr on many lanes, `rules` says how each operation does so, and `kernels` and `elementary` hold
the forms that XLA's CPU compiler vectorises.
"""

from jaxopt_swarm.backend.fusion import in_any_lane
from jaxopt_swarm.backend.lanes.mapping import carry_axes, map_lanes

__all__ = ["carry_axes", "in_any_lane", "map_lanes"]
