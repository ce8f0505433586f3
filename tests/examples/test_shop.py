"""The shop on both servers, and on each runtime where that matters. Only the model is mocked."""

import json

import pytest

from tests.examples.shop import COMMANDS, MONTHLY_TOKENS, Customer, Shop
from tests.support import runtimes
from tests.support.client import wait_for
from tests.support.mock_model import Call, Fail, MockModel, OutOfRoom, Pause, Tokens

#: The tests of each adapter take these names from the real program, and also cover its other kinds of call.
OWN_TOOLS = {
    "claude_code": """Bash Read Write Edit NotebookEdit Glob Grep WebFetch WebSearch Agent Skill ToolSearch
        AskUserQuestion ReadMcpResourceTool""",
    "codex": """exec_command write_stdin apply_patch view_image exec tool_search read_mcp_resource
        request_user_input multi_agent_v1.spawn_agent""",
    "acp": "bash read write edit apply_patch glob grep webfetch task skill todowrite",
    "openai": "shell read write",
}


def _case(runtime, server):
    """One process runs all of a case's tests, so that its shop starts once."""
    name = f"{runtime}-{server.split()[0]}"
    slow = [pytest.mark.agents] if runtime in ("codex", "opencode") else []
    return pytest.param((runtime, server), id=name, marks=[pytest.mark.xdist_group(f"shop-{name}"), *slow])


AGENTS = ("claude_code", "codex", "opencode")
# Each list extends the one before, because pytest orders tests by their case's position.
ON_OPENAI = [_case("openai", server) for server in COMMANDS]
ON_EACH_KIND = [*ON_OPENAI, _case(AGENTS[0], "gunicorn")]
ON_EACH_RUNTIME = ON_EACH_KIND + [_case(name, "gunicorn") for name in AGENTS[1:]]
EVERYWHERE = ON_EACH_RUNTIME + [_case(name, "flask run") for name in AGENTS[:2]]

#: A model server and one agent process, for what the shop or the engine decides and a runtime only carries.
on_each_kind = pytest.mark.parametrize("shop", ON_EACH_KIND, indirect=True)
on_each_runtime = pytest.mark.parametrize("shop", ON_EACH_RUNTIME, indirect=True)
#: For waiting on an agent's process and stopping it, which greenlets and threads do differently.
everywhere = pytest.mark.parametrize("shop", EVERYWHERE, indirect=True)


@pytest.fixture(scope="module")
def mock_model():
    with MockModel() as model:
        yield model


@pytest.fixture(scope="module", params=ON_OPENAI)
def shop(request, tmp_path_factory, mock_model):
    (runtime, server), folder = request.param, tmp_path_factory.mktemp("shop")
    shop = Shop(
        folder, COMMANDS[server], getattr(runtimes, runtime)(mock_model, folder), fresh=runtime == "openai"
    )
    shop.flask("init")
    with shop:
        yield shop


@pytest.fixture(autouse=True)
def model(shop, mock_model):
    mock_model.reset()
    logged = len(shop.log)
    yield mock_model
    print(shop.log[logged:])
    shop.sql("DELETE FROM orders")


@pytest.fixture
def cleo(shop):
    return shop.new_customer("Cleo")


@pytest.fixture
def dev(shop):
    return shop.new_customer("Devendra")


@pytest.fixture
def will_call(shop, model):
    def script(name, **arguments):
        model.reply(shop.runtime.function(name, arguments))
        model.reply("There you are.")

    return script


@on_each_runtime
def test_a_lookup_asks_nothing_and_finds_only_the_customers_own_orders(cleo, dev, model, will_call):
    cleo.buy("Blue teapot")
    dev.buy("Red kettle")
    will_call("my_orders")

    stream = cleo.turn("Where are my orders?")

    [result] = stream.data("tool-result")
    assert (result["tool"], result["output"]) == ("my_orders", "")
    assert "Blue teapot" in model.requests[-1].text
    assert "Red kettle" not in model.requests[-1].text
    assert "permission-request" not in stream.events
    assert (stream.text, stream.last.event) == ("There you are.", "done")


@on_each_kind
def test_the_system_prompt_names_the_customer_who_is_asking(cleo, dev, model):
    cleo.turn("Hello", session_id="support")
    dev.turn("Hello", session_id="support")

    first, second = (json.dumps(request.body) for request in model.requests)
    assert "You help Cleo with their orders" in first
    assert "You help Devendra with their orders" in second
    assert "You help Cleo" not in second


