"""The installed SciPy's own tests of `differential_evolution`, with ours in its place."""

import inspect
import re
import warnings

import numpy as np
import pytest
import scipy.optimize

import jaxopt_swarm as js

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
    suite = pytest.importorskip("scipy.optimize.tests.test__differential_evolution")
Theirs = suite.TestDifferentialEvolutionSolver

# The others test SciPy's private solver class.
OF_THE_FUNCTION = [
    name
    for name, test in vars(Theirs).items()
    if name.startswith("test")
    and re.search(r"\bdifferential_evolution[(,]", inspect.getsource(test))
]
SLOW = ("test_L1", "test_L2", "test_L3", "test_L8", "test_integrality", "test_strategy_fn")
CASES = [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in OF_THE_FUNCTION]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_scipys_test_passes_with_ours(name, monkeypatch):
    calls = []

    def ours(*args, **options):
        calls.append(name)
        return js.differential_evolution(*args, **options)

    monkeypatch.setattr(suite, "differential_evolution", ours)
    np.random.seed(0)  # for the tests that give no seed
    theirs = Theirs()
    theirs.setup_method()
    try:
        getattr(theirs, name)()
    finally:
        theirs.teardown_method()
    assert calls


def test_the_suite_was_found():
    assert len(OF_THE_FUNCTION) >= 25


def test_the_signature_is_scipys():
    ours, theirs = (
        inspect.signature(module.differential_evolution).parameters.values()
        for module in (js, scipy.optimize)
    )
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in parameters if p.name != "seed"]
        for parameters in (ours, theirs)
    )
    assert ours == theirs
