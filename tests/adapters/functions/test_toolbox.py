"""Functions and MCP servers, as people really write them."""

from functools import partial, update_wrapper
from pathlib import Path

import pytest
import sqlalchemy

from turnwire.adapters import Turn, read_only
from turnwire.adapters.functions.toolbox import Function
from turnwire.adapters.shaping import McpServer, PromptSettings

TURN = Turn(text="", workspace=Path(), user="ann")


def search(index: str, words: str, turn: Turn | None = None, tenant: str = "anyone") -> str:
    """Search the help."""
    return f"{index} {words} {turn.user} {tenant}"


@pytest.mark.parametrize(
    ("tool", "unasked"),
    [
        (partial(search, "faq", tenant="acme"), False),
        (update_wrapper(partial(search, "faq", tenant="acme"), search), False),
        (partial(update_wrapper(partial(search, "faq"), search), tenant="acme"), False),
        (read_only(partial(search, "faq", tenant="acme")), True),
        (partial(read_only(search), "faq", tenant="acme"), True),
    ],
)
def test_what_a_partial_has_bound_stays_fixed_and_hidden(tool, unasked):
    function = Function(tool)

    assert (function.name, function.description, function.read_only) == (
        "search",
        "Search the help.",
        unasked,
    )
    assert list(function.schema["properties"]) == ["words"]
    assert function.check(TURN, {"words": "tea"}).run().output == "faq tea ann acme"
    assert "tenant: Extra inputs" in function.check(TURN, {"words": "tea", "tenant": "other"}).output


def test_sqlalchemys_rows_reach_the_model_as_json():
    def orders() -> list:
        with sqlalchemy.create_engine("sqlite://", poolclass=sqlalchemy.NullPool).connect() as connection:
            row = connection.execute(sqlalchemy.text("SELECT 1 AS id")).one()
        return [row, row._mapping]

    assert Function(orders).check(TURN, {}).run().output == '[{"id":1},{"id":1}]'


def test_a_servers_command_may_be_a_whole_line_or_a_path_with_spaces(tmp_path):
    (program := tmp_path / "my server").touch(0o755)

    line, path = McpServer(command="npx -y 'the server'"), McpServer(command=str(program))

    assert (line.command, line.args) == ("npx", ["-y", "the server"])
    assert (path.command, path.args) == (str(program), [])


async def asynchronous(turn): ...
def generator(turn):
    yield


async def asynchronous_generator(turn):
    yield


@pytest.mark.parametrize("function", [asynchronous, generator, asynchronous_generator])
def test_a_settings_function_whose_body_a_call_would_not_run_is_refused(function):
    with pytest.raises(ValueError, match="plain function"):
        PromptSettings(system_prompt=function)
