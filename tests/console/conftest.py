import pytest

from tests.support.tab import Tab


@pytest.fixture
def visit(profile):
    """Opens the console at an address, in a new tab of one profile."""
    context = profile(permissions=["clipboard-read", "clipboard-write"])
    return lambda url: Tab(context, url)


@pytest.fixture
def tab(visit, server):
    return visit(server.url)
