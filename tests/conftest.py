import gc
import os
import signal
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import settings

from jaxopt_swarm.backend.compile import compilations as heard_compilations
from jaxopt_swarm.backend.machine import release_programs_if_crowded

# Most of the suite's time is compilation, which JAX 0.10's older code generator halves. The drivers
# set their own options, so they are still tested as they ship.
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = os.getenv("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
# Other programs here run for less time than LLVM takes to optimise them. XLA reads its flags once,
# so the processes that tests start do not get this one.
with mock.patch.dict(os.environ):
    os.environ["XLA_FLAGS"] = os.getenv("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
    jax.jit(lambda: 0)()
jax.config.update("jax_traceback_in_locations_limit", 0)
# JAX's caches hold millions of objects, all of which a full collection visits.
gc.set_threshold(50_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def float64():
    # The global flag, since callbacks run on threads that a context manager does not reach.
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    if request.param == "float64":
        request.getfixturevalue("float64")
    return np.dtype(request.param)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    with heard_compilations() as names:
        yield names


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """Compiled programs must not be kept in the home of whoever runs the tests."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_is_heard():
    """A shell has its background jobs ignore the signal, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _release_compiled_programs():
    yield
    release_programs_if_crowded()
