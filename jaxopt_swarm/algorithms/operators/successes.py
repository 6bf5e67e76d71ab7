"""Learning differential evolution's F and CR from the trials that succeeded, as SHADE does."""

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.kit import Members, Random, State, divide

_CAUCHY_SCALE = 0.1


def draw_F(random: Random, centres: Array) -> Array:
    """A Cauchy number around each centre, as if drawn again until positive, and capped at 1."""
    offsets = random.cauchy("weight", centres.shape, above=-centres / _CAUCHY_SCALE)
    return jnp.clip(centres + _CAUCHY_SCALE * offsets, 1e-7, 1)


def draw_CR(centres: Array, deviation: float, normal: Array) -> Array:
    """A normal number around each centre, made from a standard `normal` and clipped to [0, 1]."""
    return jnp.clip(centres + deviation * normal, 0, 1)


def draw_F_and_CR(random: Random, M_F: Array, M_CR: Array) -> tuple[Array, Array]:
    """F and CR, drawn around the remembered means `M_F` and `M_CR`. A negative M_CR gives 0."""
    drawn = draw_CR(M_CR, 0.1, random.normal("rate", M_CR.shape))
    return draw_F(random, M_F), jnp.where(M_CR < 0, 0, drawn)


def gains(state: State, parents: Members, trials: Members) -> Array:
    """Each trial's improvement on its parent, as a share of the largest; 0 if there is none."""
    before, after = state.fitness(parents, trials)
    least = jnp.finfo(before.dtype).tiny
    gain = jnp.where(state.better(trials, parents), jnp.maximum(before - after, least), 0)
    return divide(gain, gain.max())


def lehmer_mean(gain: Array, values: Array, otherwise: float) -> Array:
    """sum(gain v^2) / sum(gain v), a mean that leans to the large values."""
    return divide(jnp.sum(gain * values**2), jnp.sum(gain * values), otherwise)


def next_slot(cursor: Array, slots: int, any_success: Array) -> tuple[Array, Array]:
    """A mask of the slot of the history that this step overwrites, if any, and the next cursor."""
    return any_success & (jnp.arange(slots) == cursor), (cursor + any_success) % slots
