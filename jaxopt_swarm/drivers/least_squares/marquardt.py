"""One step of one fit in JAX: Levenberg-Marquardt within bounds, restarted when a descent ends.

With g = J^T r, a step p solves (J^T J + |g| / v + damping D) p = -g. D is the largest diagonal of
J^T J so far, as in MINPACK. v is each parameter's distance to the bound that it is heading for, as
in SciPy's trust-region solver, and it lets a descent close in on a bound without touching it. A
robust loss reweights the residuals at each point.

Every step does the same work, whether it is accepted, is refused or begins a new descent. So fits
that are batched together never wait for each other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.base.numerics import take
from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.drivers.least_squares import restarts
from jaxopt_swarm.drivers.least_squares.losses import Loss
from jaxopt_swarm.drivers.least_squares.restarts import End, Rules, Tally

# Residuals, and their derivatives with a parameter in each row, at a point and a fit's data.
Model = Callable[[Array, PyTree], tuple[Array, Array]]

# The residuals and their exact Jacobian count as one each, as they do in a single fit.
EVALS_PER_STEP = 2
_FIRST_DAMPING = 0.1
# More than in a single fit, since here the time of each fit matters more.
_MISS = 1 / 10
# A probe is the best fit with one parameter changed, and begins a descent only if it is better.
# While the fit is doubtful, this many follow each descent but the first few.
_PROBES, _DESCENTS_BEFORE_PROBES = 24, 8
# A damped step covers at most this share of the way to a bound.
_TOWARDS_BOUND = 0.9


class Shared(NamedTuple):
    """What all the fits of a call have in common."""

    lower: Array
    upper: Array
    starts: Array  # NaN stands for the best fit's value
    probes: Array  # likewise
    max_evals: Array


class Iterate(NamedTuple):
    """The descent that a fit has under way."""

    end: End
    gradient: Array
    scale: Array  # D
    damping: Array
    steps: Array
    trial: Array  # the point to evaluate next
    promised: Array  # the gain that the linear model expects there
    independent: Array
    resumed: Array
    is_probe: Array


class Search(NamedTuple):
    """All that one fit carries from step to step."""

    descent: Iterate
    tally: Tally
    missing: Array  # the residuals that have been NaN at every point; empty unless they are omitted
    probes: Array
    spent: Array
    done: Array


def begin(start: Array, omitted: int) -> Search:
    tally, no = Tally.empty(jnp, start), jnp.asarray(False)
    descent = _descent_from(start, ~no, no, no)
    return Search(descent, tally, jnp.ones(omitted, bool), tally.descents, tally.found_at, no)


def _descent_from(start: Array, independent: Array, resumed: Array, is_probe: Array) -> Iterate:
    end, zero, zeros = Tally.empty(jnp, start).best, jnp.zeros_like(start[0]), 0 * start
    damping = zero + _FIRST_DAMPING
    return Iterate(end, zeros, zeros, damping, zero, start, zero, independent, resumed, is_probe)


def step(model: Model, loss: Loss, shared: Shared, search: Search, data: PyTree) -> Search:
    """Evaluate one point, and choose the next. A fit that is done keeps its tally."""
    descent, tally, missing, probes, spent, _ = search
    r, jacobian = model(descent.trial, data)
    count = jnp.asarray(len(r), r.dtype)
    if missing.size:
        missing = missing & jnp.isnan(r)
        # If a residual has its first value here, the costs so far were of too few residuals.
        fresh = begin(descent.trial, 0)
        descent, tally = choose(
            jnp.any(missing != search.missing),
            (fresh.descent, fresh.tally._replace(descents=tally.descents)),
            (descent, tally),
        )
        r, jacobian = jnp.where(missing, 0, r), jnp.where(missing, 0, jacobian)
        count = count - jnp.sum(missing, dtype=r.dtype)
    eps = float(np.finfo(r.dtype).eps)
    rules = Rules(shared.lower, shared.upper, count, eps, shared.max_evals, _MISS)
    descent, has_ended = _descend(descent, r, jacobian, loss, shared, tally, rules)

    spent = spent + EVALS_PER_STEP
    is_spent = spent + 2 * EVALS_PER_STEP > shared.max_evals
    is_in_vain = descent.is_probe & ~(descent.end.cost < tally.best.cost)
    has_ended |= is_spent | is_in_vain
    after = tally.after(jnp, rules, descent.end, spent, descent.independent, descent.resumed)
    after = choose(is_in_vain, tally, after)

    resumed = after.wants_resuming(jnp, rules, spent)
    is_probe = after.is_doubtful(jnp, rules) & (after.best.cost < jnp.inf) & ~resumed
    is_probe &= probes < _PROBES * (after.descents - _DESCENTS_BEFORE_PROBES)
    start = jnp.where(
        is_probe,
        take(shared.probes, probes % len(shared.probes)),
        take(shared.starts, after.descents % len(shared.starts)),
    )
    kept = jnp.isnan(start) | resumed
    following = _descent_from(jnp.where(kept, after.best.u, start), ~kept.any(), resumed, is_probe)
    # A row with NaN in its data would otherwise spend the whole budget.
    is_futile = (after.best.cost == jnp.inf) & (spent > shared.max_evals / 10)
    done = is_spent | is_futile | (after.is_enough(jnp, rules, spent) & ~resumed)
    return Search(
        choose(has_ended, following, descent),
        choose(has_ended & ~search.done, after, choose(search.done, search.tally, tally)),
        missing,
        probes + (has_ended & is_probe),
        jnp.where(search.done, search.spent, spent),
        search.done | (has_ended & done),
    )


def _descend(
    old: Iterate, r: Array, jacobian: Array, loss: Loss, shared: Shared, tally: Tally, rules: Rules
) -> tuple[Iterate, Array]:
    """Accept or refuse the trial point, and propose another. Also whether the descent has ended."""
    cost, dim = jnp.where(rules.count > 0, loss.cost(jnp, r), jnp.nan), len(jacobian)
    if loss.rho != "linear":
        root = jnp.sqrt(loss.terms(jnp, r)[1])
        r, jacobian = r * root, jacobian * root
    # By default a GPU multiplies float32 matrices with only 10 bits of each number.
    curvature, gradient = (jnp.matmul(jacobian, b, precision="highest") for b in (jacobian.T, r))
    columns = restarts.diagonal(jnp, curvature)
    gain, is_first = old.end.cost - cost, old.steps == 0
    accepted = (gain > 0) & (jnp.sum(columns) < jnp.inf)
    here = End(old.trial, cost, curvature, restarts.correlation(jnp, r), old.end.converged)
    end, gradient, scale = choose(
        accepted,
        (here, gradient, jnp.maximum(old.scale, columns)),
        (old.end, old.gradient, old.scale),
    )
    ratio = jnp.where(accepted, gain / old.promised, 0)
    factor = jnp.where(ratio > 0.75, 0.2, jnp.where(ratio > 0.25, 1, jnp.where(accepted, 2, 5)))
    damping = jnp.maximum(old.damping * jnp.where(is_first, 1, factor), rules.eps)

    below, above = end.u - shared.lower, shared.upper - end.u
    tiny = np.finfo(r.dtype).tiny ** 0.5
    barrier = jnp.abs(gradient) / (jnp.where(gradient > 0, below, above) + tiny)
    added = jnp.where(np.eye(dim, dtype=bool), barrier + damping * scale + tiny, 0)
    move = -_solve(end.curvature + added, gradient)
    reach = jnp.where(old.damping < 1e-3, 0.999, _TOWARDS_BOUND)
    move = jnp.clip(jnp.where(jnp.isnan(move), 0, move), -reach * below, reach * above)
    promised = -jnp.sum(move * (gradient + 0.5 * jnp.sum(end.curvature * move, axis=1)))

    # Heavy damping alone can make a step small, so a step that went as promised ends nothing.
    tolerance = max(1e-11, 2 * rules.eps) * end.cost
    is_still = jnp.all(end.u + move == end.u)
    is_small = (jnp.abs(promised) <= tolerance) & ~is_first
    converged = is_still | (is_small & ((ratio <= 0.75) | (damping < 1e-6)))
    # On data that is all zeros, the cost would fall for ever.
    converged |= accepted & (cost <= restarts.rounding_cost(jnp, columns, 0.0, rules))
    converged &= end.cost < jnp.inf
    is_hopeless = (ratio > 0.25) & tally.is_hopeless(rules, cost, gain)
    steps = old.steps + 1
    has_ended = converged | is_hopeless | (end.cost == jnp.inf) | (steps >= restarts.MOST_STEPS)
    end = end._replace(converged=converged)
    new = Iterate(end, gradient, scale, damping, steps, end.u + move, promised, *old[-3:])
    return new, has_ended


def _solve(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan elimination, which needs no pivoting for a positive definite matrix.

    LAPACK would take the fits one at a time, and its batched calls can deadlock.
    """
    rows = np.arange(len(vector))[:, None]

    def eliminate(k: Any, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, k, axis) for axis in (0, 1))
        row = row / lax.dynamic_index_in_dim(row, k, 1)
        return jnp.where(jnp.equal(rows, k), row, table - column * row)

    table = jnp.concatenate([matrix, vector[:, None]], axis=1)
    return lax.fori_loop(0, len(vector), eliminate, table)[:, -1]


def choose(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
