import copy

import pytest

import fdbf
from tests.unit.benches import SMALL


@pytest.fixture(scope="session")
def _measured():
    bench = fdbf.SimulatedBench(SMALL)
    return fdbf.measure(bench.belief, bench, -6), bench


@pytest.fixture
def unit(_measured):
    return _measured[0]


@pytest.fixture
def bench(_measured):
    """The bench on which `unit` was measured, as it was then."""
    return copy.deepcopy(_measured[1])
