"""GWO, WOA, HHO, EO, AOA, SCA, MVO, MFO, BBO, FPA and BSO."""

import math

import numpy as np


def _leaders(old, x, f):
    points, values = list(old.x), list(old.cost)
    for point, value in zip(x, f, strict=True):
        for place in range(len(values)):
            if value < values[place] and all(value > ahead for ahead in values[:place]):
                points[place], values[place] = point, value
    return {"memory.x": points, "memory.cost": values}


def _levy(s, beta):
    top = math.gamma(1 + beta) * math.sin(math.pi * beta / 2)
    sigma = (top / (math.gamma((1 + beta) / 2) * beta * 2 ** ((beta - 1) / 2))) ** (1 / beta)
    length, angle = s.draws.uniform_pair("levy", s.x.shape)
    normal = np.sqrt(-2 * np.log(1 - length)) * np.exp(2j * np.pi * angle)
    return sigma * normal.real / abs(normal.imag) ** (1 / beta)


def gwo(a, s):
    moves, reach = np.zeros_like(s.x), a.a0 * (1 - s.u)
    for leader, name in zip(s.memory.x, ("alpha", "beta", "delta"), strict=True):
        r1, r2 = s.draws.uniform_pair(name, s.x.shape)
        for i, d in np.ndindex(s.x.shape):
            A, C = 2 * reach * r1[i, d] - reach, 2 * r2[i, d]
            moves[i, d] += (leader[d] - A * abs(C * leader[d] - s.x[i, d])) / 3
    x, f = s.scored(moves)
    return {"x": x, **_leaders(s.memory, x, f)}


def woa(a, s):
    r1, r2, r3, p = s.draws.uniform("whale", (4, s.n))
    stranger = s.draws.integers("stranger", s.x.shape, s.n)
    moves, reach, lowest = np.zeros_like(s.x), a.a0 * (1 - s.u), -1 - s.u
    for i, d in np.ndindex(s.x.shape):
        A, C, turn = 2 * reach * r1[i] - reach, 2 * r2[i], (lowest - 1) * r3[i] + 1
        if p[i] >= 0.5:
            coil = math.exp(a.spiral * turn) * math.cos(2 * math.pi * turn)
            moves[i, d] = abs(s.g[d] - s.x[i, d]) * coil + s.g[d]
        else:
            prey = s.x[stranger[i, d], d] if abs(A) >= 1 else s.g[d]
            moves[i, d] = prey - A * abs(C * prey - s.x[i, d])
    return {"x": s.scored(moves)[0]}


def hho(a, s):
    e0, jump, coin, r1, r2 = s.draws.uniform("hawk", (5, s.n))
    other = s.draws.integers("other", (s.n,), s.n)
    zigzag = a.levy_scale * s.draws.uniform("zigzag", s.x.shape) * _levy(s, a.levy_index)
    x, f, g, mean = s.x.copy(), s.f.copy(), s.g, s.x.mean(axis=0)
    for i, own in enumerate(s.x):
        E, J = a.energy * (1 - s.u) * (2 * e0[i] - 1), 2 * (1 - jump[i])
        if abs(E) < 1 and coin[i] < 0.5:
            y = g - E * abs(J * g - (own if abs(E) >= 0.5 else mean))
            for dive in (s.clip(y), s.clip(y + zigzag[i])):
                if (value := s.score(dive)) < s.f[i]:
                    x[i], f[i] = dive, value
                    break
            continue
        if abs(E) >= 1 and coin[i] < 0.5:
            move = s.x[other[i]] - r1[i] * abs(s.x[other[i]] - 2 * r2[i] * own)
        elif abs(E) >= 1:
            move = (g - mean) - r1[i] * (s.width * r2[i] + s.lower)
        elif abs(E) >= 0.5:
            move = (g - own) - E * abs(J * g - own)
        else:
            move = g - E * abs(g - own)
        x[i] = s.clip(move)
        f[i] = s.score(x[i])
    return {"x": x, "population.cost": f, "leader.cost": min(f.min(), s.fg)}


def eo(a, s):
    pool = [*s.memory.x, sum(s.memory.x) / 4]
    pick = s.draws.integers("candidate", (s.n,), 5)
    r1, r2 = s.draws.uniform("generation", (2, s.n))
    turnover, r = s.draws.uniform_pair("turnover, sign", s.x.shape)
    time, moves = (1 - s.u) ** (a.a2 * s.u), []
    for i, own in enumerate(s.x):
        c, k = pool[pick[i]], 1 - turnover[i]
        F = a.a1 * np.sign(r[i] - 0.5) * np.expm1(-k * time)
        G = 0.5 * r1[i] * (r2[i] >= a.generation_probability) * (c - k * own) * F
        moves.append(c + (own - c) * F + G / k * (1 - F))
    x, f = s.scored(moves)
    return {"x": np.where((s.f < f)[:, None], s.x, x), **_leaders(s.memory, x, f)}


def aoa(a, s):
    mop = 1 - s.t ** (1 / a.alpha) / s.T ** (1 / a.alpha)
    moa = a.moa + s.t * (a.final_moa - a.moa) / s.T
    r1, r2 = s.draws.uniform_pair("operator", s.x.shape)
    moves = np.zeros_like(s.x)
    for i, d in np.ndindex(s.x.shape):
        g, scale = s.g[d], s.width[d] * a.mu + s.lower[d]
        if r1[i, d] < moa:
            moves[i, d] = g / (mop + np.spacing(1)) * scale if r2[i, d] > 0.5 else g * mop * scale
        else:
            moves[i, d] = g - mop * scale if r2[i, d] > 0.5 else g + mop * scale
    x, f = s.scored(moves)
    return {"x": np.where((f < s.f)[:, None], x, s.x)}


