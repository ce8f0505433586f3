"""Tools, and who decides whether they run."""

import pytest

from tests.support.chat_driver import put
from tests.support.mock_model import Call, Tokens

COMMAND = "touch made && expr 1200 + 34"


@pytest.mark.needs("tools")
def test_an_autonomous_tool_runs_unasked_and_is_shown_and_stored(rig, chat, model):
    model.reply("Let me look.", rig.runtime.shell(COMMAND))
    model.reply("Done.")

    stream = chat.say("go", execution_mode="autonomous")

    [call], [result] = stream.data("tool-call"), stream.data("tool-result")
    assert (call["arguments"]["command"], call["call_id"]) == (COMMAND, result["call_id"])
    assert "1234" in result["output"]
    assert "1234" in model.requests[-1].text
    assert (chat.workspace / "made").exists()
    assert stream.text == "Let me look.\n\nDone."
    parts = [part["data"] for part in rig.server.messages(chat.session_id)[-1]["parts"]]
    assert [part["type"] for part in parts] == ["text", "tool", "text"]
    assert (parts[1]["state"]["status"], parts[1]["state"]["output"]) == ("completed", result["output"])


@pytest.mark.needs("approvals")
@pytest.mark.one_sandbox
def test_a_client_that_comes_later_allows_a_command_and_only_one_decision_counts(rig, chat, model):
    model.reply(rig.runtime.shell(COMMAND))
    with chat.start("go") as gone:
        request = gone.until("permission-request").data
    assert request["arguments"]["command"] == COMMAND
    assert request["call_id"] == gone.data("tool-call")[0]["call_id"]
    assert gone.ids | {"needs_input": True} in rig.server.get("/api/chat/active").json()
    assert not (chat.workspace / "made").exists()

    later = rig.server.stream(gone.ids)
    assert chat.answer(later, True) == request
    assert rig.server.respond(gone.ids, request["call_id"], False).status_code == 409

    assert later.finish().data("permission-resolved") == [{"call_id": request["call_id"], "approved": True}]
    assert later.last.event == "done"
    assert (chat.workspace / "made").exists()


@pytest.mark.needs("approvals")
@pytest.mark.one_sandbox
def test_a_denied_command_does_not_run_and_always_lasts_for_one_turn(rig, chat, model):
    for name in "one", "two":
        model.reply(rig.runtime.shell(f"touch {name}"))
    chat.answer(allowed := chat.start("go"), "always")
    assert len(allowed.finish().data("permission-request")) == 1

    model.reply(rig.runtime.shell("touch three"))
    request = chat.answer(denied := chat.start("go"), False)

    assert denied.finish().data("permission-resolved") == [
        {"call_id": request["call_id"], "approved": False, "cause": "refused"}
    ]
    assert (len(denied.data("tool-error")), denied.last.event) == (1, "done")
    assert [(chat.workspace / name).exists() for name in ("one", "two", "three")] == [True, True, False]


@pytest.mark.needs("approvals")
@pytest.mark.one_sandbox
def test_an_unanswered_approval_is_a_refusal_and_so_are_the_turns_later_ones(rig, chat_with, model):
    chat = chat_with(approval_seconds=0.2)
    model.reply(rig.runtime.shell("touch made"))
    model.reply(rig.runtime.shell("touch ./made"))

    stream = chat.say("go")

    [resolved] = stream.data("permission-resolved")
    assert not resolved["approved"]
    assert chat.server.respond(stream.ids, resolved["call_id"], True).status_code == 409
    assert not (chat.workspace / "made").exists()


@pytest.mark.needs("approvals")
def test_each_mode_runs_asks_about_or_refuses_commands_and_edits(rig, chat, model):
    def fate(mode, call, path):
        model.reset()
        model.reply(call)
        stream = chat.start("go", execution_mode=mode)
        for frame in stream:
            if frame.event == "permission-request":
                rig.server.respond(stream.ids, frame.data["call_id"], True)
        assert stream.finish().last.event == "done", stream.last
        if "permission-request" in stream.events:
            return "asks" if path.exists() else "fails"
        return "runs" if path.exists() else "refused"

    # The fates of a command, an edit in the workspace and an edit elsewhere, in one session. In this order,
    # the mode both tightens and loosens.
    expected = {
        "autonomous": ["runs", "runs", "runs"],
        "plan": ["refused", "refused", "refused"],
        "auto_edit": ["asks", "runs", "asks"],
        "approval": ["asks", "asks", "asks"],
    }
    elsewhere = rig.agent_home if rig.is_sandboxed else chat.workspace.parent
    for mode, (command, *edits) in expected.items():
        assert fate(mode, rig.runtime.shell(f"touch {mode}"), chat.workspace / mode) == command, mode
        if rig.can("spawns_process"):  # to the engine, every Python function is like a command
            paths = [folder / f"{mode}.txt" for folder in (chat.workspace, elsewhere)]
            assert [fate(mode, rig.runtime.write(path, "a\n"), path) for path in paths] == edits, mode


