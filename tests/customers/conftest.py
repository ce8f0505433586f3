from contextlib import ExitStack

import pytest

from tests.customers.rig import WIDE_OPEN, Storefront, on_model, scripted
from tests.support.mock_model import MockModel
from tests.support.server import GUNICORN

TOOLS = ("broken", "cancel_order", "invoice", "refund")


@pytest.fixture
def build(tmp_path):
    """Makes a `Storefront` that is not yet launched. Those of one test share their folder and database."""
    with ExitStack() as stack:

        def make(*agents, **options):
            stack.callback((server := Storefront(tmp_path, *agents, **options)).close)
            return server

        yield make


@pytest.fixture(scope="session")
def shared_model():
    with MockModel() as model:
        yield model


@pytest.fixture
def model(shared_model):
    shared_model.reset()
    return shared_model


def _shared(audience, tmp_path_factory, model, **settings):
    agents = {
        "help": scripted(execution_mode="approval", models="big|small"),
        "bold": scripted(execution_mode="autonomous"),
        "support": on_model(model, *TOOLS),
        "offline": on_model(model, api_key_env="UNSET_MODEL_KEY"),
    }
    return Storefront(tmp_path_factory.mktemp(audience), agents, audience=audience, **WIDE_OPEN, **settings)


@pytest.fixture(scope="session")
def customers(tmp_path_factory, shared_model):
    with _shared("customers", tmp_path_factory, shared_model) as server:
        yield server


@pytest.fixture(scope="session")
def team(tmp_path_factory, shared_model):
    """The same agents as `customers`, to show that what is refused there is otherwise possible."""
    with _shared("team", tmp_path_factory, shared_model, agent_name="help", ai_provider="help") as server:
        yield server


@pytest.fixture
def ada(customers, request):
    """A customer with no sessions yet."""
    return customers.customer(f"ada of {request.node.name}")


@pytest.fixture
def colleague(team, request):
    return team.customer(f"colleague of {request.node.name}")


@pytest.fixture(scope="session")
def gated(tmp_path_factory, shared_model):
    """Serves `gated_host.py`."""
    tools = [f"tests.customers.gated_host:{name}" for name in ("order", "consult")]
    support = on_model(shared_model) | {"tools": [*tools, "tests.customers.host:refund"]}
    agents = {"help": scripted(), "support": support}
    command = [*GUNICORN[:-1], "tests.customers.gated_host:create_app()"]
    with Storefront(tmp_path_factory.mktemp("gated"), agents, command=command, **WIDE_OPEN) as server:
        yield server


@pytest.fixture
def eve(gated, request):
    """A customer of that host, with no sessions yet."""
    return gated.customer(f"eve of {request.node.name}")
