"""How a search ended, and the `OptimizeResult` that says so."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_swarm.core.host.batches import FunctionStopped
from jaxopt_swarm.drivers.minimize.function import CHANGED
from jaxopt_swarm.drivers.minimize.ledger import Ledger, Point
from jaxopt_swarm.drivers.minimize.noise import Estimate
from jaxopt_swarm.drivers.minimize.stops import Halted

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_FINISHED, _INFEASIBLE, _NO_FINITE_VALUE, _STOPPED, _INTERRUPTED = range(5)


class _CalledOff(Exception):
    """The callback has asked to stop."""


class Outcome:
    """Follows one search. `as_given` turns flat values into what the user's function takes."""

    def __init__(
        self, ledger: Ledger, as_given: Callable[[np.ndarray], Any], seed: int, noisy: bool
    ) -> None:
        self._ledger, self._as_given, self._seed, self._noisy = ledger, as_given, seed, noisy
        self._status, self._ending = _FINISHED, "Finished."
        self._estimate: Estimate | None = None

    def report_to(self, wants_to_stop: Callable[[Any, float], bool]) -> None:
        ledger = self._ledger

        def on_iteration() -> None:
            if wants_to_stop(self._result(ledger.best), ledger.spent / ledger.max_evals):
                raise _CalledOff
            for function in ledger.scorer.functions:
                function.check_unchanged(retrace=False)

        ledger.on_iteration = on_iteration

    def follow(self, search: Callable[[], Estimate | None]) -> None:
        """Run the search, and note what ends it early, so long as there is a point to return."""
        try:
            self._estimate = search()
        except Halted as halted:
            self._ending = str(halted)
        except _CalledOff:
            self._status, self._ending = _STOPPED, "Stopped by the callback."
        except FunctionStopped as stopped:
            if not self._ledger.spent:
                raise stopped.original from None
            self._status, self._ending = _STOPPED, "Stopped by StopIteration from a function."
        except KeyboardInterrupt:
            if not self._ledger.spent:
                raise
            self._status, self._ending = _INTERRUPTED, "Interrupted; x is the best point so far."

    def final(self) -> "OptimizeResult":
        ledger, scorer = self._ledger, self._ledger.scorer
        self._warn_of_changes()
        best = self._estimate.point if self._estimate else ledger.best
        status, ending = self._status, self._ending
        if status == _FINISHED and not best.feasible:
            status, ending = _NO_FINITE_VALUE, "The objective gave no finite value."
            if math.isfinite(best.cost):
                status = _INFEASIBLE
                ending = "No feasible point was found; x is the least violating one."
        reason, method = scorer.objective.plain_because, " + ".join(ledger.stages)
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
        )
        return result

    def _result(self, best: Point) -> "OptimizeResult":
        from scipy.optimize import OptimizeResult

        return OptimizeResult(
            x=self._as_given(best.x.copy()),
            fun=best.f,
            maxcv=best.violation,
            nfev=self._ledger.evals,
            njev=self._ledger.gradients,
            nit=self._ledger.iterations,
        )

    def _warn_of_changes(self) -> None:
        functions = self._ledger.scorer.functions
        for function in functions:
            function.check_unchanged(retrace=True)
        if any(function.plain_because == CHANGED for function in functions):
            warnings.warn(
                "A function changed during the search, after it had been compiled: values up to "
                "then came from its first form. Return a plain float from it to have it called "
                "every time.",
                RuntimeWarning,
                stacklevel=4,
            )
