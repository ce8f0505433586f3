"""Files in the requests to servers that differ. tests/contract/test_attachments.py has the usual cases."""

import pytest

from tests.support.mock_model import Call, Fail


@pytest.mark.parametrize(
    "refusal",
    [Fail(500, "image input is not supported"), Fail(404, "No endpoints found that support image input")],
    ids=["llama.cpp", "OpenRouter"],
)
def test_a_model_without_vision_is_known_by_its_words_whatever_the_status(session, model, refusal):
    chat = session()
    model.always(lambda request: [refusal if request.files else "OK"])

    assert "could not read a.png" in str(chat.fail("Look", "a.png"))
    assert (len(model.requests), chat.waits) == (1, [])
    assert chat.say("Go on") == "OK"


def test_a_file_that_overflowed_one_turn_costs_the_next_no_history(session, model):
    chat = session()
    model.always(lambda request: [Fail(413) if b"huge.png" in request.files else "OK"])
    chat.say("First", "small.png")
    chat.fail("Second", "huge.png")

    assert chat.say("Third") == "OK"
    assert model.requests[-1].files == [b"small.png"]


def test_after_a_handoff_a_model_that_takes_no_images_is_told_their_names(session, model):
    chat = session({"blind": {"model_inputs": []}})
    model.reply(Call("transfer_to_blind", {}))

    chat.say("Look", "a.png")

    assert [request.files for request in model.requests] == [[b"a.png"], []]
    assert '"a.png", which cannot be shown' in model.requests[-1].text


def test_an_image_stays_one_when_a_tools_result_is_joined_to_its_prompt(session, model):
    model.reply(Call("missing", {}))
    model.always(lambda request: [Fail(400, "roles must alternate") if request.said("tool") else "OK"])

    assert session().say("Look", "a.png") == "OK"
    assert model.requests[-1].files == [b"a.png"]
    assert "[missing returned: " in model.requests[-1].text