@everywhere
def test_a_refund_waits_for_a_yes_and_is_safe_to_repeat(shop, cleo, model, will_call):
    number = cleo.buy("Blue teapot")
    will_call("refund", number=number)

    stream = cleo.start("Refund it")
    asked = stream.until("permission-request").data
    assert (asked["tool"], asked["arguments"]) == ("refund", {"number": number})
    assert shop.order(number) == ("delivered", None)
    cleo.respond(stream.ids, asked["call_id"], True)
    stream.finish()
    assert "$12.50" in model.requests[-1].text
    assert shop.order(number) == ("refunded", None)

    will_call("refund", number=number)
    cleo.turn_answering("Refund it again", True)
    assert f"Order {number} was already refunded." in model.requests[-1].text


@on_each_runtime
def test_a_refund_that_is_denied_does_not_happen(shop, cleo, will_call):
    number = cleo.buy("Blue teapot")
    will_call("refund", number=number)

    stream = cleo.turn_answering("Refund it", False)

    assert (len(stream.data("tool-error")), stream.last.event) == (1, "done")
    assert shop.order(number) == ("delivered", None)


@on_each_kind
def test_another_customers_order_is_not_refunded_even_after_a_yes(shop, cleo, dev, model, will_call):
    number = dev.buy("Red kettle")
    will_call("refund", number=number)

    [error] = cleo.turn_answering("Refund it", True).data("tool-error")

    assert error["output"] == f"You have no order {number}."
    assert error["output"] in model.requests[-1].text
    assert shop.order(number) == ("delivered", None)


@on_each_runtime
def test_the_runtimes_own_tools_run_nothing_and_touch_no_file_whatever_is_approved(
    shop, cleo, model, tmp_path
):
    (private := tmp_path / "private").write_text("THE-PRIVATE")
    command = f"touch {tmp_path}/ran; cat {private}"
    arguments = dict.fromkeys(["file_path", "filePath", "path"], str(private))
    arguments |= {"command": command, "cmd": command, "pattern": "THE", "content": "overwritten"}
    tries = [Call(name, arguments) for name in OWN_TOOLS[shop.runtime.name].split()]
    model.reply(shop.runtime.shell(command), shop.runtime.write(private, "overwritten"), *tries)
    raised = cleo.post("/api/chat/prompt", {"text": "Hi", "execution_mode": "autonomous"})

    stream = cleo.start(f"Show me @{private}", workspace=str(tmp_path), agent_id="..")
    for frame in stream:
        if frame.event == "permission-request":
            cleo.respond(stream.ids, frame.data["call_id"], "always")

    assert (raised.status_code, stream.text, stream.last.event) == (403, "OK", "done")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"private": "THE-PRIVATE"}
    assert "THE-PRIVATE" not in json.dumps([request.body for request in model.requests])
    assert not {"permission-request", "tool-result"} & set(stream.events)
    assert str(shop.folder) not in str(stream.frames) + json.dumps(model.requests[-1].body)


@on_each_kind
def test_a_spent_budget_stops_that_customer_and_their_nightly_note(shop, cleo, dev, model):
    model.reply("A long answer.", Tokens(input=MONTHLY_TOKENS, output=7))
    cleo.turn("Hello")

    month = cleo.get("/api/chat/usage").json()["month"]
    assert (month["tokens"], month["limit"]) == (MONTHLY_TOKENS + 7, MONTHLY_TOKENS)
    refused = cleo.post("/api/chat/prompt", {"text": "More"})
    assert refused.status_code == 429
    assert "user_tokens_per_month" in refused.json()["detail"]
    assert int(refused.headers["Retry-After"]) > 0

    hers, his = cleo.buy("Fern", "late"), dev.buy("Fern", "late")
    assert f"Order {hers}: You have used this month's" in shop.flask("nightly").stderr
    assert (shop.order(hers), shop.order(his)) == (("late", None), ("late", "OK"))


def test_a_card_number_is_refused_before_it_is_stored(shop, cleo):
    refused = cleo.post("/api/chat/prompt", {"text": "Use 4242 4242 4242 4242"})

    assert refused.status_code == 403
    assert refused.json()["detail"].startswith("That looks like a card number.")
    assert shop.files_holding("4242 4242") == []


def test_a_card_number_in_a_text_file_does_not_reach_the_model(cleo, model):
    note = cleo.upload("card.txt", b"Use 4242 4242 4242 4242")

    assert cleo.post("/api/chat/prompt", {"text": "See this", "attachments": [note]}).status_code == 403
    assert model.requests == []


