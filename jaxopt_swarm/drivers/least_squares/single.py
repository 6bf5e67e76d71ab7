"""One fit: descents by SciPy's trust-region solver, under `minimize`'s evaluator."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.core.host.compilable import CompilableFunction
from jaxopt_swarm.core.host.conventions import Constraints
from jaxopt_swarm.core.host.functions import FunctionStopped, InvalidReturn, unmasked
from jaxopt_swarm.drivers.least_squares import outcome, restarts
from jaxopt_swarm.drivers.least_squares.losses import Loss
from jaxopt_swarm.drivers.least_squares.parameters import Parameters
from jaxopt_swarm.drivers.least_squares.restarts import End, Rules, Tally
from jaxopt_swarm.drivers.local.evaluator import Evaluator
from jaxopt_swarm.drivers.local.scoring import PendingBatch, Scorer
from jaxopt_swarm.drivers.local.stops import SearchEnded, Stops

_FIRST_SAMPLE, _MISS = 24, 1 / 20
# An exact Jacobian takes a reverse pass for each residual. Beyond this many, only float32 needs it.
_MOST_EXACT = 256
# Each start is the best of this many points, which together cost about as much as one step.
_CANDIDATES = 4
# After every 6 starts each axis is scanned at 48 points, or twice as many if the fit is doubtful.
# That gives at most 4 further starts.
_SCAN_EVERY, _SCAN_POINTS, _SCAN_STARTS = 6, 48, 4


class ResidualScorer(Scorer):
    """Scores a point by the cost of its residuals.

    Attributes:
        latest: the residuals of the last batch, a row for each point.
        best: those of the best point.
        missing: which residuals are left out, once the first batch has shown it.
    """

    def __init__(
        self, function: CompilableFunction, loss: Loss, omit: bool, dtype: np.dtype
    ) -> None:
        super().__init__(function, Constraints([], []), dtype=dtype)
        self.loss, self.omit, self._lowest = loss, omit, math.inf
        self.latest = self.best = self.missing = np.zeros(0, bool)

    def fill(self, batch: PendingBatch, x: np.ndarray, stops: Stops) -> None:
        self.latest = rows = self.objective.table(x)
        if not rows.size:
            raise InvalidReturn("The residual function returned no values.")
        if not self.missing.size:
            self.missing, self.best = np.isnan(rows).all(axis=0) & self.omit, rows[0]
            self.missing &= not self.missing.all()
        if rows.shape[1] != len(self.missing):
            raise InvalidReturn(
                "The residual function must return as many values at every point, but it gave "
                f"{len(self.missing)} and then {rows.shape[1]}."
            )
        if self.omit and not np.isnan(rows[:, self.missing]).all():
            raise ValueError(
                "A residual that was NaN at all the first points has a value elsewhere, so "
                "nan_policy cannot tell missing data from where the model is undefined. Drop the "
                "missing data yourself, or narrow the bounds."
            )
        with np.errstate(all="ignore"):
            costs = [float(self.loss.cost(np, row[~self.missing])) for row in rows]
        for row, cost in zip(rows, costs, strict=True):
            if cost < self._lowest:
                self._lowest, self.best = cost, row
        batch.f.extend(costs)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.objective.jacobian(x)


class DescentEnded(Exception):
    """Leaves SciPy's solver, which has no callback before version 1.16."""


