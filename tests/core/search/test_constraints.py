import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js

PSO = js.PSO(pop_size=30, inertia=0.7, final_inertia=0.4, cognitive=1.5, social=1.5, repair="clip")


def disc_and_wall(x, scales):
    # Untilted, the wall would tie a trial with a parent of the same x[0], for rounding to decide.
    return scales * jnp.stack([x[0] ** 2 + x[1] ** 2 - 1, 0.6 - x[0] - 1e-9 * x[1]])


def total(x, *args):
    return x[0] + x[1]


@pytest.mark.full
@pytest.mark.parametrize("name", ["gsa", "krill_herd", "de"])
def test_the_units_of_constraints_do_not_matter(name, float64):
    problems = [
        js.Problem(total, -2, 2, dim=2, ineq=disc_and_wall, args=(np.array(scales),))
        for scales in ([1.0, 1.0], [1e6, 1.0], [1e-3, 1e3])
    ]
    result = js.run(js.algorithms.get(name, pop_size=20), problems, 0, steps=150, trials=32)
    assert result.feasible.all()
    errors = np.median(result.best_f, axis=1) + 0.2
    assert (errors >= -1e-12).all()
    first = np.where(result.history.feasible[..., 0], result.history.best_f[..., 0], np.inf)
    assert (errors < np.median(first, axis=1) + 0.2).all()
    assert errors.max() < 3 * errors.min() + 1e-3
    # The same path is taken until rounding errors grow.
    early = np.asarray(result.history.mean_f[:, :, 1])
    np.testing.assert_allclose(early[1:], early[[0, 0]], rtol=1e-6)


def test_the_optimum_on_a_circle():
    problem = js.Problem(total, -2, 2, dim=2, ineq=lambda x: x[0] ** 2 + x[1] ** 2 - 1)
    result = js.run(PSO, problem, 0, steps=200)
    assert result.feasible
    assert result.best_f == pytest.approx(-np.sqrt(2), abs=1e-4)


def test_an_impossible_constraint_gives_the_least_violation():
    result = js.run(PSO, js.Problem(total, -2, 2, dim=2, ineq=lambda x: 3 - x[0]), 0, steps=50)
    assert result.status == js.Status.INFEASIBLE
    assert (result.best_x[0], result.violation, result.feasible) == (2, 1, False)


def test_an_equality():
    problem = js.Problem(total, -2, 2, dim=2, eq=lambda x: x[0] ** 2 + x[1] ** 2 - 1)
    result = js.run(PSO, problem, 0, steps=500, trials=16)
    assert result.feasible.all()
    assert (result.violation <= 1e-4).all()
    assert np.median(result.best_f) == pytest.approx(-np.sqrt(2), abs=1e-3)


@pytest.mark.slow
def test_a_penalty_steers_but_is_never_reported():
    problem = js.Problem(total, -2, 2, dim=2, ineq=lambda x: -x[0])
    result = js.run(PSO.replace(penalty=1.0), problem, 0, steps=200, positions=True)
    # x + x^2 is least at -1/2, which is infeasible.
    assert np.median(result.history.positions[-1, :, 0]) == pytest.approx(-0.5, abs=0.01)
    assert result.best_x[0] >= 0
    assert result.best_f == total(result.best_x)


@pytest.mark.slow
def test_an_undefined_constraint_is_violated():
    problem = js.Problem(total, -2, 2, dim=2, ineq=lambda x: jnp.sqrt(x[0]) - 9)
    result = js.run(PSO, problem, 0, steps=100)
    assert result.best_x[0] >= 0
    assert result.best_f == pytest.approx(-2, abs=1e-3)
