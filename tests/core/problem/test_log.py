"""Variables on a logarithmic scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.core.problem.problem import coordinates_of
from jaxopt_swarm.core.task.single import SingleTask

MIXED = js.Problem(
    jnp.sum,
    [3e-30, 0.5, -2, 1, 0.7],
    [7e20, 1000, 2, 9, 0.7],
    integer=[0, 1, 0, 0, 0],
    log=[1, 1, 0, 1, 1],
    choices={3: [1, 2, 9]},
)


def test_the_map_is_uniform_in_the_logarithm_and_exact_on_the_bounds():
    space = coordinates_of(MIXED)
    x = space.decode(np.linspace(space.lower, space.upper, 20_001))
    assert x[[0, -1]].tolist() == [[3e-30, 1, -2, 1, 0.7], [7e20, 1000, 2, 9, 0.7]]
    np.testing.assert_allclose(x[:, 0], np.geomspace(3e-30, 7e20, len(x)), rtol=1e-12)
    for whole in (1, 2, 10):
        share = np.log((whole + 0.5) / (whole - 0.5)) / np.log(1000.5 / 0.5)
        assert np.mean(x[:, 1] == whole) == pytest.approx(share, abs=1e-4)
    assert np.mean(x[:, 3] == 2) == pytest.approx(1 / 3, abs=1e-3)
    np.testing.assert_allclose(space.decode(space.encode(x)), x, rtol=1e-13)


def test_the_compiled_map_is_the_same_and_has_the_right_gradients(dtype):
    @jax.jit
    def mapped(task, fractions):
        points = jnp.vstack([task.box.lower, task.box.at(fractions), task.box.upper])
        return task.decode(points), jax.grad(lambda u: task.decode(u).sum())(points)

    x, gradients = map(np.asarray, mapped(SingleTask.of(MIXED), np.full(5, 0.3, dtype)))
    space = coordinates_of(MIXED)
    np.testing.assert_allclose(x[1], space.decode(0.7 * space.lower + 0.3 * space.upper), 1e-4)
    np.testing.assert_array_equal(x[[0, 2]], space.decode([space.lower, space.upper]).astype(dtype))
    np.testing.assert_allclose(gradients[:, :3], x[:, :3] * [1, 0, 0] + [0, 0, 1], 1e-6)


def circuit(**options):
    w = np.logspace(1, 7, 30)

    def impedance(r0, r1, c):
        return r0 + r1 / (1 + 1j * w * r1 * c)

    def misfit(x):
        return jnp.mean(jnp.abs(impedance(*x) / impedance(20, 5000, 2e-8) - 1) ** 2)

    return js.Problem(misfit, [1e-3, 1e-3, 1e-15], [1e6, 1e9, 1.0], **options)


@pytest.mark.slow
def test_a_fit_over_many_decades_in_a_list_with_its_linear_twin():
    start, problems = [1.0, 10.0, 1e-5], [circuit(log=True), circuit()]
    result = js.run("de", problems, 0, steps=200, trials=4, x0=start, positions=True, history=2)
    np.testing.assert_allclose(result.best_x[0], [[20, 5000, 2e-8]] * 4, rtol=1e-3)
    first = np.asarray(result.history.positions[:, :, 0])
    np.testing.assert_allclose(first[:, :, 0], np.broadcast_to(start, (2, 4, 3)), rtol=1e-5)
    assert np.median(first[0, ..., 2]) < 1e-4 < 0.1 < np.median(first[1, ..., 2])


@pytest.mark.slow
def test_polish_follows_the_logarithm_and_scores_its_start_as_given():
    least = np.float32(3.3e-7)
    problem = js.Problem(
        lambda x: jnp.log(x[0] / 1e-9) ** 2 + jnp.log(x[1] / 1e5) ** 2,
        [1e-12, 1],
        [1, 1e30],
        ineq=lambda x: least - x[0],
        log=True,
    )
    starts = np.array([[least, 1e5], [1e-2, 1e20]], np.float32)
    result = js.polish(starts, problem, steps=20)
    assert result.feasible.all()
    np.testing.assert_array_equal(result.best_x[0], starts[0])
    assert result.best_f[1] < problem.evaluate(starts[1]).f / 4


@pytest.mark.slow
def test_argmin_differentiates_inside_and_on_a_bound(float64):
    def best(a):
        problem = js.Problem(
            lambda x: jnp.log(x[0] / a**2) ** 2 + jnp.log(x[1]), [1e-20, 3 * a], 1e3, log=True
        )
        return js.argmin(js.DE(pop_size=12), problem, 0, steps=60)

    x, slope = jax.jvp(best, (1e-5,), (1.0,))
    np.testing.assert_allclose(x, [1e-10, 3e-5], rtol=1e-9)
    np.testing.assert_allclose(slope, [2e-5, 3], rtol=1e-7)


def test_masks_by_name_survive_replace():
    lower = {"a": 1, "net": {"rate": 1e-3, "width": np.ones(2)}}
    for log, flat in (
        (["net"], [0, 1, 1, 1]),
        ("net.rate", [0, 1, 0, 0]),
        ({"a": True, "net": {"width": [False, True]}}, [1, 0, 0, 1]),
    ):
        problem = js.Problem(None, lower, 9, log=log, integer={"a": True}).replace(upper=5)
        assert (problem.log.tolist(), problem.integer.tolist()) == (flat, [1, 0, 0, 0])


@pytest.mark.parametrize(
    ("lower", "options", "message"),
    [
        ({"rate": 0}, {"log": True}, r"\(rate\).*must be positive"),
        ([1, -1], {"log": [0, 1]}, "variable 1.*must be positive"),
        ([0, 1], {"log": True, "integer": True}, "must be positive"),
        ([1, 1, 1], {"log": [0, 2]}, "mask of length 3"),
        ({"rate": 1}, {"log": ["rat"]}, "Did you mean 'rate'"),
        ([1, 1], {"log": ["rate"]}, "no names"),
        ([1e-60], {"log": True}, "float32 holds only"),
    ],
)
def test_bad_input(lower, options, message):
    with pytest.raises(ValueError, match=message):
        js.run("de", js.Problem(jnp.sum, lower, 5, **options), 0, steps=1)