def sca(a, s):
    r2, r3 = s.draws.uniform_pair("angle, weight", s.x.shape)
    moves, r1 = s.x.copy(), a.a0 - s.t * a.a0 / s.T
    for i, d in np.ndindex(s.x.shape):
        distance = abs(2 * r3[i, d] * s.g[d] - s.x[i, d])
        moves[i, d] += r1 * math.cos(2 * math.pi * r2[i, d]) * distance
    return {"x": s.scored(moves)[0]}


def mvo(a, s):
    wep = a.wormhole_rate + s.t * (a.final_wormhole_rate - a.wormhole_rate) / s.T
    tdr = 1 - s.t ** (1 / a.accuracy) / s.T ** (1 / a.accuracy)
    order = np.argsort(s.f, kind="stable")
    rates, sums = s.f[order] / np.linalg.norm(s.f), np.cumsum(-s.f[order])
    r1, r3 = s.draws.uniform_pair("exchange, sign", s.x.shape)
    r2, r4 = s.draws.uniform_pair("wormhole", s.x.shape)
    wheel, moves = s.draws.uniform("wheel", s.x.shape), s.x.copy()
    for i, d in np.ndindex(s.x.shape):
        if r1[i, d] < rates[i]:
            white = next((k for k in range(s.n) if sums[k] > wheel[i, d] * sums[-1]), 0)
            moves[i, d] = s.x[order[white], d]
        if r2[i, d] < wep:
            distance = tdr * (s.width[d] * r4[i, d] + s.lower[d])
            moves[i, d] = s.g[d] + distance if r3[i, d] < 0.5 else s.g[d] - distance
    moves[0] = s.x[order[0]]
    return {"x": s.scored(moves)[0]}


def mfo(a, s):
    flames, lit = s.memory.x, int(s.n - s.t * (s.n - 1) / s.T + 0.5)
    turns = (-1 - s.u - 1) * s.draws.uniform("turn", s.x.shape) + 1
    moves = []
    for i, turn in enumerate(turns):
        coil = np.exp(a.spiral * turn) * np.cos(2 * np.pi * turn)
        moves.append(abs(flames[i] - s.x[i]) * coil + flames[i if i < lit else lit - 1])
    kept = np.argsort([*s.f, *s.memory.cost], kind="stable")[: s.n]
    return {"x": s.scored(moves)[0], "memory.x": np.vstack([s.x, flames])[kept]}


def bbo(a, s):
    old = s.x[np.argsort(s.f, kind="stable")]
    emigration = (s.n - np.arange(s.n)) / (s.n + 1)
    migrate, wheel = s.draws.uniform_pair("migration", s.x.shape)
    mutate, site = s.draws.uniform_pair("mutation", s.x.shape)
    moves = old.copy()
    for i, d in np.ndindex(s.x.shape):
        if migrate[i, d] < 1 - emigration[i]:
            source = 0
            while emigration[: source + 1].sum() < (1 - wheel[i, d]) * emigration.sum():
                source += 1
            moves[i, d] = old[source, d]
        if mutate[i, d] < a.mutation_rate:
            moves[i, d] = s.lower[d] + s.width[d] * site[i, d]
    x, f = s.scored(moves)
    for k in range(a.elites):
        x[np.argsort(f, kind="stable")[-1 - k]] = old[k]
    return {"x": x}


def fpa(a, s):
    switch, epsilon = s.draws.uniform("flower", (2, s.n))
    pair, flight, moves = s.draws.uniform("pair", (2, s.n)), _levy(s, a.levy_index), []
    for i, own in enumerate(s.x):
        if switch[i] >= a.local_rate:
            moves.append(own + a.levy_scale * flight[i] * (own - s.g))
        else:
            urn = list(s.x)
            first, second = (urn.pop(int(draw * len(urn))) for draw in pair[:, i])
            moves.append(s.memory[i] + epsilon[i] * (first - second))
    x, f = s.scored(moves)
    return {"x": np.where((f <= s.f)[:, None], x, s.x), "memory": x}


def bso(a, s):
    own, stride = s.memory.personal_best, s.memory.stride
    g, antenna = own.x[np.argmin(own.cost)], stride / a.antenna_ratio
    w = a.inertia - (a.inertia - a.final_inertia) * s.u
    c1 = a.cognitive + 1.2 * math.cos(s.t * math.pi) / s.T
    c2 = a.social - 1.2 * math.cos(s.t * math.pi) / s.T
    r1, r2 = s.draws.uniform("pull", (2, s.n))
    moves, velocities = [], []
    for i, (x, v) in enumerate(zip(s.x, s.memory.velocity, strict=True)):
        _, (left, right) = s.scored([x + v * antenna / 2, x - v * antenna / 2])
        sensed = stride * v * np.sign(left - right)
        v = w * v + c1 * r1[i] * (own.x[i] - x) + c2 * r2[i] * (g - x)
        velocities.append(np.clip(v, -a.max_speed, a.max_speed))
        moves.append(x + a.velocity_share * velocities[i] + (1 - a.velocity_share) * sensed)
    x, f = s.scored(moves)
    eta = a.late_decay * (a.decay / a.late_decay) ** (1 / (1 + 10 * s.u))
    return {
        "x": x,
        "memory.velocity": velocities,
        "memory.personal_best.cost": np.minimum(f, own.cost),
        "memory.stride": eta * stride if s.t < s.T else stride,
    }
