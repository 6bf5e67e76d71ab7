import logging

import pytest

from jaxopt_swarm.backend.jaxpr import rewriting


@pytest.fixture(autouse=True)
def fallbacks(caplog):
    """Fails a test in which a rewrite fell back, since plain JAX would then be tested in its place.

    A test that expects fallbacks calls this fixture's value, which takes them off the record.
    """
    caplog.set_level(logging.INFO, rewriting.__name__)
    expected = []

    def take():
        new = [r for r in caplog.get_records("call") if r.name == rewriting.__name__]
        new = new[len(expected) :]
        expected.extend(new)
        return [record.exc_info[1] for record in new]

    yield take
    assert take() == []
