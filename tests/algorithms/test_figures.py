"""Distributions against published figures and against separate NumPy implementations.

The bands allow for the sampling error of both sides, which had 20 to 100 runs each. The slow tier
checks one algorithm on scalable functions and one on a design, and the full tier has the rest.
"""

import numpy as np
import pytest

import jaxopt_swarm as js

pytestmark = pytest.mark.usefixtures("float64")
slow, full = pytest.mark.slow, pytest.mark.full


def best(algorithm, names, dim=30, trials=32, **settings):
    problems = [js.problems.get(name, dim) for name in names]
    result = js.run(algorithm, problems, 0, trials=trials, history=0, **settings)
    assert result.feasible.all()
    return np.asarray(result.best_f)


def assert_medians(algorithm, expected, steps=1000, **settings):
    """`expected` maps a problem to its median and the factor allowed either way."""
    medians = np.median(best(algorithm, expected, steps=steps, **settings), axis=1)
    for (name, (figure, factor)), median in zip(expected.items(), medians, strict=True):
        assert figure / factor < median < figure * factor, f"{name}: {median:.3g}"


@slow
def test_gsa():
    assert_medians(js.GSA(), {"sphere": (2.2e-17, 1.5), "schwefel_2_22": (2.4e-8, 1.3)}, trials=16)


@full
def test_gsa_on_harder_functions():
    expected = {
        "schwefel_1_2": (208, 1.6),
        "quartic": (0.018, 1.6),
        "rosenbrock": (26.1, 1.05),
        "rastrigin": (16.4, 1.3),
        "griewank": (3.4, 1.7),
    }
    assert_medians(js.GSA(), expected)


@full
def test_gabsa():
    assert_medians(js.GABSA(), {"sphere": (2.1e-17, 1.5), "schwefel_2_22": (2.3e-8, 1.3)})


@full
def test_gabsa_on_schaffer():
    assert 0.02 < best(js.GABSA(), ["schaffer_f6"], dim=2, trials=256, steps=100).mean() < 0.033


@full
def test_literal_spring_search_stalls():
    expected = {"sphere": (910, 1.5), "schwefel_2_22": (28, 1.4), "schwefel_1_2": (3200, 1.5)}
    # It has no schedule, and has stopped moving long before step 1,000.
    assert_medians(js.algorithms.get("spring_search_literal"), expected, steps=100)


@full
def test_repaired_spring_search():
    expected = {"sphere": (1e-81, 1e5), "schwefel_1_2": (0.024, 4)}
    assert_medians(js.SpringSearch(), expected, trials=16)


@full
def test_pso():
    expected = {"sphere": (7.7e-10, 6), "schwefel_1_2": (930, 1.7), "quartic": (0.037, 1.4)}
    assert_medians(js.PSO(), expected)


@full
def test_ga():
    expected = {"sphere": (19, 1.6), "schwefel_2_22": (0.87, 1.4), "schwefel_1_2": (5200, 1.5)}
    assert_medians(js.GA(), expected)


@pytest.mark.parametrize("penalty", [pytest.param(None, marks=slow), pytest.param(1e6, marks=full)])
def test_krill_herd_on_the_truss_is_no_worse_than_published(penalty):
    f = best(js.KrillHerd(penalty=penalty), ["three_bar_truss"], None, 50, max_evals=5000)
    assert 263.8958 < f.mean() <= 263.9465


@full
@pytest.mark.parametrize(
    ("variant", "mean"), [("I", 26.543), ("II", 26.540), ("III", 26.536), ("IV", 26.535)]
)
def test_krill_herd_variants_on_the_column(variant, mean):
    algorithm = js.KrillHerd(variant=variant, penalty=1e6)
    f = best(algorithm, ["tubular_column"], None, 128, max_evals=10_000)
    # Variant I stalls near 28 in about 4 trials of 1,000. One of those doubles the mean excess of
    # 128, and rounding decides which trials they are.
    stalled = f > 27
    assert stalled.mean() < 0.03
    assert 1 / 1.6 < (f[~stalled].mean() - 26.53133) / (mean - 26.53133) < 1.6


@full
@pytest.mark.parametrize(
    ("time_step", "sphere", "rastrigin"), [("sum", 17, 44), ("mean", 0.017, 18)]
)
def test_krill_herd_in_30_dimensions(time_step, sphere, rastrigin):
    algorithm = js.KrillHerd(pop_size=50, time_step=time_step)
    assert_medians(algorithm, {"sphere": (sphere, 1.6), "rastrigin": (rastrigin, 1.4)}, steps=300)


@full
@pytest.mark.parametrize(
    ("name", "sphere", "schwefel"),
    [("sparrow", (-300, -150), -7929), ("clssa", (-160, -80), -8814)],
)
def test_sparrows(name, sphere, schwefel):
    f = best(name, ["sphere", "schwefel_2_26", "rastrigin"], trials=64, steps=300)
    assert 10.0 ** sphere[0] < np.median(f[0]) < 10.0 ** sphere[1]
    assert abs(np.median(f[1]) - schwefel) < 450
    assert (f[2] == 0).all()


@full
@pytest.mark.parametrize(("name", "low", "high"), [("sparrow", 0.6, 0.95), ("clssa", 0.9, 1)])
def test_sparrows_on_shekel(name, low, high):
    assert low <= np.mean(best(name, ["shekel_5"], None, 256, steps=300) < -10.15) <= high


@full
def test_sfa():
    schwefel, rosenbrock, step = best(
        js.SFA(), ["schwefel_2_26", "rosenbrock", "step_no_floor"], dim=50, steps=500
    )
    assert round(np.median(schwefel)) == -20949
    assert 0.0026 / 4 < rosenbrock.mean() < 0.0026 * 4
    assert 1.3e-4 / 4 < step.mean() < 1.3e-4 * 4
