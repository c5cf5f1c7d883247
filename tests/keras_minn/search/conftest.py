import pytest

from tests.keras_minn.search.machine import counted_machine


@pytest.fixture
def machine():
    return counted_machine()


@pytest.fixture
def clock(machine):
    return machine.clock
