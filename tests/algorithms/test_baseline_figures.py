"""The baselines against Table 3 of Zhang et al. (2023): 50 dimensions, 50 members, 500 steps.

Both sides have 30 runs. AOA's figures and EO's on the sphere do not reproduce, and are marked so.
Nor does EO's on Rastrigin, which is not run here.
"""

import functools
import math

import numpy as np
import pytest

import jaxopt_swarm as js

pytestmark = [pytest.mark.full, pytest.mark.usefixtures("float64")]

RUNS = 30
PROBLEMS = ("sphere", "rosenbrock", "step_no_floor")


@functools.cache
def finals(name):
    problems = [js.problems.get(problem, 50) for problem in PROBLEMS]
    result = js.run(js.algorithms.get(name), problems, 0, trials=RUNS, steps=500, history=0)
    return dict(zip(PROBLEMS, np.asarray(result.best_f), strict=True))


def row(name, *values, differs=None):
    marks = [pytest.mark.xdist_group(name)]
    if differs:
        marks.append(pytest.mark.xfail(reason=differs, raises=AssertionError, strict=True))
    return pytest.param(name, *values, marks=marks)


@pytest.mark.parametrize(
    ("name", "problem", "mean", "deviation"),
    [
        row("gwo", "rosenbrock", 47.0105, 0.6968),
        row("gwo", "step_no_floor", 1.9156, 0.5322),
        row("woa", "rosenbrock", 47.7499, 0.3679),
        row("woa", "step_no_floor", 0.4569, 0.2374),
        row("hho", "rosenbrock", 0.0196, 0.0164),
        row("hho", "step_no_floor", 7.4108e-05, 9.9175e-05),
        row("eo", "rosenbrock", 45.1474, 0.4026),
        row("aoa", "rosenbrock", 27.862, 0.22688, differs="ours is 48.6; theirs looks 30-D"),
        row("aoa", "step_no_floor", 3.1352, 0.22857, differs="ours is 7.5; theirs looks 30-D"),
    ],
)
def test_mean_is_within_four_standard_errors(name, problem, mean, deviation):
    """Four, since the runs are skewed. HHO and EO on Rosenbrock are about three below the table."""
    ours = finals(name)[problem]
    error = math.sqrt((deviation**2 + ours.var(ddof=1)) / RUNS)
    assert abs(ours.mean() - mean) < 4 * error
    # A wild spread of our own would pass the line above.
    assert ours.std(ddof=1) < 3 * deviation


@pytest.mark.parametrize(
    ("name", "mean", "decades"),
    [
        row("gwo", 5.3628e-24, 1),
        # These runs spread over many decades, so the worst one sets the mean.
        row("woa", 4.9212e-84, 5),
        row("hho", 3.7491e-100, 5),
        row("eo", 1.4245e-21, 1, differs="ours is 5e-41"),
    ],
)
def test_order_of_magnitude_on_the_sphere(name, mean, decades):
    assert abs(math.log10(finals(name)["sphere"].mean() / mean)) < decades
