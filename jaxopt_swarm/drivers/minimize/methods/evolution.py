"""Differential evolution that adapts to its success rate, in a shrinking population.

The scheme is that of L-SRTDE (Stanovov and Semenkin, 2024), with the ordered mutation and the
Cauchy nudges that RDEx (Tao and others, 2025) adds. It is tuned for `minimize`, and is neither.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxopt_swarm.core.problem.violations import judge
from jaxopt_swarm.drivers.local.evaluator import BatchScores, Evaluator

_FINAL_SIZE = 4
_SLOTS = 5  # in the memory of F and CR
_LATE = 0.7  # the share of a run after which mutation is ordered
_NUDGED = 0.4  # the share of trials whose inherited coordinates are nudged
_NUDGE = 5e-4  # the scale of a nudge, as a share of a range


def first_size(dim: int, budget: int) -> int:
    """L-SHADE's size, unless that leaves too few generations or takes too much memory."""
    return max(min(18 * min(dim, 100), budget // 80), 3 * _FINAL_SIZE)


class Evolution:
    """Two populations: the newest trials that succeeded, and the best ones ever, in order.

    Args:
        balanced: rank infeasible points by the sum of their violations, each against its usual
            size, so that the constraints' units do not matter. Otherwise, by the largest one.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        generator: np.random.Generator,
        u: np.ndarray,
        scores: BatchScores,
        balanced: bool,
    ) -> None:
        self._evaluator, self._space, self._generator = evaluator, evaluator.space, generator
        sizes = np.abs(np.hstack([scores.g, scores.h]))
        sizes = np.ma.median(np.ma.masked_where(~(sizes > 0) | np.isinf(sizes), sizes), axis=0)
        self._weights = 1 / np.ma.filled(sizes, 1.0) if balanced else np.zeros(0)
        keys = self._keys(scores)
        order = keys.argsort()
        self.newest, self._newest_keys = u[order], keys[order]
        self.elite, self.elite_keys = u[order], keys[order]
        # Remembered means of F and CR. The last pair never changes.
        self._F_memory, self._CR_memory = np.ones(_SLOTS + 1), np.ones(_SLOTS + 1)
        self._F_memory[-1] = self._CR_memory[-1] = 0.9
        self._success, self._slot, self._oldest = 0.5, 0, 0

    def steps(self, budget: int) -> Iterator[None]:
        """Propose about `budget` points, or stop early if the population has converged."""
        first = used = len(self.newest)
        start = self._evaluator.spent - first
        while used < budget and not self._has_converged():
            # Progress is measured by the proposals or by the evaluations, whichever is more:
            # a repeated point costs nothing, and the caller may spend between steps.
            used = max(used, self._evaluator.spent - start) + len(self.newest)
            size = round(first + (_FINAL_SIZE - first) * min(used / budget, 1))
            self._step((used - len(self.newest)) / budget, min(size, first))
            self._evaluator.end_iteration()
            yield

    @property
    def spread(self) -> float:
        """The elite's widest extent, as a share of a range."""
        return float(((self.elite.max(axis=0) - self.elite.min(axis=0)) / self._space.width).max())

    @np.errstate(invalid="ignore", over="ignore")
    def _keys(self, scores: BatchScores) -> np.ndarray:
        """The sort keys, with the sum of the weighted violations in place of the largest one."""
        if not len(self._weights):
            return scores.keys
        total = judge(np, scores.g, scores.h, self._evaluator.scorer.eq_tol)[1] @ self._weights
        keys = scores.keys.copy()
        keys.real = np.where(keys.real < np.inf, np.fmin(total, np.finfo(float).max), np.inf)
        return keys

    def _has_converged(self) -> bool:
        best, worst = complex(self.elite_keys[0]), complex(self.elite_keys[-1])
        if best.real != worst.real or best.imag == math.inf:
            return False
        enough = 1e3 * self._space.eps * abs(best.imag)
        enough += 1e-4 * (best.imag - self._evaluator.best.cost) * (best.real == 0)
        return worst.imag - best.imag <= enough or self._evaluator.stops.agree(
            best.imag, worst.imag
        )

    def _step(self, progress: float, next_size: int) -> None:
        space, generator = self._space, self._generator
        size, dim = self.newest.shape
        chosen = generator.integers(size, size=size)
        parents, parent_keys = self.newest[chosen], self._newest_keys[chosen]
        target, difference, F, CR = (
            self._broad_moves() if progress < _LATE else self._ordered_moves(progress)
        )
        crossed = generator.random((size, dim)) < CR[:, None]
        crossed[np.arange(size), generator.integers(dim, size=size)] = True
        trials = parents.copy()
        # The parents were drawn at random, so the first rows are a random share.
        nudged = int(_NUDGED * size)
        trials[:nudged] += _NUDGE * space.width * generator.standard_cauchy((nudged, dim))
        trials = np.where(crossed, parents + F[:, None] * (target - parents + difference), trials)
        outside = (trials < space.lower) | (trials > space.upper)
        if outside.any():
            # Drawing afresh keeps the members varied; going halfway nears an optimum on a bound.
            halfway = (parents + np.clip(trials, space.lower, space.upper)) / 2
            back = space.sample(generator, size) if progress < _LATE else halfway
            trials = np.where(outside, back, trials)

        keys = self._keys(self._evaluator.score(trials))
        won = np.flatnonzero(keys <= parent_keys)
        self._success = len(won) / size
        self._remember(_gains(parent_keys[won], keys[won]), F[won], crossed[won].mean(axis=1))
        self._admit(trials[won], keys[won], next_size)

    def _broad_moves(self) -> tuple[np.ndarray, ...]:
        """The more that succeeds, the longer the steps and the fewer the members moved towards."""
        size = len(self.newest)
        draws, (F_noise, CR_noise) = self._draws(4)
        leaders = max(2, int(0.7 * size * math.exp(-7 * self._success)))
        target = self.elite[(draws[0] * leaders).astype(int)]
        rank = (np.log1p(draws[1] * math.expm1(-3)) * (-size / 3)).astype(int)
        difference = self.newest[self._newest_keys.argsort()[rank]]
        difference -= self.elite[(draws[2] * size).astype(int)]
        F = 0.4 + 0.25 * math.tanh(5 * self._success) + 0.02 * F_noise
        return (
            target,
            difference,
            F,
            self._CR_memory[(draws[3] * _SLOTS).astype(int)] + 0.05 * CR_noise,
        )

    def _ordered_moves(self, progress: float) -> tuple[np.ndarray, ...]:
        """Of three members, move towards the best, and add the middle one minus the worst."""
        size = len(self.newest)
        draws, (_, CR_noise) = self._draws(5)
        leader = (draws[0] * max(2, int(0.17 * size * (1 - progress / 2)))).astype(int)
        a, b = ((1 - np.sqrt(1 - draws[1:3])) * size).astype(int)
        three = np.array([leader, size + self._newest_keys.argsort()[a], b])
        order = np.append(self.elite_keys, self._newest_keys)[three].argsort(axis=0)
        best, middle, worst = np.vstack([self.elite, self.newest])[three[order, np.arange(size)]]
        slot = (draws[3] * (_SLOTS + 1)).astype(int)
        # F is drawn from the positive part of a Cauchy distribution about the remembered F.
        lowest = -np.arctan(10 * self._F_memory[slot])
        F = self._F_memory[slot] + 0.1 * np.tan(lowest + (np.pi / 2 - lowest) * draws[4])
        return best, middle - worst, np.minimum(F, 1), self._CR_memory[slot] + 0.1 * CR_noise

    def _draws(self, uniforms: int) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.newest)
        return self._generator.random((uniforms, size)), self._generator.standard_normal((2, size))

    def _remember(self, gains: np.ndarray, F: np.ndarray, CR: np.ndarray) -> None:
        if gains @ F > 0:
            self._F_memory[self._slot] = (gains @ F**2) / (gains @ F)
            self._CR_memory[self._slot] += (gains @ CR**2) / (gains @ CR)
            self._CR_memory[self._slot] /= 2
            self._slot = (self._slot + 1) % _SLOTS

    def _admit(self, winners: np.ndarray, keys: np.ndarray, size: int) -> None:
        rows = (self._oldest + np.arange(len(keys))) % len(self.newest)
        self.newest[rows], self._newest_keys[rows] = winners, keys
        self._oldest = (self._oldest + len(keys)) % len(self.newest)
        if size < len(self.newest):
            kept = np.sort(self._newest_keys.argsort()[:size])
            self.newest, self._newest_keys = self.newest[kept], self._newest_keys[kept]
        # New members come first among equals, so that the elite can cross a plateau.
        keys = np.append(keys, self.elite_keys)
        kept = keys.argsort(kind="stable")[:size]
        self.elite, self.elite_keys = np.vstack([winners, self.elite])[kept], keys[kept]


def _gains(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How much each trial beat its parent by, in violation or else in cost, scaled to 1."""
    with np.errstate(invalid="ignore", over="ignore"):
        change = before - after
    gains = np.where(change.real > 0, change.real, change.imag)
    gains[~np.isfinite(gains)] = 0
    return gains / (gains.max(initial=0) or 1)
