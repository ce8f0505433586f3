"""No failed turn poisons its session: the next ordinary prompt is answered."""

import json

import pytest

from tests.support.mock_model import Fail, Raw

pytestmark = pytest.mark.only("claude_code", "codex", "acp", "openclaw")

#: The mock model counts only this character, so that each runtime's own instructions take no room.
TOKEN = "§"
CONTEXT = 5_000


def frame(kind, **fields):
    return Raw(f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n".encode())


def overflow(request):
    return {
        "/v1/messages": Fail(400, "prompt is too long: 250000 tokens > 200000 maximum"),
        "/v1/responses": Fail(400, "Your input exceeds the context window of this model."),
        "/v1/chat/completions": Fail(400, "This model's maximum context length is 8192 tokens."),
    }[request.path]


def refusal(request):
    chunk = {"choices": [{"index": 0, "delta": {}, "finish_reason": "content_filter"}]}
    error = {"code": "invalid_prompt", "message": "Your prompt was flagged as violating our usage policy."}
    steps = {
        "/v1/messages": [
            frame("message_delta", delta={"stop_reason": "refusal"}, usage={}),
            frame("message_stop"),
        ],
        "/v1/responses": [frame("response.failed", response={"error": error})],
        "/v1/chat/completions": [Raw(f"data: {json.dumps(chunk)}\n\ndata: [DONE]\n\n".encode())],
    }[request.path]
    return [*steps, Raw(b"")]


@pytest.fixture
def strict(model):
    """A model with a small context, which also refuses any conversation that holds "FORBIDDEN"."""

    def answer(request):
        if request.text.count(TOKEN) > CONTEXT:
            return [overflow(request)]
        return refusal(request) if "FORBIDDEN" in request.text else ["OK"]

    model.always(answer)


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("rejected", [TOKEN * (CONTEXT + 1), "FORBIDDEN"], ids=["overflow", "refusal"])
@pytest.mark.one_sandbox
def test_a_rejected_prompt_is_kept_from_the_model_and_the_rest_is_not(rig, chat, rejected):
    chat.say("first-prompt")
    chat.fail(rejected)

    assert chat.say("second-prompt").text == "OK"
    assert rig.told("first-prompt", rejected[:9]) == [1, 0]
    assert ("user", rejected) in chat.history


@pytest.mark.usefixtures("strict")
@pytest.mark.one_sandbox
def test_a_first_prompt_that_is_refused_in_mid_answer_is_kept_from_the_model(chat, model):
    model.reply(lambda request: ["partial", *refusal(request)])
    chat.fail("FORBIDDEN")

    assert chat.say("next").text == "OK"


@pytest.mark.usefixtures("strict")
@pytest.mark.one_sandbox
def test_an_earlier_answer_that_the_model_refuses_fails_only_one_turn(chat, model):
    model.reply("FORBIDDEN")
    chat.say("first-prompt")
    chat.fail("second-prompt")

    assert [chat.say("third-prompt").text, chat.say("fourth-prompt").text] == ["OK", "OK"]


@pytest.mark.usefixtures("strict")
@pytest.mark.one_sandbox
def test_a_chat_outlives_the_context(rig, chat, model):
    model.reply("first-answer " + TOKEN * CONTEXT * 6)
    chat.say("first-prompt")

    assert chat.say("second-prompt").text.endswith("OK")
    assert rig.told("second-prompt") == [1]


@pytest.mark.usefixtures("strict")
@pytest.mark.one_sandbox
def test_a_tool_whose_result_overflows_the_context_runs_once(rig, chat, model):
    runs = chat.workspace / "runs"
    command = rf"echo run >> {runs}; yes $(printf '\302\247%.0s' $(seq 100)) | head -n {CONTEXT // 100 + 1}"
    model.reply(rig.runtime.shell(command))

    chat.start("first-prompt", execution_mode="autonomous").finish()

    assert not any("<transcript>" in request.text for request in model.requests)
    assert chat.say("second-prompt").text.endswith("OK")
    assert runs.read_text() == "run\n"
