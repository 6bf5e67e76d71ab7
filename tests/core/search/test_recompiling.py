import warnings

import jax
import numpy as np
import pytest

import jaxopt_swarm as js

ALGORITHM = js.algorithms.get("random_search", pop_size=3)


def fresh(k):
    return js.Problem(lambda x: ((x - k) ** 4).sum(), -5, 5, dim=2)


def test_a_jitted_step_on_fresh_lambdas_warns_at_the_users_line():
    state, step = ALGORITHM.init(0, fresh(0.5), steps=9), jax.jit(ALGORITHM.step)
    for k in range(3):
        step.trace(state, fresh(k + 0.5))
    with pytest.warns(RuntimeWarning, match=r"args=\(data,\)") as heard:
        step.trace(state, fresh(9.5))
    assert [warning.filename for warning in heard] == [__file__]


def test_both_fixes_compile_nothing_and_do_not_warn(compilations):
    def shifted(x, k):
        return ((x - k) ** 4).sum()

    state, step = ALGORITHM.init(0, fresh(0.5), steps=9), jax.jit(ALGORITHM.step)
    with warnings.catch_warnings(action="error"):
        for k in range(6):
            problem = js.Problem(shifted, -5, 5, dim=2, args=(k + 0.5,))
            by_args, unjitted = step(state, problem), ALGORITHM.step(state, fresh(k + 0.5))
            np.testing.assert_allclose(by_args.population.cost, unjitted.population.cost, 1e-5)
            assert k == 0 or not compilations
            compilations.clear()
