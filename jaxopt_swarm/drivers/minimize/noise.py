"""Minimising a noisy function: no single value is believed, and the answer is measured afresh."""

import collections
import contextlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxopt_swarm.algorithms.operators.gaussian import default_pop_size
from jaxopt_swarm.drivers.local.evaluator import BatchScores, Evaluator, ScoredPoint
from jaxopt_swarm.drivers.local.solver import LocalSolver
from jaxopt_swarm.drivers.local.stops import OutOfTime
from jaxopt_swarm.drivers.minimize.methods import cmaes
from jaxopt_swarm.drivers.minimize.strategies import Strategy

# The search takes this share of the budget and of the time. Of the rest, two thirds go to choosing
# a point and a third to measuring it.
SEARCH_SHARE = 0.85
# The distribution widens while its values vary by less than this many times the noise's variance.
_SIGNAL, _WIDENING = 3, 1.15
_KEPT_BATCHES = 2000
_SINGLE_CANDIDATES = 4


class Estimate(NamedTuple):
    point: ScoredPoint  # its f is a mean of values that played no part in choosing it
    error: float  # the standard error of that mean


def search_noisy(strategy: Strategy, starts: np.ndarray | None, budget: int) -> None:
    """The default strategy: one run with a population large enough to average the noise out."""
    evaluator, space, end = strategy.evaluator, strategy.space, strategy.evaluator.spent + budget
    starts = strategy.first_sample(starts)
    if not strategy.suits_cmaes:
        strategy.evolve(end - evaluator.spent, starts)
        return
    size = max(budget // (50 + 15 * space.dim), default_pop_size(space.dim))
    gaussian = cmaes.centred_on(space, space.encode(evaluator.best.x), 0.25)
    with evaluator.stage("cmaes", end - evaluator.spent):
        variance = None  # a running estimate of the noise's variance
        for costs in cmaes.generations(evaluator, strategy.generator, gaussian, size):
            centre = space.lower + space.width * cmaes.fold(gaussian.mean)
            one, other = evaluator.score(np.array([centre, centre])).f.tolist()
            sample = (one - other) * (one - other) / 2
            if math.isfinite(sample) and math.isfinite(costs[-1]):
                variance = sample if variance is None else 0.8 * variance + 0.2 * sample
                # Ranks say nothing once the noise drowns the differences between the points.
                if costs.var() < _SIGNAL * variance:
                    gaussian.sigma *= _WIDENING


def estimated(strategy: Strategy, run: Callable[[], object]) -> Estimate | None:
    """Run a search, choose among the points that it favoured at the end, and measure that one."""
    evaluator, stops = strategy.evaluator, strategy.evaluator.stops
    batches: collections.deque[tuple[np.ndarray, np.ndarray]]
    batches = collections.deque(maxlen=_KEPT_BATCHES)

    def keep(x: np.ndarray, scores: BatchScores) -> None:
        best = scores.keys.argsort()[: (len(x) + 1) // 2]
        batches.append((x[best], scores.keys[best]))

    evaluator.on_batch.append(keep)
    now, deadline = time.monotonic(), stops.deadline
    stops.deadline = now + SEARCH_SHARE * (deadline - now)
    with contextlib.suppress(OutOfTime):
        run()
    evaluator.on_batch.remove(keep)
    # If time ran out, the rest is sized by what the search could afford.
    stops.deadline, estimate = math.inf, None
    rest = min(evaluator.remaining, max(evaluator.spent * (1 / SEARCH_SHARE - 1), 6))
    with evaluator.stage("repeated measurement", rest):
        candidates = _candidates(strategy, list(batches), rest / 3)
        estimate = _measure(evaluator, _choose(evaluator, candidates), evaluator.remaining)
    return estimate


def _candidates(
    strategy: Strategy, batches: list[tuple[np.ndarray, np.ndarray]], allowance: float
) -> list[np.ndarray]:
    """The means of the last half, the last 15% and the last batch; then the best recent points."""
    evaluator, space = strategy.evaluator, strategy.space
    points = []
    for share in (0.5, 0.15, 0.0):
        late = np.vstack([x for x, _ in batches[-max(int(share * len(batches)), 1) :]])
        points.append(space.decode(space.encode(late).mean(axis=0)[None])[0])
    x, keys = map(np.concatenate, zip(*batches[-max(len(batches) // 4, 1) :], strict=True))
    points += [*x[keys.argsort()[:_SINGLE_CANDIDATES]], evaluator.best.x]
    points = list({point.tobytes(): point for point in points}.values())
    if not evaluator.scorer.constrained:
        return points
    local = LocalSolver(evaluator, strategy.generator)
    restored = [local.restore(point, allowance / len(points)) for point in points]
    return [point.x for point in restored if point and point.feasible] or [evaluator.best.x]


def _choose(evaluator: Evaluator, candidates: list[np.ndarray]) -> np.ndarray:
    """The first candidate that is not significantly worse than the best, after two rounds."""
    costs: list[list[float]] = [[] for _ in candidates]
    alive, allowance = np.arange(len(candidates)), evaluator.remaining // 3
    for _ in range(2):
        repeats = allowance // len(alive)
        if len(alive) == 1 or repeats < 2:
            break
        for index in alive:
            costs[index].extend(_repeated(evaluator, candidates[index], repeats).keys.imag)
        with np.errstate(invalid="ignore", over="ignore"):
            table = np.array([costs[index] for index in alive])
            means, variances = table.mean(axis=1), table.var(axis=1, ddof=1) / table.shape[1]
        best = means.argmin()
        if not math.isfinite(variances[best]):
            return evaluator.best.x
        alive = alive[means <= means[best] + 2 * np.sqrt(variances + variances[best])]
    return candidates[alive[0]]


def _measure(evaluator: Evaluator, x: np.ndarray, repeats: int) -> Estimate | None:
    if repeats < 1:
        return None
    scores = _repeated(evaluator, x, repeats)
    usable = np.flatnonzero(np.isfinite(scores.f))
    if not len(usable):
        return None
    f, point = scores.f[usable], evaluator.point(np.tile(x, (repeats, 1)), scores, usable[0])
    error = float(f.std(ddof=1)) / math.sqrt(len(f)) if len(f) > 1 else math.nan
    return Estimate(point._replace(f=float(f.mean())), error)


def _repeated(evaluator: Evaluator, x: np.ndarray, count: int) -> BatchScores:
    return evaluator.score_values(np.tile(x, (count, 1)))
