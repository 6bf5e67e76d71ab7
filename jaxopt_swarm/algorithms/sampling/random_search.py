"""Random search."""

from jaxopt_swarm.kit import Algorithm, State, Task, evaluate


class RandomSearch(Algorithm):
    """Fresh uniform points at every step: the baseline that any optimizer should beat.

    Evaluations per step: $N$.

    Brooks, "A discussion of random methods for seeking maxima", Operations Research 6 (1958).

    Departures and guesses: none.
    """

    min_pop_size = 1

    def advance(self, state: State, problem: Task) -> State:
        fractions = state.random.uniform("points", state.population.x.shape)
        state, members = evaluate(state, problem, problem.box.at(fractions))
        return state.replace(population=members)
