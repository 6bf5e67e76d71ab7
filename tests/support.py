"""Helpers that several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_swarm as js

ROOT = Path(__file__).parent.parent

# One worker takes all the tests of an algorithm, so that they share its compilations.
EVERY_ALGORITHM = [
    pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in js.algorithms.names()
]


def slow(*values):
    """One case of a parametrised test, which .ci/run takes but the README's command does not."""
    return pytest.param(*values, marks=pytest.mark.slow)


def full(*values):
    """One case of a parametrised test, which only .ci/full takes."""
    return pytest.param(*values, marks=pytest.mark.full)


def sphere(x):
    return jnp.sum(x**2)


def assert_same_bits(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(np.testing.assert_array_equal, first, second)


def python(*arguments, cwd=None, check=True, **environment):
    """Run a fresh interpreter that can import the package and these tests."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert not check or done.returncode == 0, done.stderr[-3000:]
    return done
