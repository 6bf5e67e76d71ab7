import pytest

from bench.gpu import gpus


@pytest.fixture
def _compiler():
    if not gpus.has_compiler():
        pytest.skip(f"Needs XLA's GPU compiler: {gpus.INSTALL}, and JAX_PLATFORMS=cpu.")
