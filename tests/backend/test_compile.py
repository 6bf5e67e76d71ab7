import gc

import jax
import numpy as np
import pytest

from jaxopt_swarm.backend.compile import compiling_quickly
from jaxopt_swarm.backend.devices import by_platform, tracing_for


def test_an_unoptimized_program_never_serves_a_later_call(compilations):
    function = jax.jit(lambda x: x + 1)
    with compiling_quickly():
        function(np.ones(2))
    compilations.clear()
    function(np.ones(2))
    assert len(compilations) == 1


def test_only_the_devices_form_is_traced_and_that_trace_is_never_exported():
    traced = []
    forms = {name: lambda name=name: traced.append(name) for name in ("cpu", "accelerator")}
    function = jax.jit(lambda: by_platform(**forms))
    with tracing_for(jax.devices("cpu")[0]):
        function.trace()
    assert traced == ["cpu"]
    function.trace()
    assert "accelerator" in traced


def test_the_garbage_collector_is_on_again_after_a_failed_trace():
    with pytest.raises(ZeroDivisionError), tracing_for(jax.devices("cpu")[0]):
        divmod(1, 0)
    assert gc.isenabled()
