"""The programs of many fits, compiled in full for an A100 and held to their counts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js
from bench.fits.models import MODELS
from bench.gpu import programs
from jaxopt_swarm.backend.devices import as_accelerator
from jaxopt_swarm.drivers.least_squares import many
from jaxopt_swarm.drivers.least_squares.losses import read_loss
from jaxopt_swarm.drivers.least_squares.parameters import Parameters
from jaxopt_swarm.drivers.least_squares.rows import Rows
from tests.support import full, slow

pytestmark = pytest.mark.usefixtures("_compiler")


@pytest.mark.parametrize(("dtype", "loss"), [slow("float64", "linear"), full("float32", "huber")])
def test_a_step_of_the_damped_cosine_keeps_to_its_limits(dtype, loss):
    model = MODELS["damped cosine"]
    y = model.data(1, seed=0)[1]
    with as_accelerator(), jax.enable_x64(dtype == "float64"):
        problem = js.Problem(None, *np.transpose(model.bounds))
        space = Parameters(problem, np.dtype(dtype), model.bounds)
        rows = Rows(model.residuals(jnp), (y,), 0)
        batch = many.Batch(rows, space, read_loss(loss, 0.1), omit=loss != "linear")
        shared = many.shared_by_fits(space, np.random.default_rng(0), 15_000)
        traced = batch.traced(shared, functools.partial(programs._shapes_on, "A100"))
        advance, _ = (program.lower().compile() for program in traced)
    steps = many._SEGMENT_STEPS
    cost = programs._counted([(advance, 1)], steps, started=0)
    jacobians = batch.width * y.size * space.dim * np.dtype(dtype).itemsize
    assert batch.width == 2**14
    assert cost.waits == 0
    assert cost.launches <= 60
    assert jacobians < cost.moved <= 12 * jacobians
    assert cost.memory <= 3 * jacobians
