"""SASS. Its repair solves the whole system, slack variables included, by least squares."""

import math
from typing import NamedTuple

import numpy as np

from tests.algorithms.reference.winners import lehmer
from tests.algorithms.reference.yardsticks import crossed, partners, positive_cauchy

TOLERANCE = 1e-4


class Constraints(NamedTuple):
    values: object  # x -> the inequalities, then the equalities
    jacobian: object
    inequalities: int


def violations(constraints, x, allowed):
    """The mean violation, and the sum of the violations beyond `allowed`."""
    if constraints is None:
        return 0, 0
    g, h = np.split(constraints.values(x), [constraints.inequalities])
    mean = (g[g > 0].sum() + abs(h[abs(h) > TOLERANCE]).sum()) / (len(g) + len(h))
    return mean, np.maximum(np.append(g, abs(h) - TOLERANCE) - allowed, 0).sum()


def marquardt(s, constraints, x, most):
    """The repaired point. `s.evals` counts the calls."""
    n, m = s.d, constraints.inequalities

    def system(z):
        s.evals += 1
        (x, a, b, slack), inside = np.split(z, [n, 2 * n, 3 * n]), s.clip(z[:n])
        slopes = constraints.jacobian(inside)
        values = constraints.values(inside) + slopes @ (x - inside)
        values[:m] += slack**2
        matrix = np.zeros((len(values) + 2 * n, len(z)))
        matrix[:, :n] = np.vstack([slopes, np.eye(n), np.eye(n)])
        matrix[:m, 3 * n :] = np.diag(2 * slack)
        matrix[len(values) :, n : 3 * n] = np.diag(np.append(-2 * a, 2 * b))
        return np.concatenate([values, x - a**2 - s.lower, x + b**2 - s.upper]), matrix

    room = [x - s.lower, s.upper - x, np.maximum(-constraints.values(x)[:m], 0)]
    z = np.append(x, np.sqrt(np.concatenate(room)))
    (residuals, matrix), damping, failures = system(z), 0.01, 0
    for _ in range(most):
        stacked = np.vstack([matrix, math.sqrt(damping) * np.eye(len(z))])
        step = np.linalg.lstsq(stacked, np.append(residuals, 0 * z), rcond=None)[0]
        tried = system(z - step)
        if np.linalg.norm(tried[0]) < np.linalg.norm(residuals):
            damping /= 1 if failures else 10
            z, (residuals, matrix), failures = z - step, tried, 0
            if np.linalg.norm(step) < 1e-12 * np.linalg.norm(z):
                break
        else:
            damping, failures = 10 * damping, failures + 1
            if failures > 10:
                break
    return s.clip(z[:n])


def sass(a, s, constraints=None):
    memory = s.memory
    if memory.collapsed:
        fresh = s.lower + s.draws.uniform("restart", s.x.shape) * s.width
        return {"x": s.scored(fresh)[0], "memory.archived": memory.archived}
    start, t = memory.relaxation, s.step - 1 if s.step > 2 else 0
    power = max(3, (-5 - math.log(start)) / math.log(0.05)) if start else 3
    allowed = start * max(1 - t / min(a.relaxed_steps, s.T / 3), 0) ** power
    archive = dict(enumerate(memory.archive[: memory.archived]))
    pool, members, successes = [*s.x, *archive.values()], [], []
    for i, (x, f) in enumerate(zip(s.x, s.f, strict=True)):
        slot = s.draws.integers("slot", (s.n,), a.memory_size)[i]
        up, down = np.arcsin(s.draws.uniform("rate", (2, s.n))[:, i])
        rate = np.clip(memory.rates[slot] + 0.1 * math.sqrt(math.pi) * (up - down), 0, 1)
        rate = 0 if memory.rates[slot] == -1 else rate
        c = positive_cauchy(s, i, memory.weights[slot])
        p = s.x[s.draws.integers("elite", (s.n,), max(int(a.best_share * s.n + 0.5), 2))[i]]
        first, second = partners(s, i, [s.n, len(pool)])
        trial = crossed(s, i, x + c * (p - x + s.x[first] - pool[second]), rate)
        value = s.score(trial)
        drawn = s.draws.uniform("repair", (s.n,))[i] < a.repair_rate
        if s.step % s.d == 0 and drawn and 0 < violations(constraints, trial, 0)[0] < 100:
            trial = marquardt(s, constraints, trial, 4)
            value = s.objective(trial)
        if value < f:
            successes.append((f - value, c, rate))
            if not any(np.array_equal(x, point) for point in archive.values()):
                archive[len(memory.archive) + i] = x
        old, new = (violations(constraints, point, allowed) for point in (x, trial))
        members.append((new[0], value, trial) if (new[1], value) <= (old[1], f) else (old[0], f, x))

    weights, rates = memory.weights.copy(), memory.rates.copy()
    if successes:
        gain, c, rate = np.array(successes).T
        weights[memory.cursor] = lehmer(gain, c, None)
        rates[memory.cursor] = -1 if rates[memory.cursor] == -1 else lehmer(gain, rate, -1)
    lots = s.draws.uniform("archive", (len(memory.archive) + s.n,))
    kept = [archive[j] for j in sorted(archive, key=lambda j: lots[j])[: len(memory.archive)]]
    violation, f, x = zip(*sorted(members, key=lambda member: member[:2]), strict=True)
    stuck = np.std(violation, ddof=1) < 1e-8 and min(violation) > 0
    return {
        "x": x,
        "memory.weights": weights,
        "memory.rates": rates,
        "memory.cursor": (memory.cursor + bool(successes)) % a.memory_size,
        "memory.archive": np.reshape(kept, (-1, s.d)),
        "memory.archived": len(kept),
        "memory.collapsed": stuck or np.std(f, ddof=1) < 1e-8,
    }
