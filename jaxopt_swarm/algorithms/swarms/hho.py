"""Harris hawks optimization."""

import jax.numpy as jnp
from jax import Array

from jaxopt_swarm.kit import Algorithm, State, Task, as_float, coefficient, evaluate, levy, take


class HHO(Algorithm):
    """Harris hawks optimization: hawks explore, then close in as the prey's energy runs down.

    Let $g$ be the best point, $m$ the mean position, $r$ a random hawk, and $x_min$ and $x_max$ the
    bounds. At step $t$ of $T$, each hawk draws uniform numbers $U_1$ to $U_4$:

    $$
        E = E_0 (1 - t / T) (2 U_1 - 1),  quad  J = 2 (1 - U_2)
    $$

    It then makes one of two moves, with equal chances:

    - If $abs(E) >= 1$, it moves to $r - U_3 abs(r - 2 U_4 x)$, or to
      $g - m - U_3 (x_min + U_4 (x_max - x_min))$.
    - If $1/2 <= abs(E) < 1$, it moves to $g - x - E abs(J g - x)$, or dives at
      $y = g - E abs(J g - x)$.
    - If $abs(E) < 1/2$, it moves to $g - E abs(g - x)$, or dives at $y = g - E abs(J g - m)$.

    A dive is kept only if $y$ is strictly better than $x$. Failing that, the hawk tries $y + s U L$
    on the same terms, with a uniform $U$ and a Levy step $L$ for each coordinate.

    Evaluations per step: $N$, plus one for each failed first dive, so at most $2 N$. Under
    `max_evals`, the share of the budget spent replaces $t / T$ whenever it is the larger.

    Heidari, Mirjalili, Faris, Aljarah, Mafarja and Chen, "Harris hawks optimization: algorithm and
    applications", Future Generation Computer Systems 97 (2019), 849-872. Checked against
    third-party copies of the authors' MATLAB code, not against the paper's text.

    The rule draws hawks to the origin and to the diagonal where all coordinates are equal, so it
    does unduly well on test functions whose optimum is there.

    Departures and guesses:
        - All hawks move at once. In the authors' code, $r$ and $m$ include the hawks that have
          already moved.
        - That code scores $x$ again for each comparison, and every hawk again in the next step. We
          keep the known scores, which changes the path only if the objective is noisy.
        - Dives are clipped before they are scored, as in some copies of the code.
        - $t$ counts from 1; the code counts from 0.

    Attributes:
        energy: $E_0$.
        levy_index: the index of the Levy distribution. A lower one gives more long steps.
        levy_scale: $s$. It is 1 in the authors' code, and 0.01 in many other accounts.
    """

    energy: float = coefficient(default=2.0, low=0)
    levy_index: float = coefficient(default=1.5, low=0.3, high=1.99)
    levy_scale: float = coefficient(default=1.0, low=0)

    def evals_per_step(self, dim: int) -> int:
        return 2 * self.pop_size

    def _min_evals_per_step(self, dim: int) -> int:
        return self.pop_size

    def advance(self, state: State, problem: Task) -> State:
        random, hawks, best = state.random, state.population, state.leader.x
        x, mean = hawks.x, hawks.x.mean(axis=0)
        energy, jump, coin, reach, site = random.uniform("hawk", (5, len(x), 1))
        energy = self.energy * (1 - self._progress(state)) * (2 * energy - 1)
        heads, exploring, soft = coin < 0.5, jnp.abs(energy) >= 1, jnp.abs(energy) >= 0.5

        other = take(x, random.integers("other", (len(x),), len(x)))
        perch = jnp.where(
            heads,
            other - reach * jnp.abs(other - 2 * site * x),
            best - mean - reach * problem.box.at(site),
        )
        dive = best - energy * jnp.abs(2 * (1 - jump) * best - jnp.where(soft, x, mean))
        siege = jnp.where(soft, dive - x, best - energy * jnp.abs(best - x))
        moves = jnp.where(exploring, perch, jnp.where(heads, dive, siege))
        state, moved = evaluate(state, problem, moves)

        failed = (heads & ~exploring)[:, 0] & ~state.better(moved, hawks)
        zigzag = random.uniform("zigzag", x.shape) * levy(random, "levy", x.shape, self.levy_index)
        state, retried = evaluate(state, problem, dive + self.levy_scale * zigzag, live=failed)
        retried = retried.where(state.better(retried, hawks), hawks)
        return state.replace(population=retried.where(failed, moved))

    def _progress(self, state: State) -> Array:
        if state.max_evals is None:
            return state.progress
        # Like t, this leaves out the first population and counts the step that is under way.
        budget = jnp.maximum(state.max_evals - self.pop_size, 1)
        spent = as_float(jnp.minimum(state.evals, budget)) / as_float(budget)
        return jnp.maximum(state.progress, spent)
