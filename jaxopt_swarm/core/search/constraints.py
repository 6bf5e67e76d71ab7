"""How members compare when the problem has constraints.

By default members compare by Deb's feasibility rule (2000): feasible before infeasible, the
feasible by cost, the infeasible by total violation. Each constraint is divided by its typical size
in the first population, so units do not matter. Equalities leave almost no feasible volume, so
they start relaxed, after Takahama and Sakai's epsilon-constrained method (2006).

With a `penalty`, members compare by cost + penalty * sum(violation^2), unscaled.
"""

from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_swarm.base.numerics import as_float, divide
from jaxopt_swarm.base.pytree import Record, static
from jaxopt_swarm.core.search import sorting
from jaxopt_swarm.core.search.members import Members
from jaxopt_swarm.core.task.interface import Scores

# The relaxation starts at the violation of this share of the first population, and falls as
# (1 - progress / _RELAXED_UNTIL) ** _RELAXATION_POWER.
_RELAXED_SHARE = 0.2
_RELAXED_UNTIL = 0.6
_RELAXATION_POWER = 5


JacobianMode = Literal["reverse", "forward", "differences"]


class Repair(Record):
    """How `evaluate` repairs points during one step. `repair.py` does the work."""

    mode: JacobianMode = static()
    reserve: int = static()  # how many of `max_evals` are left to the algorithm itself
    jacobian: Array | None = None  # at the leader, if it comes from differences


class ConstraintHandler(Record):
    """The rule that compares the members of a constrained problem."""

    scale: Array
    relaxation: Array | None = None
    penalty: Array | None = None

    @classmethod
    def fitted(
        cls, scores: Scores, has_equalities: Array | bool, penalty: float | Array | None
    ) -> "ConstraintHandler | None":
        """The rule, scaled to the first population's scores; None without constraints."""
        if scores.excess.shape[1] == 0:
            return None
        handler = cls(
            scale=_typical_sizes(lax.stop_gradient(scores.residuals)),
            penalty=None if penalty is None else as_float(penalty),
        )
        if penalty is not None or has_equalities is False:
            return handler
        violations = lax.stop_gradient(handler.total(scores.excess))
        level = violations[sorting.order((violations,))[int(_RELAXED_SHARE * len(violations))]]
        usable = has_equalities & (level < jnp.finfo(level.dtype).max)
        return handler.replace(relaxation=jnp.where(usable, level, 0))

    def judged(self, members: Members, scores: Scores) -> Members:
        """The members with their violations, which are infinite where the cost is."""
        violation = jnp.where(members.cost < jnp.inf, self.total(scores.excess), jnp.inf)
        return members.replace(violation=violation)

    def total(self, excess: Array) -> Array:
        """Each row's violation: zero exactly when it is feasible, and never infinite."""
        limits = jnp.finfo(excess.dtype)
        defined = jnp.isfinite(excess)
        amounts = jnp.where(defined, excess, 0)
        parts = amounts / self.scale[None] if self.penalty is None else amounts**2
        total = jnp.clip(jnp.sum(parts, axis=1), limits.tiny, limits.max)
        total = jnp.where(jnp.any(amounts > 0, axis=1), total, 0)
        return jnp.where(jnp.all(defined, axis=1), total, limits.max)

    def keys(self, members: Members, progress: Array) -> sorting.Keys:
        assert members.violation is not None
        cost, violation = members.cost, members.violation
        if self.penalty is not None:
            defined = violation < jnp.finfo(violation.dtype).max
            penalised = cost + self.penalty * jnp.where(defined, violation, 0)
            return (jnp.where(defined, penalised, jnp.inf),)
        if self.relaxation is not None:
            remaining = jnp.maximum(1 - progress / _RELAXED_UNTIL, 0)
            allowed = self.relaxation * remaining**_RELAXATION_POWER
            violation = jnp.where(violation <= allowed, 0, violation)
        return violation, cost


class MeanViolation(ConstraintHandler):
    """The rule of CEC's competitions: the mean of the violated constraints' sizes, unscaled.

    Members also keep each constraint's violation, for an algorithm that relaxes them one by one.
    """

    @classmethod
    def fitted(
        cls, scores: Scores, has_equalities: Array | bool, penalty: float | Array | None
    ) -> ConstraintHandler | None:
        if penalty is not None or scores.excess.shape[1] == 0:
            return ConstraintHandler.fitted(scores, has_equalities, penalty)
        # In a list of problems, columns of zeros pad those that have fewer constraints.
        count = jnp.maximum(jnp.sum(jnp.any(scores.residuals != 0, axis=0)), 1)
        return cls(scale=jnp.full(scores.excess.shape[1], as_float(count)))

    def judged(self, members: Members, scores: Scores) -> Members:
        sizes = jnp.where(scores.excess == 0, 0, scores.residuals)
        members = super().judged(members, scores._replace(excess=sizes))
        defined = (members.cost < jnp.inf)[:, None] & jnp.isfinite(scores.excess)
        return members.replace(excess=jnp.where(defined, scores.excess, jnp.inf))


def _typical_sizes(residuals: Array) -> Array:
    """Each column's geometric mean size, which a pole in a constraint barely moves."""
    usable = jnp.isfinite(residuals) & (residuals != 0)
    logs = jnp.log(jnp.where(usable, jnp.abs(residuals), 1))
    return jnp.exp(divide(jnp.sum(logs, axis=0), as_float(jnp.sum(usable, axis=0))))


def finite_fitness(keys: sorting.Keys) -> Array:
    """One finite number for each member, in the order of `keys`, for rules that do arithmetic.

    A feasible member keeps its cost. The infeasible follow the worst feasible one in order of
    violation, within one spread of the costs. Members with no usable score come one spread later.
    """
    limits = jnp.finfo(keys[-1].dtype)
    usable = jnp.isfinite(keys[-1])
    if len(keys) == 2:
        usable &= keys[0] < limits.max
    # The headroom keeps differences and the offsets below from overflowing.
    values = jnp.where(usable, jnp.clip(keys[-1], -limits.max / 16, limits.max / 16), 0)
    if len(keys) == 2:
        violation = jnp.where(usable, keys[0], 0)
        feasible = usable & (violation == 0)
        worst, spread = _worst_and_spread(values, usable)
        start = jnp.where(jnp.any(feasible), _worst_and_spread(values, feasible)[0], worst)
        values = jnp.where(feasible, values, start + spread * divide(violation, violation.max()))
    worst, spread = _worst_and_spread(values, usable)
    return jnp.where(usable, values, worst + spread)


def _worst_and_spread(values: Array, among: Array) -> tuple[Array, Array]:
    """The highest of the chosen values, and their range. Equal values get a range above 0."""
    highest = jnp.max(jnp.where(among, values, -jnp.inf))
    lowest = jnp.min(jnp.where(among, values, jnp.inf))
    worst = jnp.where(highest >= lowest, highest, 0)
    return worst, jnp.where(highest > lowest, highest - lowest, jnp.abs(worst) + 1)
