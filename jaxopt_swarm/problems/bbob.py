"""The 24 BBOB functions, from the optional `bbobax` package.

Its formulas agree with COCO's, but its instances are its own draws, and `f_opt` is 0. For the
official instances, use an `ioh` problem.
"""

import functools
import re
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_swarm.base.checks import MOST_ROTATED, at_most, whole_number
from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.core.problem.problem import Function, Problem

DEFAULT_DIM = 10


def number_in(name: str) -> int | None:
    match = re.fullmatch(r"bbob[-_ ]?f?(\d+)", name.strip().lower())
    return int(match[1]) if match else None


@functools.cache
def definition(number: int, dim: int) -> tuple[Any, Function]:
    try:
        import bbobax
    except ImportError:
        raise ValueError("BBOB needs the `bbob` extra: pip install bbobax.") from None
    function = list(bbobax.BBOB_PROBLEMS.values())[number - 1](num_dims=dim)

    def objective(x: Array, key: Array, optimum: Array, r: Array, q: Array) -> Array:
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        noiseless = function.noise_model.sample(key, dim)
        instance = bbobax.BBOBParams(
            key, as_float(optimum), 0.0, as_float(r), as_float(q), noiseless
        )
        with jax.default_matmul_precision("highest"):
            return function.evaluate(key, x, instance).fitness

    return function, objective


def get(number: int, dim: int | None, instance: int | None, rotate: int | None) -> Problem:
    if not 1 <= number <= 24:
        raise ValueError(f"The BBOB functions are bbob_f1 to bbob_f24, not bbob_f{number}.")
    if rotate is not None:
        raise ValueError("BBOB functions have rotations of their own: pick an instance by shift.")
    dim = whole_number("dim for BBOB", DEFAULT_DIM if dim is None else dim, 2)
    instance = whole_number("shift (the instance)", 1 if instance is None else instance, 0)
    function, objective = definition(number, at_most(MOST_ROTATED, "dim for BBOB", dim))
    # The instance is drawn in float64, so that it does not depend on the working precision.
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        drawn = function.sample(jax.random.key(100 * instance + number, impl="threefry2x32"))
        args = tuple(
            map(np.asarray, (jax.random.key_data(drawn.key), drawn.x_opt, drawn.r, drawn.q))
        )
    name = f"bbob_f{number}_i{instance}"
    return Problem(objective, -5, 5, dim=dim, args=args, name=name, f_opt=0.0, x_opt=args[1])
