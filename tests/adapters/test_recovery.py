"""The rules of recovery, without a runtime. tests/contract/test_recovery.py has the real ones."""

from pathlib import Path

import pytest

from turnwire.adapters import AgentError, Attachment, Message, Retraction, State, Text, ToolCall, Turn
from turnwire.adapters.contract import ContextOverflow, Unreadable
from turnwire.adapters.recovery import Recovery, Refusal, Unexplained, failure

PHOTO = Attachment("id", "a.png", "image/png", 1)
NAMED = '[The user attached "a.png", which cannot be shown to you.]\n'


def said(role, text, **flags):
    return Message(role, [Text(text)], **flags)


def run(answer, history=(), state=None, text="hi"):
    """The turn's events, then its error if any, and what each try was told. `answer` plays the runtime."""
    events, tries = [], []

    def attempt(state, earlier):
        tries.append("resumed" if state else [message.text for message in earlier()])
        yield from answer(tries[-1])

    turn = Turn(text=text, workspace=Path(), state=state or {}, history=lambda limit: list(history))
    try:
        for event in Recovery(turn, attempt).run():
            events.append(event)
    except AgentError as error:
        events.append(type(error))
    return events, tries


def failing(kind, *events):
    def answer(told):
        yield from events
        raise kind("no")

    return answer


def test_a_shortened_transcript_keeps_the_instructions_and_the_latest_messages():
    history = [said("system", "rules"), *(said("user", f"{number} " + "x" * 1000) for number in range(200))]

    def answer(told):
        yield Text("summary")
        if told == "resumed" or len("".join(told)) > 10_000:
            raise ContextOverflow("no")

    events, tries = run(answer, history, {"session": "full"})

    assert [text.split()[0] for text in tries[-1]] == ["rules", "195", "196", "197", "198", "199"]
    assert events == [Text("summary"), Retraction(7)] * 3 + [Text("summary")]


def test_an_overflow_is_tried_without_the_earlier_files_before_it_is_tried_without_their_text():
    _, tries = run(failing(ContextOverflow), [said("user", "look", attachments=[PHOTO])])

    assert tries == [["look"], [NAMED + "look"], []]


def test_an_error_that_names_no_file_is_put_down_to_one_only_after_a_failed_turn():
    history = [said("user", "one", attachments=[PHOTO]), said("assistant", "OK")]
    assert run(failing(Unexplained), history, {"session": "kept"}) == ([Unexplained], ["resumed"])

    history.append(said("user", "two", attachments=[PHOTO], unanswered=True))
    events, tries = run(failing(Unexplained), history, {"session": "kept"})

    assert tries == ["resumed", ["one", "OK", NAMED + "two"], [NAMED + "one", "OK", NAMED + "two"]]
    assert events == [State({}), Unexplained]


def test_a_turn_that_has_called_a_tool_is_not_tried_without_files():
    call = ToolCall("a", "ls", {})

    events, tries = run(failing(Unreadable, call), [said("user", "look", attachments=[PHOTO])])

    assert (events, tries) == ([call, State({}), Unreadable], [["look"]])


def test_the_same_request_is_never_sent_twice():
    events, tries = run(failing(ContextOverflow), [said("system", "rules"), said("user", "short")])

    assert tries == [["rules", "short"], ["rules"]]
    assert events[-1] is ContextOverflow


def test_an_overflow_after_a_tool_call_is_not_tried_again():
    call = ToolCall("id", "shell", {})

    assert run(failing(ContextOverflow, call), state={"session": "a"}) == ([call, AgentError], ["resumed"])


def test_a_refused_prompt_is_not_tried_again_and_stays_out_of_every_later_transcript():
    (state, error), tries = run(failing(Refusal), [said("user", "kept")], {"session": "a"}, text="bad")
    assert (error, tries) == (Refusal, ["resumed"])
    history = [said("user", "kept"), said("user", "bad"), said("assistant", "part"), said("system", "note")]

    for _ in range(2):  # the runtime loses its session each time
        [state], tries = run(lambda told: [State({})], history, state.data)
        assert tries == [["kept", "note"]]


def test_a_refused_prompt_that_the_state_no_longer_lists_fails_one_more_turn_only():
    history = [said("user", "bad", unanswered=True), said("user", "kept")]
    (state, _), _ = run(failing(Refusal), history)

    assert run(lambda told: [], history, state.data) == ([], [["kept"]])


def test_an_answered_prompt_stays_though_the_same_words_were_later_refused():
    history = [said("user", "continue"), said("assistant", "kept")]
    (state, _), _ = run(failing(Refusal), history, text="continue")

    _, tries = run(lambda told: [], [*history, said("user", "continue", unanswered=True)], state.data)

    assert tries == [["continue", "kept"]]


def test_a_second_refusal_in_a_row_drops_the_earlier_history_for_good():
    def answer(told):
        yield Text("so")
        if "bad" in told:
            raise Refusal("no")
        yield State({})

    history = [said("system", "rules"), said("user", "first"), said("system", "bad")]
    (*_, state, _), _ = run(answer, history, text="second")
    history.append(said("user", "second"))

    (*shown, state), tries = run(answer, history, state.data, text="third")

    assert (shown, tries) == ([Text("so"), Retraction(2), Text("so")], [["rules", "first", "bad"], ["rules"]])
    assert run(answer, [*history, said("user", "third")], state.data)[1] == [["rules", "third"]]


@pytest.mark.parametrize(("events", "count"), [([], 2), ([ToolCall("id", "shell", {})], 1)])
def test_two_turns_that_are_refused_for_what_they_hold_cost_no_history(events, count):
    history, state = [said("user", "kept")], State({})
    for prompt in "bad", "worse":
        (*_, state, _), tries = run(failing(Refusal, *events), history, state.data, text=prompt)
        history.append(said("user", prompt))

    assert len(tries) == count
    assert run(lambda told: [], history, state.data) == ([], [["kept"]])


@pytest.mark.parametrize(
    ("message", "kind"),
    [
        ("Prompt is too long", ContextOverflow),
        ("Codex ran out of room in the model's context window.", ContextOverflow),
        ("Conversation history too large to compact - exceeds model context limit", ContextOverflow),
        ("the request exceeds the available context size", ContextOverflow),
        ("Context overflow: this conversation is too large for the model.", ContextOverflow),
        ("Request too large for gpt-4o on tokens per min (TPM)", ContextOverflow),
        ("Rate limit reached for gpt-4o on tokens per min (TPM)", AgentError),
        ("input new_sensitive (1026)", Refusal),
        ("Your prompt was flagged as potentially violating our usage policy.", Refusal),
        ("The response was filtered by the content management policy.", Refusal),
        ("image input is not supported - hint: you may need to provide the mmproj", Unreadable),
        ("Could not process image", Unreadable),
        ("messages.0.content.0.pdf.source.base64.data: The PDF specified was not valid.", Unreadable),
        ("unexpected status 413 Payload Too Large", Unreadable),
        ("context deadline exceeded", Unexplained),
        ("out of credit", Unexplained),
    ],
)
def test_an_errors_kind_is_told_from_its_wording(message, kind):
    assert type(failure(message)) is kind
