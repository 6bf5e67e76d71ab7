import jax
import numpy as np
import pytest

from jaxopt_swarm.core.problem.violations import judge
from jaxopt_swarm.core.search.milestones import NEVER, blank
from jaxopt_swarm.core.task.interface import Scores

CHECKPOINTS = (1, 2, 3, 7, 16, 17, 40, 41, 90, 500)
after = jax.jit(lambda milestones, *batch: milestones.after(*batch))


@pytest.mark.parametrize("seed", range(8))
def test_milestones_are_those_of_one_evaluation_at_a_time(seed):
    rng = np.random.default_rng(seed)
    milestones, costs = blank(CHECKPOINTS, np.float32(0.01)), []
    for batch in range(12):
        cost = rng.uniform(0, 1 / (1 + batch) ** (seed % 2), 16).astype(np.float32)
        live = rng.uniform(size=16) < 0.6 if batch % 3 else None
        masked = cost if live is None else np.where(live, cost, np.inf)
        milestones = after(milestones, np.int32(len(costs)), masked, None, live)
        costs += list(masked[masked < np.inf])
    assert milestones.lowest().tolist() == [min(costs[:count]) for count in CHECKPOINTS]
    assert milestones.first == min(costs[:16])
    assert milestones.reached_at == next((i for i, c in enumerate(costs, 1) if c <= 0.01), NEVER)


@pytest.mark.parametrize("seed", range(8))
def test_constrained_milestones_are_those_of_one_evaluation_at_a_time(seed):
    rng = np.random.default_rng(seed)
    milestones, seen = blank(CHECKPOINTS, None), []
    for batch in range(12):
        x, cost = (
            rng.normal(size=(16, 2)).astype(np.float32),
            rng.normal(size=16).astype(np.float32),
        )
        g, h = rng.normal(seed / 2, 1, (16, 2)), rng.normal(0, 0.2, (16, 1))
        g[rng.uniform(size=16) < 0.1], cost[rng.uniform(size=16) < 0.1] = np.nan, np.inf
        live = rng.uniform(size=16) < (0.6 if batch % 3 else 1)
        scores = Scores(x, cost, *judge(np, g, h, 0.1))
        spent = np.int32(len(seen))
        milestones = after(milestones, spent, np.where(live, cost, np.inf), scores, live)
        for i in np.flatnonzero(live):
            total = sum(max(v, 0) for v in g[i]) + (abs(h[i, 0]) if abs(h[i, 0]) > 0.1 else 0)
            total = np.finfo(np.float32).max if np.isnan(total) else total
            seen.append((total if cost[i] < np.inf else np.inf, cost[i], *x[i]))
    expected = np.array([min(seen[:count]) for count in CHECKPOINTS])
    np.testing.assert_allclose(milestones.violation, expected[:, 0], rtol=1e-6)
    np.testing.assert_array_equal(milestones.cost, expected[:, 1])
    np.testing.assert_array_equal(milestones.x, expected[-1, 2:])
