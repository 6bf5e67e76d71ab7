"""DE, L-SHADE, CMA-ES and random search."""

import math

import numpy as np
from scipy import stats


def partners(s, i, pools):
    chosen = [i]
    for uniform, pool in zip(s.draws.uniform("partners", (len(pools), s.n)), pools, strict=True):
        free = [j for j in range(pool) if j not in chosen]
        chosen.append(free[int(uniform[i] * len(free))])
    return chosen[1:]


def crossed(s, i, mutant, rate, exponential=False):
    trial, forced = s.x[i].copy(), s.draws.integers("forced", (s.n,), s.d)[i]
    if exponential:
        length = 1
        while length < s.d and s.draws.uniform("run", (s.n,))[i] < rate**length:
            length += 1
        taken = [(forced + k) % s.d for k in range(length)]
    else:
        taken = [forced, *np.flatnonzero(s.draws.uniform("crossover", s.x.shape)[i] < rate)]
    for d in taken:
        trial[d] = mutant[d]
        if mutant[d] < s.lower[d]:
            trial[d] = (s.lower[d] + s.x[i, d]) / 2
        if mutant[d] > s.upper[d]:
            trial[d] = (s.upper[d] + s.x[i, d]) / 2
    return trial


def de(a, s):
    population = []
    for i, x in enumerate(s.x):
        F = a.mutation + a.dither * s.draws.uniform("dither", (s.n,))[i]
        p = s.x[partners(s, i, [s.n] * 5)]
        mutant = {
            "rand1": p[0] + F * (p[1] - p[2]),
            "rand2": p[0] + F * (p[1] - p[2] + p[3] - p[4]),
            "best1": s.g + F * (p[0] - p[1]),
            "best2": s.g + F * (p[0] - p[1] + p[2] - p[3]),
            "currenttobest1": x + F * (s.g - x + p[0] - p[1]),
            "randtobest1": p[0] + F * (s.g - p[0] + p[1] - p[2]),
        }[a.strategy[:-3]]
        trial = crossed(s, i, mutant, a.crossover_rate, a.strategy.endswith("exp"))
        population.append(trial if s.score(trial) <= s.f[i] else x)
    return {"x": population}


def size_after(s, t):
    return int(s.n * (4 / s.n) ** (min(t, s.T) / s.T) + 0.5)


def positive_cauchy(s, i, centre):
    negative = stats.cauchy.cdf(0, centre, 0.1)
    quantile = negative + (1 - negative) * s.draws.uniform("weight", (s.n,))[i]
    return min(stats.cauchy.ppf(quantile, centre, 0.1), 1)


def lshade(a, s):
    def trial(i, size, pool):
        slot = s.draws.integers("slot", (s.n,), a.memory_size)[i]
        rate = np.clip(s.memory.rates[slot] + 0.1 * s.draws.normal("rate", (s.n,))[i], 0, 1)
        rate = 0 if s.memory.rates[slot] < 0 else rate
        F = positive_cauchy(s, i, s.memory.weights[slot])
        elite = s.draws.integers("elite", (s.n,), max(int(a.best_share * size + 0.5), 2))[i]
        first, second = partners(s, i, [size, len(pool)])
        mutant = s.x[i] + F * (s.x[elite] - s.x[i] + s.x[first] - pool[second])
        return crossed(s, i, mutant, rate), F, rate

    return shade(a, s, trial, lambda old, new: (new[0], -1 if old[1] < 0 else new[1]))


def shade(a, s, make_trial, remember):
    """A generation of L-SHADE or jSO. `remember` gives a slot's (F, CR) from the old and new."""
    size, next_size, memory = size_after(s, s.step - 1), size_after(s, s.step), s.memory
    archive, capacity = list(memory.archive[: memory.archived]), int(a.archive_rate * size + 0.5)
    pool = [*s.x[:size], *archive]
    x, f, successes = s.x.copy(), s.f.copy(), []
    for i in range(size):
        trial, F, rate = make_trial(i, size, pool)
        value = s.score(trial)
        if value < f[i]:
            successes.append((f[i] - value, F, rate))
            if len(archive) < capacity:
                archive.append(s.x[i])
            else:
                archive[s.draws.integers("evict", (s.n,), capacity)[i]] = s.x[i]
        if value <= f[i]:
            x[i], f[i] = trial, value
    weights, rates = memory.weights.copy(), memory.rates.copy()
    if successes:
        gain, F, rate = np.transpose(successes)
        new = gain @ F**2 / (gain @ F), gain @ rate**2 / (gain @ rate) if rate.any() else -1
        slot = memory.cursor
        weights[slot], rates[slot] = remember((weights[slot], rates[slot]), new)
    order = np.argsort(f, kind="stable")
    return {
        "x": x[order],
        "population.cost": [*f[order][:next_size], *[np.inf] * (s.n - next_size)],
        "memory.weights": weights,
        "memory.rates": rates,
        "memory.archive": [*archive, *memory.archive[len(archive) :]],
        "memory.archived": min(len(archive), int(a.archive_rate * next_size + 0.5)),
    }


