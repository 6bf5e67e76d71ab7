"""jSO, L-SRTDE, RDEx, sep-CMA-ES and Standard PSO 2007."""

import math

import numpy as np

from tests.algorithms.reference.yardsticks import (
    crossed,
    into_box,
    partners,
    positive_cauchy,
    shade,
    size_after,
)


def spent(s):
    """The share of the evaluations at which the linear rule gives this step's size."""
    return (s.n - s.n * (4 / s.n) ** (min(s.step - 1, s.T) / s.T)) / (s.n - 4)


def drawn(uniform, weights):
    """An index in proportion to the weights."""
    return int(np.searchsorted(np.cumsum(weights), uniform * np.sum(weights), side="right"))


def lehmer(gain, values, otherwise):
    return gain @ values**2 / (gain @ values) if gain @ values > 0 else otherwise


def jso(a, s):
    used, memory = spent(s), s.memory

    def trial(i, size, pool):
        slot = s.draws.integers("slot", (s.n,), a.memory_size)[i]
        last = slot == a.memory_size - 1
        mean_f, mean_rate = (0.9, 0.9) if last else (memory.weights[slot], memory.rates[slot])
        rate = np.clip(mean_rate + 0.1 * s.draws.normal("rate", (s.n,))[i], 0, 1)
        rate, F = 0 if mean_rate < 0 else rate, positive_cauchy(s, i, mean_f)
        if used < 0.25:
            rate = max(rate, 0.7)
        if used < 0.5:
            rate = max(rate, 0.6)
        if used < 0.6:
            F = min(F, 0.7)
        elite = range(max(int(a.best_share * (1 - used / 2) * size + 0.5), 2))
        elite = [j for j in elite if j != i or used >= 0.5]
        p = s.x[elite[s.draws.integers("elite", (s.n,), len(elite))[i]]]
        first, second = partners(s, i, [size, len(pool)])
        pull = F * (0.7 if used < 0.2 else 0.8 if used < 0.4 else 1.2)
        mutant = s.x[i] + pull * (p - s.x[i]) + F * (s.x[first] - pool[second])
        return crossed(s, i, mutant, rate), F, rate

    return shade(a, s, trial, lambda old, new: ((old[0] + new[0]) / 2, (old[1] + new[1]) / 2))


def lsrtde(a, s, extended=False):
    size, next_size, memory, used = (
        size_after(s, s.step - 1),
        size_after(s, s.step),
        s.memory,
        spent(s),
    )
    newest = list(zip(s.f[:size], s.x[:size], strict=True))
    top = list(zip(memory.top.cost[:size], memory.top.x[:size], strict=True))
    queue = [newest[i] for i in np.argsort(memory.queue[:size])]
    winners, successes = [], []
    names = "parent", "slot", "elite", "first", "second", "forced", "radius", "angle", "jittered"
    choices = s.draws.coarse_pair("choices", (s.n, len(names)))[0]
    chances, spares = s.draws.coarse_pair("crossover", s.x.shape)
    # A winner takes the row of the member that it replaces, and ties go to the earlier row.
    oldest_first = np.argsort(memory.queue[:size])

    def renew():
        for row, winner in zip(oldest_first, winners, strict=False):
            newest[row] = winner

    for i in range(size):
        if a.group_size and i % a.group_size == 0:
            renew()
        u = dict(zip(names, choices[i], strict=True), ordered=s.draws.uniform("ordered", (s.n,))[i])
        f, x = newest[int(u["parent"] * size)]
        radius, angle = math.sqrt(-2 * math.log(1 - u["radius"])), 2 * math.pi * u["angle"]
        noise = radius * math.cos(angle)
        ordered = extended and used >= 0.7 and u["ordered"] < memory.extra.share
        if ordered:
            slot = int(u["slot"] * (a.memory_size + 1))
            F = positive_cauchy(s, i, [*memory.extra.weights, 0.9][slot])
            rate = [*memory.rates, 0.9][slot] + 0.1 * noise
            merit = size - np.arange(size)
            p = drawn(u["elite"], merit[: max(int(size * 0.17 * (1 - used / 2)), 2)])
            first = drawn(u["first"], merit)
            second = drawn(u["second"], merit * (np.arange(size) != p))
            trio = sorted([top[p], newest[first], top[second]], key=lambda member: member[0])
        else:
            F = 0.4 + 0.25 * math.tanh(5 * memory.success_rate)
            F -= 0.02 * radius * math.sin(angle)
            rate = memory.rates[int(u["slot"] * a.memory_size)] + 0.05 * noise
            p = int(
                u["elite"] * max(int(size * a.best_share * math.exp(-7 * memory.success_rate)), 2)
            )
            first = drawn(u["first"], np.exp(-3 * np.arange(size) / size))
            trio = [top[p], newest[first], top[drawn(u["second"], np.arange(size) != p)]]
        trial, taken = x.copy(), 0
        for d in range(s.d):
            if chances[i, d] < rate or d == int(u["forced"] * s.d):
                taken += 1
                trial[d] += F * (trio[0][1][d] - x[d]) + F * (trio[1][1][d] - trio[2][1][d])
                if not s.lower[d] <= trial[d] <= s.upper[d]:
                    trial[d] = s.lower[d] + s.width[d] * spares[i, d]
            elif extended and u["jittered"] < a.jitter_rate:
                cauchy = math.tan(math.pi * (spares[i, d] + 2**-25 - 0.5))
                trial[d] += a.jitter * s.width[d] * cauchy
        trial = s.clip(trial)
        if (value := s.score(trial)) <= f:
            winners.append((value, trial))
            successes.append((f - value, F, taken / s.d, ordered))

    def best(members):
        return sorted(members, key=lambda member: member[0])[:next_size]

    renew()
    queue = queue[len(winners) :] + winners
    newest, top = best(newest), best(top + winners)
    queue = [id(member) for member in queue]
    gain, F, rate, ordered = np.reshape(successes, (-1, 4)).T
    here = (np.arange(a.memory_size) == memory.cursor) & bool(winners)
    expected = {
        "x": [x for _, x in newest],
        "population.cost": [f for f, _ in newest] + [np.inf] * (s.n - next_size),
        "memory.top.x": [x for _, x in top],
        "memory.queue": [queue.index(id(member)) for member in newest],
        "memory.success_rate": len(winners) / size,
        "memory.rates": np.where(here, (memory.rates + lehmer(gain, rate, 1)) / 2, memory.rates),
        "memory.cursor": (memory.cursor + bool(winners)) % a.memory_size,
    }
    if extended:
        both = gain @ ordered > 0 and gain @ (1 - ordered) > 0
        expected["memory.extra.share"] = gain @ ordered / gain.sum() if both else a.ordered_share
        expected["memory.extra.weights"] = np.where(here, lehmer(gain, F, 1), memory.extra.weights)
    return expected


