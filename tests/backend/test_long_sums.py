import numpy as np
import pytest

from jaxopt_swarm.backend.compile import traced_for
from jaxopt_swarm.backend.jaxpr.long_sums import with_short_sums
from jaxopt_swarm.backend.jaxpr.reading import LONGEST_PLAIN_SUM, summarize


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((1_000_000,), 0),
        ((3, 100_003), 1),
        ((131, 2, 300), (0, 2)),
        ((38, 38), (0, 1)),
        ((0, 500), 1),
    ],
)
def test_a_long_sum_is_accurate_in_short_rounds(shape, axes):
    x = np.random.default_rng(0).uniform(0.1, 1, shape).astype("f")
    traced = traced_for("throughput", with_short_sums(lambda x: (x * x).sum(axes)), x)
    assert summarize(traced.jaxpr.jaxpr).longest_sum <= LONGEST_PLAIN_SUM
    expected = (x.astype(float) ** 2).sum(axes)
    np.testing.assert_allclose(traced.lower().compile()(x), expected, rtol=1e-6)
