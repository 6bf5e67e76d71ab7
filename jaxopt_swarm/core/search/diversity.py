"""How spread out a population is."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_swarm.base.numerics import as_float, divide
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.search.members import Members


def diversity_of(members: Members, box: Box) -> Array:
    """The mean of |x_ij - median_j| over members i and variables j, as a share of each range.

    This is the dimension-wise diversity of Hussain, Salleh, Cheng and Shi (2019). They do not
    divide by the ranges; we do, so that units do not matter. It is 0.25 for a uniform population.
    Fixed variables are left out, and so are members with no finite score, which include the unused
    rows of a shrinking population. With no member left it is NaN.
    """
    shares = divide(members.x - box.lower[None], box.width[None])
    shares = lax.stop_gradient(jnp.where(jnp.isfinite(members.cost)[:, None], shares, jnp.nan))
    spreads = jnp.nanmean(jnp.abs(shares - jnp.nanmedian(shares, axis=0, keepdims=True)), axis=0)
    return jnp.sum(spreads) / as_float(jnp.maximum(jnp.sum(box.width > 0), 1))
