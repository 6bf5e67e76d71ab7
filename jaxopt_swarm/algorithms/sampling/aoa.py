"""The arithmetic optimization algorithm."""

import jax.numpy as jnp

from jaxopt_swarm.kit import Algorithm, State, Task, as_float, coefficient, evaluate

# MATLAB's eps. We divide by max(MOP, eps), because XLA would rearrange MOP + eps into
# (1 + eps) - u^(1 / alpha), which loses eps in float32.
_EPS = 2.0**-52


class AOA(Algorithm):
    """The arithmetic optimization algorithm: coordinates of the best point are scaled or shifted.

    At step $t$ of $T$, with $u = t / T$, the best point $g$ and the bounds $x_min$ and $x_max$:

    $$
        "MOA" = m_0 + (m_1 - m_0) u,  quad  "MOP" = 1 - u^(1 / alpha)
        s = x_min + mu (x_max - x_min)
    $$

    Each coordinate of each member is drawn anew:

    - With probability MOA, it is $g s / ("MOP" + epsilon)$ or $g s dot "MOP"$, with equal chances.
    - Otherwise it is $g - s dot "MOP"$ or $g + s dot "MOP"$, with equal chances.

    A member keeps its move when that is strictly better, but only $g$ affects later steps.
    Evaluations per step: $N$.

    Abualigah, Diabat, Mirjalili, Abd Elaziz and Gandomi, "The arithmetic optimization algorithm",
    Computer Methods in Applied Mechanics and Engineering 376 (2021), 113609. Checked against
    third-party copies of the authors' MATLAB code, not against the paper's text.

    On a symmetric box $s$ is nearly 0, so the products land near the origin whatever the objective
    is. The rule therefore does unduly well on test functions whose optimum is there.

    Departures and guesses:
        - All members move at once. The authors' code updates $g$ after each member, so it can
          improve $g$ up to $N$ times in a step where we improve it once.
        - Some copies of that code multiply or divide with probability $1 - "MOA"$, and end MOA at
          0.9. For that version pass `moa=0.8, final_moa=0.1`.
        - The AOA column of Zhang et al. (2023), Table 3, does not reproduce in its stated 50
          dimensions. It fits 30 dimensions, 30 members and `moa=0.8, final_moa=0.0`, which
          `replicate` shows as inferred settings.

    Attributes:
        alpha, mu: $alpha$ and $mu$.
        moa, final_moa: $m_0$ and $m_1$.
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
