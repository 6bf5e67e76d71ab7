"""The arithmetic optimization algorithm."""

import jax.numpy as jnp

from jaxopt_swarm.kit import Algorithm, State, Task, as_float, coefficient, evaluate

# MATLAB's eps. We divide by max(MOP, eps), because XLA would rearrange MOP + eps into
# (1 + eps) - u^(1 / alpha), which loses eps in float32.
_EPS = 2.0**-52


class AOA(Algorithm):
    """Arithmetic optimization: each coordinate of the best point is scaled or shifted.

    With u = t / T, the best point g and s = lower + mu (upper - lower):

        MOA = moa + (final_moa - moa) u,  MOP = 1 - u^(1 / alpha)
        with probability MOA    x = g s / (MOP + eps)  or  x = g s MOP
        otherwise               x = g - s MOP          or  x = g + s MOP

    Each coordinate chooses afresh, and each "or" is a fair coin. A member keeps its move when that
    is strictly better, but only g shapes the search. Evaluations per step: N.

    Abualigah, Diabat, Mirjalili, Abd Elaziz and Gandomi, "The arithmetic optimization algorithm",
    Computer Methods in Applied Mechanics and Engineering 376 (2021), 113609. Checked against
    third-party copies of the authors' MATLAB code, not against the paper's text.

    On a symmetric box s is nearly 0, so the products land near the origin whatever the objective
    is. Centred test functions flatter the rule.

    Departures and guesses:
        - All members move at once. The code updates g after each member, so it can improve g up
          to N times in a step where we improve it once.
        - Some copies scale with probability 1 - MOA, and end MOA at 0.9. For that reading pass
          `moa=0.8, final_moa=0.1`.
        - The AOA column of Zhang et al. (2023), Table 3, does not reproduce in its stated 50
          dimensions. It fits 30 dimensions, 30 members and `moa=0.8, final_moa=0.0`, which
          `replicate` shows as inferred settings.
    """

    alpha: float = coefficient(default=5.0, low=0.01)
    mu: float = coefficient(default=0.499, low=0, high=1)
    moa: float = coefficient(default=0.2, low=0, high=1)
    final_moa: float = coefficient(default=1.0, low=0, high=1)

    def advance(self, state: State, problem: Task) -> State:
        u, members, best = state.progress, state.population, state.leader.x
        mop, scale = 1 - u ** (1 / self.alpha), problem.box.at(as_float(self.mu))
        phase, coin = state.random.uniform_pair("operator", members.x.shape)
        moves = jnp.where(
            phase < self.moa + (self.final_moa - self.moa) * u,
            best * scale * jnp.where(coin > 0.5, 1 / jnp.maximum(mop, _EPS), mop),
            best + scale * jnp.where(coin > 0.5, -mop, mop),
        )
        state, trials = evaluate(state, problem, moves)
        return state.replace(population=trials.where(state.better(trials, members), members))
