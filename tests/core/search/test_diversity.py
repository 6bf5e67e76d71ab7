"""Diversity is recorded on request, and equals Hussain's formula on the recorded positions."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from tests.support import sphere

LOWER, UPPER = np.array([-5.0, 0.0, 2.0]), np.array([5.0, 1000.0, 2.0])


def hussain(points):
    shares = (points - LOWER)[:, :2] / (UPPER - LOWER)[:2]
    return np.abs(shares - np.median(shares, axis=0)).mean()


@pytest.mark.slow
def test_it_follows_the_positions_of_the_members_that_have_a_score():
    problem = js.Problem(lambda x: jnp.where(x[0] > 3, jnp.nan, x @ x), LOWER, UPPER)
    history = js.run(
        js.RandomSearch(pop_size=20), problem, 0, steps=5, positions=True, diversity=True
    ).history
    wanted = [hussain(points[points[:, 0] <= 3]) for points in np.asarray(history.positions)]
    np.testing.assert_allclose(history.diversity, wanted, rtol=1e-5)


@pytest.mark.full
def test_a_study_stores_it_on_request_only(tmp_path):
    def study(folder, **settings):
        problems = {"bowl": js.Problem(sphere, LOWER, UPPER)}
        return js.study("lshade", problems, trials=9, max_evals=3000, out=folder, **settings)

    curves = study(tmp_path / "with", diversity=True).curve_diversity
    assert float(curves[..., 0].mean()) == pytest.approx(0.25, abs=0.02)
    # Its unused rows lie far apart, and must not count.
    assert curves[..., -1].max() < 1e-3
    np.testing.assert_array_equal(js.load(tmp_path / "with").curve_diversity, curves)
    assert "curve_diversity" not in study(tmp_path / "without")
    with pytest.raises(ValueError, match=r"other settings.*diversity"):
        study(tmp_path / "without", diversity=True)


def test_it_needs_a_history():
    problem = js.Problem(sphere, LOWER, UPPER)
    with pytest.raises(ValueError, match="history must be at least 2"):
        js.run("pso", problem, 0, steps=1, history=0, diversity=True)
    with pytest.raises(ValueError, match="history must be at least 2"):
        js.study("pso", problem, trials=1, steps=1, history=0, diversity=True)
