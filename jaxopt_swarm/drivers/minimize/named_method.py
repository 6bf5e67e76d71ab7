"""`minimize` with a method that the user names: its compiled steps, fed from the evaluator."""

import numpy as np

from jaxopt_swarm.algorithms.registry import name_of
from jaxopt_swarm.base.keys import key_words
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.drivers.ask_tell.replay import Replay
from jaxopt_swarm.drivers.local.evaluator import BatchScores, Evaluator

_CALM_STEPS = 3


def run_algorithm(
    evaluator: Evaluator,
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
    with evaluator.stage(name_of(algorithm), budget):
        for _ in range(steps + 1):
            before, keys = replay.state, [np.zeros(0, complex)]
            while replay.state is before:
                if len(points := replay.ask()):
                    x = evaluator.space.inside(points.astype(float))
                    if starts is not None and not asked:
                        x[: len(starts)] = evaluator.space.nearest(starts)
                    scores = evaluator.score_values(x)
                    replay.tell(_told(evaluator, scores), scores.g, scores.h)
                    asked += len(x)
                    keys.append(scores.keys)
            evaluator.end_iteration()
            # A population that has not yet left a plateau agrees, too.
            calm = calm + 1 if before is not None and _agree(evaluator, np.concatenate(keys)) else 0
            if calm >= _CALM_STEPS or asked >= budget:
                break
    return calm >= _CALM_STEPS


def _told(evaluator: Evaluator, scores: BatchScores) -> np.ndarray:
    """NaN would rank a barred point last. Any finite score lets its violation guide the search."""
    stand_in = evaluator.best.f if np.isfinite(evaluator.best.f) else 0.0
    return np.where(scores.barred, stand_in, scores.f)


def _agree(evaluator: Evaluator, keys: np.ndarray) -> bool:
    """Whether the middle feasible score of a step is the best so far, within `tol`."""
    costs = np.sort(keys.imag[keys.real == 0])
    return len(costs) > 1 and evaluator.stops.agree(evaluator.best.cost, costs[len(costs) // 2])
