"""How a search ended, and the `OptimizeResult` that says so."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_swarm.core.host.functions import FunctionStopped, raising_as_itself
from jaxopt_swarm.core.problem.violations import judge
from jaxopt_swarm.drivers.local.evaluator import Evaluator, ScoredPoint
from jaxopt_swarm.drivers.local.stops import OutOfTime, SearchEnded
from jaxopt_swarm.drivers.minimize.noise import Estimate

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_FINISHED, _INFEASIBLE, _NO_FINITE_VALUE, _STOPPED, _INTERRUPTED = range(5)
_USED_BUDGET = "Finished."
_NAMED = 5  # The message names this many broken constraints, and `violations` all of them.


class StoppedByCallback(SearchEnded):
    """The callback has asked to stop."""


class Reporter:
    """Follows one search, and builds its result.

    `as_given` turns flat values into what the user's function takes.
    """

    def __init__(
        self, evaluator: Evaluator, as_given: Callable[[np.ndarray], Any], seed: int, noisy: bool
    ) -> None:
        self._evaluator, self._as_given, self._seed, self._noisy = evaluator, as_given, seed, noisy
        self._status, self._ending = _FINISHED, _USED_BUDGET
        self._estimate: Estimate | None = None
        self._is_out_of_time = False

    def report_to(self, wants_to_stop: Callable[[Any, float], bool]) -> None:
        evaluator = self._evaluator

        def on_iteration() -> None:
            if wants_to_stop(self._result(evaluator.best), evaluator.spent / evaluator.max_evals):
                raise StoppedByCallback("Stopped by the callback.")
            for function in evaluator.scorer.functions:
                function.notice_changes()

        evaluator.on_iteration = on_iteration

    def show_progress(self, update: Callable[..., None]) -> None:
        evaluator = self._evaluator

        def on_batch(*_: Any) -> None:
            best = evaluator.best
            standing = f"best {best.f:.8g}" if best.feasible else "nothing feasible yet"
            update(evaluator.spent, evaluator.max_evals, standing)

        evaluator.on_batch.append(on_batch)

    def follow(self, search: Callable[[], Estimate | None]) -> None:
        """Run the search, and note what ended it. With no point to return, an error is raised."""
        try:
            self._estimate = search()
        except SearchEnded as ended:
            self._status = _STOPPED if isinstance(ended, StoppedByCallback) else _FINISHED
            self._ending, self._is_out_of_time = str(ended), isinstance(ended, OutOfTime)
        except FunctionStopped as stopped:
            if not self._evaluator.spent:
                raise stopped.original from None
            self._status, self._ending = _STOPPED, "Stopped by StopIteration from a function."
        except KeyboardInterrupt:
            if not self._evaluator.spent:
                raise
            self._status, self._ending = _INTERRUPTED, "Interrupted; x is the best point so far."

    def final(self) -> "OptimizeResult":
        evaluator, scorer = self._evaluator, self._evaluator.scorer
        best = self._rechecked_best()
        status, ending, violations = self._status, self._ending, self._violations(best)
        if status == _FINISHED and not best.feasible:
            status, ending = _NO_FINITE_VALUE, "The objective gave no finite value."
            if math.isfinite(best.cost):
                status = _INFEASIBLE
                ending = "No feasible point was found; x is the least violating one."
                ending += _listing(violations)
        elif self._was_still_improving():
            limit = "max_time" if self._is_out_of_time else "max_evals"
            ending = f"Used up {limit} while still improving: more may give a better answer."
        reason, method = scorer.objective.plain_because, " + ".join(evaluator.stages)
        path = f"called from Python, as {reason}" if reason else "compiled by JAX"
        message = f"{ending} Used {method}. The objective was {path}."
        if any(function.needs_float32 for function in scorer.functions):
            message += " The search was in float32, since a function fails in float64."
        result = self._result(best)
        if self._noisy:
            result.fun_error = self._estimate.error if self._estimate else math.nan
            if not self._estimate:
                message += " fun is the best single value, which the noise flatters."
        result.update(
            success=status == _FINISHED,
            status=status,
            message=message,
            method=method,
            backend="python" if reason else "jax",
            seed=self._seed,
            violations=violations,
        )
        return result

    def _was_still_improving(self) -> bool:
        """Whether a limit ended the search soon after a gain that no descent has finished."""
        evaluator = self._evaluator
        is_cut = self._is_out_of_time or self._ending == _USED_BUDGET
        is_recent = evaluator.last_gain > 0.9 * evaluator.spent
        return is_cut and is_recent and not (evaluator.is_at_rest or self._noisy)

    def _violations(self, point: ScoredPoint) -> dict[str, float]:
        """By how much each broken constraint is missed, the worst first."""
        scorer, names = self._evaluator.scorer, []
        kinds = zip(("ineq", "eq"), (point.g, point.h), scorer.constraints.names(), strict=True)
        for kind, values, given in kinds:
            # A host problem's own constraints come first.
            own = len(values) - len(given)
            names += [f"{kind}[{entry}]" if own > 1 else kind for entry in range(own)] + given
        residuals, excess = judge(np, point.g, point.h, scorer.eq_tol)
        amounts = np.where(np.isnan(residuals), np.inf, residuals)
        return {names[i]: float(amounts[i]) for i in np.argsort(-amounts, stable=True) if excess[i]}

    def _result(self, best: ScoredPoint) -> "OptimizeResult":
        from scipy.optimize import OptimizeResult

        return OptimizeResult(
            x=self._as_given(best.x.copy()),
            fun=best.f,
            maxcv=best.violation,
            nfev=self._evaluator.evals,
            njev=self._evaluator.gradients,
            nit=self._evaluator.iterations,
        )

    def _rechecked_best(self) -> ScoredPoint:
        evaluator, scorer = self._evaluator, self._evaluator.scorer
        claimed = self._estimate.point if self._estimate else evaluator.best
        best = raising_as_itself(evaluator.recheck, claimed)
        if any(function.has_changed for function in scorer.functions):
            warnings.warn(
                "A function changed during the search, after it had been compiled, so x may have "
                "been chosen by its first form. Return a plain float from it to have it called "
                "every time.",
                RuntimeWarning,
                stacklevel=4,
            )
        if scorer.objective.has_changed:
            self._estimate = None
        # A mean of noisy values is worth more than the one value that checked it.
        return best._replace(f=claimed.f) if self._estimate else best


def _listing(violations: dict[str, float]) -> str:
    parts = [f"{name} by {amount:.3g}" for name, amount in list(violations.items())[:_NAMED]]
    if len(violations) > _NAMED:
        parts.append(f"and {len(violations) - _NAMED} more")
    return f" It violates {', '.join(parts)}." if parts else ""
