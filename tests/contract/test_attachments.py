"""A file reaches the model as the runtime's own block, or in some other way. It is never dropped."""

import json
import re

import pytest

from tests.support.files import gif, jpeg, pdf, png, webp
from tests.support.mock_model import Call, Fail

RED, BLUE = png((255, 0, 0)), png((0, 0, 255))
NO_VISION = Fail(400, "this model does not support image input")


def attached(chat, **files):
    """A prompt's field for these files. `a_png` is named "a.png"."""
    return {"attachments": [chat.server.upload(name.replace("_", "."), data) for name, data in files.items()]}


def saved_path(model):
    return re.search(r"It is saved at (\S+)", model.requests[-1].text)[1]


def test_images_alone_are_a_prompt_and_stay_in_the_conversation(rig, chat, model):
    chat.say("", **attached(chat, red_png=RED, grey_jpg=jpeg()))

    assert model.requests[-1].files == [RED, jpeg()]
    assert rig.told('"red.png"', '"grey.jpg"') == [1, 1]
    assert '"text": ""' not in json.dumps(model.requests[-1].body)

    chat.say("And these?", **attached(chat, blue_png=BLUE, dot_gif=gif(), dot_webp=webp()))
    shown = model.requests[-1].files
    assert (shown[:3], len(shown)) == ([RED, jpeg(), BLUE], 5)  # a runtime may convert the last two


@pytest.mark.only("claude_code", "acp", "openai")
@pytest.mark.one_sandbox
def test_a_pdf_reaches_the_model(chat, model):
    chat.say("Sum it up", **attached(chat, bill_pdf=pdf()))

    assert model.requests[-1].files == [pdf()]


@pytest.mark.only("openclaw")
def test_a_file_that_the_gateway_would_drop_is_refused(chat):
    response = chat.server.post("/api/chat/prompt", {"text": "Sum it up", **attached(chat, bill_pdf=pdf())})

    assert not response.ok
    assert "cannot take bill.pdf" in response.text


@pytest.mark.needs("spawns_process")
def test_any_other_file_is_saved_where_the_agent_reads_it_unasked(rig, chat, model):
    chat.say("Hello")  # so that the copy is made while the process runs
    name, data = "long.txt", b"first-line\n" + b"more\n" * 20_000
    if rig.runtime.name == "codex":
        name, data = "bill.pdf", pdf("first-line")
    read = {
        "claude_code": lambda path: Call("Read", {"file_path": path, "limit": 1}),
        "codex": lambda path: rig.runtime.shell(f"head -c 600 {path}"),
        "acp": lambda path: Call("read", {"filePath": path, "limit": 1}),
    }[rig.runtime.name]
    model.reply(lambda request: [read(saved_path(model))])

    stream = chat.say("Read it", attachments=[chat.server.upload(name, data)], execution_mode="approval")

    assert "permission-request" not in stream.events
    assert [request.text.count("first-line") > 0 for request in model.requests] == [False, False, True]


@pytest.mark.one_sandbox
def test_the_next_agent_is_shown_the_newest_images_and_told_of_the_others(rig, chat, model):
    images = [png((number, 0, 0)) for number in range(21)]
    for start in 0, 7, 14:
        files = {f"n{number}_png": images[number] for number in range(start, start + 7)}
        chat.say("Look", agent_name="demo", **attached(chat, **files))

    chat.say("Compare them", agent_name=rig.runtime.name)

    shown = model.requests[-1].files
    assert (len(shown), shown[-7:]) == (8 if rig.runtime.name == "openclaw" else 20, images[-7:])
    assert all(rig.told(*(f'"n{number}.png"' for number in range(21))))


@pytest.mark.unsandboxed
def test_an_image_that_the_model_rejects_fails_only_its_own_turn(rig, chat, model):
    model.always(lambda request: [NO_VISION if BLUE in request.files else "OK"])
    chat.say("first-prompt", **attached(chat, red_png=RED))

    assert "could not read blue.png" in chat.fail("second-prompt", **attached(chat, blue_png=BLUE))

    for prompt in "third-prompt", "fourth-prompt":
        assert chat.say(prompt).text == "OK"
        assert model.requests[-1].files == [RED]
        assert rig.told("second-prompt", '"blue.png", which cannot be shown') == [1, 1]


@pytest.mark.unsandboxed
def test_a_model_without_vision_takes_over_a_session_that_has_images(rig, chat, model):
    model.always(lambda request: [NO_VISION if request.files else "OK"])
    chat.say("Look", agent_name="demo", **attached(chat, red_png=RED))

    assert chat.say("Go on", agent_name=rig.runtime.name).text == "OK"
    assert rig.told('"red.png", which cannot be shown') == [1]


@pytest.mark.only("claude_code", "codex")
@pytest.mark.unsandboxed
def test_a_session_whose_images_outgrow_a_request_goes_on(chat, model):
    model.always(lambda request: [Fail(413, "Too big") if len(request.files) > 1 else "OK"])
    chat.say("Look", **attached(chat, red_png=RED))

    assert chat.say("And now?", **attached(chat, blue_png=BLUE)).text.endswith("OK")
    assert model.requests[-1].files == [BLUE]


@pytest.mark.only("acp")
@pytest.mark.unsandboxed
def test_an_image_that_opencode_cannot_decode_fails_only_its_own_turn(chat):
    assert "could not read torn.png" in chat.fail("Look", **attached(chat, torn_png=RED[:20] + bytes(40)))
    assert chat.say("Go on").text == "OK"
