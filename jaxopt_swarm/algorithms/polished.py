"""Any algorithm, with its best members refined by an optax optimizer every so many steps."""

import bisect
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.algorithms.operators.loops import in_any_trial
from jaxopt_swarm.kit import (
    Algorithm,
    Members,
    State,
    Task,
    as_float,
    evaluate,
    static,
    whole_number,
)

# What a line search usually spends, for planning a budget.
_USUAL_SEARCH = 2


class Polished(Algorithm):
    """An algorithm whose best members also follow gradients. It is an algorithm itself.

    After every `every` steps, the best `members` each take `steps` steps of the optimizer,
    projected onto the box, and keep the best point that they visit. An infeasible member reduces
    its violation instead. Integer and choice variables stay as they are.

    Evaluations per step: those of the algorithm. A polishing step adds `steps` + 1 for each
    polished member, and whatever a line search spends. A value with its gradient counts as one.
    The points that a line search rejects are counted, but cannot become the best. If polishing
    spends less of `max_evals` than was planned, the algorithm takes more steps.

    Args:
        algorithm: the algorithm to wrap.
        optimizer: any optax optimizer, `optax.lbfgs()` included. It starts afresh each time.
        search_evals: the most evaluations of one line search, which is 20 for `optax.lbfgs()`.
            A step is taken only while the budget covers that many.
    """

    pop_size: Any = static(default=None)
    algorithm: Algorithm
    optimizer: Any = static()
    every: int = static(default=10)
    members: int = static(default=1)
    steps: int = static(default=5)
    search_evals: int = static(default=20)

    def __new__(cls, *positional: Any, **options: Any) -> Self:
        return object.__new__(cls)

    def __init__(
        self,
        algorithm: Algorithm,
        optimizer: Any,
        *,
        every: int = 10,
        members: int = 1,
        steps: int = 5,
        search_evals: int = 20,
    ) -> None:
        if not isinstance(algorithm, Algorithm):
            raise TypeError(f"Polished wraps an Algorithm, such as DE(); got {algorithm!r}.")
        if not hasattr(optimizer, "update"):
            raise TypeError(
                f"optimizer must come from optax, as optax.adam(0.1) does; got {optimizer!r}."
            )
        counts = {"every": every, "members": members, "steps": steps, "search_evals": search_evals}
        self._set(
            pop_size=algorithm.pop_size,
            penalty=algorithm.penalty,
            gradient_repair=algorithm.gradient_repair,
            algorithm=algorithm,
            optimizer=optimizer,
            **{name: whole_number(name, count, 1) for name, count in counts.items()},
        )

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some options changed: its own, or the wrapped algorithm's."""
        wrapped = ("pop_size", "penalty", "gradient_repair")
        own = {k: changes.pop(k, v) for k, v in vars(self).items() if k not in wrapped}
        return type(self)(**{**own, "algorithm": own["algorithm"].replace(**changes)})

    def population_size(self, dim: int) -> int:
        size = self.algorithm.population_size(dim)
        if self.members > size:
            raise ValueError(f"members={self.members} is more than the population of {size}.")
        return size

    def evals_per_step(self, dim: int) -> int:
        return self.algorithm.evals_per_step(dim) + self._cost(self.search_evals)

    def steps_for(self, max_evals: int, dim: int) -> int:
        first, cost = self.population_size(dim), self._cost(_USUAL_SEARCH)

        def total(own: int) -> int:
            return own + cost * (self.algorithm.steps_for(own, dim) // self.every)

        own = first + bisect.bisect_right(range(first, max_evals + 1), max_evals, key=total) - 1
        return self.algorithm.steps_for(own, dim)

    def _fit_handler(self, *arguments: Any) -> Any:
        return self.algorithm._fit_handler(*arguments)

    def _progress_at(self, share: Array, dim: int) -> Array:
        return self.algorithm._progress_at(share, dim)

    @property
    def _has_own_repair(self) -> bool:  # type: ignore[override]
        return self.algorithm._has_own_repair

    def _cost(self, search: int) -> int:
        searches = _searches(self.optimizer)
        return self.members * (1 + self.steps * (1 + search * searches))

    def start(self, state: State, problem: Task) -> State:
        if problem.host is not None or state.tape is not None:
            raise ValueError(
                "Polished needs JAX's gradients, so it works with `run` on a JAX problem, and not "
                "with host functions, AskTell or minimize."
            )
        return self.algorithm.start(state, problem)

    def advance(self, state: State, problem: Task) -> State:
        state = self.algorithm.advance(state, problem)
        due = state.step % self.every == 0
        return lax.cond(due, lambda: self.refine(state, problem), lambda: state)

    def refine(self, state: State, problem: Task) -> State:
        chosen = state.order(state.population)[: self.members]
        # A descent needs the gradients at its own points, so these are not repaired.
        after, refined = self._descend(
            state.replace(repair=None), problem, state.population[chosen]
        )
        population = jax.tree.map(
            lambda all, new: all.at[chosen].set(new), state.population, refined
        )
        return after.replace(population=population, repair=state.repair)

    def _descend(self, state: State, problem: Task, start: Members) -> tuple[State, Members]:
        import optax

        optimizer, box = optax.with_extra_args_support(self.optimizer), problem.box
        reserve = self.members * (1 + self.search_evals * _searches(optimizer))
        level = jnp.where(jnp.isfinite(start.cost), start.cost + jnp.abs(start.cost) + 1, 0)

        def measure(state: State, x: Array) -> tuple[State, Members, Array, Array]:
            def scored(x: Array) -> tuple[Array, tuple[State, Members, Array]]:
                after, members = evaluate(state, problem, x)
                merit = _merit(members, level)
                return merit.sum(), (after, members, merit)

            gradient, (after, members, merit) = jax.grad(scored, has_aux=True)(x)
            blocked = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
            return after, members, merit, jnp.where(jnp.isfinite(gradient) & ~blocked, gradient, 0)

        def update(
            x: Array, merit: Array, gradient: Array, own: Any, level: Array
        ) -> tuple[Array, Any]:
            def value(point: Array) -> Array:
                members = evaluate(state.replace(max_evals=None), problem, point[None])[1]
                return _merit(members, level)[0]

            change, own = optimizer.update(
                gradient, own, x, value=merit, grad=gradient, value_fn=value
            )
            return box.clip(jnp.where(jnp.isnan(change), x, x + change)), own

        def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, best, x, merit, gradient, own, _ = carry
            # Members go one by one, since under `vmap` both branches of a line search would call
            # the objective.
            moved, own = lax.map(lambda one: update(*one), (x, merit, gradient, own, level))
            searched = sum(count.sum(dtype=np.int32) for count in _search_counts(own))
            state, members, merit, gradient = measure(
                state.replace(evals=state.evals + searched), moved
            )
            best = members.where(state.better(members, best), best)
            # A line search that goes nowhere would do so again, at its full cost.
            stuck = jnp.all(moved == x) & _searches(optimizer)
            return state, best, moved, merit, gradient, own, stuck

        def iterate_if_affordable(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            state, *_rest, stuck = carry
            go = (
                ~stuck
                if state.max_evals is None
                else ~stuck & (state.max_evals - state.evals >= reserve)
            )
            after = lax.cond(in_any_trial(go), iterate, lambda same: same, carry)
            after = jax.tree.map(lambda new, old: jnp.where(go, new, old), after, carry)
            # The `where` above would make these differ by trial, and they are best shared.
            return (after[0].replace(step=state.step, horizon=state.horizon), *after[1:]), None

        state, _, merit, gradient = measure(state, start.x)
        own = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), jax.vmap(optimizer.init)(start.x))
        carry = (state, start, start.x, merit, gradient, own, jnp.zeros((), bool))
        state, best, *_ = lax.scan(iterate_if_affordable, carry, length=self.steps)[0]
        return state, best


def _merit(members: Members, level: Array) -> Array:
    """The cost where feasible. Elsewhere it is the violation plus `level`, which is worse."""
    if members.violation is None:
        return members.cost
    return jnp.where(members.violation > 0, level + members.violation, members.cost)


def _search_counts(optimizer_state: Any) -> list[Array]:
    leaves = jax.tree.leaves_with_path(optimizer_state)
    return [leaf for path, leaf in leaves if "num_linesearch_steps" in jax.tree_util.keystr(path)]


def _searches(optimizer: Any) -> bool:
    return bool(_search_counts(jax.eval_shape(lambda: optimizer.init(as_float(np.zeros(1))))))
