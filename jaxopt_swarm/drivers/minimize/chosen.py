"""`minimize` with a method that the user names: its compiled steps, fed from the ledger."""

import numpy as np

from jaxopt_swarm.algorithms.registry import name_of
from jaxopt_swarm.base.keys import key_words
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.drivers.ask_tell.replay import Replay
from jaxopt_swarm.drivers.minimize.ledger import Ledger, Scores

_CALM_STEPS = 3


def run_algorithm(
    ledger: Ledger,
    algorithm: Algorithm,
    problem: Problem,
    budget: int,
    seed: int,
    starts: np.ndarray | None,
) -> bool:
    """One run. Returns whether it ended early, with the scores of its steps within `tol`."""
    steps = algorithm.steps_for(budget, problem.dim)
    replay = Replay(algorithm, problem, key_words(seed), steps, starts, budget)
    asked = calm = 0
    with ledger.stage(name_of(algorithm), budget):
        for _ in range(steps + 1):
            before, keys = replay.state, [np.zeros(0, complex)]
            while replay.state is before:
                if len(points := replay.ask()):
                    x = ledger.space.inside(points.astype(float))
                    if starts is not None and not asked:
                        x[: len(starts)] = ledger.space.nearest(starts)
                    scores = ledger.score_values(x)
                    replay.tell(_told(ledger, scores), scores.g, scores.h)
                    asked += len(x)
                    keys.append(scores.keys)
            ledger.end_iteration()
            # A population that has not yet left a plateau agrees, too.
            calm = calm + 1 if before is not None and _agree(ledger, np.concatenate(keys)) else 0
            if calm >= _CALM_STEPS or asked >= budget:
                break
    return calm >= _CALM_STEPS


def _told(ledger: Ledger, scores: Scores) -> np.ndarray:
    """NaN would rank a barred point last. Any finite score lets its violation guide the search."""
    stand_in = ledger.best.f if np.isfinite(ledger.best.f) else 0.0
    return np.where(scores.barred, stand_in, scores.f)


def _agree(ledger: Ledger, keys: np.ndarray) -> bool:
    """Whether the middle feasible score of a step is the best so far, within `tol`."""
    costs = np.sort(keys.imag[keys.real == 0])
    return len(costs) > 1 and ledger.stops.agree(ledger.best.cost, costs[len(costs) // 2])
