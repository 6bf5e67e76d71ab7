"""How `minimize` spends its budget when the user names no method."""

import math

import numpy as np

from jaxopt_swarm.algorithms.operators.gaussian import default_pop_size
from jaxopt_swarm.drivers.local.evaluator import Evaluator, ScoredPoint
from jaxopt_swarm.drivers.local.solver import LocalSolver
from jaxopt_swarm.drivers.local.stops import CONVERGED, SearchEnded
from jaxopt_swarm.drivers.minimize.methods import cmaes
from jaxopt_swarm.drivers.minimize.methods.evolution import Evolution, first_size
from jaxopt_swarm.drivers.minimize.methods.hopping import BasinHopping
from jaxopt_swarm.drivers.minimize.methods.sweep import looks_separable, sweep

# Beyond this many variables, CMA-ES's update costs too much and its learning takes too long.
_LARGEST_FOR_CMAES = 100
# Beyond this many, no other method converges soon, so the first descent may take the whole budget.
_LARGEST_PROBED = 20
# Evaluations for each variable: in one round of evolution, and the fewest that make one worthwhile.
_ROUND, _SHORTEST_ROUND = 1500, 500
# With `tol`, the runs that end at the best value vote to stop. A descent has one vote, and a
# population has all three.
_ENOUGH_VOTES = 3
# The search gives up after this many rounds in a row that meet only known points.
_IDLE_ROUNDS = 20
_ENUMERATED_AT_ONCE = 64
_COMPARED = 24  # points of each kind, when two ways of sampling are compared


