import pytest


def demo(server, text, **fields):
    return server.start(text, agent_name="demo", **fields)


def test_any_other_message_gets_the_tour(server):
    turn = demo(server, "Hello").finish()
    assert set(turn.events) == {"session-created", "text-delta", "done"}
    assert all(f"`{word}`" in turn.text for word in ("tool", "edit", "approval", "question", "slow", "fail"))


def test_scenes_play_in_the_order_asked_for(server):
    turn = demo(server, "Use a TOOL, then fail").finish()
    assert list(dict.fromkeys(turn.events))[1:] == [
        *("reasoning-delta", "tool-call", "tool-result", "text-delta", "agent-error")
    ]


@pytest.mark.parametrize(("response", "event"), [(True, "tool-result"), (False, "tool-error")])
def test_the_command_waits_for_its_approval(server, response, event):
    stream = demo(server, "approval")
    server.respond(stream.ids, stream.until("permission-request").data["call_id"], response)
    assert len(stream.finish().data(event)) == 1


@pytest.mark.parametrize(("mode", "event"), [("auto_edit", "tool-result"), ("plan", "tool-error")])
def test_the_edit_follows_the_execution_mode_and_writes_nothing(server, mode, event):
    assert len(demo(server, "edit", execution_mode=mode).finish().data(event)) == 1
    assert not list(server.projects.rglob("greet.py"))


def test_a_slow_answer_can_be_stopped(serve):
    server = serve()
    stream = demo(server, "slow")
    stream.until("text-delta")
    server.cancel(stream.ids)
    assert stream.finish().last.data["finish_reason"] == "cancelled"
    assert not stream.text.endswith("60.")
