"""Parameters that only the longer checks run."""

import pytest


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def full(*values):
    return [pytest.param(value, marks=pytest.mark.full) for value in values]
