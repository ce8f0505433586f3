import pytest

from tests.support.mock_model import Request


@pytest.fixture
def no_asides(monkeypatch):
    """The mock takes a request with no tools for an errand, but an agent may be left with none."""
    monkeypatch.setattr(Request, "is_aside", False)