def into_box(y, lower, upper):
    margin = (upper - lower) / 20
    while not lower - margin <= y <= upper + margin:
        y = 2 * (lower - margin if y < lower else upper + margin) - y
    if y < lower + margin:
        return lower + (y - lower + margin) ** 2 / (4 * margin)
    return upper - (y - upper - margin) ** 2 / (4 * margin) if y > upper - margin else y


def cmaes(a, s):
    """Equations 38 to 58 of the tutorial, on the full covariance matrix."""
    m, sigma, A, ps, pc, age = s.memory.gaussian
    n, lam, C = s.d, int(s.memory.size), A @ A.T
    w = np.array([math.log((lam + 1) / 2) - math.log(i + 1) for i in range(lam)])
    plus, minus = w[: lam // 2], w[lam // 2 :]
    mueff, mueff_minus = plus.sum() ** 2 / (plus @ plus), minus.sum() ** 2 / (minus @ minus)
    cs, cc = (mueff + 2) / (n + mueff + 5), (4 + mueff / n) / (n + 4 + 2 * mueff / n)
    ds = 1 + 2 * max(0, math.sqrt((mueff - 1) / (n + 1)) - 1) + cs
    c1 = 2 / ((n + 1.3) ** 2 + mueff)
    cmu = min(1 - c1, 2 * (mueff - 2 + 1 / mueff) / ((n + 2) ** 2 + mueff))
    alpha = min(1 + c1 / cmu, 1 + 2 * mueff_minus / (mueff + 2), (1 - c1 - cmu) / (n * cmu))
    w = np.array([*plus / plus.sum(), *alpha * minus / -minus.sum()])
    chi = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))

    y = [A @ z for z in s.draws.normal("z", s.x.shape)]
    x = [list(map(into_box, m + sigma * s.width * step, s.lower, s.upper)) for step in y]
    y = [y[i] for i in np.argsort(s.scored(x[:lam])[1], kind="stable")]
    yw = sum(w[i] * y[i] for i in range(lam // 2))
    m = m + sigma * s.width * yw
    ps = (1 - cs) * ps + math.sqrt(cs * (2 - cs) * mueff) * np.linalg.solve(A, yw)
    h = np.linalg.norm(ps) / math.sqrt(1 - (1 - cs) ** (2 * age + 2)) < (1.4 + 2 / (n + 1)) * chi
    pc = (1 - cc) * pc + h * math.sqrt(cc * (2 - cc) * mueff) * yw
    new = (1 + c1 * (1 - h) * cc * (2 - cc) - c1 - cmu * w.sum()) * C + c1 * np.outer(pc, pc)
    for weight, step in zip(w, y, strict=True):
        scale = 1 if weight >= 0 else n / (step @ np.linalg.solve(C, step))
        new += cmu * weight * scale * np.outer(step, step)
    sigma = sigma * math.exp(cs / ds * (np.linalg.norm(ps) / chi - 1))
    deviations = np.minimum(sigma * np.sqrt(np.diag(new)), 1 / 3)
    rescale = deviations / np.sqrt(np.diag(new)) / deviations.max()
    return {
        "x": x[:lam],
        "memory.gaussian.mean": m,
        "memory.gaussian.sigma": deviations.max(),
        "memory.gaussian.factor": np.linalg.cholesky(new * np.outer(rescale, rescale)),
        "memory.gaussian.sigma_path": ps,
        "memory.gaussian.covariance_path": rescale * pc,
    }


def random_search(a, s):
    return {"x": s.scored(s.lower + s.width * s.draws.uniform("points", s.x.shape))[0]}
