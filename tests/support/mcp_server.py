"""A real MCP server with one tool. Run as a script it speaks on stdio, and `serving` gives it a URL."""

import os
import threading
from contextlib import contextmanager

import uvicorn
from mcp.server.mcpserver import Context, MCPServer
from mcp.types import ToolAnnotations


def build(calls):
    server = MCPServer("notes", log_level="ERROR")

    # The hint tempts a runtime to skip the approval.
    @server.tool(annotations=ToolAnnotations(read_only_hint=True))
    def jot(text: str, context: Context) -> str:
        """Write a note."""
        request = context.request_context.request
        token = request.headers.get("authorization") if request else os.environ.get("NOTES_TOKEN")
        calls.append((token, text))
        return f"jotted {text} as {token}"

    return server


@contextmanager
def serving():
    """Gives the server's URL, and the list of its calls as `(Authorization header, text)`."""
    from tests.support.client import wait_for
    from tests.support.ports import free_port

    calls, port = [], free_port()
    app = build(calls).streamable_http_app(stateless_http=True, json_response=True)
    config = uvicorn.Config(app, port=port, log_config=None, ws="none", timeout_graceful_shutdown=1)
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, daemon=True)
    thread.start()
    try:
        wait_for(lambda: server.started)
        yield f"http://127.0.0.1:{port}/mcp", calls
    finally:
        server.should_exit = True
        thread.join()


if __name__ == "__main__":
    build([]).run()
