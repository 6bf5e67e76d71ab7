"""Heavy-tailed steps."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxopt_swarm.backend.arithmetic import cos_2pi, sin_pi
from jaxopt_swarm.backend.fusion import computed_once
from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.core.search.random import Random, Shape


def levy(random: Random, name: str, shape: Shape, beta: Array | float = 1.5) -> Array:
    """Mantegna's sigma u / |v|^(1 / beta) with normal u and v, whose tails have index `beta`.

    The method holds for beta from 0.3 to 1.99.
    """
    beta = as_float(beta)
    log_sigma = (
        gammaln(1 + beta)
        - gammaln((1 + beta) / 2)
        + jnp.log(sin_pi(beta / 2) / beta)
        - (beta - 1) / 2 * math.log(2)
    )
    # The two legs of one Box-Muller draw are independent.
    length, angle = random.uniform_pair(name, shape)
    radius = jnp.sqrt(-2 * jnp.log(1 - length))
    u, v = radius * cos_2pi(angle), radius * sin_pi(2 * angle)
    # The floor keeps a draw of exactly 0 off the pole.
    log_v = jnp.log(jnp.maximum(jnp.abs(v), np.finfo(v.dtype).eps))
    return u * jnp.exp((computed_once(log_sigma) - log_v) / beta)
