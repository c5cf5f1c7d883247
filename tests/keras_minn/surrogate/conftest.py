import pytest

from tests.keras_minn.surrogate.clock import use_clock


@pytest.fixture
def clock(monkeypatch):
    return use_clock(monkeypatch)
