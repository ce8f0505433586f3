import pytest

from tests.support.shop import open_shop


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    with open_shop(tmp_path_factory.mktemp("shop")) as shop:
        yield shop


@pytest.fixture
def model(shop):
    shop.model.reset()
    return shop.model


@pytest.fixture
def user(shop):
    """One with no sessions yet."""
    return shop.user()