@pytest.mark.only("openclaw")
def test_a_mode_that_the_runtime_cannot_enforce_is_refused(rig, model):
    response = rig.server.post("/api/chat/prompt", {"text": "hi", "execution_mode": "plan"})

    assert response.status_code == 400
    assert "cannot enforce" in response.json()["detail"]
    assert model.requests == []


@pytest.mark.needs("files")
def test_a_written_file_is_announced_by_its_path_in_the_workspace(rig, chat, model):
    model.reply(rig.runtime.write(chat.workspace / "notes/é.txt", "a\n"))

    assert chat.say("go", execution_mode="autonomous").data("file") == [{"path": "notes/é.txt"}]
    assert (chat.workspace / "notes/é.txt").read_text() == "a\n"


@pytest.mark.needs("questions")
def test_a_question_is_put_to_the_user_and_silence_is_no_answer(chat, chat_with, model):
    options = [{"label": label, "description": label} for label in ("Red", "Blue")]
    questions = [{"question": "Which?", "header": "Colour", "multiSelect": False, "options": options}]
    model.reply(Call("AskUserQuestion", {"questions": questions}))

    asked = chat.answer(stream := chat.start("go", execution_mode="autonomous"), "Blue", "question")

    assert asked["questions"] == questions
    assert stream.finish().data("question-resolved") == [{"call_id": asked["call_id"], "answer": "Blue"}]
    assert '"Which?"="Blue"' in model.requests[-1].text

    model.reply(Call("AskUserQuestion", {"questions": questions}))
    chat_with(approval_seconds=0.2).say("go")
    assert "did not answer" in model.requests[-1].text


@pytest.mark.needs("handoffs")
def test_passing_the_work_to_another_agent_is_a_handoff(rig, chat_with, model):
    call, to = {
        "claude_code": (Call("Agent", {"description": "d", "prompt": "p"}), "general-purpose"),
        "codex": (Call("multi_agent_v1.spawn_agent", {"message": "a task"}), "sub-agent"),
        "openai": (Call("transfer_to_other", {}), "other"),
    }[rig.runtime.name]
    chat = chat_with({"handoffs": [to]} if to == "other" else {}, {"other": rig.runtime.table})
    model.reply(call)

    assert chat.say("go").data("handoff") == [{"to": to}]


@pytest.mark.only("claude_code")
def test_a_projects_hooks_run_only_for_an_agent_that_allows_them(rig, chat_with):
    chat = chat_with(agents={"trusting": rig.runtime.table | {"project_hooks": True}})
    hook = '{"hooks": [{"type": "command", "command": "touch ran"}]}'
    put(chat.workspace / ".claude/settings.json", f'{{"hooks": {{"UserPromptSubmit": [{hook}]}}}}')

    chat.say("hi", execution_mode="autonomous")
    assert not (chat.workspace / "ran").exists()

    chat.say("hi", agent_name="trusting")
    assert (chat.workspace / "ran").exists()


@pytest.mark.needs("tools")
@pytest.mark.unsandboxed
def test_a_turn_that_keeps_calling_tools_is_stopped_by_its_users_budget(rig, chat_with, model):
    """opencode reports nothing before its turn ends, so there the results themselves have to add up."""
    chat = chat_with(user_tokens_per_day=10_000)
    model.always(
        lambda request: [rig.runtime.shell(f"seq {(n := len(model.requests))} 2500"), Tokens(3_000 * n, 10)]
    )

    assert "(user_tokens_per_day)" in chat.fail("go", execution_mode="autonomous")

    assert len(model.requests) <= 5
    assert chat.server.get("/api/chat/usage").json()["day"]["tokens"] >= 10_000
