"""Which of the values that `authenticate` may return name a user."""

from decimal import Decimal
from types import SimpleNamespace
from uuid import UUID

import pytest
from flask_login import AnonymousUserMixin, UserMixin
from werkzeug.local import LocalProxy

KEY = UUID(int=7)


class Namesake:
    def __str__(self):
        return "John Smith"


class Member(Namesake, UserMixin):
    id = 7


class NamesakeText(Namesake, str):
    pass


class NamesakeNumber(Namesake, int):
    pass


NAMES = [
    ("ada", "ada"),
    (0, "0"),
    (KEY, str(KEY)),
    (Member(), "7"),
    (SimpleNamespace(get_id=lambda: KEY), str(KEY)),
    (NamesakeText("ada"), "ada"),
    (NamesakeNumber(7), "7"),
]
NOBODY = [None, False, "", {}, AnonymousUserMixin(), SimpleNamespace(is_authenticated=lambda: False)]
REFUSED = [
    Namesake(),
    SimpleNamespace(get_id=Namesake),
    object(),
    True,
    7.5,
    Decimal(7),
    b"7",
    {"id": 7},
    (7,),
]


@pytest.fixture(params=["team", "customers"])
def prompt_as(request, embed):
    """Gives the statuses of a user's prompts, sent with and without a proxy, and the names that they had."""
    returned, names = [], []
    app, ai = embed(
        audience=request.param,
        authenticate=lambda request: returned.pop(),
        agents={"demo": {}},
        agent_name="demo",
    )

    @ai.before_turn
    def note(user, agent, text):
        names.append(user)
        return False

    def prompt(user):
        returned[:], names[:] = [user, LocalProxy(lambda: user)], []
        statuses = {app.test_client().post("/api/chat/prompt", json={"text": "Hi"}).status_code for _ in "12"}
        return statuses, set(names)

    return prompt


def test_a_string_an_integer_a_uuid_or_get_id_names_a_user(prompt_as):
    assert [prompt_as(user)[1] for user, _ in NAMES] == [{name} for _, name in NAMES]


def test_nobody_gets_a_401(prompt_as):
    assert [prompt_as(user) for user in NOBODY] == [({401}, set())] * len(NOBODY)


def test_anything_else_is_refused_and_the_log_says_what_to_return(prompt_as, caplog):
    assert [prompt_as(user) for user in REFUSED] == [({500}, set())] * len(REFUSED)
    assert "a string, an integer, a UUID or an object with get_id(), not a Namesake" in caplog.text
