"""Where each descent of a fit starts, when it is given up, and when the search has had enough.

A single fit runs these rules in NumPy, and many fits run them compiled, so `xp` is `numpy` or
`jax.numpy`. Points are in the search coordinates of `Parameters`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxopt_swarm.drivers.least_squares.parameters import Parameters

# A descent that takes more steps makes way for others. If it stays the best, it is resumed.
MOST_STEPS = 100
# Two fits are about as good if their chi-squared differs by less than this: two standard errors.
CLOSE = 4.0

# The decades that each start of a cycle spans. With 0 it is uniform in the box.
_DECADES = (0, 2, 3, 0, 2, 6)
_STRATA = 12
# Every third start keeps most of the best fit, since a model's terms are often found one by one.
_PARTIAL_EVERY, _FIRST_PARTIAL = 3, 5
# The evidence needed to stop, for a plausible fit and for a doubtful one. An independent descent
# that finds the best fit again counts 1, and another that finds no better one counts `Rules.miss`.
_ENOUGH, _ENOUGH_IN_DOUBT = 6, 12
# This share of the budget must also pass with no better fit, so a larger budget searches longer.
_PATIENCE = 1 / 50
# The last share of the budget goes to the best descent, if that is unfinished.
_RESERVE = 0.15


def draw_starts(
    space: Parameters, generator: np.random.Generator, count: int, partial: bool = True
) -> np.ndarray:
    """At least `count` starts, as rows. In a `partial` one, NaN stands for the best fit's value.

    Bounds are often decades too wide, so most starts are log-uniform in magnitude.
    """
    blocks = math.ceil(count / _STRATA)
    strata = np.broadcast_to(np.arange(_STRATA)[:, None], (blocks, _STRATA, space.dim))
    unit = (generator.permuted(strata, axis=1) + generator.random(strata.shape)) / _STRATA
    u = space.lower + space.width * unit.reshape(-1, space.dim)
    index = np.arange(len(u))[:, None]

    near = np.abs(np.clip(0, space.lower, space.upper))
    far = np.where(u > 0, space.upper, -space.lower)
    decades = np.take(_DECADES, index + index // len(_DECADES), mode="wrap")
    with np.errstate(all="ignore"):
        least = np.maximum(near, far * 10.0**-decades)
        shrunk = np.sign(u) * least * (far / least) ** ((np.abs(u) - near) / (far - near))
    u = np.where((decades > 0) & ~space.log & np.isfinite(shrunk), shrunk, u)

    order = generator.random(u.shape)
    redrawn = (order < 0.3) | (order == order.min(axis=1, keepdims=True))
    is_partial = (index % _PARTIAL_EVERY == _PARTIAL_EVERY - 1) & (index >= _FIRST_PARTIAL)
    return np.where(partial & is_partial & ~redrawn, np.nan, np.clip(u, space.lower, space.upper))


def draw_along_axes(space: Parameters, generator: np.random.Generator, count: int) -> np.ndarray:
    """At least `count` rows of values, to try one by one in place of the best fit's.

    That finds the place for a peak, or the period for a wave, that the fit has put to poor use.
    """
    wide = draw_starts(space, generator, count // 2, partial=False)
    even = (np.arange(len(wide))[:, None] + generator.random(wide.shape)) / len(wide)
    return generator.permuted(np.vstack([wide, space.lower + space.width * even]), axis=0)


class End(NamedTuple):
    """Where a descent has got to."""

    u: Any
    cost: Any
    curvature: Any  # J^T J, with the loss's weights
    correlation: Any
    converged: Any


class Rules(NamedTuple):
    """What the search of one fit is judged by."""

    lower: Any
    upper: Any
    count: Any  # of the residuals
    eps: Any  # their relative rounding error
    max_evals: Any
    miss: float


def rounding_cost(xp: Any, squared_columns: Any, u: Any, box: Any) -> Any:
    """A cost that rounding could explain. |J_i| |u_i| is about the size of the model's terms.

    `box` is the `Rules` or the `Parameters`. Its width gives a size to terms that are all zero.
    """
    sizes = xp.abs(u) + box.eps * (box.upper - box.lower)
    return box.eps**1.3 * xp.sum(squared_columns * sizes**2, axis=-1)


class Tally(NamedTuple):
    """What the descents of one fit have found."""

    best: End
    other_u: Any  # the best of the minima that lie apart from the best one
    other_cost: Any
    evidence: Any  # that the best is global, gathered since it was found
    found_at: Any  # the evaluations spent by then
    descents: Any

    @classmethod
    def empty(cls, xp: Any, u: Any) -> "Tally":
        zero = xp.zeros((), u.dtype)
        best = End(u, zero + xp.inf, xp.zeros((len(u), len(u)), u.dtype), zero, zero > 0)
        return cls(best, u, zero + xp.inf, zero, zero, xp.zeros((), np.int32))

    def is_hopeless(self, rules: Rules, cost: Any, gain: Any) -> Any:
        """Whether a descent's last step gained too little for it ever to rival the best."""
        return gain < 3e-3 * (cost - self.best.cost * (1 + 4 * CLOSE / rules.count))

    def wants_resuming(self, xp: Any, rules: Rules, spent: Any) -> Any:
        """Whether the next descent should go on from the best point."""
        is_late = spent > (1 - _RESERVE) * rules.max_evals
        unfinished = ~self.best.converged & (self.best.cost < xp.inf)
        return unfinished & (is_late | self.is_enough(xp, rules, spent))

    @np.errstate(all="ignore")
    def is_doubtful(self, xp: Any, rules: Rules) -> Any:
        """Whether the best fit leaves a pattern in the residuals, or is within error of a bound.

        A wrong minimum usually does. It can be wide, and so be found again and again.
        """
        best, columns = self.best, diagonal(xp, self.best.curvature)
        is_exact = best.cost <= rounding_cost(xp, columns, best.u, rules)
        has_pattern = best.correlation > xp.minimum(3 / xp.sqrt(rules.count), 0.6)
        return ~is_exact & (has_pattern | self.is_near_bound(xp, rules))

    @np.errstate(all="ignore")
    def is_near_bound(self, xp: Any, rules: Rules) -> Any:
        best = self.best
        gap = xp.minimum(best.u - rules.lower, rules.upper - best.u)
        return xp.any(diagonal(xp, best.curvature) * gap**2 * rules.count <= best.cost)

    def is_enough(self, xp: Any, rules: Rules, spent: Any) -> Any:
        """Whether more starts are unlikely to find a better fit."""
        needed = xp.where(self.is_doubtful(xp, rules), _ENOUGH_IN_DOUBT, _ENOUGH)
        has_waited = spent - self.found_at >= _PATIENCE * rules.max_evals
        return (self.best.cost < xp.inf) & has_waited & (self.evidence >= needed)

    def after(
        self, xp: Any, rules: Rules, end: End, spent: Any, independent: Any, resumed: Any
    ) -> "Tally":
        """The tally with one more descent. An `independent` one owes nothing to the best fit."""
        wins = (end.cost < self.best.cost) | (resumed & (end.cost < xp.inf))
        pairs = list(zip(end, self.best, strict=True))
        best = End(*(xp.where(wins, new, old) for new, old in pairs))
        loser = End(*(xp.where(wins, old, new) for new, old in pairs))
        floor = rounding_cost(xp, diagonal(xp, best.curvature), best.u, rules)
        ties = loser.cost - best.cost <= xp.maximum(1e-6, 100 * rules.eps) * best.cost + floor
        is_new = wins & ~ties & ~resumed

        def is_apart(u: Any) -> Any:
            """Whether the best fit's own errors leave this point out, at three standard errors."""
            step = u - best.u
            rise = 0.5 * xp.sum(xp.sum(best.curvature * step, axis=1) * step)
            return rise > 9 * best.cost / xp.maximum(rules.count - len(u), 1) + 1e4 * floor

        other_cost = xp.where(is_apart(self.other_u), self.other_cost, xp.inf)
        is_other = loser.converged & is_apart(loser.u) & (loser.cost < other_cost)
        evidence = self.evidence + xp.where(ties & independent, 1, rules.miss)
        return Tally(
            best._replace(converged=best.converged | (ties & loser.converged)),
            xp.where(is_other, loser.u, self.other_u),
            xp.where(is_other, loser.cost, other_cost),
            xp.where(is_new, 0, evidence),
            xp.where(is_new, spent, self.found_at),
            self.descents + 1,
        )


def correlation(xp: Any, r: Any) -> Any:
    """Of each residual with the next two. A wave of any period shows in one of those."""
    total = xp.maximum(xp.sum(r * r), np.finfo(r.dtype).tiny)
    return xp.sqrt(sum((xp.sum(r[lag:] * r[:-lag]) / total) ** 2 for lag in (1, 2)))


def diagonal(xp: Any, matrix: Any) -> Any:
    # `diagonal` compiles to a gather, which is slow in a batch.
    return xp.sum(xp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=0)