def rdex(a, s):
    return lsrtde(a, s, extended=True)


def sep_cmaes(a, s):
    """Figure 1 of the paper, with sigma and C apart. Their split is free, so sigma is made 0.3."""
    n, mu, sigma = s.d, s.n // 2, 0.3
    m, C, ps = s.memory.mean, (s.memory.deviations / sigma) ** 2, s.memory.sigma_path
    pc = s.memory.covariance_path * np.sqrt(C)
    w = np.array([math.log(mu + 1) - math.log(i + 1) for i in range(mu)])
    w /= w.sum()
    mueff = 1 / (w @ w)
    cs, cc = (mueff + 2) / (n + mueff + 3), 4 / (n + 4)
    ds = 1 + 2 * max(0, math.sqrt((mueff - 1) / (n + 1)) - 1) + cs
    ccov = 2 / (n + math.sqrt(2)) ** 2 / mueff
    ccov += (1 - 1 / mueff) * min(1, (2 * mueff - 1) / ((n + 2) ** 2 + mueff))
    ccov = min(1, ccov * (n + 2) / 3)
    chi = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))

    z = s.draws.normal("z", s.x.shape)
    y = m + sigma * s.width * np.sqrt(C) * z
    x, f = s.scored([list(map(into_box, point, s.lower, s.upper)) for point in y])
    chosen = np.argsort(f, kind="stable")[:mu]
    ps = (1 - cs) * ps + math.sqrt(cs * (2 - cs) * mueff) * (w @ z[chosen])
    h = np.linalg.norm(ps) / math.sqrt(1 - (1 - cs) ** (2 * s.step)) < (1.4 + 2 / (n + 1)) * chi
    pc = (1 - cc) * pc + h * math.sqrt(cc * (2 - cc) * mueff) * np.sqrt(C) * (w @ z[chosen])
    C = (1 - ccov) * C + ccov / mueff * pc**2 + ccov * (1 - 1 / mueff) * C * (w @ z[chosen] ** 2)
    sigma *= math.exp(cs / ds * (np.linalg.norm(ps) / chi - 1))
    return {
        "x": x,
        "memory.mean": w @ y[chosen],
        "memory.deviations": np.minimum(sigma * np.sqrt(C), 1 / 3),
        "memory.sigma_path": ps,
        "memory.covariance_path": pc / np.sqrt(C),
    }


def spso(a, s):
    (bests, v, listeners), x = s.memory, s.x.copy()
    v, (own, shared) = v.copy(), s.draws.uniform_pair("pull", s.x.shape)
    for i in range(s.n):
        informants = [j for j in range(s.n) if j == i or i in listeners[j]]
        local = min(informants, key=lambda j: bests.cost[j])
        v[i] = a.inertia * v[i] + a.acceleration * own[i] * (bests.x[i] - x[i])
        if local != i:
            v[i] += a.acceleration * shared[i] * (bests.x[local] - x[i])
        x[i] += v[i]
        v[i, (x[i] < s.lower) | (x[i] > s.upper)] = 0
    x, f = s.scored(x)
    if f.min() >= s.fg:
        listeners = s.draws.integers("listeners", (s.n, a.informants), s.n)
    return {
        "x": x,
        "memory.velocity": v,
        "memory.listeners": listeners,
        "memory.personal_best.x": np.where((f < bests.cost)[:, None], x, bests.x),
    }