class Fit:
    """The search for one fit.

    Args:
        diff_step: the relative step of finite differences. None suits the precision.
    """

    def __init__(
        self,
        space: Parameters,
        scorer: ResidualScorer,
        evaluator: Evaluator,
        diff_step: float | None,
    ) -> None:
        self.space, self.scorer, self.evaluator = space, scorer, evaluator
        self._diff_step, self._tally = diff_step, Tally.empty(np, space.lower)
        self._end = self._tally.best  # of the descent under way

    def run(self, generator: np.random.Generator, x0: np.ndarray | None) -> dict[str, Any]:
        """The result's fields, with flat parameters."""
        evaluator, status, jacobian = self.evaluator, None, None
        ending = "The budget ended before other starts had confirmed this fit."
        try:
            with evaluator.stage(None, evaluator.max_evals - reserve(self.space.dim)):
                self._search(generator, x0)
                ending = f"More starts are unlikely to help, after {self._tally.descents} descents."
            jacobian = self._last_jacobian()
        except SearchEnded as ended:
            ending = str(ended)
            evaluator.stops = Stops()
            jacobian = self._last_jacobian()
        except FunctionStopped as stopped:
            if not evaluator.spent:
                raise stopped.original from None
            status, ending = outcome.STOPPED, "Stopped by StopIteration from the function."
        except KeyboardInterrupt:
            if not evaluator.spent:
                raise
            status, ending = outcome.INTERRUPTED, "Interrupted; x is the best point so far."
        return self._fields(jacobian, status, ending)

    def _search(self, generator: np.random.Generator, x0: np.ndarray | None) -> None:
        space, evaluator = self.space, self.evaluator
        given = np.zeros((0, space.dim)) if x0 is None else space.encode(x0)
        sample = restarts.draw_starts(space, generator, _FIRST_SAMPLE, partial=False)
        sample = sample[: max(evaluator.remaining // 4, 1)]
        evaluator.score(np.vstack([given, sample]))
        self._inspect(self.scorer.latest)
        count = np.count_nonzero(~self.scorer.missing)
        rules = Rules(space.lower, space.upper, count, space.eps, evaluator.max_evals, _MISS)
        first = ((row[None], True) for row in (*given, self._best_u()))
        starts = itertools.chain(first, self._starts(generator, rules))
        while True:
            tally = self._tally
            if resumed := tally.wants_resuming(np, rules, evaluator.spent):
                rows, independent = tally.best.u[None], False
            elif tally.descents >= len(given) and tally.is_enough(np, rules, evaluator.spent):
                return
            else:
                rows, independent = next(starts)
            index = evaluator.score(rows).keys.argmin()
            self._end = Tally.empty(np, rows[index]).best
            try:
                self._descend(self.scorer.latest[index], rules)
            finally:
                # A descent that is cut short may hold the best point, which has not converged.
                with np.errstate(all="ignore"):
                    spent = evaluator.spent
                    self._tally = tally.after(np, rules, self._end, spent, independent, resumed)

    def _starts(
        self, generator: np.random.Generator, rules: Rules
    ) -> Iterator[tuple[np.ndarray, bool]]:
        """The candidates for each start, and whether they owe nothing to the best fit."""
        swapped_at = math.inf
        while True:
            tables = [restarts.draw_starts(self.space, generator, 72) for _ in range(_CANDIDATES)]
            for count, rows in enumerate(np.stack(tables, axis=1), 1):
                kept = np.isnan(rows)
                yield np.where(kept, self._best_u(), rows), not kept.any()
                if count % _SCAN_EVERY == 0:
                    yield from ((row[None], False) for row in self._scan(generator, rules))
                    best = self._tally.best
                    if best.cost < 0.999 * swapped_at and self._tally.is_near_bound(np, rules):
                        swapped_at = best.cost
                        yield from ((row[None], False) for row in self._swaps(best.u))

    def _swaps(self, u: np.ndarray) -> Iterator[np.ndarray]:
        """The point with two parameters exchanged, wherever their bounds allow that.

        Two terms of one shape may have taken each other's places, where a bound holds one back.
        """
        for i, j in itertools.combinations(range(len(u)), 2):
            row = u.copy()
            row[[i, j]] = u[[j, i]]
            if ((row >= self.space.lower) & (row <= self.space.upper)).all():
                yield row

    def _scan(self, generator: np.random.Generator, rules: Rules) -> list[np.ndarray]:
        """The lowest other minima along the axes through the best fit."""
        best, dips = self._best_u(), list[tuple[float, np.ndarray]]()
        count = _SCAN_POINTS * (1 + self._tally.is_doubtful(np, rules))
        draws = restarts.draw_along_axes(self.space, generator, count)
        for axis, values in enumerate(np.sort(np.vstack([draws, best]), axis=0).T):
            rows = np.where(np.arange(len(best)) == axis, values[:, None], best)
            costs = self.evaluator.score(rows).keys.imag
            sides = np.pad(costs, 1, constant_values=np.inf)
            is_dip = costs < (1 - 1e-6) * np.minimum(sides[:-2], sides[2:])
            is_dip &= values != best[axis]
            dips += zip(costs[is_dip], rows[is_dip], strict=True)
        return [row for _, row in sorted(dips, key=lambda dip: dip[0])[:_SCAN_STARTS]]

    def _best_u(self) -> np.ndarray:
        return self.space.encode(self.evaluator.best.x)

    def _inspect(self, rows: np.ndarray) -> None:
        """Learn from the first sample's residuals whether data is missing, and their precision."""
        never = np.isnan(rows).all(axis=0) & ~self.scorer.missing
        if never.any() and _holds_nan(self.scorer.objective.args):
            raise ValueError(
                f"args hold NaN, and {never.sum()} of the {len(never)} residuals were NaN at every "
                f"point tried, the first being number {never.argmax()}. To leave missing data out, "
                "pass nan_policy='omit'."
            )
        with np.errstate(over="ignore"):
            finite = rows[np.isfinite(rows)]
            if finite.any() and (finite.astype(np.float32) == finite).all():
                self.space.eps = float(np.finfo(np.float32).eps)

    def _descend(self, residuals: np.ndarray, rules: Rules) -> None:
        """Move `_end` downhill. `residuals` are those at its point."""
        from scipy.optimize import least_squares

        space, scorer, evaluator, loss = self.space, self.scorer, self.evaluator, self.scorer.loss
        present, errors = ~scorer.missing, np.geterr()
        last = np.clip(self._end.u, space.lower, space.upper) / space.width, residuals

        def fun(z: np.ndarray) -> np.ndarray:
            nonlocal last
            if (z != last[0]).any():
                if not np.isfinite(z).all():
                    raise DescentEnded
                with np.errstate(**errors):
                    evaluator.score(z[None] * space.width)
                last = z.copy(), scorer.latest[0]
            return last[1][present]

        def jac(z: np.ndarray) -> np.ndarray:
            """SciPy calls this once for each step that it accepts."""
            r, u, before = fun(z), z * space.width, self._end.cost
            cost = loss.cost(np, r)
            if not np.isfinite(cost) or self._tally.is_hopeless(rules, cost, before - cost):
                raise DescentEnded
            with np.errstate(**errors):
                jacobian = self._jacobian(u, last[1], self._end)[present]
            root = np.sqrt(loss.terms(np, r)[1])
            weighted = jacobian * root[:, None]
            curvature, is_flat = weighted.T @ weighted, ~np.any(weighted.T @ (root * r))
            if not np.isfinite(curvature).all():
                raise DescentEnded
            self._end = End(u, cost, curvature, restarts.correlation(np, root * r), is_flat)
            if is_flat:
                raise DescentEnded
            return jacobian * space.width

        # SciPy's tolerances are partly absolute, so it works in units of each parameter's range.
        with np.errstate(all="ignore"), contextlib.suppress(DescentEnded):
            if np.isfinite(loss.cost(np, residuals[present])):
                solution = least_squares(
                    fun,
                    last[0],
                    jac,
                    (space.lower / space.width, space.upper / space.width),
                    ftol=max(1e-11, 2 * space.eps),
                    xtol=1e-15,
                    gtol=None,
                    x_scale="jac",
                    loss=loss.rho,
                    f_scale=loss.scale,
                    max_nfev=restarts.MOST_STEPS,
                )
                self._end = self._end._replace(converged=np.bool_(solution.status > 0))

    def _jacobian(
        self, u: np.ndarray, residuals: np.ndarray, near: End, finely: bool = False
    ) -> np.ndarray:
        """Exact if JAX gives it cheaply. Otherwise by differences: of second order if `finely`."""
        space, evaluator = self.space, self.evaluator
        pays = self._diff_step is None and (len(residuals) <= _MOST_EXACT or space.eps > 1e-10)
        if pays and self.scorer.objective.is_differentiable():
            exact = evaluator.jacobian(space.decode(u[None])[0])
            if np.isfinite(exact[~self.scorer.missing]).all():
                return exact
        share = (self._diff_step or math.sqrt(space.eps)) ** (2 / 3 if finely else 1)
        # A parameter near zero still needs a step that shows above the other terms' rounding.
        columns = np.diagonal(near.curvature)
        with np.errstate(all="ignore"):
            typical = np.fmin(np.sqrt(columns @ u**2 / columns), space.width)
        typical = typical if columns.any() else 1e-3 * space.width
        size = np.minimum(np.maximum(np.abs(u), typical), 10 * space.width)
        size = np.maximum(share * size, 4 * space.eps * np.abs(u))
        inwards = np.where(u - space.lower < space.upper - u, 1, -1)
        step = inwards * np.minimum(size, space.width / 4)
        points = [u + np.diag(step), u + np.diag(2 * step)][: 1 + finely]
        evaluator.score(np.vstack(points))
        with np.errstate(all="ignore"):
            changes = (self.scorer.latest - residuals).reshape(len(points), space.dim, -1)
            slopes = [c.T / (np.diagonal(p) - u) for c, p in zip(changes, points, strict=True)]
            return 2 * slopes[0] - slopes[1] if finely else slopes[0]

    def _last_jacobian(self) -> np.ndarray | None:
        best = self.evaluator.best
        if not math.isfinite(best.cost):
            return None
        return self._jacobian(self.space.encode(best.x), self.scorer.best, self._tally.best, True)

    def _fields(self, jacobian: Any, status: int | None, ending: str) -> dict[str, Any]:
        space, scorer, evaluator, tally = self.space, self.scorer, self.evaluator, self._tally
        x, residuals, function = evaluator.best.x, scorer.best, scorer.objective
        if function.was_compiled and status is None:
            residuals, evaluator.evals = function.recheck(x), evaluator.evals + 1
        if jacobian is None:
            jacobian = np.full((len(residuals), space.dim), np.nan)
        parts = x, residuals, jacobian, tally.best.converged
        other = space.decode(tally.other_u[None])[0], tally.other_cost
        found = outcome.Found._make(np.asarray(part)[None] for part in (*parts, *other))
        rows = outcome.assess(found, space, scorer.loss, bool(scorer.missing.any()))
        fields = {name: row[0] if row.ndim > 1 else row.item() for name, row in rows.items()}
        fields["status"] = fields["status"] if status is None else status
        fields["message"] = self._message(fields, ending)
        return fields | {"nfev": evaluator.evals, "njev": evaluator.gradients}

    def _message(self, fields: dict[str, Any], ending: str) -> str:
        def names(field: str) -> str:
            return ", ".join(self.space.names[i] for i in self.space.order if fields[field][i])

        if fields["status"] == outcome.NO_FINITE_VALUE:
            return (
                "No point gave finite residuals. If NaN marks missing data, pass nan_policy='omit'."
            )
        missing, status = int(self.scorer.missing.sum()), fields["status"]
        sentences = {
            "Converged to the lowest local minimum found.": status == outcome.CONVERGED,
            "The best descent did not converge.": status == outcome.NOT_CONVERGED,
            ending: True,
            f"Not determined by the data: {names('undetermined')}.": fields["undetermined"].any(),
            f"On a bound: {names('active_mask')}.": fields["active_mask"].any(),
            "A different fit is about as good: see other_x.": fields["ambiguous"],
            f"Left out {missing} of {len(fields['fun'])} residuals as missing.": missing,
            "There are too few residuals to estimate errors.": (
                status == outcome.CONVERGED and np.isnan(fields["x_error"]).any()
            ),
            "The function changed during the search, after it had been compiled.": (
                self.scorer.objective.has_changed
            ),
        }
        return " ".join(sentence for sentence, applies in sentences.items() if applies)


def reserve(dim: int) -> int:
    """The evaluations kept for the errors, and for checking a compiled function."""
    return 2 * dim + 2


def _holds_nan(args: tuple[Any, ...]) -> bool:
    for leaf in jax.tree.leaves(args):
        if hasattr(leaf, "__array__"):
            array = np.asarray(unmasked(leaf))
            if array.dtype.kind == "f" and np.isnan(array).any():
                return True
    return False
