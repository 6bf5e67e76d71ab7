"""Krill Herd, Sparrow Search, CLSSA and Special Forces."""

import math

import numpy as np

from jaxopt_swarm.kit.chaos import orbit


def krill_herd(a, s):
    K, draws, u, own = s.f, s.draws, s.u, s.memory.personal_best
    weights = 1 / K if K.min() > 0 else 1 / (0.1 + (K - K.min()) / np.ptp(K))
    food = s.rounded(sum(w * x for w, x in zip(weights, s.x, strict=True)) / weights.sum())
    food_value, spread = s.score(food), K.max() - s.fg
    unit = s.width if a.scale_box else np.ones(s.d)
    dt = a.time_scale * getattr(np, a.time_step)(s.width / unit)
    w = 0.1 + 0.8 * (1 - u)
    jitter, crossover = draws.uniform_pair("diffusion, crossover", s.x.shape)
    donor, p, q = (draws.integers(name, (s.n,), s.n) for name in ("donor", "p", "q"))
    reach, mutation = draws.uniform("reach", (s.n,)), draws.uniform("mutation", s.x.shape)

    def pull(i, y, value):
        offset = (y - s.x[i]) / unit
        return (K[i] - value) / spread * offset / (np.linalg.norm(offset) + 1e-6)

    moves, induced, foraging = [], [], []
    for i in range(s.n):
        distance = [np.linalg.norm((x - s.x[i]) / unit) for x in s.x]
        near = [j for j in range(s.n) if j != i and distance[j] < sum(distance) / (5 * s.n)]
        alpha = sum(pull(i, s.x[j], K[j]) for j in near)
        alpha += 2 * (draws.uniform("target", (s.n,))[i] + u) * pull(i, s.g, s.fg)
        beta = 2 * (1 - u) * pull(i, food, food_value) + pull(i, own.x[i], own.cost[i])
        induced.append(w * s.memory.induced[i] + a.induced_speed * alpha)
        foraging.append(w * s.memory.foraging[i] + a.foraging_speed * beta)
        diffusion = a.diffusion_speed * (1 - u) * (2 * jitter[i] - 1)
        y, h = s.x[i].copy(), (K[i] - s.fg) / spread
        for d in range(s.d):
            if a.variant in ("II", "IV") and crossover[i, d] < 0.2 * h:
                y[d] = s.x[donor[i], d]
            if a.variant in ("III", "IV") and h and mutation[i, d] < 0.05 / h:
                y[d] = s.g[d] + reach[i] * (s.x[p[i], d] - s.x[q[i], d])
        moves.append(y + unit * dt * (induced[i] + foraging[i] + diffusion))
    x, f = s.scored(moves)
    return {
        "x": x,
        "memory.induced": induced,
        "memory.foraging": foraging,
        "memory.personal_best.cost": np.minimum(f, own.cost),
        "leader.cost": min(f.min(), s.fg),
    }


def sparrow(a, s, chaos=None, spiral=False, adaptive=False):
    draws, order = s.draws, np.argsort(s.f, kind="stable")
    p, P = s.x[order], s.f[order]
    x, f = s.memory.latest.x[order], s.memory.latest.cost[order]
    g, worst = p[0], x[-1].copy()
    producers, guards, elite = (
        max(int(share * s.n + 0.5), 1) for share in (a.producer_share, a.guard_share, 0.35)
    )

    def place(i, point):
        x[i] = s.clip(point)
        f[i] = np.nan if a.single_batch else s.score(x[i])

    alarm = orbit(chaos)[s.step - 1] if chaos else draws.uniform("alarm")
    coin, angle = draws.uniform("spiral", (2, producers))
    for i in range(producers):
        if alarm >= a.safety_threshold:
            place(i, p[i] + draws.normal("startle", (producers,))[i])
        elif spiral and coin[i] >= 0.5:
            turn = math.exp(a.spiral_shape * (1 - 2 * s.u)) * math.cos(2 * math.pi * angle[i])
            place(i, g + abs(p[i] - g) * turn)
        else:
            alpha = 1 - draws.uniform("shrink", (producers,))[i]
            place(i, p[i] * math.exp(-(i + 1) / (alpha * s.T)))

    guide = g if a.single_batch else x[np.argmin(f)].copy()
    signs, starve = iter(draws.uniform("signs", s.x.shape)), iter(draws.normal("starve", (s.n,)))
    for i in range(producers, s.n):
        if i + 1 > s.n / 2:
            place(i, next(starve) * np.exp((worst - p[i]) / (i + 1) ** 2))
        else:
            place(i, guide + np.where(next(signs) < 0.5, -1, 1) @ abs(p[i] - guide) / s.d)

    beta, stride = draws.normal("beta", (guards, s.d)), 2 * draws.uniform("stride", (guards,)) - 1
    if adaptive:
        stride *= math.sqrt(1 - s.u)
        # An unchanged mean has not fallen, although NumPy's sum may differ in the last digits.
        largest = abs(P[:elite]).max()
        if s.rounded(P[:elite].mean(), largest) < s.memory.trend - 4 * s.eps * largest:
            beta = draws.cauchy("leap", (guards, s.d))
    for k, i in enumerate(np.argsort(draws.uniform("guards", (s.n,)))[:guards]):
        if P[i] > P[0]:
            place(i, g + beta[k] * abs(p[i] - g))
        else:
            place(i, p[i] + stride[k] * abs(p[i] - worst) / (P[i] - P[-1] + np.finfo(float).tiny))
    if a.single_batch:
        x, f = s.scored(x)
    return {"x": [x[i] if f[i] < P[i] else p[i] for i in range(s.n)], "memory.latest.x": x}


def clssa(a, s):
    return sparrow(a, s, a.chaos, a.spiral, a.adaptive_step)


def sfa(a, s):
    draws, u, g, fg = s.draws, s.u, s.g, s.fg
    radius = a.k * ((1 - u) * s.width + (0 if a.repaired_radius else s.lower))
    for x, heading in zip(s.x, draws.normal("heading", s.x.shape), strict=True):
        probe = s.clip(x + radius * heading / np.linalg.norm(heading))
        if (value := s.score(probe)) < fg:
            g, fg = probe, value
    instruction = (1 - 0.15 * draws.uniform("instruction")) * (1 - u)
    hidden = a.p0 * math.cos(math.pi * u / 2)
    w = 0.75 - 0.55 * math.atan(u ** (2 * math.pi))
    r, coin = draws.uniform("r, sign", (2, s.n))
    contact, scatter = draws.uniform("contact", (s.n,)), 2 * draws.uniform("arrest", s.x.shape) - 1

    def raid(i):
        # The best k members are all hidden with probability hidden ** k.
        for k, aim in enumerate(np.argsort(s.f, kind="stable"), 1):
            if aim == i or 1 - contact[i] > hidden**k:
                share = abs(s.f[i]) / (abs(s.f[i]) + abs(s.f[aim]))
                return s.x[i] + w * share * (s.x[aim] - s.x[i])

    moves = []
    for i, x in enumerate(s.x):
        if instruction >= a.tv1:
            search = r[i] * (g - x) + (-1 if coin[i] < 0.5 else 1) * (1 - r[i]) * s.width
            moves.append(search if r[i] >= 0.5 else raid(i))
        elif instruction > a.tv2:
            moves.append(raid(i) if r[i] >= 0.5 else instruction * (g - x) + 0.1 * x)
        else:
            moves.append(g + scatter[i] * abs(g - s.x.mean(axis=0)))
    x, f = s.scored(moves)
    return {"x": x, "leader.cost": min(fg, f.min())}
