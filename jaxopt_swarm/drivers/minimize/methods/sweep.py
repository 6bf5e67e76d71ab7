"""A global search along one coordinate at a time, which solves nearly separable problems.

Each line is searched by STEP (Langerman, Seront and Bersini, 1994): split the intervals in which
the flattest parabola would dip below the best value.
"""

import numpy as np

from jaxopt_swarm.drivers.local.evaluator import Evaluator

_FIRST_POINTS = 16
_SPLITS_AT_ONCE = 4
# The search ends after this many lines, and goes on for as many more after each that pays.
_FRUITLESS_LINES = 3


def sweep(
    evaluator: Evaluator,
    generator: np.random.Generator,
    allowance: float,
    *,
    every_line: bool = False,
) -> bool:
    """Search each line through the best point, unless the first few bring nothing.

    `every_line` suits a sum of one-variable terms, where the other lines may yet pay. Returns
    whether any line led to a better valley.
    """
    space = evaluator.space
    lines = generator.permutation(space.dim)
    points = min(allowance / max(len(lines), 1), 300)
    fruitful = 0
    if points < 2 * _FIRST_POINTS:
        return False
    with evaluator.stage("coordinate search", allowance):
        for tried, index in enumerate(lines):
            if tried - 3 * fruitful >= _FRUITLESS_LINES and not every_line:
                break
            before = evaluator.best
            with evaluator.stage(None, points):
                _search_line(evaluator, index)
            evaluator.end_iteration()
            # Only a long move counts, since it has found another valley.
            jump = abs(space.encode(evaluator.best.x) - space.encode(before.x))[index]
            fruitful += jump > 1e-3 * space.width[index] and evaluator.best.clearly_beats(before)
    return fruitful > 0


def looks_separable(evaluator: Evaluator, generator: np.random.Generator) -> bool:
    """Whether two points' values have the same sum after they swap half their coordinates."""
    best, (other,) = evaluator.space.encode(evaluator.best.x), evaluator.space.sample(generator, 1)
    half = generator.permutation(len(other)) % 2 == 0
    mixed = np.array([other, np.where(half, best, other), np.where(half, other, best)])
    f = np.append(evaluator.best.f, evaluator.score(mixed).f)
    if not np.isfinite(f).all():
        return False
    return bool(abs(f @ [0.25, 0.25, -0.25, -0.25]) <= 100 * evaluator.space.eps * abs(f).max())


def _search_line(evaluator: Evaluator, index: int) -> None:
    space = evaluator.space
    base, low, high = space.encode(evaluator.best.x), space.lower[index], space.upper[index]
    positions, costs = base[index : index + 1], np.array([evaluator.best.cost])
    new = np.linspace(low, high, _FIRST_POINTS)
    while len(new):
        u = np.tile(base, (len(new), 1))
        u[:, index] = new
        costs = np.append(costs, evaluator.score(u).keys.imag)
        positions, first = np.unique(np.append(positions, new), return_index=True)
        costs = costs[first]
        usable = np.isfinite(costs)
        if not usable.any():
            return
        heights = np.where(usable, costs / 2, costs[usable].max() / 2) - costs[usable].min() / 2
        roots = np.sqrt(heights + 1e-6 * np.median(heights))
        gaps = np.diff(positions) / (high - low)
        easiest = np.argsort((roots[:-1] + roots[1:]) / gaps, kind="stable")[:_SPLITS_AT_ONCE]
        easiest = easiest[gaps[easiest] > 1e-6]
        new = (positions[easiest] + positions[easiest + 1]) / 2
