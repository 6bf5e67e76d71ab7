"""`bbobax` against COCO's values through `ioh`, given COCO's own optimum and rotations."""

import ioh
import jax
import numpy as np
import pytest

import jaxopt_swarm as js

pytest.importorskip("bbobax")
DIM, INSTANCE = 5, 2


def coco_uniform(count, seed):
    """The shuffled Lehmer generator of BBOB 2009."""
    table = [0] * 40
    for i in reversed(range(40)):
        table[i] = seed = 16807 * seed % (2**31 - 1)
    last, values = table[0], []
    for _ in range(count):
        seed, slot = 16807 * seed % (2**31 - 1), last // 67108865
        last, table[slot] = table[slot], seed
        values.append(last / (2**31 - 1))
    return np.array(values)


def coco_rotation(seed):
    radius, angle = coco_uniform(2 * DIM**2, seed).reshape(2, -1)
    q, r = np.linalg.qr(
        (np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)).reshape(DIM, DIM).T
    )
    return q * np.sign(np.diag(r))


def values(problem, points):
    return np.asarray(jax.jit(jax.vmap(problem.evaluate))(points).f)


# The slow tier has the first function of each of BBOB's five groups.
@pytest.mark.parametrize(
    "number",
    [
        pytest.param(n, marks=pytest.mark.slow if n in (1, 6, 10, 15, 20) else pytest.mark.full)
        for n in range(1, 25)
        if n not in (21, 22)
    ],
)
def test_formulas_agree_with_coco(number, float64):
    official, problem = (
        ioh.get_problem(number, INSTANCE, DIM),
        js.problems.get(f"bbob_f{number}", DIM),
    )
    seed = {4: 3, 18: 17}.get(number, number) + 10_000 * INSTANCE
    first, second = coco_rotation(seed), coco_rotation(seed + 1_000_000)
    # Which of its two matrices COCO applies first depends on the function.
    r, q = (first, second) if number in (6, 7, 9, 13, 19, 23, 24) else (second, first)
    problem = problem.replace(args=(problem.args[0], official.optimum.x, r, q))
    points = np.random.default_rng(0).uniform(-5, 5, (20, DIM))
    np.testing.assert_allclose(
        values(problem, points), np.array(official(points)) - official.optimum.y, 1e-7
    )


@pytest.mark.full
@pytest.mark.parametrize("number", [21, 22])
def test_gallaghers_functions_agree_in_distribution(number, float64):
    """Their peaks are drawn inside `bbobax`, so COCO's cannot be put in."""
    points = np.random.default_rng(0).uniform(-5, 5, (500, DIM))
    ours = [values(js.problems.get(f"bbob_f{number}", DIM, shift=i), points) for i in range(1, 7)]
    official = [ioh.get_problem(number, i, DIM) for i in range(1, 7)]
    theirs = [np.array(problem(points)) - problem.optimum.y for problem in official]
    assert np.median(ours) == pytest.approx(np.median(theirs), rel=0.15)


@pytest.mark.slow
def test_an_instance_has_its_optimum(float64):
    first, second = (js.problems.get("BBOB_f8", 3, shift=instance) for instance in (1, 2))
    assert first.evaluate(first.x_opt).f == first.f_opt == 0
    assert second.evaluate(first.x_opt).f > 1
    with pytest.raises(ValueError, match="bbob_f1 to bbob_f24"):
        js.problems.get("bbob_f25")