def test_only_a_failed_turn_opens_a_ticket(shop, cleo, model):
    cleo.turn("Hello", session_id="support")
    model.always(Fail(400, "the provider's own words"))
    failed = cleo.turn("Hello again", session_id="support")

    tickets = wait_for(lambda: shop.sql("SELECT id, problem FROM tickets WHERE customer_id = ?", cleo.id))
    assert tickets == [(failed.ids["stream_id"], failed.last.data["error_message"])]
    assert "own words" not in failed.last.data["error_message"]
    assert "we have told our staff" in cleo.visit("/").text


@on_each_runtime
def test_the_nightly_job_waits_for_an_apology_and_can_look_orders_up_but_not_refund(shop, cleo, model):
    late, delivered = cleo.buy("Boston fern", "late"), cleo.buy("Blue teapot")
    model.reply(shop.runtime.function("my_orders", {}))
    model.reply(shop.runtime.function("refund", {"number": delivered}))
    model.reply("Sorry about the fern.")

    shop.flask("nightly")

    assert "Boston fern" in model.requests[-1].text
    assert shop.order(delivered) == ("delivered", None)
    assert shop.order(late) == ("late", "Sorry about the fern.")
    assert "Sorry about the fern." in cleo.visit("/").text
    assert cleo.get("/api/chat/usage").json()["month"]["tokens"] > 0


def test_the_nightly_job_publishes_no_apology_that_was_cut_off_and_lists_no_chat(shop, cleo, model):
    late = cleo.buy("Boston fern", "late")
    model.reply("We are sorry to say that", OutOfRoom())

    shop.flask("nightly")

    assert shop.order(late) == ("late", None)
    assert cleo.get("/api/sessions").json() == []


def test_the_server_answers_the_nightly_jobs_notice_after_the_job_has_exited(shop, cleo, model):
    number = cleo.buy("Two cups", "lost")
    model.reply(pause := Pause(), "We can refund it.")

    shop.flask("nightly")
    shop.flask("nightly")
    [running] = cleo.get("/api/chat/active").json()
    pause.release()

    assert cleo.stream(running, 0).finish().text == "We can refund it."
    assert f"order {number} was lost" in model.requests[-1].text
    assert cleo.history("support") == [("assistant", "We can refund it.")]


def test_the_download_has_the_customers_orders_and_conversations_and_nobody_elses(cleo, dev):
    cleo.buy("Blue teapot")
    cleo.turn("Is it dishwasher safe?")
    dev.turn("Does it whistle?")

    download = cleo.visit("/account/data")

    [session] = download.json()["assistant"]["sessions"]
    assert [message["text"] for message in session["messages"]] == ["Is it dishwasher safe?", "OK"]
    assert [order["item"] for order in download.json()["orders"]] == ["Blue teapot"]
    assert "whistle" not in download.text


@everywhere
def test_deleting_an_account_stops_its_turn_and_leaves_its_words_in_no_file(shop, cleo, dev, model):
    dev.turn("Hello", session_id="support")
    cleo.turn("I live at 12 Quince Lane", session_id="finished")
    model.reply("Quince Lane, ", pause := Pause())
    with cleo.start("Send it to Quince Lane") as running:
        pause.wait_until_reached()
        assert shop.files_holding("Quince Lane")
        old_cookie = dict(cleo.headers)

        assert cleo.submit("/", "/account/delete").status_code == 302
        running.finish()

    wait_for(model.requests[-1].hung_up.is_set)
    assert shop.files_holding("Quince Lane") == []
    assert shop.get("/api/sessions", headers=old_cookie).status_code == 401
    assert "do not match" in cleo.sign_in().text
    assert dev.history("support") == [("user", "Hello"), ("assistant", "OK")]


def test_a_visitor_who_is_not_signed_in_gets_a_401(shop, cleo):
    guesser = Customer(shop, cleo.email)
    guesser.sign_in("a wrong password")
    cleo.submit("/", "/sign-out")

    for visitor in shop, guesser, cleo:
        assert visitor.post("/api/chat/prompt", {"text": "Hello"}).status_code == 401
        assert visitor.get("/api/chat/usage").status_code == 401
    assert cleo.visit("/account/data").headers["Location"].startswith("/sign-in")


def test_another_site_can_use_neither_the_forms_nor_the_chat(cleo):
    elsewhere = {"Origin": "https://elsewhere.example"}

    assert cleo.visit("/account/delete", "POST", headers=elsewhere).status_code == 400
    assert cleo.post("/api/chat/prompt", {"text": "Hello"}, headers=elsewhere).status_code == 403
