"""A real-coded genetic algorithm."""

import jax.numpy as jnp

from jaxopt_swarm.kit import Algorithm, State, Task, coefficient, divide, evaluate, roulette, take


class GA(Algorithm):
    """The real-coded genetic algorithm that GSA and Spring Search were compared with.

    At step $t$ of $T$:

    1. Draw $N$ parents with replacement, in proportion to $f_"worst" - f$.
    2. With probability `crossover_rate`, replace each consecutive pair $p$, $q$ by
       $a p + (1 - a) q$ and $(1 - a) p + a q$, with one uniform $a$.
    3. With probability `mutation_rate` for each child, add normal noise to one random coordinate.
       Its standard deviation is $s (1 - t / T)$ times that coordinate's range.
    4. Clip the children to the box. They replace the whole population.

    Evaluations per step: $N$.

    The "RGA" of Rashedi, Nezamabadi-pour and Saryazdi, Information Sciences 179 (2009).

    Departures and guesses:
        - The paper gives only the three operators' names and the two rates. We chose the rest to
          fit published results: the selection weights, one mutated coordinate per child, the
          noise's size and decay, and that the best parent is not kept.
        - In a population of odd size, the last parent has no mate.

    Attributes:
        mutation_scale: $s$.
    """

    crossover_rate: float = coefficient(default=0.3, low=0, high=1)
    mutation_rate: float = coefficient(default=0.1, low=0, high=1)
    mutation_scale: float = coefficient(default=0.17, low=0)

    def advance(self, state: State, problem: Task) -> State:
        random, x, size = state.random, state.population.x, self.pop_size
        (f,) = state.fitness(state.population)
        weights = divide(f.max() - f, f.max() - f.min(), otherwise=1.0)
        parents = roulette(random, "parents", weights, size)
        index = jnp.arange(size)
        own, mate = take(x, parents), take(x, take(parents, jnp.minimum(index ^ 1, size - 1)))

        chance, blend = random.uniform("crossover", (2, (size + 1) // 2))
        mate_share = jnp.repeat(jnp.where(chance < self.crossover_rate, 1 - blend, 0), 2)[:size]
        children = own + mate_share[:, None] * (mate - own)

        mutated = random.uniform("mutation", (size, 1)) < self.mutation_rate
        gene = random.integers("gene", (size, 1), problem.dim) == jnp.arange(problem.dim)
        noise = jnp.where(mutated, random.normal("noise", (size, 1)), 0)
        deviation = self.mutation_scale * (1 - state.progress) * problem.box.width
        state, born = evaluate(state, problem, children + jnp.where(gene, noise * deviation, 0))
        return state.replace(population=born)
