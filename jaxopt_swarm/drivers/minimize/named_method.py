"""`minimize` with a method that the user names: its compiled steps, fed from the evaluator."""

import numpy as np

from jaxopt_swarm.algorithms.registry import name_of
from jaxopt_swarm.base.numerics import key_words
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.drivers.ask_tell.replay import Replay
from jaxopt_swarm.drivers.budget import read_budget
from jaxopt_swarm.drivers.local.evaluator import BatchScores, Evaluator

# With `tol`, a run has converged once the scores of this many steps in a row agree.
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
    allowed = read_budget(algorithm, problem.dim, None, budget)
    replay, calm = Replay(algorithm, problem, key_words(seed), allowed, starts), 0
    with evaluator.stage(name_of(algorithm), budget):
        while not replay.done and calm < _CALM_STEPS:
            before, keys = replay.state, [np.zeros(0, complex)]
            while replay.state is before:
                if len(points := replay.ask()):
                    x = evaluator.space.inside(points.astype(float))
                    if starts is not None and not evaluator.spent:
                        x[: len(starts)] = evaluator.space.nearest(starts)
                    scores = evaluator.score_values(x)
                    replay.tell(_told(evaluator, scores), scores.g, scores.h)
                    keys.append(scores.keys)
            evaluator.end_iteration()
            # The first population does not count, since it may lie on a plateau.
            calm = calm + 1 if before is not None and _agree(evaluator, np.concatenate(keys)) else 0
    return calm >= _CALM_STEPS


def _told(evaluator: Evaluator, scores: BatchScores) -> np.ndarray:
    """The scores, with a finite one for each barred point, so that it ranks by its violation."""
    stand_in = evaluator.best.f if np.isfinite(evaluator.best.f) else 0.0
    return np.where(scores.barred, stand_in, scores.f)


def _agree(evaluator: Evaluator, keys: np.ndarray) -> bool:
    """Whether the middle feasible score of a step is the best so far, within `tol`."""
    costs = np.sort(keys.imag[keys.real == 0])
    return len(costs) > 1 and evaluator.stops.agree(evaluator.best.cost, costs[len(costs) // 2])