class Strategy:
    """The stages of one call, which share an evaluator and a random generator."""

    def __init__(self, evaluator: Evaluator, generator: np.random.Generator, polish: bool) -> None:
        self.evaluator, self.generator, self.space = evaluator, generator, evaluator.space
        self._local = LocalSolver(evaluator, generator) if polish else None
        self._dim = evaluator.space.dim
        self._per_gradient = self._dim + 1  # the evaluations that one takes by finite differences
        self._is_continuous_box = not (evaluator.scorer.constrained or self.space.discrete.any())
        self._ends: list[tuple[float, int]] = []  # the cost where each run ended, and its votes
        self._hopping = None
        if self._local and self._local.dim:
            self._hopping = BasinHopping(evaluator, generator, self._local, self._vote)

    @property
    def suits_cmaes(self) -> bool:
        return self._is_continuous_box and 0 < self._dim <= _LARGEST_FOR_CMAES

    def run(self, starts: np.ndarray | None) -> None:
        evaluator = self.evaluator
        with evaluator.stage(None, evaluator.remaining):
            starts = self.first_sample(starts)
            if self.space.size <= evaluator.max_evals:
                self._exhaust(starts)
            elif self._is_continuous_box:
                self._portfolio(starts)
            else:
                self._rounds(starts)

    def first_sample(self, starts: np.ndarray | None) -> np.ndarray | None:
        """Score the user's starting points and some random ones. Returns the user's, made legal."""
        x = self._random_points(default_pop_size(self._dim))
        if starts is not None:
            starts = self.space.nearest(starts)
            x = np.vstack([starts, x[len(starts) :]])
        with self.evaluator.stage("random points", self.evaluator.remaining):
            self.evaluator.score_values(x)
            self.evaluator.end_iteration()
        return starts

    def polish_allowance(self, budget: float) -> int:
        return int(min(budget // 10, 200 * self._per_gradient)) if self._local else 0

    def refine(self, point: ScoredPoint, allowance: float) -> None:
        if self._local and math.isfinite(point.cost):
            with self.evaluator.stage(None, allowance):
                found = self._local.descend(point.x, allowance, finely=True)
                best = found if found and found.rank <= point.rank else point
                self._local.try_neighbours(best, allowance)

    def stop_if_converged(self, claimed: float) -> None:
        """End the search, unless descents from the best point show that `claimed` can be beaten."""
        evaluator = self.evaluator
        if not self._local:
            raise SearchEnded("The best values agree within tol. No descent has checked them.")
        self._local.finish(evaluator.best)
        if self._local.came_to_rest and evaluator.stops.agree(evaluator.best.cost, claimed):
            raise SearchEnded(CONVERGED)

    def evolve(
        self, budget: float, starts: np.ndarray | None, balanced: bool = True
    ) -> Evolution | None:
        """One run of differential evolution. None if the budget did not cover its first members."""
        evaluator, budget = self.evaluator, math.ceil(min(budget, self.evaluator.remaining))
        x, evolution, narrow = self._random_points(first_size(self._dim, budget)), None, 1e-2
        if starts is not None:
            x = np.vstack([starts, x[len(starts) :]])
        with evaluator.stage("adaptive DE", budget):
            scores = evaluator.score_values(x)
            evolution = Evolution(evaluator, self.generator, self.space.encode(x), scores, balanced)
            for _ in evolution.steps(budget):
                if self._is_continuous_box and self._local and evolution.spread < narrow:
                    if self._in_one_basin(self._local, evolution):
                        break
                    if found := self._take_over(evolution, 200 * self._dim):
                        self.refine(found, 80 * self._per_gradient)
                    narrow = 0
        return evolution

    def _exhaust(self, starts: np.ndarray | None) -> None:
        """Try every point. A search comes first, since it may reach the `target` sooner."""
        evaluator, size = self.evaluator, int(self.space.size)
        if size > 10 * _ENUMERATED_AT_ONCE:
            self._round(size / 4, starts)
        with evaluator.stage("enumeration", evaluator.remaining):
            order = self.generator.permutation(size)
            for first in range(0, size, _ENUMERATED_AT_ONCE):
                evaluator.score_values(
                    self.space.numbered(order[first : first + _ENUMERATED_AT_ONCE])
                )
                evaluator.end_iteration()
            raise SearchEnded("Tried every point.")

    def _rounds(self, starts: np.ndarray | None) -> None:
        """Descents and evolution take turns, and whichever does better gets more of the budget."""
        evaluator, patience = self.evaluator, 8
        allowance = max(evaluator.remaining / 3, _SHORTEST_ROUND * self._dim)
        if self.space.discrete.any():
            allowance /= 3
        else:
            long = evaluator.remaining if self._dim > _LARGEST_PROBED else 100 * self._per_gradient
            self._descend(evaluator.best.x, long)
        idle = 0
        while evaluator.remaining and idle < _IDLE_ROUNDS:
            before = evaluator.spent
            hopped = self._hop(allowance, patience)
            rounds = min(max(evaluator.remaining // (_ROUND * self._dim), 1), 8)
            share = math.ceil(evaluator.remaining / rounds)
            seems_infeasible = rounds == 1 and not evaluator.best.feasible
            evolved = self._round(0.8 * share if seems_infeasible else share, starts)
            if seems_infeasible and not evaluator.best.feasible:
                # The answer is now the point whose largest violation is least.
                self.evolve(evaluator.remaining, evaluator.best.x[None], balanced=False)
            if hopped and evolved and hopped.clearly_beats(evolved, 1e-6):
                allowance, patience = 4 * share, 4 * patience
            else:
                allowance, patience = share / 4, 8
            starts, idle = None, idle + 1 if evaluator.spent == before else 0

    def _hop(self, allowance: float, patience: int) -> ScoredPoint | None:
        if not self._hopping:
            return None
        self._hopping.offer(self.evaluator.best)
        return self._hopping.run(allowance, patience)

    def _portfolio(self, starts: np.ndarray | None) -> None:
        """Probe the landscape, then use methods whose strengths differ, each while it pays."""
        evaluator, dim = self.evaluator, self._dim
        unfinished, one_valley = None, self._probe()
        is_loose = self._local and self._favours_small_values()
        if is_loose:
            self._hop(0.7 * evaluator.remaining, 8)
        if one_valley or evaluator.remaining < _SHORTEST_ROUND * dim:
            self._follow_valley(0.1)
        else:
            unfinished = evaluator.best
        if self._local and looks_separable(evaluator, self.generator):
            self._sweep(0.3 * evaluator.max_evals, every_line=True)
        size = usual = default_pop_size(dim)
        while evaluator.remaining:
            # Rounds grow, so that an early stop finds at least one of them complete.
            share = min(evaluator.remaining, max(2 * _ROUND * dim, evaluator.spent))
            if share >= _SHORTEST_ROUND * dim or not self.suits_cmaes:
                self._round(share, starts)
            if unfinished is evaluator.best:
                # Evolution has not beaten the first descents, which were cut short.
                self._follow_valley(1e-3)
            unfinished = None
            starts, size = None, max(min(4 * size, evaluator.remaining // (100 + 12 * dim)), usual)
            before = evaluator.best
            with evaluator.stage(
                None, max(evaluator.remaining - self.polish_allowance(share) // 4, 1)
            ):
                if not is_loose:
                    self._many_descents(0.6 * share, 16)
                if self.space.spans_decades.any():
                    self._hop((0.6 if is_loose else 0.15) * share, 16)
                self._sweep(0.15 * share)
                self._cmaes(self._random_points(1)[0], 0.2, size, patient=False)
            if self._local and evaluator.best.clearly_beats(before):
                self._local.finish(evaluator.best)

    def _favours_small_values(self) -> bool:
        """Whether points shrunk towards zero beat uniform ones, as in a fit with loose bounds."""
        evaluator, space = self.evaluator, self.space
        if not space.spans_decades.any() or evaluator.remaining < 20 * _COMPARED:
            return False
        uniform, shrunk = (
            np.sort(evaluator.score(draw(self.generator, _COMPARED)).keys.imag)
            for draw in (space.sample, space.sample_decades)
        )
        return bool(shrunk[_COMPARED // 4] < uniform[_COMPARED // 4])

    def _probe(self) -> bool:
        """Whether two descents end close together."""
        long = self.evaluator.remaining if self._dim > _LARGEST_PROBED else 80 * self._per_gradient
        first = self._descend(self.evaluator.best.x, long, finely=self._dim > _LARGEST_PROBED)
        other = self._descend(self._random_points(1)[0], 30 * self._per_gradient)
        return bool(first and other and self._gap(first, other) < 0.05)

    def _follow_valley(self, sigma: float) -> None:
        """CMA-ES goes on where kinks, steps or rounding have stopped a gradient method."""
        evaluator, usual = self.evaluator, default_pop_size(self._dim)
        self.refine(evaluator.best, min(150 * self._per_gradient, evaluator.remaining / 2))
        for size in (usual, 2 * usual, 4 * usual):
            before = evaluator.best
            with evaluator.stage(
                None, evaluator.remaining - self.polish_allowance(evaluator.remaining)
            ):
                found = self._cmaes(before.x, sigma, size, patient=True)
            if found is None:
                return
            if found.rank < before.rank:
                self.refine(found, 30 * self._per_gradient)
            self._vote(found, 1)
            if not 1e-6 < self._gap(found, before) < 0.05:
                return

    def _round(self, budget: float, starts: np.ndarray | None) -> ScoredPoint | None:
        """Evolve a population and refine its best member. Returns the best point of the round."""
        evaluator, before = self.evaluator, self.evaluator.iterations
        if not evaluator.remaining:
            return None
        kept = self.polish_allowance(budget) * (0.3 if self._is_continuous_box else 1)
        with evaluator.stage(None, budget) as found:
            evolution = self.evolve(budget - kept, starts)
            # A population that agrees before its first step is on a plateau, and has no vote.
            votes = _ENOUGH_VOTES if evaluator.iterations > before else 0
            self.refine(
                found[0], 60 * self._per_gradient if self.suits_cmaes else evaluator.remaining
            )
            if evolution:
                self._take_over(evolution, evaluator.remaining)
        self._vote(found[0] if found else None, votes)
        return found[0] if found else None

    def _in_one_basin(self, local: LocalSolver, evolution: Evolution) -> bool:
        """Whether descents from two members end together, so that evolving further is waste."""
        members = self.space.decode(evolution.elite[[0, -1]])
        one, other = (local.descend(x, 20 * self._per_gradient) for x in members)
        if not (one and other and one.feasible and other.feasible):
            return False
        lower, higher = sorted([one.cost, other.cost])
        drop = evolution.elite_keys[0].imag - higher
        return drop > 0 and higher - lower <= 1e-3 * drop + 0.05 * (
            lower - self.evaluator.best.cost
        )

    def _take_over(self, evolution: Evolution, allowance: float) -> ScoredPoint | None:
        """CMA-ES finishes sooner than evolution does, given the shape that evolution has found."""
        if not self.suits_cmaes:
            return None
        gaussian, size = cmaes.shaped_like(self.space, evolution.elite), default_pop_size(self._dim)
        return cmaes.descend(
            self.evaluator, self.generator, gaussian, size, allowance, patient=False
        )

    def _cmaes(
        self, x: np.ndarray, sigma: float, size: int, *, patient: bool
    ) -> ScoredPoint | None:
        if not self.suits_cmaes:
            return None
        evaluator, gaussian = (
            self.evaluator,
            cmaes.centred_on(self.space, self.space.encode(x), sigma),
        )
        return cmaes.descend(
            evaluator, self.generator, gaussian, size, evaluator.remaining, patient=patient
        )

    def _sweep(self, allowance: float, *, every_line: bool = False) -> None:
        evaluator, allowance = self.evaluator, min(allowance, self.evaluator.remaining)
        if self._local and sweep(evaluator, self.generator, allowance, every_line=every_line):
            self.refine(evaluator.best, 100 * self._per_gradient)

    def _descend(
        self, x: np.ndarray, allowance: float, *, finely: bool = False
    ) -> ScoredPoint | None:
        before = self.evaluator.iterations
        found = self._local.descend(x, allowance, finely=finely) if self._local else None
        # Descents that cannot move, as on a plateau, agree without having found anything.
        self._vote(found, int(self.evaluator.iterations > before))
        return found

    def _many_descents(self, allowance: float, patience: int) -> None:
        """Quasi-Newton from random points, until they keep ending at the best one."""
        evaluator, repeats = self.evaluator, 0
        with evaluator.stage(None, allowance):
            while evaluator.remaining > 2 * self._per_gradient and repeats < patience:
                best = evaluator.best
                found = self._descend(self._random_points(1)[0], 100 * self._per_gradient)
                differs = found and (found.clearly_beats(best) or best.clearly_beats(found))
                repeats += not (found and differs and self._gap(found, best) > 1e-3)

    def _vote(self, end: ScoredPoint | None, votes: int) -> None:
        """With `tol`, stop once enough independent runs have ended at the best value."""
        if end and end.feasible and self.evaluator.stops.tol is not None:
            self._ends.append((end.cost, votes))
            best, agree = self.evaluator.best.cost, self.evaluator.stops.agree
            if sum(votes for cost, votes in self._ends if agree(best, cost)) >= _ENOUGH_VOTES:
                self.stop_if_converged(best)

    def _gap(self, one: ScoredPoint, other: ScoredPoint) -> float:
        """The largest difference between two points, as a share of a range."""
        space = self.space
        return float(np.abs((space.encode(one.x) - space.encode(other.x)) / space.width).max())

    def _random_points(self, count: int) -> np.ndarray:
        return self.space.decode(self.space.sample(self.generator, count))
